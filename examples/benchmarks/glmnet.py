"""R's glmnet as a peer. It is timed inside R, so starting R and moving the data cost it nothing."""

import select
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from harness import loosest
from scipy import sparse

# glmnet's threshold bounds a squared change. Its default is 1e-7.
THRESHOLDS = np.logspace(-4, -16, 13)
# Seconds in which R must start and read the data.
START_LIMIT = 120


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


def _write(folder, **arrays):
    for name, values in arrays.items():
        np.asarray(values, dtype=float).T.tofile(folder / name)


def _answer(process, limit):
    """Return R's next line, or None if it takes too long."""
    if not select.select([process.stdout], [], [], limit)[0]:
        return None
    if not (line := process.stdout.readline()):
        raise RuntimeError("R stopped; its message is above.")
    return line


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
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = ["data", "indices", "indptr"]
        matrix = {k: getattr(X.tocsc(), k) for k in parts} if sparse.issparse(X) else {"X": X}
        _write(folder, y=y, alphas=alphas, **matrix)
        script = Path(__file__).resolve().with_suffix(".R")
        command = ["Rscript", script, family]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

        def attempt(threshold):
            print(threshold, file=process.stdin, flush=True)
            # The added second is for writing the path.
            if (seconds := _answer(process, limit + 1)) is None:
                return None
            coefs, intercepts = (np.fromfile(folder / k) for k in ("coefs", "intercepts"))
            n_outputs = len(np.unique(y)) if family == "multinomial" else 1
            if len(intercepts) < n_outputs * len(alphas):
                return float(seconds), False
            coefs = coefs.reshape(n_outputs, len(alphas), -1).transpose(0, 2, 1)
            intercepts = intercepts.reshape(len(alphas), n_outputs).T
            path = (coefs, intercepts) if n_outputs > 1 else (coefs[0], intercepts[0])
            return float(seconds), accurate(*path)

        with subprocess.Popen(command, cwd=folder, **pipes) as process:
            try:
                _answer(process, START_LIMIT)
                return loosest(attempt, THRESHOLDS, limit)
            finally:
                process.kill()
