"""Data as users have them. Each kind runs on every estimator to which it applies."""

import _thread
import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, outputs, quick, regression, target
from numpy.testing import assert_allclose, assert_array_equal
from oracles import l1_objective
from scipy import sparse
from sklearn.base import clone, is_regressor
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import sklearn_rank as sr
from sklearn_rank._data.sources import SparseSource
from sklearn_rank._utils import memory
from sklearn_rank.penalties import L1, MCP, SCAD, ElasticNet, Fused, Slope, SparseGroup, TrimmedL1

ALL = [quick(each, standardize=True) for each in ESTIMATOR_TYPES]
ALL = [m.set_params(alpha="auto") if isinstance(m, sr.SievedLasso) else m for m in ALL]
REGRESSORS = [model for model in ALL if is_regressor(model)]
SINGLE = [model for model in ALL if hasattr(model, "alpha")]
WEIGHTED = [model for model in ALL if "LTS" not in name_of(model)]
CONVEX = [sr.RankLasso(), sr.SqrtLasso(), sr.SievedLasso()]


def each(models):
    return pytest.mark.parametrize("model", models, ids=name_of)


def changed(model, **params):
    return clone(model).set_params(**params)


def assert_same_fit(first, second, atol=1e-6):
    assert_allclose(first.coef_, second.coef_, atol=atol)
    assert_allclose(first.intercept_, second.intercept_, atol=atol)


@each(REGRESSORS)
@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_units_of_y(model, unit, shift):
    X, y = regression()
    plain, moved = fitted(model, X, y), fitted(model, X, unit * y + shift)
    assert_allclose(moved.coef_ / unit, plain.coef_, atol=1e-6)
    assert (moved.intercept_ - shift) / unit == pytest.approx(plain.intercept_, abs=1e-6)


@each(ALL)
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(("units", "shift"), [(np.geomspace(1e-8, 1e8, 12), 0), (1, 1e6)])
def test_units_of_columns(model, units, shift, container):
    X, y = regression()
    moved = container(X * units + shift)
    assert_allclose(
        outputs(fitted(model, moved, y), moved), outputs(fitted(model, X, y), X), atol=1e-4
    )


@each([model for model in ALL if name_of(model) in ("RankLasso", "SparseLTS", "SparseLTSCV")])
def test_size_of_one_outlier(model):
    X, y = regression()
    near, far = (fitted(model, X, np.append(y[1:], size * y.std())) for size in (1e4, 1e12))
    assert_same_fit(near, far)


