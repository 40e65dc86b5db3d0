"""Held-out error on real tables, and how often the automatic alphas select pure noise."""

import warnings
from functools import cache

import numpy as np
import tables
from harness import Figure, in_processes, main
from ordinary import lasso_cv
from scipy.stats import gmean
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_rank as sr

# The yardstick is the cross-validated lasso with every fit certified. scikit-learn's LassoCV stops
# early on strongly correlated columns, such as spectra, which would flatter the other models.
MODELS = {
    "converged lasso": sr.SievedLassoCV(standardize=True),
    "LassoCV": make_pipeline(StandardScaler(), lasso_cv(50)),
    "RankLassoCV()": sr.RankLassoCV(),
    "RankLasso('gcv')": sr.RankLasso("gcv"),
    "HuberRegressor": make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000)),
    "RankLasso()": sr.RankLasso(),
    "RankLasso(relax=True)": sr.RankLasso(relax=True),
    "RankLasso(penalty='scad')": sr.RankLasso(penalty="scad"),
    "SqrtLasso()": sr.SqrtLasso(),
    "SqrtLassoCV()": sr.SqrtLassoCV(),
    "SparseLTS()": sr.SparseLTS(),
}
# This one takes longer than all the others together, so it has a benchmark of its own.
SLOW_MODELS = {"SparseLTSCV()": sr.SparseLTSCV()}
# The most error over scikit-learn's LassoCV: in the mean, and on any table.
TARGETS = [
    ("RankLassoCV()", "clean", 0.93, 1.25),
    ("RankLassoCV()", "corrupted", 0.97, 1.25),
    ("SparseLTS()", "clean", 1.0, 1.3),
    ("SparseLTS()", "corrupted", 1.02, 1.3),
]


def held_out_error(model, X, y, corrupted):
    """Return the mean absolute error, R-squared, and whether any fit stopped short.

    A tenth of the training responses may be raised by 5 to 15 standard deviations. Held-out ones
    are clean. The rows of the tables are shuffled already.
    """
    rng, predictions = np.random.default_rng(0), np.empty(len(y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for train, test in KFold(5).split(X):
            response = y[train]
            rows = rng.choice(len(train), corrupted * len(train) // 10, replace=False)
            response[rows] += y.std() * rng.uniform(5, 15, len(rows))
            predictions[test] = clone(model).fit(X[train], response).predict(X[test])
    stopped = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return np.mean(np.abs(y - predictions)), r2_score(y, predictions), stopped


def table_names(quick):
    return ["growth"] if quick else tables.PANEL


@cache
def panel_errors(name, kind, quick):
    """Return a model's errors and R-squared on all tables, and on how many it stopped short."""
    model = (MODELS | SLOW_MODELS)[name]
    cases = [(model, *tables.load(table), kind == "corrupted") for table in table_names(quick)]
    errors, r_squared, stopped = np.transpose(in_processes(held_out_error, cases))
    return errors, r_squared, int(stopped.sum())


def over_the_lasso(names, quick):
    for kind in ["clean", "corrupted"]:
        for name in names:
            errors, r_squared, n_stopped = panel_errors(name, kind, quick)
            ratios = errors / panel_errors("converged lasso", "clean", quick)[0]
            note = f"worst {ratios.max():.2f}, below 1 on {np.sum(ratios < 1)} of {len(ratios)}"
            note += f", median R-squared {np.median(r_squared):.2f}"
            note += f", unconverged on {n_stopped}" if n_stopped else ""
            by_table = " ".join(f"{ratio:.2f}" for ratio in ratios)
            yield Figure(f"{kind}: {name}", gmean(ratios), note=f"{note}: {by_table}")


def held_out(quick):
    """Mean absolute error in 5 folds, over a converged lasso's on clean data; geometric means."""
    print("by table:", *table_names(quick))
    yield from over_the_lasso(list(MODELS)[: 3 if quick else None], quick)
    peer = panel_errors("LassoCV", "clean", quick)[0]
    for name, kind, most, worst in TARGETS[: 2 if quick else None]:
        ratios = panel_errors(name, kind, quick)[0] / peer
        yield Figure(f"{kind}: {name} over LassoCV on clean data", gmean(ratios), most=most)
        yield Figure("    on the worst table", ratios.max(), most=worst)


def held_out_slow(quick):
    """The same as held_out, for SparseLTSCV()."""
    yield from over_the_lasso(["converged lasso"] if quick else SLOW_MODELS, quick)


def selects_noise(model, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((200, 20)), rng.standard_normal(200)
    return clone(model).fit(X, y > np.quantile(y, 0.9) if is_classifier(model) else y).coef_.any()


def pure_noise(quick):
    """The % of 200 data sets of pure noise, 200 x 20, on which a model selects any feature."""
    for model in [
        sr.RankLasso(),
        sr.RankLasso(penalty="scad"),
        sr.SqrtLasso(),
        sr.SparseLTS(),
        sr.SievedLogisticRegression("auto", class_weight="balanced"),
    ]:
        cases = [(model, seed) for seed in range(1 if quick else 200)]
        yield Figure(repr(model), 100 * np.mean(in_processes(selects_noise, cases)), most=15)


BENCHMARKS = held_out, held_out_slow, pure_noise

if __name__ == "__main__":
    main(*BENCHMARKS)
