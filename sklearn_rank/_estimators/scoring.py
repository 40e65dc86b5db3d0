"""The user's scorer and splitter, called as scikit-learn's own searches call them."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._data.checks import is_dask
from .._data.clusters import check_splitter_groups
from .._data.data import Data, Given
from .._data.tables import take_rows
from .._utils.typing import Index, Matrix


def router_of(model: Any) -> MetadataRouter:
    router = MetadataRouter(owner=type(model).__name__).add_self_request(model)
    # An iterable of folds takes no metadata, and looking into a generator would use it up.
    if hasattr(model.cv, "split"):
        to_split = MethodMapping().add(caller="fit", callee="split")
        router.add(splitter=model.cv, method_mapping=to_split)
    if model.scoring is not None:
        to_score = MethodMapping().add(caller="fit", callee="score")
        router.add(scorer=check_scoring(model, model.scoring), method_mapping=to_score)
    return router


def route(model: Any, given: Given) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keyword arguments for the splitter and for the scorer."""
    metadata = {name: value for name, value in given.metadata.items() if value is not None}
    weights = {} if given.sample_weight is None else {"sample_weight": given.sample_weight}
    routing = get_config()["enable_metadata_routing"]
    to_split = {}
    if "groups" in metadata:
        check_splitter_groups(metadata["groups"], given.sample_weight)
    if "groups" in metadata and not (routing and router_of(model).consumes("fit", ["groups"])):
        to_split["groups"] = metadata.pop("groups")
    if not routing:
        if metadata:
            raise ValueError(
                f"{type(model).__name__}.fit takes {sorted(metadata)} only with metadata routing: "
                "see sklearn.set_config(enable_metadata_routing=True)."
            )
        return to_split, weights
    if not (metadata or weights):
        return to_split, {}
    routed = process_routing(model, "fit", **metadata, **weights)
    to_split |= routed["splitter"]["split"] if "splitter" in routed else {}
    return to_split, dict(routed["scorer"]["score"]) if "scorer" in routed else {}


def as_given(model: Any, data: Data, given: Given) -> tuple[Matrix, Any]:
    """Return X if it is a data frame in memory, or else None, and y with its own labels."""
    y = model.classes_[data.y] if is_classifier(model) else data.y
    frame = hasattr(given.X, "columns") and not is_dask(given.X)
    is_given = data.events is not None or (frame and np.ndim(given.y) == 1)
    return given.X if frame else None, given.y if is_given else y


class Scorer(NamedTuple):
    """A scorer with what it needs for any fold. `frame` is None unless X is a data frame."""

    function: Any
    frame: Matrix
    y: Any
    metadata: dict[str, Any]
    # scikit-learn's settings belong to a thread, so they must be taken along to others.
    config: dict[str, Any]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A frame may hold a transposed view of a memory map, which joblib would scramble."""
        frame = self.frame.copy() if hasattr(self.frame, "copy") else self.frame
        return Scorer, tuple(self._replace(frame=frame))


class FoldScorer:
    """Scores fitted models on one fold's held-out rows."""

    def __init__(self, scorer: Scorer, data: Data, test: Index) -> None:
        def on_test(values: Any) -> Any:
            by_row = not isinstance(values, str | dict) and np.shape(values)[:1] == data.y.shape
            return take_rows(values, test) if by_row else values

        test = test if data.source.is_local else np.sort(test)
        self._function, self._config = scorer.function, scorer.config
        self._X = data.source.matrix(test) if scorer.frame is None else on_test(scorer.frame)
        self._y, self._codes = on_test(scorer.y), data.y[test]
        self._metadata = {name: on_test(values) for name, values in scorer.metadata.items()}
        self.refused_weights = False

    def __call__(self, model: Any) -> float:
        with config_context(**self._config):
            try:
                return self._score(model)
            except TypeError as error:
                # No public attribute tells whether the function inside a scorer takes weights.
                if "sample_weight" not in self._metadata.keys() & str(error).split("'"):
                    raise
            self.refused_weights = True
            del self._metadata["sample_weight"]
            return self._score(model)

    def _score(self, model: Any) -> float:
        try:
            return _number(self._function(model, self._X, self._y, **self._metadata))
        except ValueError:
            if is_classifier(model) and hasattr(self._function, "set_score_request"):
                with suppress(TypeError, ValueError):
                    return self._score_with_all_classes(model)
            raise

    def _score_with_all_classes(self, model: Any) -> float:
        """Help a metric that cannot tell the classes, or the positive one, from these labels.

        The classes are numbered, which makes the second the positive one, and listed if the fold
        lacks any. A scorer hands such a list to its metric only with metadata routing on.
        """
        classes = np.arange(len(model.classes_))
        numbered = model._copy(classes_=classes)
        with suppress(ValueError):
            return _number(self._function(numbered, self._X, self._codes, **self._metadata))
        with config_context(enable_metadata_routing=True):
            metadata = self._metadata | {"labels": classes}
            return _number(self._function(numbered, self._X, self._codes, **metadata))


def _number(score: Any) -> float:
    if np.ndim(score) or isinstance(score, dict):
        raise ValueError(f"scoring must return one number; got {score!r}.")
    return float(score)