@each([*REGRESSORS, sr.RankLasso(0.01), sr.SqrtLasso(0.01)])
def test_noiseless_wide_data(model):
    X, y = regression(30, 100, coef=[3, 3, 3], noise_scale=0)
    fit = fitted(model, X, y)
    assert fit.dual_gap_ <= 1e-6
    assert np.isfinite(fit.coef_).all()
    if getattr(model, "alpha", None) == 0.01:
        assert_allclose(fit.coef_, np.repeat([3, 0], [3, 97]), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Ties in y")
@each([*REGRESSORS, sr.RankLasso(penalty="scad"), sr.RankLasso(0.02, penalty="mcp")])
def test_mostly_equal_responses(model):
    X, y = regression(100)
    fit = fitted(model, X, np.where(y > np.quantile(y, 0.8), y, 0).astype(int))
    assert np.isfinite([*fit.coef_, fit.intercept_, fit.scale_]).all()


@each(REGRESSORS)
def test_constant_response(model):
    X, y = regression()
    fit = fitted(model, X, np.full(60, 0.1))
    assert not fit.coef_.any()
    assert fit.intercept_ == 0.1
    if hasattr(model, "cv"):
        y[20:] = 0.1
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Ties in y")
            assert np.isfinite(fitted(changed(model, cv=KFold(3)), X, y).cv_scores_).all()


def test_rare_indicator_gets_the_fallback_scale():
    X, y = regression(100, 4)
    X[:, 3] = np.arange(100) < 5
    model = sr.SparseLTS(0.01, reweight=False, support_fraction=1).fit(X, y + 5 * X[:, 3])
    scale = np.append(1.4826 * np.median(np.abs(X - np.median(X, 0)), 0)[:3], 1.2533 * 0.05)
    twin = sr.SievedLasso(0.01).fit(X / scale, y + 5 * X[:, 3])
    assert_allclose(model.coef_, twin.coef_ / scale, atol=1e-6)


@each(ALL)
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_constant_columns(model, container, standardize):
    X, y = regression()
    X[:, 5] = 0.1
    model = changed(model, standardize=standardize)
    weights = (
        {} if "LTS" in name_of(model) else {"sample_weight": np.random.default_rng(0).random(60)}
    )
    assert not fitted(model, container(X), y, **weights).coef_[..., 5].any()
    assert not fitted(model, container(0 * X + 0.1), y, **weights).coef_.any()


@each([changed(model, alpha=0.05) for model in SINGLE] + [sr.ConstrainedLasso(1.0)])
def test_duplicate_correlated_and_permuted_columns(model):
    X, y = regression()
    X[:, 4] = X[:, 0] + 0.04 * X[:, 4]
    model = changed(model, **{"n_starts": 100} if hasattr(model, "n_starts") else {})
    expected = outputs(fitted(model, X, y), X)
    for other in (np.hstack([X, X[:, :3]]), X[:, ::-1]):
        assert_allclose(outputs(fitted(model, other, y), other), expected, atol=1e-4)


def test_one_feature_is_soft_thresholded():
    X, y = regression(p=1)
    path = sr.sieved_lasso_path(X, y, alphas=6)
    covariance = np.cov(X[:, 0], y, ddof=0)
    assert_allclose(
        path.coefs[0], np.maximum(covariance[0, 1] - path.alphas, 0) / covariance[0, 0], atol=1e-9
    )


@each([model for model in ALL if not hasattr(model, "cv")])
def test_two_rows_fit_and_one_does_not(model):
    X, y = regression(2)
    assert np.isfinite(outputs(fitted(model, X, y), X)).all()
    with pytest.raises(ValueError, match=r"1 sample|1 class"):
        fitted(model, X[:1], y[:1])


@each(SINGLE)
def test_zero_alpha_and_zero_weights(model):
    X, y = regression(100, 4, noise_scale=2)
    model = changed(model, **{"n_starts": 100} if hasattr(model, "n_starts") else {})
    free = fitted(changed(model, alpha=0), X, y)
    assert_same_fit(fitted(changed(model, alpha=1, penalty=L1(np.zeros(4))), X, y), free)
    partly = fitted(changed(model, alpha=1e3, penalty=L1([0, 0, 1, 1])), X, y)
    assert not partly.coef_[..., 2:].any()
    assert_allclose(
        partly.coef_[..., :2], fitted(changed(model, alpha=0), X[:, :2], y).coef_, atol=1e-6
    )
    if name_of(model) in ("SqrtLasso", "SievedLasso"):
        assert_allclose(free.coef_, np.linalg.lstsq(X - X.mean(0), y, rcond=None)[0], atol=1e-8)


@each(SINGLE)
def test_large_alpha_with_ties_gives_zeros_at_once(model):
    X, y = regression()
    fit = fitted(changed(model, alpha=50), X, y.round())
    assert not fit.coef_.any()
    assert fit.solver_stats_["newton_steps"] == 0


def test_slope_on_the_identity():
    model = sr.SievedLasso(1, penalty=Slope(np.array([3, 2, 1, 0.5]) / 4), fit_intercept=False)
    assert_allclose(model.fit(np.eye(4), [9, 7, 4, 1]).coef_, [6, 5, 3, 0.5])


@each([changed(model, alpha=0.05) for model in SINGLE])
def test_group_labels(model):
    X, y = regression()

    def with_groups(groups):
        return fitted(changed(model, penalty=SparseGroup(groups, 0)), X, y)

    assert_same_fit(with_groups(np.arange(12)), fitted(model, X, y))
    assert_same_fit(with_groups(list("zabzabzabzab")), with_groups([1, 7, 3] * 4))


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("alpha", [1e-8, 0])
def test_separable_classes(alpha, n_classes):
    X, _ = regression()
    labels = np.digitize(X[:, 0], [-0.3, 0.5][: n_classes - 1])
    model = sr.SievedLogisticRegression(alpha).fit(X, labels)
    assert np.isfinite(model.predict_proba(100 * X)).all()
    assert model.score(X, labels) == 1


@each([changed(m, alpha=0.05) for m in WEIGHTED if m in SINGLE] + [sr.ConstrainedLasso(1.0)])
def test_integer_weights_are_repeated_rows(model):
    X, y = regression(60, 40)
    y, weights = target(model, y), np.random.default_rng(0).integers(0, 5, 60).astype(float)
    for array in (X, y, weights):
        array.flags.writeable = False
    rows = np.repeat(np.arange(60), weights.astype(int))
    assert_same_fit(clone(model).fit(X, y, weights), clone(model).fit(X[rows], y[rows]))


@pytest.mark.parametrize("p", [10, 80])
@pytest.mark.parametrize("path", [sr.rank_lasso_path, sr.sqrt_lasso_path, sr.sieved_lasso_path])
def test_weighted_grids_are_those_of_repeated_rows(path, p):
    X, y = regression(40, p)
    weights = np.random.default_rng(0).integers(0, 5, 40)
    weighted = path(X, y.round(), alphas=4, sample_weight=weights)
    repeated = path(X.repeat(weights, 0), y.round().repeat(weights), alphas=4)
    assert_allclose(weighted.alphas, repeated.alphas, rtol=1e-7)


@each([model for model in WEIGHTED if not hasattr(model, "cv")])
def test_size_of_the_weights_does_not_matter(model):
    X, y = regression()
    weights = np.random.default_rng(0).uniform(1, 3, 60)
    fits = [fitted(model, X, y, sample_weight=factor * weights) for factor in (1, 1e3, 1e-3)]
    assert_same_fit(fits[0], fits[1])
    assert_same_fit(fits[0], fits[2])


def memory_map(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def messy_csr(X, _):
    """Unsorted 64-bit indices, with every entry stored as two halves."""
    halves = sparse.csr_array(np.hstack([X, X])[:, ::-1] / 2)
    columns = (2 * X.shape[1] - 1 - halves.indices) % X.shape[1]
    matrix = sparse.csr_array((halves.data, columns, halves.indptr), shape=X.shape)
    matrix.indices, matrix.indptr = columns.astype(np.int64), halves.indptr.astype(np.int64)
    return matrix


def named(X):
    return {f"f{j}": column for j, column in enumerate(X.T)}


CONTAINERS = {
    **{t: lambda X, _, t=t: X.astype(t) for t in ["f4", "f2", "i8", "u1", "u4", ">f8", "object"]},
    "fortran": lambda X, _: np.asfortranarray(X),
    "strided": lambda X, _: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda X, _: np.asfortranarray(X[::-1, ::-1])[::-1, ::-1],
    "lists": lambda X, _: X.tolist(),
    "memmap": lambda X, folder: memory_map(X.astype("f4"), folder),
    "pandas": lambda X, _: pd.DataFrame(named(X)),
    "nullable": lambda X, _: pd.DataFrame(named(X)).astype("Int64"),
    "arrow": lambda X, _: pd.DataFrame(named(X)).astype("float64[pyarrow]"),
    "polars": lambda X, _: pl.DataFrame(named(X)),
    "csr": lambda X, _: sparse.csr_matrix(X),
    "csc": lambda X, _: sparse.csc_array(X.astype("f4")),
    "coo": lambda X, _: sparse.coo_array(X.astype(int)),
    "messy_csr": messy_csr,
}


@each(ALL)
def test_containers_and_dtypes(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.poisson(2, (60, 8)).astype(float)
    y = X[:, 0] - X[:, 1] + 0.5 * rng.standard_normal(60)
    expected = outputs(fitted(model, X, y), X)
    for name, convert in CONTAINERS.items():
        given = convert(X, tmp_path)
        fit = fitted(model, given, y)
        assert_allclose(outputs(fit, given), expected, atol=1e-5, err_msg=name)
        assert hasattr(fit, "feature_names_in_") == hasattr(given, "columns")
    assert given.nnz == 2 * np.count_nonzero(X)


@each(ALL)
def test_boolean_features_and_small_integer_responses(model):
    X, y = regression()
    X, y = X > 0, target(model, (20 * y + 128).clip(0, 255)).astype(np.uint8)
    expected = clone(model).fit(X.astype(float), y.astype(float))
    assert_same_fit(clone(model).fit(X, y), expected, atol=1e-4)
    with pytest.warns(DataConversionWarning):
        assert_same_fit(clone(model).fit(X, pd.DataFrame({"y": y})), expected, atol=1e-4)


@each(ALL)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_text_and_missing_values_are_named(model, frame):
    X, y = regression(p=3)
    with pytest.raises(ValueError, match=r"town.*text"):
        fitted(model, frame(named(X) | {"town": ["Oslo"] * 60}), y)
    with pytest.raises(ValueError, match="missing"):
        fitted(model, frame(named(X) | {"age": [None, *range(59)]}), y)


@pytest.mark.parametrize("dtype", ["m8[ms]", "M8[ms]"])
def test_missing_dates_and_durations_are_refused(dtype):
    X, y = regression()
    times = (1000 * y).astype(np.int64).astype(dtype)
    assert_same_fit(sr.SqrtLasso().fit(X, times), sr.SqrtLasso().fit(X, times.astype(float)))
    times[3] = "NaT"
    for column in (times, list(times), pd.Series(times), pl.Series(times), pa.array(times)):
        for model in (sr.SqrtLasso(), sr.SievedLogisticRegression()):
            with pytest.raises(ValueError, match="y contains NaT"):
                model.fit(X, column)
        with pytest.raises(ValueError, match="y_true contains NaT"):
            sr.metrics.trimmed_rmse(column, y)
    tables = [frame({"wait": times}) for frame in (pd.DataFrame, pl.DataFrame, pa.table)]
    for table in [times[:, None], *tables, pa.table({"wait": times, "size": y})]:
        with pytest.raises(ValueError, match="missing"):
            sr.SqrtLasso().fit(table, y)


@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_values_are_refused(name):
    data = dict(zip(["X", "y", "sample_weight"], [*regression(), np.ones(60)], strict=True))
    expected = sr.SqrtLasso().fit(**data)
    data[name] = np.ma.array(data[name], mask=False)
    assert_same_fit(sr.SqrtLasso().fit(**data), expected)
    data[name][3] = np.ma.masked
    with pytest.raises(ValueError, match=f"{name} contains masked"):
        sr.SqrtLasso().fit(**data)


def peak_memory(function):
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


@each(
    [
        sr.RankLasso(n_draws=20),
        sr.SievedLasso(0.1),
        sr.SparseLTS(0.3, n_starts=2, standardize=False),
    ]
)
def test_sparse_and_mapped_data_are_not_expanded(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 60000), dtype=np.float32)
    y = 5 * X[:, 0] + rng.standard_normal(500)
    thin = np.where((X > 2.5) | (np.arange(60000) == 0), X, 0)
    for given in (memory_map(X, tmp_path), sparse.csr_array(thin)):
        peak, fit = peak_memory(lambda given=given: fitted(model, given, y))
        assert peak < 0.6 * X.nbytes
        assert np.argmax(np.abs(fit.coef_)) == 0


@pytest.mark.parametrize(("n", "p"), [(70000, 2), (200000, 5)])
@each([sr.RankLasso(1e-3), sr.SqrtLasso(1e-3), sr.SparseLTS(1e-3, n_starts=10)])
def test_many_rows(model, n, p):
    X, y = regression(n, p)
    peak, fit = peak_memory(lambda: fitted(model, X, y))
    assert peak < 1000 * n
    assert_allclose(fit.coef_, [2, -1.5, 1, 0, 0][:p], atol=0.02)


@each([changed(model, alpha=0.05) for model in SINGLE])
def test_warm_refit_is_the_cold_fit(model):
    warm = changed(
        model, warm_start=True, **{"n_starts": 100} if hasattr(model, "n_starts") else {}
    )
    X, y = regression(seed=1)
    for data in [
        regression(),
        (1e6 * X, y),
        (X * (np.arange(12) > 0), y),
        regression(40, 7),
        (X, y),
    ]:
        cold = fitted(warm, *data)
        assert_same_fit(warm.fit(data[0], target(model, data[1])), cold, atol=1e-5)


@each(CONVEX)
def test_warm_refit_after_an_empty_model(model):
    warm = changed(model, alpha=0.6, warm_start=True)
    X, y = regression()
    for response in [np.cos(np.arange(60)), np.sin(np.arange(60)), y]:
        cold = fitted(warm, X, response)
        assert_same_fit(warm.fit(X, response), cold)


def test_sparse_data_reach_a_job_once():
    X = sparse.random(200, 500, 0.05, format="csc", random_state=0)
    sent = pickle.dumps(SparseSource(X))
    assert len(sent) < 1.1 * len(pickle.dumps(X))
    y = np.arange(200.0)
    assert_allclose(pickle.loads(sent).rmatvec(y, np.zeros(500), False), y @ X)


def test_pickles_load_in_a_new_process():
    X, y = regression()
    models = [fitted(model, X, y) for model in ALL]
    program = "import pickle, sys; m, X = pickle.load(sys.stdin.buffer); "
    program += "pickle.dump([each.predict(X) for each in m], sys.stdout.buffer)"
    result = subprocess.run(
        [sys.executable, "-I", "-c", program],
        input=pickle.dumps((models, X)),
        capture_output=True,
        check=True,
    )
    assert_array_equal(pickle.loads(result.stdout), [model.predict(X) for model in models])


@pytest.mark.parametrize("shape", [(300, 9000), (9000, 300)])
@pytest.mark.parametrize("order", "CF")
def test_threaded_passes_equal_serial_ones(shape, order):
    X, y = regression(*shape)
    X = np.asarray(X, order=order)
    with threadpool_limits(1):
        serial = sr.SqrtLasso().fit(X, y)
    assert_array_equal(sr.SqrtLasso().fit(X, y).coef_, serial.coef_)
    assert_same_fit(sr.SqrtLasso(serial.alpha_).fit(sparse.csc_array(X), y), serial, atol=1e-5)


# A search does not extend its grid to alphas that miss the tolerance, and says so too.
@pytest.mark.filterwarnings("ignore:The grid of levels ends too early.*Lower levels missed tol")
@each(ALL)
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"tol": 0}], ids=str)
def test_missed_tolerance_warns_with_the_gap(model, limit):
    X, y = regression(60, 200, coef=np.ones(10))
    model = changed(model, **limit, **{"alpha": 0.02} if hasattr(model, "alpha") else {})
    if "max_iter" in limit:
        model.set_params(tol=1e-13)
    with pytest.warns(ConvergenceWarning, match=r"gap of \d\.\d\de"):
        fit = fitted(model, X, y)
    assert np.isfinite(fit.coef_).all()


