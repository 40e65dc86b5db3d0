"""Speed on ordinary tables: tall, one-hot coded, sparse and with many classes.

Each figure is our time over a peer's, so less is better. Paths have an intercept and 50 given
levels, and dense columns are standardised first.
"""

import warnings
from functools import partial

import glmnet
import numpy as np
import tables
from harness import (
    Figure,
    as_good,
    geometric_mean,
    main,
    peak_memory,
    peer_limit,
    peer_time,
    stopwatch,
    time_ratio,
    timed,
)
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, lasso_path

from sklearn_rank import RankLasso, RankLassoCV, sieved_lasso_path, sieved_logistic_path

N_LEVELS = 50


def lasso_cv(n_levels):
    # scikit-learn 1.7 renamed the argument.
    count = "n_alphas" if LassoCV().get_params().get("n_alphas") == 100 else "alphas"
    return LassoCV(**{count: n_levels})


def lasso_cv_time(X, y):
    """Return the unit of time for a table: the default LassoCV of 30 levels, standardised."""
    with warnings.catch_warnings():
        # Stopping early only shortens the unit, which counts against us.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return timed(partial(lasso_cv(30).fit, tables.standardised(X), y), 0.3)[0]


def table(name, quick):
    """A quick run takes a few rows and columns of a bundled table, whatever the name."""
    if not quick:
        return tables.load(name)
    X, y = tables.load("digits")
    return X[:150, 18:24], y[:150] % 3


def panel_times(estimator, quick, most, most_on_average):
    """Yield the time of a default fit over LassoCV's on each table, and then their mean."""
    figures = []
    for name in tables.PANEL[: 1 if quick else None]:
        X, y = table(name, quick)
        seconds = timed(partial(estimator().fit, X, y), 0.3)[0]
        figures.append(time_ratio(f"{name} {X.shape}", seconds, lasso_cv_time(X, y), most=most))
        yield figures[-1]
    yield geometric_mean(
        f"geometric mean over {len(figures)} tables", figures, most=most_on_average
    )


def rank_ames(quick):
    """The rank lasso on ames (2930 x 272), over LassoCV(alphas=30)."""
    X, y = table("ames", quick)
    unit = lasso_cv_time(X, y)
    for model, most in [(RankLassoCV(), 4), (RankLasso(penalty="scad"), 1), (RankLasso(), np.inf)]:
        seconds = timed(partial(model.fit, X, y), 1)[0]
        yield time_ratio(repr(model), seconds, unit, most=most)


def rank_panel(quick):
    """RankLassoCV() on the panel of real tables, over LassoCV(alphas=30)."""
    yield from panel_times(RankLassoCV, quick, most=6, most_on_average=2)


def gcv_panel(quick):
    """RankLasso("gcv") on the panel of real tables, over LassoCV(alphas=30)."""
    yield from panel_times(partial(RankLasso, "gcv"), quick, most=1, most_on_average=0.25)


def rank_flights(quick):
    """RankLasso() on flights (327346 x 136), over the product X.T @ X."""
    X, y = table("flights", quick)
    seconds = timed(partial(RankLasso().fit, X, y), 2)[0]
    yield time_ratio("RankLasso()", seconds, timed(lambda: X.T @ X, 1)[0], most=10)


def lasso_objective(X, y, alphas, coefs, intercepts):
    errors = y[:, None] - intercepts - X @ coefs
    return np.mean(errors**2, axis=0) / 2 + alphas * np.abs(coefs).sum(axis=0)


def logistic_objective(X, y, alphas, coefs, intercepts):
    if coefs.ndim == 2:
        coefs, intercepts = np.stack([0 * coefs, coefs]), np.stack([0 * intercepts, intercepts])
    logits = np.stack([X @ coef + offset for coef, offset in zip(coefs, intercepts, strict=True)])
    loss = np.mean(logsumexp(logits, axis=0) - logits[y, np.arange(len(y))], axis=0)
    return loss + alphas * np.abs(coefs).sum(axis=(0, 1))


