"""How often a convex fit converges under default settings, on deliberately hard problems."""

import warnings

import numpy as np
from harness import Figure, in_processes, main

import sklearn_rank as sr
from sklearn_rank import penalties

FAMILIES = [
    (sr.RankLasso, sr.rank_lasso_path),
    (sr.QuantileLasso, sr.quantile_lasso_path),
    (sr.SqrtLasso, sr.sqrt_lasso_path),
    (sr.SievedLasso, sr.sieved_lasso_path),
    (sr.SievedLogisticRegression, sr.sieved_logistic_path),
]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def random_data(rng, least, most):
    n, p = np.exp(rng.uniform(np.log(least), np.log(most))).astype(int)
    Z, shared = rng.standard_normal((n, p)), rng.standard_normal((n, 3))
    correlation = pick(rng, 0, 0.5, 0.9, 0.999)
    X = pick(
        rng,
        np.sqrt(1 - correlation) * Z + np.sqrt(correlation) * shared[:, :1],
        Z.cumsum(axis=1),
        shared @ rng.standard_normal((3, p)) + 10 ** rng.uniform(-4, -1) * Z,
        1.0 * (rng.uniform(0, 1.5) < Z),
        Z[:, rng.integers(0, max(p // 2, 1), p)],
        rng.standard_t(2, (n, p)),
    )
    signal = X[:, rng.integers(p, size=5)] @ rng.normal(0, 2, 5)
    noisy = signal + 10 ** rng.uniform(-2, 1) * rng.standard_normal(n)
    y = pick(rng, signal, noisy, np.round(noisy / 2), signal + rng.standard_cauchy(n))
    return X * pick(rng, 1, 1, 10 ** rng.uniform(-2, 2, p)), y * 10 ** rng.uniform(-6, 6)


def random_penalty(rng, p):
    groups = rng.integers(max(p // 4, 1), size=p)
    return pick(
        rng,
        *["l1"] * 3,
        "slope",
        penalties.L1(rng.uniform(0, 2, p) * (rng.random(p) > 0.1)),
        penalties.L1(positive=True),
        penalties.ElasticNet(),
        penalties.SparseGroup(groups, pick(rng, 0, 0.5)),
        penalties.Exclusive(groups),
        penalties.Fused(),
        penalties.Clustered(),
    )


def converges(seed, least, most):
    """`least` and `most` bound the shape of X."""
    rng = np.random.default_rng(seed)
    X, y = random_data(rng, least, most)
    model_type, path = pick(rng, *FAMILIES)
    if model_type is sr.SievedLogisticRegression:
        y = np.argsort(np.argsort(y)) * pick(rng, 2, 3) // len(y)
    weights = pick(rng, None, None, None, rng.integers(1, 5, len(y)))
    params = {
        "penalty": random_penalty(rng, X.shape[1]),
        "standardize": pick(rng, True, False),
        "fit_intercept": pick(rng, True, True, False),
    }
    fraction = 10 ** rng.uniform(-4, 0) * (rng.random() > 0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "The lower bound")
        largest = path(X, y, alphas=1, eps=0.5, sample_weight=weights, **params).alphas[0]
        return model_type(fraction * largest, **params).fit(X, y, weights).dual_gap_ <= 1e-6


def convergence(quick):
    """Mixed losses, penalties, shapes, noise and conditioning, with alpha down to 0."""
    for kind, least, most, total in [
        ("small", (6, 1), (300, 500), 20 if quick else 10000),
        ("tall", (500, 1), (3000, 100), 2 if quick else 1000),
    ]:
        verdicts = in_processes(converges, [(seed, least, most) for seed in range(total)])
        note = f"warned: seeds {np.flatnonzero(np.logical_not(verdicts)).tolist()}"
        name = f"% of {total} {kind} problems converged"
        yield Figure(name, 100 * np.mean(verdicts), 99.9, note=note)


BENCHMARKS = (convergence,)

if __name__ == "__main__":
    main(*BENCHMARKS)
