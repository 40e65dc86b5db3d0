"""The squared and logistic losses against glmnet, scikit-learn, skglm, celer, sortedl1 and adelie.

Every model has an intercept. Data are centred and in Fortran order, which the peers prefer, so
under the squared loss the Python peers are spared fitting it. A case is a single fit at a fraction
of the largest useful alpha, or a 20-point path down to 1e-4 of it.
"""

from functools import partial

import adelie_peer
import glmnet
import numpy as np
import tables
from harness import (
    PEER_SECONDS,
    Figure,
    as_good,
    expansion,
    fastest,
    geometric_mean,
    main,
    peer_limit,
    peer_time,
    speed_up,
    timed,
)
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression, lasso_path
from sklearn.preprocessing import SplineTransformer

from sklearn_rank import rank_lasso_path, sieved_lasso_path, sieved_logistic_path
from sklearn_rank.datasets import make_toeplitz
from sklearn_rank.penalties import SparseGroup

PATH = np.geomspace(1, 1e-4, 20)
TOLERANCES = np.logspace(-1, -11, 11)
GROUP_SIZE = 5


def load(name):
    if "^" in name:
        stem, degree = name.split("^")
        X, y = expansion(stem, int(degree))
    elif name in tables.PANEL:
        X, y = tables.load(name)
        X = tables.standardised(X)
    else:
        n, p = map(int, name.split(" x "))
        coef = np.zeros(p)
        coef[:: p // 20] = np.resize([1, -1], 20)
        X, y, _ = make_toeplitz(n, p, coef=coef, correlation=0.6, random_state=0)
    X = X[:, : X.shape[1] - X.shape[1] % GROUP_SIZE]
    return np.asfortranarray(X - X.mean(axis=0)), y - y.mean()


def warm_path(model, X, y, name, values):
    """Return the coefficients and the intercepts, as the parameter `name` takes each value."""
    fits = (model.set_params(**{name: value}).fit(X, y) for value in values)
    path = np.transpose([np.append(fit.coef_, fit.intercept_) for fit in fits])
    return path[:-1], path[-1]


class Lasso:
    """What a contest needs: our path, the objective, and each peer's path at a tolerance."""

    path = staticmethod(sieved_lasso_path)
    family = "gaussian"

    def __init__(self, X, y):
        self.X, self.y, self.penalty = X, y, "l1"

    def loss(self, predictions):
        return np.mean((self.y[:, None] - predictions) ** 2, axis=0) / 2

    def norm(self, coefs):
        return np.abs(coefs).sum(axis=0)

    def skglm(self, alphas, tol):
        import skglm

        model = skglm.Lasso(tol=tol, fit_intercept=False, max_iter=500)
        return model.path(self.X, self.y, alphas)[1], 0

    def celer(self, alphas, tol):
        from celer import celer_path

        path = celer_path(self.X, self.y, "lasso", alphas=alphas, tol=tol, max_iter=500, prune=1)
        return path[1], 0

    def sklearn(self, alphas, tol):
        path = lasso_path(self.X, self.y, alphas=alphas, tol=tol, max_iter=10**6, copy_X=False)
        return path[1], 0

    peers = (celer, skglm, sklearn)


class Slope(Lasso):
    def __init__(self, X, y):
        self.X, self.y, self.penalty = X, y, "slope"
        self.weights = norm.isf(np.arange(1, X.shape[1] + 1) * 0.05 / X.shape[1])

    def norm(self, coefs):
        return self.weights @ np.sort(np.abs(coefs), axis=0)[::-1]

    def sortedl1(self, alphas, tol):
        import sortedl1

        model = sortedl1.Slope(lam=self.weights, alpha=alphas[0], fit_intercept=False, tol=tol)
        if len(alphas) == 1:
            return model.fit(self.X, self.y).coef_.reshape(-1, 1), 0
        path = model.path(self.X, self.y, alphas=alphas, tol_dev_change=0, tol_dev_ratio=1)
        return path.coefs.reshape(self.X.shape[1], -1), 0

    peers = (sortedl1,)


class GroupLasso(Lasso):
    def __init__(self, X, y, group_size=GROUP_SIZE):
        super().__init__(X[:, : X.shape[1] - X.shape[1] % group_size], y)
        self.group_size = group_size
        self.penalty = SparseGroup(np.arange(self.X.shape[1]) // group_size, l1_ratio=0)

    def norm(self, coefs):
        blocks = coefs.reshape(-1, self.group_size, coefs.shape[1])
        return np.sqrt(self.group_size) * np.linalg.norm(blocks, axis=1).sum(axis=0)

    def skglm(self, alphas, tol):
        import skglm

        model = skglm.GroupLasso(self.group_size, tol=tol, fit_intercept=False, warm_start=True)
        return warm_path(model, self.X, self.y, "alpha", np.sqrt(self.group_size) * alphas)

    peers = (skglm,)


class Logistic(Lasso):
    path = staticmethod(sieved_logistic_path)
    family = "binomial"

    def __init__(self, X, y):
        super().__init__(X, np.where(y > np.median(y), 1.0, -1.0))

    def loss(self, predictions):
        return np.logaddexp(0, -self.y[:, None] * predictions).mean(axis=0)

    def skglm(self, alphas, tol):
        import skglm

        model = skglm.SparseLogisticRegression(tol=tol, max_iter=200, warm_start=True)
        return warm_path(model, self.X, self.y, "alpha", alphas)

    def sklearn(self, alphas, tol):
        """liblinear penalises the intercept, but hardly at this scaling."""
        model = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=1e3)
        model.set_params(tol=tol, max_iter=10**4, random_state=0)
        return warm_path(model, self.X, self.y, "C", 1 / (len(self.y) * alphas))

    peers = (skglm, sklearn)


class LogisticGroupLasso(GroupLasso, Logistic):
    peers = ()


def time_ours(contest, fractions):
    """Return our time, the alphas, and a test of whether a path is as accurate as ours."""
    X, y = contest.X, contest.y
    path = partial(contest.path, X, y, penalty=contest.penalty)
    alphas = path(alphas=1).alphas[0] * np.atleast_1d(fractions)

    def objective(coefs, intercepts):
        return contest.loss(X @ coefs + intercepts) + alphas * contest.norm(coefs)

    def accurate(coefs, intercepts):
        return as_good(objective(coefs, intercepts), goal)

    ours, result = timed(partial(path, alphas=alphas))
    goal = objective(result.coefs, result.intercepts)
    return ours, alphas, accurate


def race(contest, fractions, quick):
    """Return our time, and the name, the time and the verdict of the fastest peer."""
    (ours, alphas, accurate), peers = time_ours(contest, fractions), {}
    if contest.penalty == "l1" and glmnet.wanted(quick):
        problem = contest.X, contest.y, alphas, contest.family
        peers["glmnet"] = partial(glmnet.glmnet_time, *problem, accurate)
    for peer in contest.peers:
        fit = partial(peer, contest, alphas)
        peers[peer.__name__] = partial(peer_time, fit, lambda path: accurate(*path), TOLERANCES)
    return ours, *fastest(peers, ours)


def compare(contest_type, cases, quick, least_mean, least=lambda name, fractions: -np.inf):
    for peer in contest_type.peers:
        peer(contest_type(*load("50 x 100")), np.array([0.1, 0.05]), 1e-6)  # Compiles it.
    figures = []
    for name, levels in {"50 x 100": [0.1]}.items() if quick else cases.items():
        contest = contest_type(*load(name))
        for fractions in levels:
            ours, peer, *theirs = race(contest, fractions, quick)
            label = f"{name}, {'path' if fractions is PATH else fractions}, over {peer}"
            figures.append(speed_up(label, ours, *theirs, least(name, fractions)))
            yield figures[-1]
    yield geometric_mean("geometric mean", figures, least_mean)


TALL_CASES = {"20000 x 200": [0.01, PATH], "ames": [0.01, PATH]}


def lasso_speed(quick):
    """Speed-up over the fastest of glmnet, celer, skglm and scikit-learn."""
    cases = {
        "200 x 2000": [0.1, 0.01, PATH],
        "500 x 100000": [0.3, 0.1, 0.01, PATH],
        "Auto^7": [0.01, 1e-4, PATH],
        "Boston^5": [0.01, 1e-4, PATH],
    }

    def least(name, fractions):
        return 5 if "^" in name and np.min(fractions) < 1e-3 else 1

    yield from compare(Lasso, cases | TALL_CASES, quick, 2, least)


SMALLER_CASES = {
    "200 x 2000": [0.1, 0.01, PATH],
    "500 x 100000": [0.2],
    "Auto^7": [0.01, 1e-3, PATH],
}


def slope_speed(quick):
    """Speed-up over sortedl1."""
    yield from compare(Slope, SMALLER_CASES, quick, 1)


def group_speed(quick):
    """Speed-up of the group lasso over skglm."""
    yield from compare(GroupLasso, SMALLER_CASES, quick, 1)


def adelie_contests(quick):
    """Yield the name, the contest and the size of the groups of each path."""
    rng = np.random.default_rng(0)
    n, p = (50, 100) if quick else (500, 10000)
    X = np.asfortranarray(rng.standard_normal((n, p)))
    y = X[:, rng.choice(p, 30, replace=False)] @ rng.standard_normal(30) + rng.standard_normal(n)
    yield f"{n} x {p}, groups of 10", GroupLasso(X, y, 10), 10
    yield f"{n} x {p}, groups of 10, logistic", LogisticGroupLasso(X, y, 10), 10
    yield f"{n} x {p}, logistic, L1", Logistic(X, y), 1
    if quick:
        return
    if tables.available("riboflavin"):
        X, y = tables.load("riboflavin")
        splines = SplineTransformer(n_knots=4, include_bias=False, order="F").fit_transform(X)
        yield "riboflavin, 5 splines for each gene", GroupLasso(splines, y, 5), 5
    for name in filter(tables.available, ["leukemia", "ames", "tissue", "protein"]):
        X, y = tables.load(name)
        contest = LogisticGroupLasso if name == "leukemia" else GroupLasso
        X = np.asfortranarray(tables.standardised(X))
        yield f"{name}, groups of 5", contest(X, y, 5), 5


def adelie_speed(quick):
    """Speed-up over adelie, on paths of 50 values down to 0.01 of the largest alpha."""
    if not adelie_peer.python():
        print("adelie is left out, because SKLEARN_RANK_ADELIE does not name its Python")
        return
    figures = []
    for name, contest, group_size in adelie_contests(quick):
        ours, alphas, accurate = time_ours(contest, np.geomspace(1, 0.01, 50))
        problem = contest.X, contest.y, group_size, alphas, contest.family
        theirs = adelie_peer.adelie_time(*problem, accurate, peer_limit(ours))
        figures.append(speed_up(name, ours, *theirs, 1))
        yield figures[-1]
    yield geometric_mean("geometric mean", figures, 2.5)


def logistic_speed(quick):
    """Speed-up of L1 logistic regression over the fastest of glmnet, skglm and scikit-learn."""
    yield from compare(Logistic, SMALLER_CASES | TALL_CASES, quick, 1)


def sieve_gain(quick):
    """Speed-up of sieve=True over sieve=False at 500 x 100000, at a share of the largest alpha."""
    X, y = load("50 x 100" if quick else "500 x 100000")
    figures = []
    for name, path, fraction, params in [
        ("lasso", sieved_lasso_path, 0.1, {}),
        ("lasso", sieved_lasso_path, 0.01, {}),
        ("lasso by dual Newton", sieved_lasso_path, 0.3, {"solver": "ppdna"}),
        ("SLOPE", sieved_lasso_path, 0.3, {"penalty": "slope"}),
        ("group lasso", sieved_lasso_path, 0.3, {"penalty": GroupLasso(X, y).penalty}),
        ("rank lasso", rank_lasso_path, 0.7, {}),
    ]:
        alphas = fraction * path(X, y, alphas=1, eps=0.5, **params).alphas
        fit = partial(path, X, y, alphas=alphas, **params)
        on = timed(fit)[0]
        off = peer_time(
            lambda tol, fit=fit: fit(sieve=False, tol=tol), bool, [1e-6], PEER_SECONDS[1]
        )
        figures.append(speed_up(f"{name}, {fraction}", on, *off, 20))
        yield figures[-1]
    yield geometric_mean("geometric mean", figures, 20)
    yield Figure("one pass y @ X, in ms", 1e3 * timed(lambda: y @ X)[0])


BENCHMARKS = lasso_speed, slope_speed, group_speed, adelie_speed, logistic_speed, sieve_gain

if __name__ == "__main__":
    main(*BENCHMARKS)
