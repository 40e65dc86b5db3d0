"""What the automatic levels select: on clustered rows, and with SCAD beside real signals."""

from functools import partial

import numpy as np
from harness import Figure, in_processes, main, timed

from sklearn_rank import QuantileLasso, RankLasso, SqrtLasso
from sklearn_rank.datasets import make_equicorrelated, make_toeplitz

MODELS = RankLasso, SqrtLasso, QuantileLasso


def in_clusters(sizes, rng):
    """Return 100 features, t noise and labels. A cluster shares half of every variance."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.standard_normal((len(sizes), 100))[labels] + rng.standard_normal((len(labels), 100))
    noise = rng.standard_t(3, len(sizes))[labels] + rng.standard_t(3, len(labels))
    return X / np.sqrt(2), noise / np.sqrt(2), labels


def unequal_variances(rng):
    """Independent rows of 20 rare dummies. The first makes the noise five times as wide."""
    X = (rng.random((300, 20)) < 0.1).astype(float)
    return X, np.where(X[:, 0], 5, 1) * rng.standard_normal(300), None


SETTINGS = {
    "40 x 10": partial(in_clusters, [10] * 40),
    "15 x 30": partial(in_clusters, [30] * 15),
    "150 x 3": partial(in_clusters, [3] * 150),
    "unequal variances": unequal_variances,
    "40 of 1 to 60 rows": partial(in_clusters, np.geomspace(1, 60, 40).astype(int)),
    "3 x 100 and 30 x 3": partial(in_clusters, [100] * 3 + [3] * 30),
    "200 rows and 40 x 5": partial(in_clusters, [200] + [5] * 40),
}


def cluster_run(model, setting, seed):
    X, noise, groups = SETTINGS[setting](np.random.default_rng(seed))
    flipped = model("bootstrap")
    from_noise = [
        flipped.fit(X, noise, groups=groups).coef_.any(),
        model().fit(X, noise).coef_.any(),
    ]
    selected = flipped.fit(X, 2 * X[:, 1:4].sum(axis=1) + noise, groups=groups).coef_ != 0
    return *from_noise, selected[1:4].mean(), selected.sum() > selected[1:4].sum()


def clustered_noise(quick):
    """The % of 400 data sets of pure noise on which alpha="bootstrap" selects any feature."""
    for setting in SETTINGS:
        for model in MODELS:
            cases = [(model, setting, seed) for seed in range(1 if quick else 400)]
            flipped, plain, found, beside = 100 * np.mean(in_processes(cluster_run, cases), axis=0)
            note = f'"auto" {plain:.0f}%; of 3 signals {found:.0f}% found, with noise {beside:.0f}%'
            yield Figure(f"{setting}: {model.__name__}", flipped, most=15, note=note)


def bootstrap_cost(quick):
    """Time of alpha="bootstrap" over that of "auto", with three signals."""
    for setting in list(SETTINGS)[: 1 if quick else 4]:
        X, noise, groups = SETTINGS[setting](np.random.default_rng(0))
        y = 2 * X[:, 1:4].sum(axis=1) + noise
        for model in MODELS:
            flipped = timed(partial(model("bootstrap").fit, X, y, groups=groups), 0.2)[0]
            plain = timed(partial(model().fit, X, y), 0.2)[0]
            yield Figure(f"{setting}: {model.__name__}", flipped / plain, most=5)


DESIGNS = {
    "independent": lambda seed: np.random.default_rng(seed).standard_normal((200, 500)),
    "Toeplitz": lambda seed: make_toeplitz(200, 500, random_state=seed)[0],
    "equicorrelated": lambda seed: make_equicorrelated(200, 500, random_state=seed)[0],
}


def discovery_run(penalty, design, seed):
    X, rng = DESIGNS[design](seed), np.random.default_rng([seed, 1])
    true = rng.choice(500, 8, replace=False)
    y = X[:, true] @ rng.choice([-0.7, 0.7], 8) + rng.standard_t(3, 200)
    selected = RankLasso(penalty=penalty).fit(X, y).coef_ != 0
    return (selected.sum() - selected[true].sum()) / max(selected.sum(), 1), selected[true].mean()


def false_discoveries(quick):
    """The % of noise among the selected features, at 200 x 500 with 8 signals; 100 runs."""
    for design in DESIGNS:
        for penalty in ("l1", "scad", "mcp"):
            cases = [(penalty, design, seed) for seed in range(1 if quick else 100)]
            false, found = 100 * np.mean(in_processes(discovery_run, cases), axis=0)
            most = np.inf if design == "equicorrelated" else 20
            yield Figure(f"{design}: {penalty}", false, most=most, note=f"{found:.0f}% found")


BENCHMARKS = clustered_noise, bootstrap_cost, false_discoveries

if __name__ == "__main__":
    main(*BENCHMARKS)