@each(CONVEX)
def test_unreachable_tolerance_still_gives_the_optimum(model):
    X, y = regression()
    with pytest.warns(ConvergenceWarning):
        fit = fitted(changed(model, alpha=0.1, tol=0), X, y)
    assert fit.dual_gap_ < 1e-10
    assert fit.n_iter_ < fit.max_iter
    assert_same_fit(fit, fitted(changed(model, alpha=0.1), X, y), atol=1e-5)


@each(CONVEX)
def test_unfinished_fit_returns_its_best_iterate(model):
    X, y = regression(60, 200, coef=np.ones(10))
    with pytest.warns(ConvergenceWarning):
        fits = [fitted(changed(model, alpha=0.02, max_iter=k), X, y) for k in (1, 2, 3)]
    values, best = (
        [l1_objective(fit, X, y) for fit in fits],
        fitted(changed(model, alpha=0.02), X, y),
    )
    assert values == sorted(values, reverse=True)
    assert 1 - best.objective_ / values[-1] <= fits[-1].dual_gap_


@each([sr.RankLasso(1e-3, sieve=False), sr.SparseLTS(1e-3)])
def test_interrupted_fit_can_be_repeated(model):
    X, y = regression(1000, 3000)
    # A process started in the background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    timer.join()
    assert not hasattr(model, "coef_")
    assert_same_fit(model.fit(X[:40, :3], y[:40]), fitted(model, X[:40, :3], y[:40]))


