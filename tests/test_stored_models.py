"""Whatever a release has pickled must keep loading, and new pickles must name no private module.

Running this file stores the installed version's objects. Never replace a released file.
"""

import inspect
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import (
    CENSORED_TYPES,
    ESTIMATOR_TYPES,
    fitted,
    name_of,
    outputs,
    quick,
    regression,
    target,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import CONCAVE_PENALTIES, CONVEX_PENALTIES, N_FEATURES
from scipy.optimize import OptimizeResult
from sklearn.base import clone
from sklearn.metrics import make_scorer
from sklearn.pipeline import make_pipeline

import sklearn_rank
from sklearn_rank import datasets, inference, metrics, penalties, plotting
from sklearn_rank.penalties import SCAD, ElasticNet, GroupsByColumn, SparseGroup

FOLDER = Path(__file__).with_name("stored")
QUANTILE_TYPES = [sklearn_rank.QuantileLasso, sklearn_rank.QuantileLassoCV]
PATH_FUNCTIONS = [name for name in sklearn_rank.__all__ if name.endswith("_path")]
MODULES = [sklearn_rank, datasets, inference, metrics, penalties, plotting]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
STABLE_MODULES = {module.__name__ for module in MODULES}
STABLE_MODULES |= {"sklearn_rank._utils.pickling", "sklearn_rank._path"}
COLUMNS = ["town_Leeds", "town_York", "size", "age"]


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


@pytest.mark.parametrize("model_type", ESTIMATOR_TYPES + CENSORED_TYPES)
def test_source_can_be_read_and_pickles_do_not_name_its_module(model_type):
    assert inspect.getsource(model_type).count(f"class {model_type.__name__}(") == 1
    stored = pickle.dumps(model_type())
    assert model_type.__module__.encode() not in stored
    assert type(pickle.loads(stored)) is model_type


def signatures():
    """Describe each parameter of every public callable; a star marks those that need a keyword."""
    public = dict(PUBLIC)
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


def as_times(y):
    """Return censored times, with every fourth row censored."""
    return np.column_stack([np.arange(len(y)) % 4 > 0, np.exp(np.arcsinh(y))])


def short_path(name, X, y, **grid):
    return PUBLIC[name](X, as_times(y) if name.startswith("censored") else y > 0, **grid)


def new_axes(count=1):
    return Figure().subplots(count)


def draw(display):
    is_grid = isinstance(display, plotting.QuantileDisplay)
    return display.plot(new_axes(len(display.feature_names) if is_grid else 1))


def public_objects(X, y):
    """Return one object of each kind that tests/stored does not hold elsewhere, by a name."""
    frame = pd.DataFrame(X, columns=COLUMNS)
    groups = GroupsByColumn(["town", "size", "age"])
    model = sklearn_rank.RankLasso().fit(frame, y)
    quantiles = sklearn_rank.QuantileLasso(0.01, quantile=[0.25, 0.75]).fit(frame, y)
    search = quick(sklearn_rank.QuantileLassoCV, scoring=metrics.pinball_scorer).fit(frame, y)
    objects = {
        "intervals": inference.confidence_intervals(model, frame, y),
        "clustered intervals": inference.confidence_intervals(
            model, frame, y, groups=np.arange(len(y)) // 3
        ),
        "intervals of quantiles": inference.confidence_intervals(quantiles, frame, y),
        "summary": model.summary(),
        "summary of quantiles": sklearn_rank.summary(quantiles),
        "groups": groups,
        "model with groups": clone(model).set_params(penalty=SparseGroup(groups)).fit(frame, y),
        "model with a scorer": search,
        "model with a warm start": clone(model).set_params(warm_start=True).fit(frame, y),
        "model with signs": clone(model).set_params(penalty=SCAD(signs={"age": -1})).fit(frame, y),
        "model of two responses": clone(model).fit(frame, np.column_stack([y, -y])),
        "nonlinear fit": sklearn_rank.trimmed_least_squares(
            lambda coef: X @ coef - y, np.zeros(4), random_state=0
        ),
    }
    objects |= {each.__name__: quick(each).fit(frame, as_times(y)) for each in CENSORED_TYPES}
    objects |= {name: PUBLIC[name] for name in metrics.__all__ if name.endswith("_scorer")}
    required = {"SparseGroup": [groups], "Exclusive": [[0, 0, 1, 1]], "TrimmedL1": [2]}
    for name in penalties.__all__:
        if hasattr(PUBLIC[name], "get_params"):
            objects[name] = PUBLIC[name](*required.get(name, []))
    special = {"CVCurveDisplay": [search], "QuantileDisplay": [quantiles, frame, y]}
    for name in plotting.__all__:
        options = {"features": [0, 1], "ax": new_axes(2)} if "Quantile" in name else {}
        arguments = special.get(name, [model, frame, y])
        display = PUBLIC[name].from_estimator(*arguments, **{"ax": new_axes()} | options)
        # Matplotlib cannot load the figures of its other versions.
        del display.ax_, display.figure_
        objects[name] = display
    return objects


def use(value, X, y):
    """Use one of `public_objects` as a user would, and return the texts and numbers it gives."""
    frame = pd.DataFrame(X, columns=COLUMNS)
    if isinstance(value, str):
        return [str(value)]
    if isinstance(value, inference.Intervals):
        return [repr(value), value.to_frame().to_numpy(), value.joint_test(["size", "age"])]
    if isinstance(value, GroupsByColumn):
        return [repr(value), *value(COLUMNS)]
    if isinstance(value, OptimizeResult):
        return [value.message, value.status, value.x, value.inlier_mask, value.jac, value.scale]
    if hasattr(value, "plot"):
        axes = np.ravel(draw(value).ax_)[0]
        points = [each.get_offsets().data for each in axes.collections]
        return [*(line.get_xydata() for line in axes.lines), *map(np.array, points)]
    if hasattr(value, "predict_survival_function"):
        return [value.predict(frame), value.predict_survival_function(frame, [0.5, 1])]
    if hasattr(value, "predict"):
        return [value.predict(frame), clone(value).fit(frame, y).coef_ != 0]
    if hasattr(value, "get_params"):
        return [sklearn_rank.SievedLasso(0.1, penalty=value, tol=1e-12).fit(frame, y).coef_]
    if type(value) is type(metrics.trimmed_rmse_scorer):
        # This class is scikit-learn's. Its older versions read attributes that newer ones omit.
        value.__dict__ = vars(make_scorer(max)) | vars(value)
    if value is metrics.concordance_scorer:
        times = as_times(y)
        return [value(sklearn_rank.CensoredRankLasso(0.01, tol=1e-12).fit(X, times), X, times)]
    return [value(sklearn_rank.QuantileLasso(0.01, tol=1e-12).fit(X, y), X, y)]


def stored_objects():
    for file in sorted(FOLDER.glob("objects/*.pkl")):
        X, y, records = pickle.loads(file.read_bytes())
        for name, record in records.items():
            yield pytest.param(X, y, *record, id=f"{file.stem}-{name}")


@pytest.mark.parametrize(("X", "y", "stored", "expected"), list(stored_objects()))
def test_stored_objects_still_work(X, y, stored, expected):
    assert b"pandas" not in stored
    assert_same(use(pickle.loads(stored), X, y), expected)


def assert_same(results, expected):
    for result, wanted in zip(results, expected, strict=True):
        if isinstance(wanted, str):
            assert result == wanted
        else:
            assert_allclose(result, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("names/*.pkl")), ids=lambda file: file.stem)
