"""What the simulation of the default alpha costs, on wide data and for several responses."""

from functools import partial

import numpy as np
from harness import Figure, main, time_ratio, timed
from scale import with_response

from sklearn_rank import RankLasso, SievedLasso, SqrtLasso
from sklearn_rank.datasets import make_equicorrelated


def wide_tables(quick):
    rng, shrink = np.random.default_rng(0), 50 if quick else 1
    n, p = 2000 // shrink, 10000 // shrink
    yield "2000 x 10000 normal", rng.standard_normal((n, p))
    yield "the same in Fortran order", rng.standard_normal((p, n)).T
    yield "2000 x 10000 equicorrelated", make_equicorrelated(n, p, random_state=0)[0]
    frequencies = rng.uniform(0.01, 0.5, 2 * p)
    yield "3000 x 20000 genotypes", 1.0 * rng.binomial(2, frequencies, (3 * n // 2, 2 * p))


def wide_alpha_cost(quick):
    """The time of RankLasso() over that of the fit at its own alpha."""
    for name, X in wide_tables(quick):
        X, y = with_response(X)
        default, model = timed(partial(RankLasso().fit, X, y), 1)
        given = timed(partial(RankLasso(model.alpha_).fit, X, y), 1)[0]
        yield time_ratio(name, default, given, most=2.5)


def alpha_on_all_rows(X, n_draws):
    """Simulate the alpha of the rank lasso from its definition, without the margin."""
    n, rng = len(X), np.random.default_rng(0)
    Z = ((X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300)).astype(np.float32)
    scores = np.tile(np.arange(1 - n, n, 2, dtype=np.float32), (min(n_draws, 500), 1))
    batches = range(n_draws // len(scores))
    norms = [np.abs(rng.permuted(scores, axis=1) @ Z).max(axis=1) for _ in batches]
    return 2 * np.quantile(norms, 0.9) / (n * (n - 1))


def wide_alpha_bias(quick):
    """The default alpha on wide data, over that of a long simulation on all rows."""
    n_seeds, n_draws = (2, 20) if quick else (40, 10000)
    for name, X in wide_tables(quick):
        X, y = with_response(X)
        models = (RankLasso(margin=1, random_state=seed) for seed in range(n_seeds))
        ratios = np.array([model.fit(X, y).alpha_ for model in models])
        ratios /= alpha_on_all_rows(X, n_draws)
        note = f"standard deviation {ratios.std():.3f} over {n_seeds} seeds"
        yield Figure(name, ratios.mean(), 0.99, 1.01, note)


def fit_each(model, X, Y):
    return [model.fit(X, y) for y in Y.T]


def twenty_responses(quick):
    """One fit of 20 responses with three signals each at 200 x 1000, over 20 separate fits."""
    (n, p), rng = (30, 60) if quick else (200, 1000), np.random.default_rng(0)
    for name, X in [
        ("independent", rng.standard_normal((n, p))),
        ("equicorrelated", make_equicorrelated(n, p, random_state=0)[0]),
    ]:
        signals = rng.choice(p, (20, 3), replace=False)
        Y = np.sqrt(3) * X[:, signals].sum(axis=2) + rng.standard_t(3, (n, 20))
        for model in [RankLasso(), SqrtLasso(), SievedLasso("auto")]:
            together = timed(partial(model.fit, X, Y))[0]
            apart = timed(partial(fit_each, model, X, Y))[0]
            yield time_ratio(f"{model}, {name}", together, apart, most=2 / 3)


BENCHMARKS = wide_alpha_cost, wide_alpha_bias, twenty_responses

if __name__ == "__main__":
    main(*BENCHMARKS)
