"""Several quantiles in one fit: what they cost, and what the band between two of them covers."""

import warnings
from functools import partial

import numpy as np
import tables
from harness import Figure, geometric_mean, in_processes, main, time_ratio, timed
from sklearn.model_selection import KFold, cross_val_predict

from sklearn_rank import QuantileLasso, QuantileLassoCV
from sklearn_rank.datasets import make_equicorrelated, make_toeplitz

DECILES = np.arange(1, 10) / 10


def simulated(make, *shape):
    return lambda: make(*shape, noise="t", random_state=0)[:2]


PROBLEMS = {
    "small": {name: partial(tables.load, name) for name in ("growth", "mlb", "body")},
    "tall": {
        "ames": partial(tables.load, "ames"),
        "diamonds": partial(tables.load, "diamonds"),
        "Toeplitz": simulated(make_toeplitz, 200_000, 50),
    },
    "wide": {
        "tissue": partial(tables.load, "tissue"),
        "equicorrelated": simulated(make_equicorrelated, 200, 1000),
        "Toeplitz": simulated(make_toeplitz, 500, 10_000),
    },
}
QUICK = {"small": {"Toeplitz": simulated(make_toeplitz, 40, 3)}}


def nine_over_one(model_type, problems):
    for kind, loaders in problems.items():
        figures = []
        for name, load in loaders.items():
            X, y = load()
            nine, one = (
                timed(partial(model_type(quantile=quantile).fit, X, y), 0.3)[0]
                for quantile in (DECILES, 0.5)
            )
            figures.append(time_ratio(f"{name}, {X.shape[0]} x {X.shape[1]}", nine, one))
        yield from figures
        yield geometric_mean(f"{kind} tables", figures, most=5)


def nine_quantiles(quick):
    """The time of QuantileLasso at the nine deciles, over that at the median."""
    return nine_over_one(QuantileLasso, QUICK if quick else PROBLEMS)


def nine_searches(quick):
    """The same for QuantileLassoCV, in which each quantile has paths of its own."""
    return nine_over_one(QuantileLassoCV, QUICK if quick else {"small": PROBLEMS["small"]})


def covered(model, name):
    X, y = tables.load(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lower, upper = cross_val_predict(model, X, y, cv=KFold(4)).T
    return X.shape, np.mean((lower <= y) & (y <= upper))


def band_coverage(quick):
    """The share of held-out rows between the quantiles 0.05 and 0.95, on the panel's tables."""
    names = ["growth"] if quick else tables.PANEL
    for model_type in (QuantileLassoCV, QuantileLasso):
        model = model_type(quantile=[0.05, 0.95])
        shapes, shares = zip(*in_processes(covered, [(model, name) for name in names]), strict=True)
        if model_type is QuantileLassoCV:
            for name, (n_rows, n_columns), share in zip(names, shapes, shares, strict=True):
                yield Figure(f"{name}, {n_rows} x {n_columns}", share)
        note = f"from {min(shares):.2f} to {max(shares):.2f}"
        yield Figure(f"{model_type.__name__}, median over the tables", np.median(shares), note=note)


BENCHMARKS = (nine_quantiles, nine_searches, band_coverage)

if __name__ == "__main__":
    main(*BENCHMARKS)