def test_stored_classes_and_functions_still_load(file):
    """If this fails after a private module has moved, add it to `_utils.pickling._MOVED`."""
    for name, value in pickle.loads(file.read_bytes()).items():
        assert value is PUBLIC[name]


def test_private_classes_of_releases_load_in_a_new_process():
    """These are the private classes that a release has pickled, with their paths at the time."""
    paths = [
        ("_summary", "_Text"),
        ("_estimators.summary", "_Text"),
        ("_reports.summary", "_Text"),
        ("_path", "Path"),
        ("_utils.pickling", "new_estimator"),
        ("inference._table", "Covariance"),
        ("metrics", "_PinballScorer"),
        ("plotting._labels", "PointNames"),
        ("plotting._labels", "FeatureCounts"),
    ]
    # A pickle of a list of these classes, in protocol 0.
    stored = "(" + "".join(f"csklearn_rank.{module}\n{name}\n" for module, name in paths) + "l."
    program = "import pickle, sys; print(*(c.__name__ for c in pickle.load(sys.stdin.buffer)))"
    # The working directory may be a checkout that was never compiled.
    found = subprocess.check_output(
        [sys.executable, "-c", program], input=stored.encode(), cwd=FOLDER
    )
    assert found.decode().split() == [name for _, name in paths]


@pytest.mark.parametrize("module", ["_summary", "_estimators.summary"], ids=["0.1.0", "0.2.0"])
def test_summaries_of_early_releases_load(module):
    stored = b"\x80\x02csklearn_rank.%b\n_Text\nX\t\0\0\0RankLasso\x85\x81." % module.encode()
    assert pickle.loads(stored) == "RankLasso"


