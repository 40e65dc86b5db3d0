"""QuantileLasso against scikit-learn's QuantileRegressor."""

import numpy as np
import tables
from harness import Figure, main, speed_up, stopwatch, timed
from sklearn.linear_model import QuantileRegressor

from sklearn_rank import QuantileLasso
from sklearn_rank.datasets import make_equicorrelated


def objective(model, X, y):
    errors, quantile = y - model.predict(X), model.quantile
    loss = np.maximum(quantile * errors, (quantile - 1) * errors).mean()
    return loss + model.alpha * np.abs(model.coef_).sum()


def quantile_speed(quick):
    """Speed-up over QuantileRegressor, at the tuning-free level and at a fifth of it."""
    problems = {"200 x 1000": make_equicorrelated(*(30, 40) if quick else (), random_state=0)[:2]}
    if not quick:
        problems["ames"] = tables.load("ames")
    excesses = []
    for name, (X, y) in problems.items():
        X = tables.standardised(X)
        for quantile, share in [(0.1, 1), (0.5, 1), (0.9, 1), (0.5, 0.2)]:
            alpha = share * QuantileLasso(quantile=quantile).fit(X, y).alpha_
            model = QuantileLasso(alpha, quantile=quantile, standardize=False)
            peer = QuantileRegressor(alpha=alpha, quantile=quantile)
            ours = timed(lambda model=model, X=X, y=y: model.fit(X, y), 0.3)[0]
            theirs = stopwatch(lambda peer=peer, X=X, y=y: peer.fit(X, y))[0]
            excesses.append(objective(model, X, y) / objective(peer, X, y) - 1)
            label = f"{name}, quantile {quantile}, {np.count_nonzero(model.coef_)} selected"
            yield speed_up(label, ours, theirs, least=10)
    yield Figure("largest relative excess of the objective", max(excesses), most=1e-6)


BENCHMARKS = (quantile_speed,)

if __name__ == "__main__":
    main(*BENCHMARKS)
