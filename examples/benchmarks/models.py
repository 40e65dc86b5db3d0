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


BENCHMARKS = (model_costs,)

if __name__ == "__main__":
    main(*BENCHMARKS)
