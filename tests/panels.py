"""Panels with a factor that is large enough to be eliminated."""

import numpy as np
from scipy import sparse


def panel(n_categories=130, drop=1, n_periods=0, seed=0, n_rows=700):
    """Return X, y and each row's category. The first four columns are numbers.

    The categories differ in size, and the dummies of the two factors are shuffled together. The
    last number is constant within each category if no category is dropped.
    """
    rng = np.random.default_rng(seed)
    category = np.append(np.arange(n_categories), rng.integers(n_categories, size=n_rows))[:n_rows]
    effects = rng.normal(size=(2, n_categories))[:, category]
    numbers = rng.normal(size=(n_rows, 4)) + effects[0, :, None] / 2
    if not drop:
        numbers[:, 3] = effects[1]
    y = numbers[:, :2] @ [1, -1] + effects[0] + rng.standard_t(3, n_rows)
    dummies = np.eye(n_categories)[category, drop:]
    if n_periods:
        period = rng.permutation(n_rows) % n_periods
        dummies, y = np.hstack([dummies, np.eye(n_periods)[period, drop:]]), y + np.sin(period)
    return sparse.csc_array(np.hstack([numbers, rng.permutation(dummies, axis=1)])), y, category
