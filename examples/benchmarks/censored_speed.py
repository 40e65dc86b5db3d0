"""What censoring costs: the default CensoredRankLasso beside the default RankLasso."""

import itertools
import warnings
from functools import partial

import numpy as np
from censored import Setting
from harness import main, time_ratio, timed

from sklearn_rank import CensoredRankLasso, RankLasso

SHAPES = (200, 1000), (2000, 10_000), (100_000, 50)
EFFECTS = [1, -1, 0.5, -0.5, 1]
# Tied times are rounded up to this share of their median, as days are in a study of a month.
TIME_STEP = 1 / 30


def censored_speed(quick):
    """The time of CensoredRankLasso() over that of RankLasso() on the same log times."""
    shapes = [(60, 100), (300, 10)] if quick else SHAPES
    for shape, share in itertools.product(shapes, [0.3, 0.7]):
        setting = Setting(*shape, share, "independent")
        X, y, _ = setting.draw(EFFECTS, seed=0)
        events, exact = y.T
        rounded = np.ceil(exact / (TIME_STEP * np.median(exact)))
        for name, times in [(f"{setting}", exact), (f"{setting}, tied", rounded)]:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Ties in y")
                ours, _ = timed(partial(CensoredRankLasso().fit, X, np.c_[events, times]))
                plain, _ = timed(partial(RankLasso().fit, X, np.log(times)))
            yield time_ratio(name, ours, plain, most=3)


BENCHMARKS = (censored_speed,)

if __name__ == "__main__":
    main(*BENCHMARKS)
