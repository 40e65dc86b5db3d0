"""trimmed_least_squares against SciPy on the kept rows, exhaustive search and SparseLTS."""

import inspect
import math
import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import trimmed_loss
from scipy import sparse
from scipy.optimize import Bounds, least_squares
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from sklearn_rank import SparseLTS, trimmed_least_squares
from sklearn_rank.datasets import make_contaminated
from sklearn_rank.penalties import L1

T = np.linspace(0, 5, 100)
TRUTH = np.array([5, 1.3, 0.5])
NOISE = 0.02 * np.random.default_rng(0).standard_normal(100)
SHIFTS = np.zeros(100)
SHIFTS[::5] = np.random.default_rng(1).uniform(3, 30, 20)
Y = 5 * np.exp(-1.3 * T) + 0.5 + NOISE + SHIFTS


def decay(x, t=T, y=Y):
    return x[0] * np.exp(-x[1] * t) + x[2] - y


def derivatives(x, t=T, y=Y):
    return np.c_[np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), np.ones_like(t)]


def fit(fun=decay, x0=(1, 1, 1), *arguments, **options):
    return trimmed_least_squares(fun, x0, *arguments, **{"n_starts": 3} | options)


def assert_recovered(result, unit=1):
    assert result.success
    assert_allclose(result.x / unit, TRUTH, rtol=0.02)
    assert result.outliers[::5].all()
    assert result.outliers.sum() < 25


def assert_scipy_cannot_improve(result, fun, rtol=1e-9, **options):
    def kept(x):
        return fun(x)[result.inlier_mask]

    rival = least_squares(kept, result.x, "3-point", x_scale="jac", ftol=1e-15, **options)
    assert result.cost == pytest.approx(rival.cost, rel=rtol)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", derivatives])
def test_decay_is_recovered_despite_outliers(jac, unit):
    result = fit(decay, [unit, 0.3, unit], jac, args=(T,), kwargs={"y": unit * Y})
    assert_recovered(result, [unit, 1, unit])
    assert result.status == 1
    assert result.objective == pytest.approx(trimmed_loss(result.fun, 75), rel=1e-12, abs=0)
    assert_allclose(result.jac / [1, unit, 1], derivatives(result.x) / [1, unit, 1], atol=1e-6)


def test_it_has_every_argument_and_field_of_scipy():
    theirs = list(inspect.signature(least_squares).parameters)
    ours = list(inspect.signature(trimmed_least_squares).parameters)
    assert ours[: len(theirs)] == theirs
    assert set(least_squares(decay, TRUTH)) <= set(fit())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm"},
        {"method": "dogbox", "bounds": (0, 10)},
        {"x_scale": "jac"},
        {"x_scale": [5, 1, 0.1]},
        {"ftol": 0.1, "xtol": 0.1, "gtol": 0.1},
        {"diff_step": 1e-5},
        {"tr_solver": "lsmr", "tr_options": {"regularize": False}},
        {"jac": lambda x: sparse.coo_array(derivatives(x))},
        {"jac": lambda x: sparse.csr_matrix(derivatives(x)), "alpha": 1e-6},
        {"jac": lambda x: aslinearoperator(derivatives(x))},
        {"workers": lambda function, points: map(pickle.loads(pickle.dumps(function)), points)},
        {"max_nfev": 400},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_of_scipy(options):
    result = fit(**options)
    assert_recovered(result)
    assert_scipy_cannot_improve(result, decay, 1e-6)


def overwriting(x, out=np.empty(100)):  # noqa: B008
    out[:] = decay(x)
    x[:] = np.nan
    return out


AWKWARD = {
    "overwrites its argument and its result": overwriting,
    "single precision": lambda x: decay(*(v.astype("f4") for v in (x, T, Y))),
    "single precision inside": lambda x: decay(x.astype("f4"), T.astype("f4")),
    "single precision parameters": lambda x: decay(x.astype("f4")),
    "rounded": lambda x: decay(x).round(6),
    "overflows": lambda x: [x[0] * math.exp(-x[1] * t) + x[2] for t in T] - Y,
    "has a domain": lambda x: decay([x[0], math.sqrt(x[1]) ** 2, x[2]]),
    "turns complex": lambda x: decay([x[0], (float(x[1]) ** 0.5) ** 2, x[2]]),
}


@pytest.mark.parametrize("x0", [(1, 5, 1), (0, 0, 0)])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_functions(name, x0):
    result = fit(AWKWARD[name], x0)
    assert_recovered(result)
    assert_scipy_cannot_improve(result, decay, 1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e8, 1e20])
@pytest.mark.parametrize("start", [0, 1e-30])
def test_a_start_near_zero_says_nothing_of_the_size(start, unit):
    assert_recovered(fit(lambda x: decay(x, y=unit * Y), [unit, 1, start]), [unit, 1, unit])


