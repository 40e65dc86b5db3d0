"""RankLasso: published results, and speed."""

import warnings
from functools import partial

import numpy as np
from harness import Figure, in_processes, main, peak_memory, speed_up, timed
from scipy import sparse
from scipy.optimize import linprog

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_equicorrelated

# Mean objectives in Table 8 of Bai and Li, 2022, "A Highly Efficient Adaptive-Sieving-Based
# Algorithm for the High-Dimensional Rank Lasso Problem".
TABLE_8 = {
    ("normal", 0.25): (2.1744, 9.5967),
    ("normal", 1): (2.6893, 9.9378),
    ("normal", 2): (3.1158, 10.2303),
    # The row called a mixture fits the weighted sum 0.95 N(0, 1) + 0.05 N(0, 100), which is normal.
    ("normal", 1.1525): (2.7576, 9.9725),
    ("mixture", 1): (2.7576, 9.9725),
    ("t", 2): (3.5774, 10.5935),
    ("cauchy", 1): (11.3205, 18.1334),
}


def optimum(signal, noise, variance, seed):
    X, y, _ = make_equicorrelated(
        coef=signal, noise=noise, noise_scale=np.sqrt(variance), random_state=seed
    )
    return RankLasso(standardize=False).fit(X, y).objective_


def published(quick):
    """Mean objective over 200 data sets at 200 x 1000, as % off Table 8 of Bai and Li."""
    for (noise, variance), values in TABLE_8.items():
        means = []
        for signal, value in zip(["E1", "E2"], values, strict=True):
            cases = [(signal, noise, variance, seed) for seed in range(2 if quick else 200)]
            objectives = in_processes(optimum, cases)
            means.append(mean := np.mean(objectives))
            error = np.std(objectives) / np.sqrt(len(objectives))
            note = f"{mean:.4f} (s.e. {error:.3f}, median {np.median(objectives):.3f}) for {value}"
            name = f"{signal}, {noise} noise times sqrt({variance})"
            yield Figure(name, abs(100 * (mean / value - 1)), most=2, note=note)
        if noise == "cauchy":
            # The objective has no mean, but both signals share the noise, which then cancels.
            ours, theirs = np.ptp(means), np.ptp(values)
            note = f"{ours:.4f} for {theirs:.4f}"
            yield Figure(
                "E2 less E1, cauchy noise", abs(100 * (ours / theirs - 1)), most=2, note=note
            )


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


def rank_speed(quick):
    """The whole fit at tol=1e-6, beside our own linear program on HiGHS, and in passes over X."""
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


BENCHMARKS = published, rank_speed, enhanced_sieve

if __name__ == "__main__":
    main(*BENCHMARKS)
