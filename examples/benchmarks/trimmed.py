"""SparseLTS: speed against FAST-SLTS, and what the default fit finds."""

import warnings
from functools import partial

import numpy as np
from harness import Figure, main, speed_up, timed
from sklearn.linear_model import Lasso

from sklearn_rank import SparseLTS
from sklearn_rank.datasets import make_contaminated


def fast_slts(X, y, alpha, n_starts):
    """Return the objective reached by the algorithm of Alfons, Croux and Gelper, on `Lasso`."""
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


def trimmed_speed(quick):
    """Default settings at alpha=0.1."""
    for seed in range(1 if quick else 3):
        X, y, _ = make_contaminated(100, 20 if quick else 1000, random_state=seed)
        ours, model = timed(partial(SparseLTS(0.1).fit, X, y))
        theirs, value = timed(partial(fast_slts, X, y, 0.1, 5 if quick else 500))
        yield speed_up(f"100 x 1000, seed {seed}: speed-up over FAST-SLTS", ours, theirs, least=30)
        yield Figure("    objective over FAST-SLTS's", model.objective_ / value, most=1 + 1e-9)
    small, large = (
        timed(partial(SparseLTS(0.1).fit, *make_contaminated(n, 50, random_state=0)[:2]))[0]
        for n in ((100, 200) if quick else (10**4, 10**5))
    )
    note = f"{large:.2f} s over {small:.2f} s"
    yield Figure("time at 100000 x 50 over 10000 x 50", large / small, most=15, note=note)


def trimmed_accuracy(quick):
    """SparseLTS() at 100 x 1000 with 10 planted outliers; means over 20 data sets."""
    for leverage in (False, True):
        results = []
        for seed in range(1 if quick else 20):
            X, y, coef = make_contaminated(
                100, 20 if quick else 1000, leverage=leverage, random_state=seed
            )
            model = SparseLTS().fit(X, y)
            flagged = model.outliers_
            results.append(
                [np.linalg.norm(model.coef_ - coef), flagged[:10].sum(), flagged[10:].sum()]
            )
        error, planted, clean = np.mean(results, axis=0)
        kind = "leverage points" if leverage else "outliers in y"
        yield Figure(f"{kind}: L2 error", error, most=0.8)
        yield Figure(f"{kind}: planted rows flagged", planted, least=10)
        yield Figure(f"{kind}: clean rows flagged", clean, most=5)


BENCHMARKS = trimmed_speed, trimmed_accuracy

if __name__ == "__main__":
    main(*BENCHMARKS)