@pytest.mark.parametrize("origin", [2459000, 1.7e9])
def test_parameter_with_a_large_offset(origin):
    def peak(x, t):
        return x[0] * np.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + x[3]

    y = peak([5, 2.5, 0.3, 1], T) + NOISE + SHIFTS
    result = fit(lambda x: peak(x, origin + T) - y, [4, origin + 2.4, 0.4, 0])
    assert result.success
    assert result.nfev < 3000
    assert result.outliers[::5].all()
    result.x[1] -= origin
    assert_scipy_cannot_improve(result, lambda x: peak(x, T) - y, 1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_exact_fit_flags_only_the_outliers(dtype):
    t, y = T.astype(dtype), (Y - NOISE).astype(dtype)
    result = fit(lambda x: decay(x.astype(dtype), t, y))
    assert result.success
    assert_array_equal(result.outliers, SHIFTS > 0)


@pytest.mark.parametrize(
    ("fun", "x0", "options"),
    [
        (lambda x: Y, [1, 1], {}),
        (lambda x: decay([x[0], 1, x[1] > 3]), [1, 1], {}),
        (lambda x: decay([5, 1.3, x[0] + np.exp(-x[1])]), [1, 900], {}),
        (lambda x: decay(x.astype("f4")), [1, 1, 1], {"diff_step": 1e-10}),
        (lambda x: decay([x[0], abs(x[1]), x[2]]), [1, 1, 1], {"jac": "cs"}),
        (decay, [1, 1, 1], {"jac": lambda x: derivatives(x) * [1, 0, 1]}),
        (decay, [1, 1, 1], {"jac": lambda x: derivatives(x) * [1, np.nan, 1]}),
    ],
)
def test_a_lost_derivative_is_no_success(fun, x0, options):
    with pytest.warns(ConvergenceWarning, match="derivative of the kept residuals"):
        result = fit(fun, x0, **options)
    assert (result.success, result.status) == (False, -3)


def test_scale_of_small_clean_samples_is_unbiased():
    """Without the small-sample correction, the mean is about three quarters of the truth."""
    t, noise = T[::5], 0.02 * np.random.default_rng(2).standard_normal((25, 20))
    scales = [
        fit(decay, TRUTH, derivatives, args=(t, decay(TRUTH, t, 0) + each), n_starts=1).scale
        for each in noise
    ]
    assert np.mean(scales) == pytest.approx(0.02, rel=0.12)


def test_an_unused_parameter_stays_where_it_is():
    result = fit(decay, [1, 1, 1, 7])
    assert result.success
    assert_allclose(result.x, [*TRUTH, 7], rtol=0.02)


def test_a_wrong_jacobian_is_no_success():
    with pytest.warns(ConvergenceWarning, match="jac is its derivative"):
        assert fit(jac=lambda x: -derivatives(x)).status == -1


@pytest.mark.parametrize("alpha", [0, 1e-4])
@pytest.mark.parametrize("kind", [lambda *sides: sides, Bounds])
def test_bounds_hold_at_every_call(kind, alpha):
    lower, upper = np.array([0, 1.4, -np.inf]), np.array([9, 3, 0.5])

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return decay(x)

    result = fit(guarded, [0, 3, 0], "2-point", kind(lower, upper), alpha=alpha)
    assert result.success
    assert result.x[1:].tolist() == [1.4, 0.5]
    assert result.active_mask.tolist() == [0, -1, 1]
    kept = result.inlier_mask
    gradient = derivatives(result.x)[kept].T @ result.fun[kept]
    assert_allclose(result.grad, gradient, atol=1e-7)
    assert gradient[0] == pytest.approx(-75 * alpha, abs=1e-6)
    assert gradient[1] > 0 > gradient[2] + 75 * alpha


@pytest.mark.parametrize("alpha", [0, 1e-5])
def test_parameters_can_be_held(alpha):
    def without_offset(x):
        return decay(x) + 0.5

    by_bounds = fit(without_offset, [1, 1, 0], bounds=([-9, -9, 0], [9, 9, 0]), alpha=alpha)
    by_weight = fit(without_offset, penalty=L1([1, 1, np.inf]), alpha=alpha)
    for result in (by_bounds, by_weight):
        assert_allclose(result.x, [5, 1.3, 0], rtol=0.02)


def test_a_sparsity_pattern_saves_calls():
    curve, t = np.repeat(np.arange(12), 20), np.tile(T[:60:3], 12)
    rates = np.linspace(0.5, 2, 12)
    y = 3 * np.exp(-rates[curve] * t) + np.resize(NOISE, 240) + 4 * (np.arange(240) % 11 == 3)
    pattern = np.c_[np.eye(12)[curve], np.ones(240)]
    plain, grouped = (
        fit(lambda x: x[-1] * np.exp(-x[curve] * t) - y, np.ones(13), jac_sparsity=given)
        for given in (None, pattern)
    )
    assert_allclose(grouped.x, [*rates, 3], rtol=0.05)
    exact = np.exp(-grouped.x[curve] * t)[:, None] * pattern
    exact[:, :-1] *= -grouped.x[-1] * t[:, None]
    assert_allclose(grouped.jac.toarray(), exact, atol=1e-6)
    assert grouped.nfev < plain.nfev / 2


# Models and starts of NIST's reference problems, on simulated data: model, t, truth, x0, noise.
CLASSICS = {
    "BoxBOD": (lambda b, t: b[0] * (1 - np.exp(-b[1] * t)), (1, 10), [214, 0.55], [1, 1], 5),
    "MGH10": (
        lambda b, t: b[0] * np.exp(b[1] / (t + b[2])),
        (50, 125),
        [5.6e-3, 6181, 345],
        [0.02, 4000, 250],
        2.6,
    ),
    "Eckerle4": (
        lambda b, t: b[0] / b[1] * np.exp(-0.5 * ((t - b[2]) / b[1]) ** 2),
        (435, 465),
        [1.55, 4.1, 451.5],
        [1, 10, 500],
        0.007,
    ),
}


@pytest.mark.parametrize("name", CLASSICS)
def test_hard_problems_reach_the_best_of_all_subsets(name):
    model, span, truth, x0, noise = CLASSICS[name]
    t = np.linspace(*span, 14)
    y = model(truth, t) + 50 * noise * NOISE[:14]
    y[[2, 9]] += np.ptp(y)
    result = trimmed_least_squares(lambda b: model(b, t) - y, x0, support_fraction=11 / 14)
    assert result.success
    clean = np.delete(np.arange(14), [2, 9])
    best = min(
        least_squares(lambda b, r=[*rows]: (model(b, t) - y)[r], truth, x_scale="jac").cost
        for rows in combinations(clean, 11)
    )
    assert result.cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("penalty", ["l1", "scad", "slope"])
def test_linear_model_matches_sparse_lts(penalty):
    X, y, _ = make_contaminated(60, 4, coef=[2, 0, 1], noise_scale=0.1, random_state=0)
    params = {"alpha": 0.05, "penalty": penalty, "support_fraction": 0.9}
    result = trimmed_least_squares(lambda b: X @ b - y, np.zeros(4), lambda b: X, **params)
    model = SparseLTS(fit_intercept=False, standardize=False, **params).fit(X, y)
    assert_allclose(result.x, model.raw_coef_, atol=1e-4)
    assert result.objective == pytest.approx(model.objective_)


@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_nfev": 1}, {"max_nfev": 25}], ids=str)
def test_a_limit_warns(limit, alpha):
    calls = []
    with pytest.warns(ConvergenceWarning, match="Raise max_iter, max_nfev"):
        result = fit(lambda x: calls.append(x) or decay(x), alpha=alpha, n_starts=10, **limit)
    assert (result.success, result.status, result.nfev) == (False, 0, len(calls))
    assert result.nfev <= limit.get("max_nfev", np.inf) + 30
    assert trimmed_loss(result.fun, 75) <= trimmed_loss(decay([1, 1, 1]), 75)


def test_callback_sees_progress_and_can_stop(capsys):
    objectives, points = [], []

    def watch(intermediate_result):
        objectives.append(intermediate_result.objective)

    def stop(x):
        points.append(x)
        raise StopIteration

    assert fit(callback=watch, verbose=2).objective == pytest.approx(objectives[-1])
    assert objectives == sorted(objectives, reverse=True)
    assert len(capsys.readouterr().out.splitlines()) == len(objectives) + 1
    result = fit(callback=stop)
    assert result.status == -2
    assert_array_equal([result.x], points)


def test_errors_of_the_user_are_not_hidden():
    with pytest.raises(OverflowError):
        fit(lambda x: Y * math.exp(x[0]), [1000])
    with pytest.raises(KeyError):
        fit(lambda x: decay(x) if x[0] < 2 else {}[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x0": [np.nan]}, "x0"),
        ({"x0": [1j]}, "real"),
        ({"fun": lambda x: x * [np.inf, 1]}, "finite"),
        ({"fun": lambda x: x * [1j, 1]}, "real"),
        ({"fun": lambda x: 1.0}, "vector"),
        ({"fun": lambda x: x - np.arange(9 + (x[0] > 1.5))}, "always return 9"),
        ({"jac": lambda x: np.ones(7)}, "jac"),
        ({"support_fraction": 2}, "support_fraction"),
        ({"bounds": (2, 3)}, "within the bounds"),
        ({"bounds": (3, 0)}, "lower bound"),
        ({"bounds": [(0, 2)]}, "pair"),
        ({"bounds": ([0, 0], 2)}, "bounds"),
        ({"bounds": (0, 2), "alpha": 1, "penalty": "slope"}, "single parameters"),
        ({"bounds": (0, 2), "method": "lm"}, "bounds"),
        ({"x_scale": -1}, "x_scale"),
        ({"x_scale": "auto"}, "x_scale"),
        ({"loss": "cauchy"}, "trimming takes the place"),
        ({"jac_sparsity": np.ones((2, 2))}, "jac_sparsity"),
        ({"jac_sparsity": np.ones((5, 1)), "tr_solver": "exact"}, "exact"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        trimmed_least_squares(**{"fun": lambda x: x - np.arange(5), "x0": [1.0]} | arguments)