@each(ALL)
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_values_that_are_not_finite(model, value, cause):
    X, y = regression()
    fit, bad = fitted(model, X, y), X.copy()
    bad[7, 9] = value
    for given in (bad, np.asfortranarray(bad, dtype="f4"), sparse.csr_array(bad)):
        with pytest.raises(ValueError, match=f"X contains, in column 9, {cause}"):
            fitted(model, given, y)
        with pytest.raises(ValueError, match=cause):
            fit.predict(given)
    with pytest.raises(ValueError, match=f"y contains {cause}"):
        clone(model).fit(X, np.append(target(model, y)[1:], value))


@pytest.mark.parametrize(("unit", "cause"), [(1e200, "too large"), (1e-200, "too small")])
def test_values_beyond_the_range_of_squares(unit, cause):
    X, y = regression()
    for data in [(X * unit, y), (X, y * unit)]:
        with pytest.raises(ValueError, match=cause):
            sr.RankLasso().fit(*data)


@each(WEIGHTED)
@pytest.mark.parametrize("weights", [[-1] * 60, [np.nan] * 60, [1] * 59, [0] * 60, ["a"] * 60])
def test_bad_sample_weights(model, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        fitted(model, *regression(), sample_weight=weights)


@each(ALL)
def test_every_misspelt_option_is_named(model):
    for name in model.get_params():
        with pytest.raises(ValueError, match=rf"(?i)\b{name}\b"):
            fitted(changed(model, **{name: "misspelt"}), *regression())


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"alpha": -1}, "alpha"),
        ({"alpha": np.nan}, "alpha"),
        ({"confidence": 1}, "confidence"),
        ({"solver": "cd", "penalty": Fused()}, "separable"),
        ({"penalty": SparseGroup([0, 1])}, "groups"),
        ({"penalty": SparseGroup([np.nan] * 12)}, "groups"),
        ({"penalty": L1([-1] * 12)}, "weights"),
        ({"penalty": Slope(np.arange(12))}, "increase"),
        ({"penalty": ElasticNet(2)}, "l1_ratio"),
        ({"penalty": SCAD(2)}, "gamma"),
        ({"penalty": MCP(scale=0)}, "scale"),
        ({"penalty": TrimmedL1(1.5)}, "n_free"),
    ],
)
def test_bad_parameter_values(params, cause):
    with pytest.raises(ValueError, match=cause):
        sr.SqrtLasso(**params).fit(*regression())


