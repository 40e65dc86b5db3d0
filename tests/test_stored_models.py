"""Estimators pickled by every release must keep loading.

Running this file stores the installed version's estimators. Never replace a released file.
"""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, outputs, quick, regression
from numpy.testing import assert_allclose
from oracles import CONCAVE_PENALTIES, CONVEX_PENALTIES, N_FEATURES
from sklearn.base import clone

import sklearn_rank
from sklearn_rank.penalties import SCAD, ElasticNet, SparseGroup

FOLDER = Path(__file__).with_name("stored")
QUANTILE_TYPES = [sklearn_rank.QuantileLasso, sklearn_rank.QuantileLassoCV]
PATH_FUNCTIONS = [name for name in sklearn_rank.__all__ if name.endswith("_path")]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pkl")), ids=lambda path: path.stem)
def test_stored_estimators_still_work(path):
    X, y, records = pickle.loads(path.read_bytes())
    for model, expected in records:
        assert_allclose(outputs(model, X), expected, rtol=1e-12, atol=1e-12)
        assert type(model).__name__ in model.summary()
        assert repr(clone(model)) == repr(model)
        if hasattr(model, "outliers_"):
            assert (model.flag_outliers(X, y) == model.outliers_).all()


@pytest.mark.parametrize("file", sorted(FOLDER.glob("paths/*.pkl")), ids=lambda file: file.stem)
def test_stored_paths_still_load(file):
    for path, arrays in pickle.loads(file.read_bytes()):
        assert path._fields == ("alphas", "coefs", "intercepts", "gaps")
        for values, expected in zip(path, arrays, strict=True):
            assert_allclose(values, expected, rtol=0)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("selectors/*.pkl")), ids=lambda file: file.stem)
def test_stored_selectors_still_work(file):
    selector, X, expected = pickle.loads(file.read_bytes())
    assert expected.size
    assert_allclose(selector.transform(X), expected, rtol=0)
    assert repr(clone(selector)) == repr(selector)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("signatures/*.json")), ids=lambda f: f.stem)
def test_released_arguments_keep_their_order_and_defaults(file):
    current = signatures()
    for name, released in json.loads(file.read_text()).items():
        # An argument that was required may have gained a default.
        current[name] = [
            each.split("=")[0] if each.split("=")[0] in released else each for each in current[name]
        ]
        assert set(released) <= set(current[name]), name
        positional = [each for each in released if not each.startswith("*")]
        assert current[name][: len(positional)] == positional, name


@pytest.mark.parametrize("model_type", ESTIMATOR_TYPES)
def test_source_can_be_read_and_pickles_do_not_name_its_module(model_type):
    assert inspect.getsource(model_type).count(f"class {model_type.__name__}(") == 1
    stored = pickle.dumps(model_type())
    assert model_type.__module__.encode() not in stored
    assert type(pickle.loads(stored)) is model_type


def signatures():
    """Describe each parameter of every public callable; a star marks those that need a keyword."""
    names = ["datasets", "inference", "metrics", "penalties", "plotting"]
    modules = [getattr(sklearn_rank, name) for name in names]
    public = {
        name: getattr(module, name)
        for module in [sklearn_rank, *modules]
        for name in module.__all__
    }
    for name, owner in list(public.items()):
        if inspect.isclass(owner):
            public |= {
                f"{name}.{method}": value
                for method, value in inspect.getmembers(owner, inspect.isroutine)
                if method[0] != "_" and "sklearn_rank" in value.__module__
            }
    return {
        name: [
            "*" * (each.kind >= each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
            for each in inspect.signature(value).parameters.values()
            if each.name not in ("self", "model")
        ]
        for name, value in public.items()
        if inspect.isclass(value) or inspect.isroutine(value)
    }


def test_every_estimator_is_stored():
    files = [pickle.loads(path.read_bytes()) for path in FOLDER.glob("*.pkl")]
    assert {type(model) for *_, records in files for model, _ in records} == set(ESTIMATOR_TYPES)


if __name__ == "__main__":
    X, y = regression(30, N_FEATURES)
    penalties = [penalty for penalty, _ in CONVEX_PENALTIES.values()] + CONCAVE_PENALTIES
    models = [quick(each) for each in ESTIMATOR_TYPES]
    models += [sklearn_rank.RankLasso(0.1, penalty=penalty) for penalty in penalties]
    models += [
        sklearn_rank.QuantileLasso(0.05, quantile=0.8, penalty=SCAD(weights={0: 0, 1: np.inf})),
        sklearn_rank.RankLasso(0.1, penalty=ElasticNet(scale=None), resist_leverage=True),
        sklearn_rank.SqrtLasso(0.1, penalty=SparseGroup([[0, 1], [2, 3]], weights=[0, 2])),
        quick(sklearn_rank.RankLassoCV, resist_leverage=True),
        sklearn_rank.RankLasso("bootstrap"),
    ]
    records = [(fit, outputs(fit, X)) for fit in (fitted(model, X, y) for model in models)]
    lists = [quick(each, quantile=[0.75, 0.25, 0.5]).fit(X, y) for each in QUANTILE_TYPES]
    list_records = [(fit, fit.predict(X)) for fit in lists]
    paths = [getattr(sklearn_rank, name)(X, y > 0, alphas=3, eps=0.3) for name in PATH_FUNCTIONS]
    selector = sklearn_rank.FDRSelector().fit(X[:, :8], y)
    selection = selector, X[:, :8], selector.transform(X[:, :8])
    version = sklearn_rank.__version__
    for name, content in {
        f"{version}.pkl": pickle.dumps((X, y, records), protocol=4),
        f"{version}-lists.pkl": pickle.dumps((X, y, list_records), protocol=4),
        f"paths/{version}.pkl": pickle.dumps([(path, tuple(path)) for path in paths], protocol=4),
        f"selectors/{version}.pkl": pickle.dumps(selection, protocol=4),
        f"signatures/{version}.json": json.dumps(signatures()).replace("], ", "],\n ").encode(),
    }.items():
        if not (FOLDER / name).exists():
            (FOLDER / name).write_bytes(content)
