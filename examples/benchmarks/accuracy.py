"""Held-out error on real tables, and how often the automatic levels select pure noise."""

import warnings

import numpy as np
import tables
from harness import Figure, in_processes, main
from ordinary import lasso_cv
from scipy.stats import gmean
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor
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
    "HuberRegressor": make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000)),
    "RankLasso()": sr.RankLasso(),
    "RankLasso(relax=True)": sr.RankLasso(relax=True),
    "RankLasso(penalty='scad')": sr.RankLasso(penalty="scad"),
    "SqrtLasso()": sr.SqrtLasso(),
    "SqrtLassoCV()": sr.SqrtLassoCV(),
    "SparseLTS()": sr.SparseLTS(),
    "SparseLTSCV()": sr.SparseLTSCV(),
}


def held_out_error(model, X, y, corrupted):
    """Return the mean absolute error, and whether any fit stopped short.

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
    return np.mean(np.abs(y - predictions)), stopped


def held_out(quick):
    """Mean absolute error in 5 folds, over a converged lasso's on clean data; geometric means."""
    data = {name: tables.load(name) for name in (["growth"] if quick else tables.PANEL)}
    print("by table:", ", ".join(f"{name} {X.shape}" for name, (X, _) in data.items()))
    errors = {}
    for kind in ["clean", "corrupted"]:
        for name, model in list(MODELS.items())[: 3 if quick else None]:
            cases = [(model, X, y, kind == "corrupted") for X, y in data.values()]
            errors[kind, name], stopped = np.transpose(in_processes(held_out_error, cases))
            ratios = errors[kind, name] / errors["clean", "converged lasso"]
            note = f"worst {ratios.max():.2f}, below 1 on {np.sum(ratios < 1)} of {len(ratios)}"
            if stopped.any():
                note += f", unconverged on {stopped.sum():.0f}"
            by_table = " ".join(f"{ratio:.2f}" for ratio in ratios)
            yield Figure(f"{kind}: {name}", gmean(ratios), note=f"{note}: {by_table}")
    for kind, most in [("clean", 0.93), ("corrupted", 0.97)]:
        ratios = errors[kind, "RankLassoCV()"] / errors["clean", "LassoCV"]
        yield Figure(f"{kind}: RankLassoCV() over LassoCV on clean data", gmean(ratios), most=most)
        yield Figure("    on the worst table", ratios.max(), most=1.25)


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


BENCHMARKS = held_out, pure_noise

if __name__ == "__main__":
    main(*BENCHMARKS)
