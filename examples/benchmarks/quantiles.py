"""The quantile loss against scikit-learn's QuantileRegressor, and R's quantreg and conquer.

Also what a large factor and a tied response cost.
"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import tables
from harness import Figure, main, speed_up, stopwatch, time_ratio, timed
from scipy import sparse
from sklearn.linear_model import QuantileRegressor

from sklearn_rank import QuantileLasso, RankLasso, SqrtLasso, quantile_lasso_path
from sklearn_rank.datasets import make_equicorrelated
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.metrics import pinball_loss
from sklearn_rank.penalties import L1, Exclusive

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


def panel(n_units):
    """Return ten rows per unit, with five numbers and the units' dummies, then y and the units."""
    rng, unit = np.random.default_rng(0), np.arange(10 * n_units) % n_units
    effects = rng.standard_normal(n_units)[unit]
    numbers = rng.standard_normal((len(unit), 5)) + effects[:, None]
    dummies = sparse.csc_array((np.ones(len(unit)), (np.arange(len(unit)), unit)))
    X = sparse.hstack([sparse.csc_array(numbers), dummies[:, 1:]]).tocsc()
    return X, numbers.sum(axis=1) + effects + rng.standard_t(3, len(unit)), unit


def fixed_effects(quick):
    """The time with 10000 fixed effects over that with 1000, each with ten rows."""
    panels = [panel(n_units) for n_units in ((20, 10) if quick else (10_000, 1000))]
    for model_type in (QuantileLasso, RankLasso, SqrtLasso):
        fits, intervals = [], []
        for X, y, unit in panels:
            seconds, model = timed(partial(model_type(0).fit, X, y))
            fits.append(seconds)
            with warnings.catch_warnings():
                # Quantile intervals warn of so few rows per unit.
                warnings.simplefilter("ignore", UserWarning)
                interval = partial(confidence_intervals, model, X, y, features=[0], groups=unit)
                intervals.append(timed(interval)[0])
        for name, times in {"fit": fits, "one interval": intervals}.items():
            yield time_ratio(f"{model_type.__name__}(0), {name}", *times, most=25)


def tied_responses(quick):
    """The time with a rounded response that sits at its floor or ceiling, over that without."""
    rng, shape = np.random.default_rng(1), (300 if quick else 200_000, 20)
    designs = {"normal": rng.standard_normal(shape), "Cauchy": rng.standard_cauchy(shape)}
    penalties = {"L1": L1(), "exclusive": Exclusive(np.arange(20) // 4)}
    for (tails, X), (name, penalty) in product(designs.items(), penalties.items()):
        y = X[:, :10] @ rng.standard_normal(10) + rng.standard_normal(len(X))
        for quantile in (0.1, 0.9):
            fit = QuantileLasso(0.02, quantile=quantile, penalty=penalty).fit
            with warnings.catch_warnings():
                # The ties can leave the fit empty, which gives a warning.
                warnings.filterwarnings("ignore", "Ties in y")
                times = [timed(partial(fit, X, each))[0] for each in (y.round().clip(-2, 2), y)]
            yield time_ratio(f"{tails} columns, {name}, quantile {quantile}", *times, most=5)


BENCHMARKS = (quantile_speed, quantile_tall, fixed_effects, tied_responses)

if __name__ == "__main__":
    main(*BENCHMARKS)
