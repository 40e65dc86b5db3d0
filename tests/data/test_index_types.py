"""Index arrays reach Cython as np.intp, also where NumPy's default integer has 32 bits.

That is so for NumPy 1 on Windows. Here the package's modules get a stand-in for NumPy that acts
likewise. It cannot imitate methods, such as `astype(int)` or `mask.cumsum()`.
"""

import sys

import dask.array as da
import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, outputs, quick, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank.inference import confidence_intervals

# These give the default integer unless an argument asks for another.
MAKERS = {"arange", "array", "asarray", "full", "zeros", "ones", "empty", "fromiter", "atleast_1d"}
MAKERS |= {"append", "concatenate", "hstack", "repeat", "tile", "cumsum", "sum"}


def is_wide(value):
    if isinstance(value, list | tuple):
        return any(map(is_wide, value))
    if isinstance(value, type | np.dtype):
        return getattr(value, "type", value) is np.int64
    # Arrays, their scalars and Cython's memory views keep their own type.
    return hasattr(value, "itemsize") and np.asarray(value).dtype == np.int64


class NarrowNumpy:
    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in MAKERS:
            return function

        def narrowed(*arguments, **options):
            result = function(*arguments, **options)
            # A shape or a count of repeats has no say in the type.
            typed = arguments[:1] if name in ("repeat", "tile") else arguments
            typed = arguments[1:] if name in ("full", "zeros", "ones", "empty") else typed
            asked = is_wide([*typed, *options.values()])
            return result.astype(np.int32) if is_wide(result) and not asked else result

        return narrowed


def narrow_integers(monkeypatch):
    import sklearn_rank._data.dask  # noqa: F401

    for name, module in list(sys.modules.items()):
        if name.startswith("sklearn_rank") and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", NarrowNumpy())


def assert_unchanged(monkeypatch, compute):
    expected = compute()
    narrow_integers(monkeypatch)
    assert_allclose(compute(), expected, atol=1e-9)


def test_the_stand_in_narrows_only_the_default_integer():
    narrow = NarrowNumpy()
    assert narrow.arange(3).dtype == narrow.cumsum([True]).dtype == np.int32
    assert narrow.arange(3, dtype=np.intp).dtype == narrow.argsort([1.0]).dtype == np.intp


def table(n, p):
    """Half of the columns are rare dummies."""
    X, y = regression(n, p)
    X[:, p // 2 :] = X[:, p // 2 :] > 1.5
    return X, y


@pytest.mark.parametrize(
    ("shape", "container"),
    [((40, 90), sparse.csc_array), ((2500, 12), np.asarray)],
    ids=["wide and sparse", "tall"],
)
@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
def test_fits(monkeypatch, estimator_type, shape, container):
    (X, y), model = table(*shape), quick(estimator_type)
    options = {} if "LTS" in name_of(model) else {"sample_weight": np.arange(len(y)) % 5}
    if hasattr(model, "cv"):
        rows = np.arange(len(y), dtype=np.int32)
        model.set_params(cv=[(rows[::2], rows[1::2]), (rows[1::2], rows[::2])], eps=None)
    assert_unchanged(monkeypatch, lambda: outputs(fitted(model, container(X), y, **options), X))


@pytest.mark.parametrize("penalty", [*CONVEX_PENALTIES, "scad"])
def test_penalties(monkeypatch, penalty):
    model = sr.RankLasso(0.1, penalty=CONVEX_PENALTIES.get(penalty, [penalty])[0])
    assert_unchanged(monkeypatch, lambda: fitted(model, *table(40, N_FEATURES)).coef_)


@pytest.mark.parametrize("shape", [(40, 90), (200, 12)], ids=["wide", "tall"])
@pytest.mark.parametrize("model", [sr.RankLasso(resist_leverage=True), sr.SqrtLasso()], ids=name_of)
def test_intervals(monkeypatch, model, shape):
    X, y = table(*shape)
    assert_unchanged(
        monkeypatch, lambda: confidence_intervals(fitted(model, X, y), X, y, features=[0, 3]).upper
    )


def test_dask_arrays(monkeypatch):
    X, y = table(2500, 12)
    lazy = da.from_array(X, chunks=(1500, 7)).map_blocks(sparse.csr_array)
    assert_unchanged(monkeypatch, lambda: sr.RankLasso().fit(lazy, y).predict(lazy))


def test_nonlinear_fit(monkeypatch):
    X, y = regression(40, 3)
    assert_unchanged(
        monkeypatch, lambda: sr.trimmed_least_squares(lambda b: X @ b - y, np.ones(3), alpha=0.01).x
    )
