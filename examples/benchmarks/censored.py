"""Censored times: what the default alpha selects, intervals, discoveries, and real tables.

The real tables need the packages SurvSet and scikit-survival, and are skipped without them.
"""

import itertools
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from harness import Figure, geometric_mean, in_processes, main, stopwatch, time_ratio
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler

from sklearn_rank import CensoredRankLasso, CensoredRankLassoCV, FDRSelector
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.metrics import concordance_index

RUNS = 400
CENSORING = "independent", "depends on X"


class Setting(NamedTuple):
    """Neighbouring features are correlated, and every fourth is a dummy for a sixth of the rows."""

    n: int
    p: int
    censored: float
    censoring: str
    # "rounded" to a quarter of the median time, "weighted", "clustered", or "Weibull" errors.
    variant: str = ""

    def __str__(self):
        parts = f"{self.n} x {self.p}", f"{self.censored:.0%} censored", *self[3:]
        return ", ".join(filter(None, parts))

    def draw(self, effects, seed):
        """Return X, y, and the other arguments of `fit`. `effects` are the first coefficients."""
        rng, (n, p), rows = np.random.default_rng(seed), self[:2], {}
        X = rng.standard_normal((n, p + 1))
        X = (2 * X[:, 1:] + X[:, :-1]) / np.sqrt(5)
        errors = -rng.gumbel(size=n) if self.variant == "Weibull" else rng.standard_t(3, n)
        if self.variant == "clustered":
            rows["groups"] = groups = np.arange(n) // 4
            X = (X + X[4 * groups + 3][:, ::-1]) / np.sqrt(2)
            errors = (errors + rng.standard_t(3, n)[groups]) / np.sqrt(2)
        if self.variant == "weighted":
            rows["sample_weight"] = rng.exponential(size=n)
        X[:, 3::4] = X[:, 3::4] > 1
        log_time = X[:, : len(effects)] @ np.asarray(effects, dtype=float) + errors
        log_end = rng.standard_normal(n) * (self.censoring != "on one date")
        if self.censoring == "depends on X":
            log_end += X[:, 0] - X[:, 4] + 2 * X[:, 3]
        log_end += np.quantile(log_time - log_end, 1 - self.censored)
        times = np.exp(np.clip(np.minimum(log_time, log_end), -300, 300))
        if self.variant == "rounded":
            times = np.ceil(4 * times / np.median(times))
        return X, np.column_stack([log_time <= log_end, times]), rows


def settings(shapes, shares, censoring=CENSORING, variants=("",)):
    every = itertools.product(shapes, shares, censoring, variants)
    return [Setting(*shape, *rest) for shape, *rest in every]


def repeated(run, setting, quick, runs=RUNS):
    return np.array(in_processes(run, [(setting, seed) for seed in range(1 if quick else runs)]))


