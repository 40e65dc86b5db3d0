"""What one changed argument costs: each model's time over that of RankLassoCV(), on real tables."""

from functools import partial

import numpy as np
import tables
from harness import Figure, geometric_mean, main, on_all_cores, time_ratio, timed

from sklearn_rank import QuantileLassoCV, RankLassoCV, SparseLTSCV
from sklearn_rank.datasets import make_toeplitz
from sklearn_rank.penalties import SparseGroup

GROUP_SIZE = 4
# The targets are for tables with more rows than columns.
TABLES = [name for name in tables.PANEL if name not in (*tables.STORED, "tissue")]


def models(n_features):
    """Return each model with its targets: for the mean over the tables, and for ames."""
    groups = SparseGroup(np.arange(n_features) // GROUP_SIZE)
    return {
        'penalty="scad"': (RankLassoCV(penalty="scad"), 2.5, 5),
        "SparseGroup": (RankLassoCV(penalty=groups), 1.8, 3),
        'penalty="slope"': (RankLassoCV(penalty="slope"), 2, 4),
        "relax=True": (RankLassoCV(relax=True), 1.7, 3),
        "QuantileLassoCV()": (QuantileLassoCV(), 1.3, 3),
        "SparseLTSCV()": (SparseLTSCV(), 5, 15),
    }


@on_all_cores
def model_costs(quick):
    """Other penalties, relaxing, and the other robust losses, over RankLassoCV()."""
    ratios = {label: [] for label in models(1)}
    for name in TABLES[: 1 if quick else None]:
        X, y = make_toeplitz(60, 8, random_state=0)[:2] if quick else tables.load(name)
        size = {"alphas": 5, "cv": 2} if quick else {}
        unit = timed(partial(RankLassoCV(**size).fit, X, y), 0.3)[0]
        for label, (model, _, most) in models(X.shape[1]).items():
            seconds = timed(partial(model.set_params(**size).fit, X, y), 0.3)[0]
            ratios[label].append(time_ratio(f"{label}, {name}", seconds, unit, most=most))
    for label, (_, most, _) in models(1).items():
        figures = ratios[label]
        yield geometric_mean(f"{label}, mean over {len(figures)} tables", figures, most=most)
        worst = max(figures, key=lambda figure: figure.value)
        yield Figure(f"{worst.name} (the largest)", worst.value, note=worst.note)
        yield figures[TABLES.index("ames")]


def spectra(quick):
    """Yield the spectra at hand, and a taller table of noisy mixtures of the meats' spectra."""
    X, y = tables.load("protein")
    if quick:
        yield "protein", X[:60, ::10], y[:60]
        return
    yield "protein", X, y
    if tables.available("gasoline"):
        yield "gasoline", *tables.load("gasoline")
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(len(y), 0.01), 1500)
    mixtures = shares @ X + 3e-6 * rng.standard_normal((len(shares), X.shape[1]))
    yield "1500 mixtures", mixtures, shares @ y + 0.4 * rng.standard_t(4, len(shares))


@on_all_cores
def spectra_costs(quick):
    """Groups and SLOPE on spectra, whose columns are nearly collinear, over RankLassoCV()."""
    size = {"alphas": 5, "cv": 2} if quick else {}
    for name, X, y in spectra(quick):
        unit = timed(partial(RankLassoCV(**size).fit, X, y), 0.3)[0]
        for label in "SparseGroup", 'penalty="slope"':
            model = models(X.shape[1])[label][0].set_params(**size)
            seconds = timed(partial(model.fit, X, y), 0.3)[0]
            yield time_ratio(f"{label}, {name}", seconds, unit, most=6)


BENCHMARKS = model_costs, spectra_costs

if __name__ == "__main__":
    main(*BENCHMARKS)