def unstable_modules(value):
    """Return the modules in a pickle that are private here, or belong to sklearn's callbacks."""
    # In protocol 2, each class or function is one instruction that holds its module and name.
    instructions = pickletools.genops(pickle.dumps(value, protocol=2))
    named = {text.split()[0] for code, text, _ in instructions if code.name == "GLOBAL"}
    watched = {name for name in named if name.startswith(("sklearn_rank", "sklearn.callback"))}
    return watched - STABLE_MODULES


def test_new_pickles_of_objects_name_no_private_module_and_work():
    X, y = regression(60, len(COLUMNS))
    for name, value in public_objects(X, y).items():
        # This also draws the displays, which are then pickled with their figures.
        expected = use(value, X, y)
        assert not unstable_modules(value), name
        assert_same(use(pickle.loads(pickle.dumps(value)), X, y), expected)


def test_new_pickles_of_functions_and_paths_name_no_private_module():
    X, y = regression()
    values = [value for value in PUBLIC.values() if inspect.isfunction(value)]
    values += [short_path(name, X, y, alphas=2, eps=0.5) for name in PATH_FUNCTIONS]
    assert not unstable_modules(values)


@pytest.mark.parametrize(
    "model",
    [
        *map(quick, ESTIMATOR_TYPES),
        *(quick(each, quantile=[0.25, 0.75]) for each in QUANTILE_TYPES),
        sklearn_rank.FDRSelector(),
    ],
    ids=name_of,
)
def test_models_fitted_in_a_pipeline_name_no_private_module_or_callback(model):
    X, y = regression(60, 4)
    pipeline = make_pipeline(clone(model)).fit(X, target(model, y))
    assert not unstable_modules(pipeline[-1])


def test_every_public_class_is_stored():
    stored = {type(pickle.loads(each.values[2])) for each in stored_objects()}
    stored |= {*ESTIMATOR_TYPES, sklearn_rank.FDRSelector}
    assert {value for value in PUBLIC.values() if inspect.isclass(value)} <= stored


if __name__ == "__main__":
    X, y = regression(60, len(COLUMNS))
    by_name = public_objects(X, y).items()
    objects = X, y, {name: (pickle.dumps(each, 4), use(each, X, y)) for name, each in by_name}
    names = {name: v for name, v in PUBLIC.items() if inspect.isclass(v) or inspect.isfunction(v)}

    X, y = regression(30, N_FEATURES)
    examples = [penalty for penalty, _ in CONVEX_PENALTIES.values()] + CONCAVE_PENALTIES
    models = [quick(each) for each in ESTIMATOR_TYPES]
    models += [sklearn_rank.RankLasso(0.1, penalty=penalty) for penalty in examples]
    models += [
        sklearn_rank.QuantileLasso(0.05, quantile=0.8, penalty=SCAD(weights={0: 0, 1: np.inf})),
        sklearn_rank.RankLasso(0.1, penalty=ElasticNet(scale=None), resist_leverage=True),
        sklearn_rank.SqrtLasso(0.1, penalty=SparseGroup([[0, 1], [2, 3]], weights=[0, 2])),
        quick(sklearn_rank.RankLassoCV, resist_leverage=True),
        sklearn_rank.RankLasso("bootstrap"),
        sklearn_rank.RankLasso("gcv"),
    ]
    records = [(fit, outputs(fit, X)) for fit in (fitted(model, X, y) for model in models)]
    lists = [quick(each, quantile=[0.75, 0.25, 0.5]).fit(X, y) for each in QUANTILE_TYPES]
    list_records = [(fit, fit.predict(X)) for fit in lists]
    paths = [short_path(name, X, y, alphas=3, eps=0.3) for name in PATH_FUNCTIONS]
    selector = sklearn_rank.FDRSelector().fit(X[:, :8], y)
    selection = selector, X[:, :8], selector.transform(X[:, :8])
    version = sklearn_rank.__version__
    for name, content in {
        f"{version}.pkl": pickle.dumps((X, y, records), protocol=4),
        f"{version}-lists.pkl": pickle.dumps((X, y, list_records), protocol=4),
        f"paths/{version}.pkl": pickle.dumps([(path, tuple(path)) for path in paths], protocol=4),
        f"selectors/{version}.pkl": pickle.dumps(selection, protocol=4),
        f"objects/{version}.pkl": pickle.dumps(objects, protocol=4),
        f"names/{version}.pkl": pickle.dumps(names, protocol=4),
        f"signatures/{version}.json": json.dumps(signatures()).replace("], ", "],\n ").encode(),
    }.items():
        if not (FOLDER / name).exists():
            (FOLDER / name).write_bytes(content)
