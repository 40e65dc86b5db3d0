"""RankLasso: speed beside TFRE and a linear program, and the enhanced sieve."""

import importlib.util
import warnings
from functools import partial

import numpy as np
from harness import (
    ACCURACY,
    PEER_SECONDS,
    Figure,
    as_good,
    main,
    peak_memory,
    peer_time,
    speed_up,
    stopwatch,
    timed,
)
from scipy import sparse
from scipy.optimize import linprog

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_equicorrelated
from sklearn_rank.metrics import rank_dispersion


def dual_program(X, y, alpha):
    """Return HiGHS's solve of the dual LP, with one variable for each row and each pair."""
    n = len(y)
    first, second = np.triu_indices(n, 1)
    identity = sparse.identity(n, format="csc")
    slopes = sparse.hstack(
        [((X - X.mean(0)) / X.std(0)).T, sparse.csc_matrix((X.shape[1], len(first)))]
    )
    limit = 2 / (n * (n - 1))
    return partial(
        linprog,
        np.r_[-y, np.zeros(len(first) + X.shape[1])],
        A_eq=sparse.bmat(
            [
                [sparse.hstack([identity, identity[:, second] - identity[:, first]]), None],
                [slopes, -sparse.identity(X.shape[1])],
            ]
        ),
        b_eq=np.zeros(n + X.shape[1]),
        bounds=[(None, None)] * n + [(-limit, limit)] * len(first) + [(-alpha, alpha)] * X.shape[1],
        method="highs-ipm",
    )


def against_tfre(shape):
    """Compare with TFRE's first stage, at our alpha.

    By default TFRE fits a random sample of the pairs of rows, which is another objective. So it
    gets all pairs for the comparison at equal accuracy, and its default is reported separately.
    """
    from TFRE import TFRE

    X, y, _ = make_equicorrelated(*shape, random_state=0)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    model = RankLasso(RankLasso().fit(X, y).alpha_)
    ours, _ = timed(partial(model.fit, X, y))

    class GivenAlpha(TFRE):
        def est_lambda(self, *arguments):
            return model.alpha

    def fit(**options):
        return GivenAlpha().fit(X, y, second_stage="none", **options).TFRE_Lasso.beta_TFRE_Lasso[1:]

    def objective(coef):
        return rank_dispersion(y, X @ coef) + model.alpha * np.abs(coef).sum()

    outcome = peer_time(
        lambda tol: fit(incomplete=False, thresh=tol),
        lambda coef: as_good(objective(coef), model.objective_),
        np.logspace(-2, -8, 4),
        PEER_SECONDS[1],
    )
    yield speed_up(f"E1 {shape[0]} x {shape[1]}: speed-up over TFRE", ours, *outcome)
    np.random.seed(0)
    theirs, coef = stopwatch(fit)
    yield speed_up("    over TFRE with its default sample of pairs", ours, theirs)
    excess = objective(coef) / model.objective_ - 1
    note = "" if excess <= ACCURACY else f"TFRE does not reach the accuracy of {ACCURACY:g}"
    yield Figure("    its objective over ours, less 1", excess, note=note)


def rank_speed(quick):
    """The whole fit at tol=1e-6, beside TFRE and our own LP on HiGHS, and in passes over X."""
    if importlib.util.find_spec("TFRE"):
        # Larger problems, and the signal E2, take TFRE minutes even with its default settings.
        for shape in [(30, 5)] if quick else [(40, 50), (100, 400)]:
            yield from against_tfre(shape)
    else:
        print("TFRE is not installed, so it is left out. It needs Eigen and pybind11 to build.")

    for signal, least in [("E1", 200), ("E2", 50)]:
        X, y, _ = make_equicorrelated(
            *(30, 50) if quick else (200, 1000), coef=signal, random_state=0
        )
        model = RankLasso(RankLasso().fit(X, y).alpha_)
        ours, _ = timed(partial(model.fit, X, y))
        theirs, solution = timed(dual_program(X, y, model.alpha))
        assert abs(model.objective_ / solution.fun + 1) < 2e-6
        yield speed_up(
            f"{signal} 200 x 1000: speed-up over our LP on HiGHS", ours, theirs, least=least
        )

    for signal, most_passes, most_products in [("E1", 10, 1.2), ("E2", 25, 2.5)]:
        shape = (50, 100) if quick else (2000, 10000)
        X, y, _ = make_equicorrelated(*shape, coef=signal, random_state=0)
        automatic, model = timed(partial(RankLasso().fit, X, y), budget=2)
        fixed, _ = timed(partial(RankLasso(model.alpha_).fit, X, y), budget=2)
        for name, seconds, left, most in [
            ("fixed alpha, in units of y @ X", fixed, y, most_passes),
            (
                "automatic, in units of (500 x n) @ X",
                automatic,
                np.tile(y, (500, 1)),
                most_products,
            ),
        ]:
            unit, _ = timed(partial(np.matmul, left, X), budget=1)
            note = f"{1e3 * seconds:.1f} ms over {1e3 * unit:.1f} ms"
            yield Figure(f"{signal} 2000 x 10000, {name}", seconds / unit, most=most, note=note)
        for order in "CF":
            X = np.asarray(X, order=order)
            share = peak_memory(partial(RankLasso().fit, X, y)) / X.nbytes
            yield Figure(
                f"{signal} 2000 x 10000, {order} order: peak memory over X", share, most=0.25
            )


def enhanced_sieve(quick):
    """Time of sieve="enhanced" over that of sieve=True, summed over 5 data sets."""
    n, p = (30, 60) if quick else (300, 5000)
    warnings.filterwarnings("ignore", "Ties in y")
    for name, n_levels, binary in [("continuous", 0, 0), ("3-level y", 3, 0), ("and 0/1 X", 3, 1)]:
        totals = np.zeros((2, 2))
        for seed in range(5):
            X, y, _ = make_equicorrelated(n, p, correlation=0.1, random_state=seed)
            X = (X > 0.5).astype(float) if binary else X
            y = np.digitize(y, np.quantile(y, [0.7, 0.9])) if n_levels else y
            alpha = RankLasso().fit(X, y).alpha_ / 2
            for row, sieve in zip(totals, [True, "enhanced"], strict=True):
                seconds, model = timed(partial(RankLasso(alpha, sieve=sieve).fit, X, y), 0.2)
                row += seconds, model.solver_stats_["max_working_set"]
        note = f"largest working set {totals[1, 1] / 5:.0f} against {totals[0, 1] / 5:.0f}"
        yield Figure(name, totals[1, 0] / totals[0, 0], note=note)


BENCHMARKS = rank_speed, enhanced_sieve

if __name__ == "__main__":
    main(*BENCHMARKS)
