"""adelie as a peer. It needs NumPy below 2, so it runs, and is timed, in a process of its own.

SKLEARN_RANK_ADELIE names the Python of an environment in which adelie is installed.
"""

import os
from pathlib import Path

import numpy as np
from harness import served_time

# adelie's tolerance bounds a squared change. Its default is 1e-7.
TOLERANCES = np.logspace(-4, -16, 13)


def python():
    return os.environ.get("SKLEARN_RANK_ADELIE")


def adelie_time(X, y, group_size, alphas, family, accurate, limit):
    """Return what `harness.peer_time` does, for adelie's group lasso path with an intercept.

    `accurate` takes the coefficients and the intercepts, shaped as in our paths.
    """

    def accurate_as_written(coefs, intercepts):
        complete = len(intercepts) == len(alphas)
        return complete and accurate(coefs.reshape(len(alphas), -1).T, intercepts)

    command = [python(), Path(__file__).resolve().with_name("adelie_server.py"), family]
    arrays = {
        "X": X,
        "y": y > 0 if family == "binomial" else y,
        "alphas": alphas,
        "starts": np.arange(0, X.shape[1], group_size),
    }
    return served_time(command, arrays, accurate_as_written, TOLERANCES, limit)
