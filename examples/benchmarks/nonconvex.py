"""The cost of SCAD and MCP in a cross-validated logistic regression, over that of the L1 penalty.

Three quarters of the rows are used in the search, and the rest give the held-out log loss.
"""

from functools import partial

import numpy as np
import tables
from harness import geometric_mean, main, time_ratio, timed
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

from sklearn_rank import SievedLogisticRegressionCV
from sklearn_rank.datasets import make_toeplitz

MOST_COST = 3


def simulated(n_samples, n_features):
    coef = np.zeros(n_features)
    coef[:: n_features // 10] = np.resize([1, -0.5], 10)
    X = make_toeplitz(n_samples, n_features, coef=coef, correlation=0.5, random_state=0)[0]
    return X, (X @ coef > np.random.default_rng(1).logistic(size=n_samples)).astype(int)


def costs(named_tables, quick):
    """Yield each penalty's cost on each table, and then its mean."""
    figures = {"scad": [], "mcp": []}
    for name, (X, y) in named_tables:
        X, X_test, y, y_test = train_test_split(
            tables.standardised(X), y, stratify=y, random_state=0
        )
        seconds, losses = {}, {}
        for penalty in ["l1", *figures]:
            model = SievedLogisticRegressionCV(alphas=3 if quick else 30, penalty=penalty, n_jobs=1)
            seconds[penalty] = timed(partial(model.fit, X, y))[0]
            losses[penalty] = log_loss(y_test, model.predict_proba(X_test))
        for penalty, own in figures.items():
            figure = time_ratio(f"{name} {X.shape}, {penalty}", seconds[penalty], seconds["l1"])
            held_out = f"log loss {losses[penalty]:.3f} against {losses['l1']:.3f}"
            own.append(figure._replace(note=f"{figure.note}, {held_out}"))
            yield own[-1]
    for penalty, own in figures.items():
        yield geometric_mean(f"geometric mean, {penalty}", own, most=MOST_COST)


def nonconvex_tables(quick):
    """SievedLogisticRegressionCV with SCAD and MCP on real tables, over L1."""
    names = ["cancer"] if quick else ["cancer", "wine", *tables.CODED_CLASSIFICATIONS]
    yield from costs(((name, tables.load(name)) for name in names), quick)


def nonconvex_simulated(quick):
    """SievedLogisticRegressionCV with SCAD and MCP on wide and tall simulated data, over L1."""
    shapes = [(200, 10)] if quick else [(200, 2000), (500, 10000), (5000, 100), (50000, 50)]
    yield from costs((("normal", simulated(*shape)) for shape in shapes), quick)


BENCHMARKS = nonconvex_tables, nonconvex_simulated

if __name__ == "__main__":
    main(*BENCHMARKS)