def noise_run(setting, seed):
    X, y, rows = setting.draw([], seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Ties in y")
        return CensoredRankLasso().fit(X, y, **rows).coef_.any()


def censored_noise(quick):
    """The % of 400 data sets of pure noise on which CensoredRankLasso() selects any feature."""
    shapes, every = [(200, 8), (150, 300)], (*CENSORING, "on one date")
    cases = settings(shapes, [0.1, 0.5, 0.9], every)
    cases += settings(shapes, [0.5, 0.9], variants=["rounded", "weighted"])
    for setting in cases[:: 9 if quick else 1]:
        yield Figure(str(setting), 100 * repeated(noise_run, setting, quick).mean(), most=10)


def power_run(setting, seed):
    X, y, _ = setting.draw([3, 2, 0.5], seed)
    models = CensoredRankLasso(), CensoredRankLasso("bootstrap"), CensoredRankLasso(penalty="scad")
    selected = [model.fit(X, y).coef_ != 0 for model in models]
    return [(each[:3].mean(), each[3:].sum()) for each in selected]


def censored_power(quick):
    """The % of the coefficients 3, 2 and 0.5 that the default alpha finds; 100 runs."""
    for setting in settings([(300, 500)], [0.2, 0.5, 0.8])[: 1 if quick else None]:
        (found, noise), *others = repeated(power_run, setting, quick, 100).mean(axis=0)
        note = f"with {noise:.2f} noise features"
        for name, (share, count) in zip(["bootstrap", "SCAD"], others, strict=True):
            note += f"; {name} {share:.0%} with {count:.2f}"
        yield Figure(str(setting), 100 * found, note=note)


def interval_run(setting, seed):
    """Return, for a signal, a dummy with a signal and two without: coverage, width and error."""
    effects, features = np.array([1, -1, 0, 0.5, 0, 0, 0, 0]), [0, 3, 4, 7]
    X, y, rows = setting.draw(effects, seed)
    model = CensoredRankLasso(10.0).fit(X, y, **rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = confidence_intervals(model, X, y, features=features, **rows)
    true = effects[features]
    covers = np.where(np.isnan(table.estimate), np.nan, (table.lower < true) & (true < table.upper))
    return covers, table.upper - table.lower, table.estimate - true, [bool(caught)] * len(true)


def interval_figure(setting, quick, **limits):
    covers, widths, errors, warned = repeated(interval_run, setting, quick).swapaxes(0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        each, ideal = np.nanmean(covers, axis=0), 2 * np.nanquantile(np.abs(errors), 0.95, axis=0)
        width = np.mean(np.nanmedian(widths, axis=0) / ideal)
    note = f"by feature {each.round(2)}, {width:.2f} of the ideal width, {warned.mean():.0%} warn"
    return Figure(str(setting), each.mean(), note=note, **limits)


def censored_intervals(quick):
    """Coverage of 95% intervals in 400 runs. The ideal width would hold 95% of the errors."""
    cases = settings([(200, 8)], [0.1, 0.5, 0.75]) + settings([(200, 300)], [0.3, 0.6])
    cases += settings([(1000, 8)], [0.9]) + settings([(200, 40)], [0.3])
    cases += settings([(200, 8)], [0.5], ["on one date"])
    variants = "Weibull", "weighted", "clustered"
    cases += settings([(200, 8)], [0.5], ["depends on X"], variants)
    for setting in cases[:: 7 if quick else 1]:
        yield interval_figure(setting, quick, least=0.92, most=0.98)
    # With few events or coarse times, the intervals must either hold or warn.
    cases = settings([(200, 8), (200, 300)], [0.9])
    cases += settings([(200, 8)], [0.5], variants=["rounded"])
    for setting in cases[: 1 if quick else None]:
        yield interval_figure(setting, quick)


def discovery_run(setting, seed):
    effects = np.zeros(32)
    effects[::4] = np.resize([0.7, -0.7], 8)
    X, y, _ = setting.draw(effects, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        selected = FDRSelector(CensoredRankLasso()).fit(X, y).get_support()
    n_true = selected[: len(effects)][effects != 0].sum()
    return (selected.sum() - n_true) / max(selected.sum(), 1), n_true / 8


def censored_discoveries(quick):
    """The false discovery rate, in %, of FDRSelector(fdr=0.1) with 8 signals; 100 runs."""
    for setting in settings([(300, 40), (300, 500)], [0.3, 0.6])[: 1 if quick else None]:
        false, found = 100 * repeated(discovery_run, setting, quick, 100).mean(axis=0)
        yield Figure(str(setting), false, most=13, note=f"{found:.0f}% found")


# From 92 to 7874 rows, and from 6 to 7399 features.
TABLES = [
    *("veteran", "pbc", "GBSG2", "whas500", "nki70", "wpbc", "cost", "rott2", "flchain"),
    *("dataOvarian1", "MCLcleaned", "NSBCD", "chop", "DBCD", "DLBCL"),
]


def survset_table(name):
    """Return X with dummies and imputed medians, and y without its times of 0."""
    import pandas as pd
    from SurvSet.data import SurvLoader

    frame = SurvLoader().load_dataset(name)["df"].query("time > 0")
    X = pd.get_dummies(frame.filter(regex="^(num|fac)_"), drop_first=True).astype(float)
    y = np.rec.fromarrays([frame["event"] == 1, frame["time"] * 1.0], names="event,time")
    return X.fillna(X.median()).to_numpy(), np.asarray(y)


def coxnet_cv(X, y):
    """Tune Coxnet as cheaply as it can be: by one path per fold, on as many alphas as we use.

    Return the coefficients. Coxnet overflows at the small alphas of some wide tables, and the path
    then ends earlier.
    """
    from sksurv.linear_model import CoxnetSurvivalAnalysis as Coxnet

    def search(**grid):
        whole, scores = Coxnet(l1_ratio=1.0, n_alphas=30, **grid).fit(X, y), 0
        for train, test in StratifiedKFold(5).split(X, y["event"]):
            coefs = Coxnet(l1_ratio=1.0, alphas=whole.alphas_).fit(X[train], y[train]).coef_
            # A path that stops early keeps its last fit.
            own = [concordance_index(y[test], -risk) for risk in (X[test] @ coefs).T]
            scores = scores + np.pad(own, (0, len(whole.alphas_) - len(own)), mode="edge")
        return whole.coef_[:, np.argmax(scores)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return search()
        except ArithmeticError:
            return search(alpha_min_ratio=0.1)


def held_out(name, n_splits):
    """Return our mean concordance and seconds, and then Coxnet's."""
    X, y = survset_table(name)
    splits, results = StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]), []
    for train, test in itertools.islice(splits, n_splits):
        Z = StandardScaler().fit(X[train]).transform(X)
        ours, model = stopwatch(partial(CensoredRankLassoCV().fit, Z[train], y[train]))
        theirs, coef = stopwatch(partial(coxnet_cv, Z[train], y[train]))
        scores = model.score(Z[test], y[test]), concordance_index(y[test], -Z[test] @ coef)
        results.append([scores[0], ours, scores[1], theirs])
    return np.mean(results, axis=0)


def censored_tables(quick):
    """Held-out concordance and time of CensoredRankLassoCV, beside cross-validated Coxnet."""
    try:
        import sksurv  # noqa: F401
        import SurvSet  # noqa: F401
    except ImportError:
        print("Skipped: install SurvSet and scikit-survival.")
        return
    gains, ratios, totals = [], [], np.zeros(2)
    for name in TABLES[: 1 if quick else None]:
        score, seconds, peer_score, peer_seconds = held_out(name, 1 if quick else 5)
        gains.append(score - peer_score)
        ratios.append(time_ratio(f"{name}: time over Coxnet's", seconds, peer_seconds))
        totals += seconds, peer_seconds
        yield Figure(f"{name}: concordance", score, note=f"Coxnet {peer_score:.4f}")
        yield ratios[-1]
    yield Figure("mean concordance less Coxnet's", np.mean(gains), least=-0.01)
    yield time_ratio("total time over Coxnet's", *totals, most=1)
    yield geometric_mean("time over Coxnet's, geometric mean", ratios, most=1)


BENCHMARKS = (
    censored_noise,
    censored_power,
    censored_intervals,
    censored_discoveries,
    censored_tables,
)

if __name__ == "__main__":
    main(*BENCHMARKS)
