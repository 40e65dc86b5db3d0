"""Serves adelie_peer.py. It runs in adelie's environment, which lacks this package.

The argument is the family, and the arrays are in the working folder. For each tolerance on the
input, fit the path, write it to the folder and print the seconds.
"""

import sys
import time

import adelie
import numpy as np

y, alphas, starts = (np.fromfile(name) for name in ("y", "alphas", "starts"))
X = np.fromfile("X").reshape(-1, len(y)).T
family = getattr(adelie.glm, sys.argv[1])
options = {"groups": starts.astype(int), "lmda_path": alphas, "max_iters": 10**8}

print("ready", flush=True)
for tol in map(float, sys.stdin):
    start = time.perf_counter()
    fit = adelie.grpnet(
        X, family(y), tol=tol, irls_tol=tol, early_exit=False, progress_bar=False, **options
    )
    seconds = time.perf_counter() - start
    fit.betas.toarray().tofile("coefs")
    fit.intercepts.tofile("intercepts")
    print(seconds, flush=True)
