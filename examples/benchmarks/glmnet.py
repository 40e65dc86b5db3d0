"""R's glmnet as a peer. It is timed inside R, so starting R and moving the data cost it nothing."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
from harness import served_time
from scipy import sparse

# glmnet's threshold bounds a squared change. Its default is 1e-7.
THRESHOLDS = np.logspace(-4, -16, 13)


@cache
def installed():
    command = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "glmnet")))']
    found = bool(shutil.which("Rscript")) and not subprocess.run(command).returncode
    if not found:
        print("glmnet is left out, for lack of Rscript or of the package")
    return found


def wanted(quick):
    """A quick run leaves R alone, since it takes seconds to start."""
    return not quick and installed()


def glmnet_time(X, y, alphas, family, accurate, limit):
    """Return what `harness.peer_time` does, for glmnet's path with an intercept.

    `accurate` takes the coefficients and the intercepts, shaped as in our paths. A table of mostly
    dummies is also tried as a sparse matrix, and the better time counts.
    """
    outcomes = [_path_time(X, y, alphas, family, accurate, limit)]
    if not sparse.issparse(X) and np.mean((common := np.median(X, axis=0)) != X) < 0.5:

        def accurate_when_shifted(coefs, intercepts):
            return accurate(coefs, intercepts - common @ coefs)

        shifted = sparse.csc_array(X - common)
        outcomes.append(_path_time(shifted, y, alphas, family, accurate_when_shifted, limit))
    return min(outcomes, key=lambda outcome: (not outcome[1], outcome[0]))


def _path_time(X, y, alphas, family, accurate, limit):
    n_outputs = len(np.unique(y)) if family == "multinomial" else 1

    def accurate_as_written(coefs, intercepts):
        if len(intercepts) < n_outputs * len(alphas):
            return False
        coefs = coefs.reshape(n_outputs, len(alphas), -1).transpose(0, 2, 1)
        intercepts = intercepts.reshape(len(alphas), n_outputs).T
        return accurate(coefs, intercepts) if n_outputs > 1 else accurate(coefs[0], intercepts[0])

    parts = ["data", "indices", "indptr"]
    matrix = {k: getattr(X.tocsc(), k) for k in parts} if sparse.issparse(X) else {"X": X}
    command = ["Rscript", Path(__file__).resolve().with_suffix(".R"), family]
    arrays = {"y": y, "alphas": alphas, **matrix}
    return served_time(command, arrays, accurate_as_written, THRESHOLDS, limit)
