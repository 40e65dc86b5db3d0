"""SqrtLasso against skglm, the nonconvex second stage, and paths."""

import warnings
from functools import partial
from itertools import product

import numpy as np
from harness import (
    Figure,
    as_good,
    expansion,
    geometric_mean,
    in_processes,
    main,
    peer_limit,
    peer_time,
    speed_up,
    timed,
)

from sklearn_rank import RankLasso, SqrtLasso, rank_lasso_path, sqrt_lasso_path
from sklearn_rank.datasets import make_equicorrelated, make_toeplitz


def sqrt_cases(quick):
    yield "E1 200 x 1000", *make_equicorrelated(random_state=0)[:2], 1
    if quick:
        return
    yield "Toeplitz 200 x 1000", *make_toeplitz(random_state=0)[:2], 1
    yield "Toeplitz 2000 x 10000", *make_toeplitz(2000, 10000, random_state=0)[:2], 1
    yield "E2 200 x 1000", *make_equicorrelated(coef="E2", random_state=0)[:2], 1
    yield "E2 2000 x 10000", *make_equicorrelated(2000, 10000, coef="E2", random_state=0)[:2], 1
    for fraction in (1, 0.1):
        yield "Auto^7", *expansion("Auto", 7), fraction
        yield "Boston^4", *expansion("Boston", 4), fraction


def against_skglm(X, y, alpha):
    from skglm.experimental import SqrtLasso as Peer

    def objective(model):
        return np.sqrt(np.mean((y - X @ model.coef_) ** 2)) + alpha * np.abs(model.coef_).sum()

    def peer(tol):
        return Peer(alpha * np.sqrt(len(y)), tol=tol, fit_intercept=False).fit(X, y)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Peer(1.0, fit_intercept=False).fit(np.asfortranarray(X[:, :20]), y)  # Compiles it.
    ours, model = timed(partial(SqrtLasso(alpha, fit_intercept=False, standardize=False).fit, X, y))
    goal, tolerances = objective(model), np.logspace(-1, -8, 8)
    limit = peer_limit(ours)
    return ours, *peer_time(peer, lambda fit: as_good(objective(fit), goal), tolerances, limit)


def sqrt_speed(quick):
    """Speed-up over skglm's SqrtLasso, at a multiple of the tuning-free level."""
    figures = []
    for name, X, y, fraction in sqrt_cases(quick):
        X = X[:, np.ptp(X, axis=0) > 0]
        X, y = np.asfortranarray((X - X.mean(0)) / X.std(0)), y - y.mean()
        times = against_skglm(X, y, fraction * SqrtLasso().fit(X, y).alpha_)
        figures.append(speed_up(f"{name}, level x {fraction}", *times, least=1))
        yield figures[-1]
    yield geometric_mean("geometric mean", figures, 3)


def selection_errors(model, signal, noise, seed):
    X, y, coef = make_equicorrelated(coef=signal, noise=noise, random_state=seed)
    fits = [model(penalty=penalty).fit(X, y).coef_ for penalty in ("scad", "l1")]
    return [(np.linalg.norm(b - coef), np.sum((b == 0) != (coef == 0))) for b in fits]


def second_stage(quick):
    """Means over 40 data sets at 200 x 1000, with penalty="scad" and with "l1"."""
    for signal, noise in [("E1", "normal"), ("E2", "normal"), ("E1", "cauchy"), ("E2", "cauchy")]:
        for model in (RankLasso, SqrtLasso):
            cases = [(model, signal, noise, seed) for seed in range(1 if quick else 40)]
            scad, l1 = np.mean(in_processes(selection_errors, cases), axis=0)
            targets = (0.25, 0.5) if (signal, noise) == ("E1", "normal") else l1.round(2)
            for k, measure in enumerate(["L2 error", "wrong features"]):
                name = f"{model.__name__}, {signal}, {noise}: {measure}"
                yield Figure(name, scad[k], most=targets[k], note=f"L1: {l1[k]:.2f}")


def path_speed(quick):
    """Speed-up of a default 30-point path over 30 cold fits."""
    # The rank loss changes its solver with the number of rows, so there are several.
    shapes = [(30, 50)] if quick else [(200, 1000), (300, 1000), (3000, 100)]
    for (n, p), signal in product(shapes, ["E1", "E2"]):
        X, y, _ = make_equicorrelated(n, p, coef=signal, random_state=0)
        for model, path in [(RankLasso, rank_lasso_path), (SqrtLasso, sqrt_lasso_path)]:
            warm, result = timed(partial(path, X, y, alphas=30))
            assert result.gaps.max() <= 1e-6
            fits = [partial(model(alpha).fit, X, y) for alpha in result.alphas]
            cold, _ = timed(lambda fits=fits: [fit() for fit in fits])
            given, _ = timed(partial(path, X, y, alphas=result.alphas))
            name = f"{path.__name__}, {signal} {n} x {p}, given the levels"
            yield speed_up(name, given, cold, least=2)
            yield speed_up("    including the search for them", warm, cold, least=2)


BENCHMARKS = sqrt_speed, second_stage, path_speed

if __name__ == "__main__":
    main(*BENCHMARKS)