def test_problem_too_large_for_memory_gets_a_message():
    X = sparse.eye_array(10**6, format="csc")
    with pytest.raises(MemoryError, match="sieve=True"):
        sr.SqrtLasso(1e-9, solver="ppdna", sieve=False).fit(X, np.arange(10.0**6))


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "500"}, 500),
        ("0::/", {"memory.max": "max"}, np.inf),
        ("0::/job/step", {"job/memory.max": "300", "job/step/memory.max": "max"}, 300),
        ("0::/job", {"job/memory.max": "200", "other/memory.max": "100"}, 200),
        ("5:cpu:/\n4:memory:/docker/1f\n0::/", {"memory/memory.limit_in_bytes": "700"}, 700),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": "600"}, 600),
        (None, {}, np.inf),
    ],
)
def test_memory_limit_of_a_container_is_found(tmp_path, membership, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership} if membership else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory._container_limit(tmp_path) == limit


def test_problem_too_large_for_its_container_gets_a_message(monkeypatch):
    monkeypatch.setattr(memory, "_container_limit", lambda: 2e8)
    with pytest.raises(MemoryError, match=r"0\.8 GB, more than the 0\.2 GB"):
        memory.allocate(5000, 5000)


def test_huge_newton_system_uses_conjugate_gradients():
    y = np.random.default_rng(0).standard_normal(4100)
    model = sr.SievedLasso(1e-3 / 4100, solver="ppdna", sieve=False, fit_intercept=False)
    assert_allclose(model.fit(sparse.eye_array(4100), y).coef_, y - y.clip(-1e-3, 1e-3), atol=1e-5)