class PathRace:
    """Our path on one table, timed, against which peers are then timed."""

    def __init__(self, path, objective, X, y, end, quick):
        self.X, self.y = X, y
        top = path(X, y, alphas=1).alphas[0]
        self.alphas = top * np.geomspace(1, end, 3 if quick else N_LEVELS)
        self.ours, result = timed(partial(path, X, y, alphas=self.alphas), 1)
        self.objective = partial(objective, X, y, self.alphas)
        self.goal = self.objective(result.coefs, result.intercepts)

    def accurate(self, coefs, intercepts):
        return as_good(self.objective(coefs, intercepts), self.goal)

    def against_glmnet(self, family):
        return self.ours, *glmnet.glmnet_time(
            self.X, self.y, self.alphas, family, self.accurate, peer_limit(self.ours)
        )

    def against_scikit_learn(self):
        """Its path has no intercept, and needs none on centred data."""
        mean = self.y.mean()
        path = partial(lasso_path, self.X, self.y - mean, alphas=self.alphas, max_iter=10**6)
        return self.ours, *peer_time(
            lambda tol: path(tol=tol)[1],
            lambda coefs: self.accurate(coefs, mean),
            np.logspace(-1, -10, 10),
            peer_limit(self.ours),
        )


def lasso_tall(quick, names=("ames", "diamonds", "flights")):
    """The lasso path down to 1e-3 of the top, over scikit-learn's lasso_path and over glmnet."""
    for name in names[: 1 if quick else None]:
        X, y = table(name, quick)
        race = PathRace(sieved_lasso_path, lasso_objective, tables.standardised(X), y, 1e-3, quick)
        label = f"{name} {race.X.shape}, over"
        yield time_ratio(f"{label} scikit-learn", *race.against_scikit_learn(), most=1)
        if glmnet.wanted(quick):
            yield time_ratio(f"{label} glmnet", *race.against_glmnet("gaussian"))


def lasso_text(quick):
    """The lasso path on sparse word counts (20000 x 50000), over glmnet; and its memory."""
    X, y = tables.word_counts(60, 100) if quick else tables.load("text")
    if glmnet.wanted(quick):
        for label, matrix in [("rows of length 1", X), ("standardised", tables.standardised(X))]:
            race = PathRace(sieved_lasso_path, lasso_objective, matrix, y, 1e-2, quick)
            times = race.against_glmnet("gaussian")
            yield time_ratio(f"{label}, down to 1e-2, over glmnet", *times, most=1)
    path = partial(sieved_lasso_path, X, y, alphas=3 if quick else N_LEVELS, eps=1e-4)
    seconds, peak = stopwatch(partial(peak_memory, path))
    note = f"{seconds:.1f} s"
    yield Figure("rows of length 1, down to 1e-4: MB allocated", peak / 1e6, most=500, note=note)


def logistic_tables(quick, names=("leukemia", "digits", "leaves", "grants")):
    """The logistic or multinomial path down to 1e-2 of the top, over glmnet."""
    for name in ["digits"] if quick else filter(tables.available, names):
        X, y = table(name, quick)
        X, y = tables.standardised(X), y.astype(int)
        race = PathRace(sieved_logistic_path, logistic_objective, X, y, 1e-2, quick)
        label = f"{name} {X.shape}, {y.max() + 1} classes"
        if glmnet.wanted(quick):
            times = race.against_glmnet("multinomial" if y.max() > 1 else "binomial")
            yield time_ratio(label, *times, most=1)
        else:
            yield Figure(f"{label}: seconds", race.ours)


BENCHMARKS = rank_ames, rank_panel, gcv_panel, rank_flights, lasso_tall, lasso_text, logistic_tables

if __name__ == "__main__":
    main(*BENCHMARKS)
