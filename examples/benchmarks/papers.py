"""The main experiment of each paper that the package implements, with its method and with "auto".

The data follow each paper's description, with our own generators and at sizes that take minutes.
doc/solvers.rst lists the call that runs each method.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
from harness import (
    ACCURACY,
    Figure,
    expansion,
    in_processes,
    main,
    speed_up,
    stopwatch,
    time_ratio,
    timed,
)
from scipy.stats import gmean
from sklearn.base import clone
from sklearn.linear_model import Lasso

from sklearn_rank import RankLasso, SparseLTS, SqrtLasso, sieved_lasso_path
from sklearn_rank.datasets import (
    make_contaminated,
    make_equicorrelated,
    make_toeplitz,
)
from sklearn_rank.penalties import Exclusive, SparseGroup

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
# The number that Alfons, Croux and Gelper (2013) recommend.
FAST_SLTS_STARTS = 500


def beside_auto(name, model, X, y, solver, most=ACCURACY):
    """Yield the time of a solver over that of "auto" at one alpha, and compare their objectives."""
    auto, best = timed(partial(clone(model).fit, X, y))
    seconds, fit = timed(partial(clone(model).set_params(solver=solver).fit, X, y))
    yield time_ratio(f'{name}: time of "{solver}" over "auto"', seconds, auto)
    note = f'"auto" ran {", ".join(best.solver_stats_["solvers"])}'
    ratio = fit.objective_ / best.objective_
    yield Figure('    objective over that of "auto", less 1', ratio - 1, most=most, note=note)


def optimum(signal, noise, variance, seed):
    X, y, _ = make_equicorrelated(
        coef=signal, noise=noise, noise_scale=np.sqrt(variance), random_state=seed
    )
    return RankLasso(standardize=False, solver="alm").fit(X, y).objective_


def published(quick):
    """Mean objective over 200 data sets at 200 x 1000 by "alm", as % off Table 8 of Bai and Li."""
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


def paper_rank_lasso(quick):
    """Bai and Li (2022), section 6.3: the sieved augmented Lagrangian method on E1 and E2."""
    shapes = [(30, 50)] if quick else [(100, 400), (200, 1000), (2000, 10000)]
    for (n, p), signal in product(shapes, ["E1", "E2"]):
        X, y, _ = make_equicorrelated(n, p, coef=signal, random_state=0)
        model = RankLasso(RankLasso(standardize=False).fit(X, y).alpha_, standardize=False)
        yield from beside_auto(f"{signal} {n} x {p}", model, X, y, "alm")


def paper_sieving(quick):
    """Yuan, Lin, Sun and Toh (2023), section 5.1: Newton paths with the sieve and without it."""
    n, p = (30, 100) if quick else (500, 20_000)
    # Each of 20 groups of neighbouring features has a few positive coefficients.
    rng, groups = np.random.default_rng(1), np.arange(p) // (p // 20)
    coef = rng.uniform(0, 10, p) * (rng.permutation(p) < n // 5)
    X, y, _ = make_toeplitz(n, p, coef=coef, random_state=0)
    penalties = {
        "lasso": "l1",
        "exclusive lasso": Exclusive(groups),
        "sparse group lasso": SparseGroup(groups),
        "SLOPE": "slope",
    }
    for name, penalty in penalties.items():
        path = partial(sieved_lasso_path, X, y, penalty=penalty)
        path = partial(path, alphas=path(alphas=3 if quick else 20, eps=1e-2).alphas)
        auto = timed(path)[0]
        sieved, result = timed(partial(path, solver="ppdna"))
        whole = timed(partial(path, solver="ppdna", sieve=False))[0]
        yield speed_up(f'{name} {X.shape}: speed-up of "ppdna" by the sieve', sieved, whole)
        yield time_ratio('    time of "ppdna" with the sieve over "auto"', sieved, auto)
        yield Figure("    its largest duality gap", result.gaps.max(), most=1e-6)


def paper_dual_newton(quick):
    """Sun (2019): the square-root loss with L1, SCAD and MCP, by the dual Newton method."""
    shape, degree = ((40, 20), 2) if quick else ((8000, 800), 7)
    coef = np.resize([3, 1.5, 0, 0, 2, 0, 0, 0], shape[1])
    tables = {
        f"Toeplitz {shape}": make_toeplitz(*shape, coef=coef, noise_scale=3, random_state=0)[:2],
        f"Auto^{degree}": expansion("Auto", degree),
    }
    for (name, (X, y)), penalty in product(tables.items(), ["l1", "scad", "mcp"]):
        model = SqrtLasso(0.1 * SqrtLasso("asymptotic").fit(X, y).alpha_, penalty=penalty)
        # With a nonconvex penalty, two solvers may end at different stationary points.
        most = ACCURACY if penalty == "l1" else np.inf
        yield from beside_auto(f"{name}, {penalty}", model, X, y, "ppdna", most)


def paper_coordinate_descent(quick):
    """The square-root lasso by coordinate descent, on the design of Belloni and others (2011)."""
    for noise in [1] if quick else [0.25, 1, 3]:
        shape = (30, 50) if quick else (100, 500)
        X, y, _ = make_toeplitz(*shape, coef=np.ones(5), noise_scale=noise, random_state=0)
        model = SqrtLasso(SqrtLasso().fit(X, y).alpha_)
        yield from beside_auto(f"{shape}, noise of {noise}", model, X, y, "cd")


def fast_slts(X, y, alpha, n_starts):
    """Return the objective of FAST-SLTS (Alfons, Croux and Gelper, 2013).

    This is our own Python loop around `Lasso`, and says nothing of the speed of robustHD.
    """
    X = X / (1.4826 * np.median(np.abs(X - np.median(X, axis=0)), axis=0))
    h, rng = -(-3 * len(y) // 4), np.random.default_rng(0)

    def concentrate(rows, n_steps):
        lasso, value = Lasso(alpha, warm_start=True), np.inf
        for _ in range(n_steps):
            lasso.fit(X[rows], y[rows])
            squares = (y - lasso.intercept_ - X @ lasso.coef_) ** 2
            rows, previous = np.argsort(squares)[:h], value
            value = squares[rows].mean() / 2 + alpha * np.abs(lasso.coef_).sum()
            if value >= previous:
                break
        return value, rows

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = [concentrate(rng.choice(len(y), 3, replace=False), 3) for _ in range(n_starts)]
        best = sorted(starts, key=lambda start: start[0])[:10]
        return min(concentrate(rows, 100)[0] for _, rows in best)


def paper_trimmed(quick):
    """Yagishita (2024), section 4.3: "pgm" and "auto" against our own Python FAST-SLTS.

    Each figure is a geometric mean over 10 data sets of 100 x 1000, with SparseLTS(0.1).
    """
    default = SparseLTS(0.1)
    models = {
        f'"pgm", {count} starts': SparseLTS(0.1, solver="pgm", n_starts=count)
        for count in ([1] if quick else [1, 10, 30])
    }
    models |= {'"pgm"': SparseLTS(0.1, solver="pgm"), '"auto"': default}
    # For each contestant, the time and the objective on each data set.
    results = {name: [] for name in ["FAST-SLTS", *models]}
    for seed in range(1 if quick else 10):
        X, y, _ = make_contaminated(100, 20 if quick else 1000, random_state=seed)
        peer = partial(fast_slts, X, y, default.alpha, 5 if quick else FAST_SLTS_STARTS)
        results["FAST-SLTS"].append(stopwatch(peer))
        for name, model in models.items():
            results[name].append((timed(partial(model.fit, X, y), 0.2)[0], model.objective_))
    means = {name: gmean(values) for name, values in results.items()}
    theirs, their_value = means["FAST-SLTS"]
    for name, model in models.items():
        ours, value = means[name]
        is_default = model.n_starts == default.n_starts
        least, most = (20, 1 + ACCURACY) if is_default else (-np.inf, np.inf)
        yield speed_up(f"{name}: speed-up over our FAST-SLTS", ours, theirs, least=least)
        ratios = np.divide(results[name], results["FAST-SLTS"])[:, 1]
        note = f"from {ratios.min():.3f} to {ratios.max():.3f}"
        yield Figure("    objective over its", value / their_value, most=most, note=note)
    ratio = means['"pgm"'][1] / means['"auto"'][1]
    yield Figure('objective of "pgm" over that of "auto"', ratio, most=1.01)


BENCHMARKS = (
    published,
    paper_rank_lasso,
    paper_sieving,
    paper_dual_newton,
    paper_coordinate_descent,
    paper_trimmed,
)

if __name__ == "__main__":
    main(*BENCHMARKS)
