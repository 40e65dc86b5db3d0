"""The text of `summary()`, and the statistics of the training data that it needs."""

import re
import textwrap
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from .._data.data import Data
from .._task import Fit, Task
from .._utils import rules
from .._utils.typing import Array, Index
from .pipelines import final_model, names_of_features, target_transforms

# The width at which the list of groups wraps.
_LINE_WIDTH = 79
PASS_ONE_MODEL = (
    "Pass one of its estimators_, or after transformers make_pipeline(pipeline[:-1], "
    "pipeline[-1].estimators_[k])."
)
_TOO_FLAT = 'The predictions are too flat at this alpha. To predict, use alpha="gcv".'

_LOG_TIME = "The coefficients are effects on log time: a positive one means a longer time."
_HIDDEN_MEDIAN = "Censoring hides the median time, so the intercept is only a lower bound."


class _Text(str):
    """A string that an interactive prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain string, which needs no class of ours to load."""
        return str, (str(self),)


class _Fact(NamedTuple):
    """A figure of the summary, which rows it describes, and its value for a constant model."""

    value: str
    note: str = ""
    of_constant: float | None = None


def facts_of(model: Any, task: Task, fit: Fit, data: Data) -> dict[str, Any]:
    """Return the statistics that reports need, since the model does not keep the training data."""
    weights = data.sample_weight
    # Unlike `weights`, these do not include class weights or leverage weights.
    given = None if data.given is None else data.given.sample_weight
    rows, errors = data.rows, fit.errors
    if is_classifier(model) or data.events is not None:
        # These are measured by their predictions.
        errors = rows.take(data.source.predict(fit.coef)) + fit.intercept
    measure = model._loss_on(data).measure_of_fit(rows.take(data.y), errors, rows)
    return {
        "column_scales": task.column_scales(),
        "n_rows": rows.count,
        "measure_of_fit": measure,
        "scale_of_y": None if is_classifier(model) else rows.robust_scale(rows.take(data.y)),
        "is_weighted": given is not None and bool(np.ptp(given)),
        "has_weight": None if weights is None or weights.all() else weights > 0,
    }


def stored_fact(model: Any, name: str) -> Any:
    """Return an entry of `facts_of`, or None if the model comes from a pickle that lacks it."""
    return getattr(model, "_summary_facts", {}).get(name)


def _effects(model: Any) -> Array:
    """Return the coefficients times the scales of their columns, with one row per output."""
    scales = stored_fact(model, "column_scales")
    return np.atleast_2d(model.coef_) * (1.0 if scales is None else scales)


def _strengths(model: Any) -> Array:
    """Return the sizes of the effects, in units in which several responses can be compared."""
    scales = [stored_fact(each, "scale_of_y") or 1.0 for each in getattr(model, "estimators_", [])]
    return np.abs(_effects(model)) / np.reshape(scales or 1.0, (-1, 1))


def _has_several_responses(model: Any) -> bool:
    return hasattr(model, "estimators_") and model._takes_several_responses


def require_one_response(model: Any, subject: str) -> None:
    if _has_several_responses(model):
        raise ValueError(
            f"{subject} is for one response, and the model was fitted to several. {PASS_ONE_MODEL}"
        )


def strongest_features(model: Any) -> Index:
    """Return the positions of the selected features, by descending standardised effect."""
    selected = np.flatnonzero(np.atleast_2d(model.coef_).any(axis=0))
    return selected[np.argsort(-_strengths(model)[:, selected].max(axis=0), kind="stable")]


def score_name(model: Any) -> str:
    """Return a name for the numbers in a search's `cv_scores_`."""
    scoring = getattr(model, "scoring", None)
    if scoring is None or repr(scoring) == "pinball_scorer":
        return f"minus {model._loss().held_out_name}"
    if isinstance(scoring, str):
        return scoring
    if repr(scoring) == "concordance_scorer":
        return "concordance"
    # A scorer object has no public name, but its text shows the function that it wraps.
    text = repr(scoring)
    if match := re.match(r"make_scorer\((\w+)", text):
        return "minus " * ("greater_is_better=False" in text) + match[1]
    return getattr(scoring, "__name__", "score")


def _penalty_text(penalty: Any) -> str:
    """Return the penalty's name and scalar parameters. Arrays are too long to show."""
    parameters = penalty.get_params().items()
    numbers = [
        f"{name}={value:g}"
        for name, value in parameters
        if isinstance(value, Real) and not isinstance(value, bool)
    ]
    flags = [name for name, value in parameters if value is True]
    if not isinstance(getattr(penalty, "weights", None), str | None):
        flags.append("weighted")
    details = ", ".join(numbers + flags)
    return type(penalty).__name__ + (f" ({details})" if details else "")


