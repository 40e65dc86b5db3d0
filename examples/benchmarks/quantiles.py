"""The quantile loss against scikit-learn's QuantileRegressor, and R's quantreg and conquer."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tables
from harness import Figure, main, speed_up, stopwatch, timed
from sklearn.linear_model import QuantileRegressor

from sklearn_rank import QuantileLasso, quantile_lasso_path
from sklearn_rank.datasets import make_equicorrelated
from sklearn_rank.metrics import pinball_loss

# Seconds after which R is abandoned. Its start and its reading of the data take less than R_START.
R_LIMIT, R_START = 25, 5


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


def has_r_peers():
    check = 'quit(status = !all(c("quantreg", "conquer") %in% .packages(TRUE)))'
    return shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", check]).returncode


def in_r(method, X, y, quantile, alphas=()):
    """Return the time inside R, and the intercept and coefficients; those are None if abandoned."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": X, "y": y, "alphas": alphas}.items():
            np.asarray(values, dtype=float).T.tofile(Path(folder, name))
        script = Path(__file__).resolve().with_name("quantile_peers.R")
        command = ["Rscript", script, method, str(quantile)]
        try:
            done = subprocess.run(
                command, cwd=folder, capture_output=True, check=True, timeout=R_LIMIT
            )
        except subprocess.TimeoutExpired:
            return R_LIMIT - R_START, None
        return float(done.stdout.split()[-1]), np.fromfile(Path(folder, "coefficients"))


def beside_r(label, method, ours, model, X, y, least):
    seconds, theirs = in_r(method, X, y, model.quantile)
    figure = speed_up(f"{label}: over {method}", ours, seconds, theirs is not None, least)
    if theirs is None:
        return figure
    if not np.isfinite(theirs).all():
        return Figure(figure.name, np.inf, note="it returned NaN")
    own, other = (
        pinball_loss(y, predictions, quantile=model.quantile)
        for predictions in (model.predict(X), theirs[0] + X @ theirs[1:])
    )
    return figure._replace(note=f"{figure.note}; its loss is {other / own - 1:+.0e} of ours")


def quantile_tall(quick):
    """Unpenalised fits beside quantreg's best method and conquer, and a path beside conquer's."""
    if quick or not has_r_peers():
        print("left out: it needs a full run, and R with quantreg and conquer")
        return
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200_000, 50))
    y = X[:, :5].sum(axis=1) + rng.standard_t(3, len(X)) * (1 + np.abs(X[:, 0]))
    diamonds, price = tables.load("diamonds")
    # conquer's smoothing has a fixed width, so it is slow unless y is of about unit size.
    problems = {"200000 x 50": (X, y), "diamonds": (diamonds, price / price.std())}
    for name, data in problems.items():
        for quantile in (0.5, 0.9):
            ours, model = timed(partial(QuantileLasso(0, quantile=quantile).fit, *data), 1)
            beside = partial(beside_r, f"{name}, quantile {quantile}")
            exact = [beside(method, ours, model, *data, 5) for method in ("fn", "pfn", "pfnb")]
            yield min(exact, key=lambda figure: figure.value)
            yield beside("conquer", ours, model, *data, 1)
    X, y = tables.load("ames")
    X, y = tables.standardised(X), y / y.std()
    ours, path = timed(partial(quantile_lasso_path, X, y, alphas=30), 1)
    seconds, theirs = in_r("conquer_path", X, y, 0.5, path.alphas)
    yield speed_up("ames, 30 levels: over conquer", ours, seconds, theirs is not None, 1)


BENCHMARKS = (quantile_speed, quantile_tall)

if __name__ == "__main__":
    main(*BENCHMARKS)