def _kept_groups(model: Any, names: list[str]) -> tuple[list[str], int] | None:
    """Return the groups with a selected feature, strongest first, and the number of all groups."""
    penalty = model._penalty()
    if not hasattr(penalty, "groups"):
        return None
    groups = penalty._groups(len(names))
    strength = np.bincount(groups.numbers, (_strengths(model) ** 2).sum(axis=0))
    kept = np.unique(groups.numbers[strongest_features(model)])
    # A feature that is in no group forms its own group, which takes its name.
    labels = dict(zip(groups.numbers, names, strict=True)) | dict(enumerate(groups.labels))
    order = kept[np.argsort(-strength[kept], kind="stable")]
    return [str(labels[number]) for number in order], groups.total


def _number(value: float) -> str:
    """Format with four digits, but write out large numbers, which are hard to read as 1.2e+05."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def _count_outliers(model: Any) -> int:
    """Count the outliers among the rows of positive weight, which the line "rows" counts."""
    if not hasattr(model, "outliers_"):
        # Most models of 0.1.0 kept only the count.
        return int(model._n_outliers)
    has_weight = stored_fact(model, "has_weight")
    # The model that a scorer gets has flags for its fold's training rows only.
    is_whole = has_weight is not None and len(has_weight) == len(model.outliers_)
    return int(model.outliers_.sum(where=has_weight if is_whole else True))


def _fit_facts(model: Any) -> dict[str, _Fact]:
    facts = {}
    if n_rows := stored_fact(model, "n_rows"):
        facts["rows"] = _Fact(str(n_rows))
    if n_events := stored_fact(model, "n_events"):
        facts["events"] = _Fact(str(n_events), "the other rows are censored" * (n_events < n_rows))
    if hasattr(model, "quantile"):
        facts["quantile"] = _Fact(f"{model.quantile:g}")
    if model._response is not None:
        facts["response"] = _Fact(model._response)
    facts["penalty"] = _Fact(_penalty_text(model._penalty()) + ", relaxed" * bool(model.relax))
    facts["penalty level"] = _Fact(_number(model.alpha_))
    facts["duality gap"] = _Fact(f"{model.dual_gap_:.1e}")
    if not (is_classifier(model) or n_events):
        of_constant = stored_fact(model, "scale_of_y")
        facts["residual scale"] = _Fact(_number(model.scale_), "on new rows", of_constant)
        facts["outliers"] = _Fact(str(_count_outliers(model)), "among the training rows")
    name, quality = stored_fact(model, "measure_of_fit") or ("", None)
    if quality is not None:
        facts[name] = _Fact(f"{round(quality, 3) + 0.0:.3f}", "on the training rows")
    return facts | _held_out_facts(model)


def _held_out_facts(model: Any) -> dict[str, _Fact]:
    """Return the score of a search, and its held-out error beside that of a constant."""
    facts, method = {}, "GCV"
    if hasattr(model, "cv_scores_"):
        score, name, method = model._chosen_score(), score_name(model), "CV"
        if name.startswith("minus "):
            name, score = name.removeprefix("minus "), -score
        facts[f"CV {name}"] = _Fact(_number(score), "held out")
    if hasattr(model, "_held_out_errors"):
        error, of_constant = model._held_out_errors
        note = "held out" if method == "CV" else "on new rows"
        facts[f"{method} {model._loss().held_out_name}"] = _Fact(_number(error), note, of_constant)
    return facts


def _note(facts: list[_Fact]) -> str:
    """Say which rows a line describes, and what a constant would get in each of its columns."""
    constants = [_number(fact.of_constant) for fact in facts if fact.of_constant is not None]
    if len(set(constants)) == 1:
        constants = constants[:1]
    return facts[0].note + (f"; a constant has {', '.join(constants)}" if constants else "")


def _fact_lines(facts: dict[str, _Fact]) -> list[str]:
    width = max(map(len, facts))
    value_width = max((len(fact.value) for fact in facts.values() if fact.note), default=0)
    return [
        f"{name:{width}}  {fact.value:{value_width}}  {_note([fact])}".rstrip()
        for name, fact in facts.items()
    ]


def _facts_by_model(model: Any) -> tuple[dict[str, _Fact], list[str]]:
    """Return the facts that all `estimators_` share, and the lines of a table of the others."""
    columns = [
        _fit_facts(each) | {"features selected": _Fact(str(np.count_nonzero(each.coef_)))}
        for each in model.estimators_
    ]
    common = {name: columns[0][name] for name in ("rows", "penalty")}
    # A constant response lacks some facts.
    fullest = max(columns, key=len)
    rows = {
        name: [each.get(name, _Fact("-", fact.note)) for each in columns]
        for name, fact in fullest.items()
        if name not in common
    }
    lines = _aligned([[name, *(fact.value for fact in row)] for name, row in rows.items()])
    notes = map(_note, rows.values())
    return common, [f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=True)]


def _output_labels(model: Any) -> list[str]:
    """Name the rows of a `coef_` that has one for each class, response or quantile."""
    if hasattr(model, "estimators_"):
        return [
            f"{each.quantile:g}" if each._response is None else each._response
            for each in model.estimators_
        ]
    return [str(label) for label in model.classes_]


def _feature_rows(model: Any, names: list[str], listed: Index) -> list[list[str]]:
    """Return the headings, the intercept and the listed features, as cells of text."""
    coef = np.atleast_2d(model.coef_)
    is_single = len(coef) == 1 and not hasattr(model, "estimators_")
    headings = ["coefficient"] if is_single else _output_labels(model)
    table = [["feature", *headings], ["(intercept)", *map(_number, np.ravel(model.intercept_))]]
    table += [[names[j], *map(_number, coef[:, j])] for j in listed]
    # The effects on several responses have different units, so one column cannot show them.
    if stored_fact(model, "column_scales") is not None and not _has_several_responses(model):
        effects = _effects(model)[:, listed]
        # With several classes or quantiles, show the effect on the one that the feature moves most.
        largest = effects[np.abs(effects).argmax(axis=0), np.arange(len(listed))]
        for row, cell in zip(table, ["effect", "", *map(_number, largest)], strict=True):
            row.append(cell)
    return table


def _aligned(table: list[list[str]]) -> list[str]:
    """Return the lines of a table whose first column is left-aligned and the rest right-aligned."""
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for name, *cells in table
    ]


def summary(estimator: Any, max_features: int | None = 20, *, feature_names: Any = None) -> str:
    """Describe a fitted estimator or pipeline, with its strongest features first.

    This is the estimators' ``summary`` method, for a ``Pipeline``, a ``GridSearchCV``, a
    ``TransformedTargetRegressor`` or a ``FrozenEstimator`` too. :doc:`/reports` explains each line.

    Parameters
    ----------
    estimator : estimator, pipeline or wrapper
        A fitted estimator of this package, or a pipeline or wrapper that ends in one.
    max_features : int or None, default=20
        The maximum number of features, and of groups, to list. None lists all selected ones.
    feature_names : array-like of shape (n_features,), default=None
        The names to show. By default, the data frame's columns or the transformers' output names.

    Returns
    -------
    str
        The table.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from sklearn_rank import RankLasso, summary
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, noise, _ = make_toeplitz(200, 5, coef=[0], random_state=0)
    >>> y = 5 * X[:, 1] * X[:, 3] + noise
    >>> pipeline = make_pipeline(PolynomialFeatures(), RankLasso()).fit(X, y)
    >>> "x1 x3" in summary(pipeline, 1)
    True
    """
    model = final_model(estimator)
    if getattr(type(model), "summary", None) is not summarise:
        raise ValueError(
            f"estimator must be a fitted estimator of sklearn_rank, or end in one; got {model!r}."
        )
    check_is_fitted(model)
    (rules.integer(0) | rules.NONE).check("max_features", max_features)
    names = names_of_features(estimator, feature_names)
    selected = strongest_features(model)
    is_list, groups = hasattr(model, "estimators_"), _kept_groups(model, names)
    facts, by_model = _facts_by_model(model) if is_list else (_fit_facts(model), [])

    lines = [f"{type(model).__name__}: {len(selected)} of {len(names)} features selected"]
    if transforms := target_transforms(estimator):
        facts = {"y transformed by": _Fact(", then ".join(transforms))} | facts
    if groups:
        facts["groups kept"] = _Fact(f"{len(groups[0])} of {groups[1]}")
    lines += _fact_lines(facts)
    if any(stored_fact(each, "too_flat") for each in getattr(model, "estimators_", [model])):
        lines.append(_TOO_FLAT)
    if stored_fact(model, "n_events"):
        lines += [_LOG_TIME] + [_HIDDEN_MEDIAN] * stored_fact(model, "hides_median")
    if by_model:
        lines += ["", *by_model]
    if groups and (listed := groups[0][:max_features]):
        text = ", ".join(listed + _remainder(groups[0], listed))
        lines += ["", *textwrap.wrap(f"groups, strongest first: {text}", _LINE_WIDTH)]
    lines += ["", *_aligned(_feature_rows(model, names, selected[:max_features]))]
    return _Text("\n".join(lines + _remainder(selected, selected[:max_features])))


def _remainder(everything: Any, listed: Any) -> list[str]:
    n_left = len(everything) - len(listed)
    return [f"and {n_left} more"] if n_left else []


def summarise(model: Any, max_features: int | None = 20, *, feature_names: Any = None) -> str:
    """Describe the fit and its selected features, the strongest first.

    A feature's ``effect`` is its coefficient times the scale of its column, so it does not
    depend on the column's units. For a pipeline, use :func:`sklearn_rank.summary`.

    Parameters
    ----------
    max_features : int or None, default=20
        The maximum number of features, and of groups, to list. None lists all selected ones.
    feature_names : array-like of shape (n_features,), default=None
        The names to show. By default, the columns of the data frame that was passed to ``fit``.

    Returns
    -------
    str
        The table.
    """
    return summary(model, max_features, feature_names=feature_names)
