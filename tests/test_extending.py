"""The manual's example of a new loss, and what becomes of an incomplete or wrong one."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from oracles import CONVEX_PENALTIES, N_FEATURES, minimum
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

import sklearn_rank
from sklearn_rank.inference import confidence_intervals

FAULTY = """

from sklearn_rank._core.penalties.penalty cimport Penalty


cdef class NoGauge(HuberLoss):
    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        return Loss.gauge(self, dual)


cdef class NoConjugate(HuberLoss):
    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return Loss.conjugate(self, dual, factor)


cdef class WrongConjugate(HuberLoss):
    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return 0


cdef class Incomplete(Penalty):
    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        return 0
"""


@pytest.fixture(scope="module")
def huber(tmp_path_factory):
    folder = tmp_path_factory.mktemp("huber")
    shutil.copytree(Path(__file__).parents[1] / "doc/huber", folder, dirs_exist_ok=True)
    kernel = folder / "huber_loss.pyx"
    kernel.write_text(kernel.read_text() + FAULTY)
    settings = {"CFLAGS": "-O0 -g0", "PYTHONPATH": str(Path(sklearn_rank.__file__).parents[1])}
    command = [sys.executable, "-m", "Cython.Build.Cythonize", "-3", "-i", kernel.name]
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("huber")


def test_the_example_agrees_with_cvxpy(huber):
    X, y = regression(32, N_FEATURES, noise="cauchy")
    weights, b, intercept = np.resize([1.0, 2.5, 0, 4], 32), cp.Variable(N_FEATURES), cp.Variable()
    loss = weights @ cp.huber(y + 5 - X @ b - intercept, 0.5) / (2 * weights.sum())
    for penalty, formula in CONVEX_PENALTIES.values():
        objective = loss + 0.05 * formula(b)
        best = minimum(objective)
        model = huber.HuberLasso(0.05, knot=0.5, penalty=penalty)
        model.standardize = False
        model.fit(X, y + 5, weights)
        b.value, intercept.value = model.coef_, model.intercept_
        assert objective.value == pytest.approx(best, rel=1e-6)
        assert model.objective_ == pytest.approx(objective.value, rel=1e-9)


def test_the_automatic_alpha_finds_the_signal_and_keeps_noise_out(huber):
    X, y = regression(200, 400, noise="cauchy", coef=[2, 1.5, 1])
    assert np.flatnonzero(huber.HuberLasso().fit(X, y).coef_).tolist() == [0, 1, 2]
    noise = np.random.default_rng(0).standard_cauchy((40, 200))
    assert np.mean([huber.HuberLasso().fit(X, each).coef_.any() for each in noise]) <= 0.1


def test_the_path_has_the_single_fits(huber):
    X, y = regression()
    path = huber.huber_lasso_path(X, y, alphas=6, knot=0.5)
    assert not path.coefs[:, 0].any()
    assert huber.HuberLasso(0.99 * path.alphas[0], knot=0.5).fit(X, y).coef_.any()
    for alpha, coef in zip(path.alphas, path.coefs.T, strict=True):
        assert coef == pytest.approx(huber.HuberLasso(alpha, knot=0.5).fit(X, y).coef_, abs=2e-3)


def test_the_search_scores_the_held_out_huber_loss(huber):
    X, y = regression()
    search = huber.HuberLassoCV(alphas=8, cv=3, knot=0.5).fit(X, y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        model = huber.HuberLasso(search.alpha_, knot=0.5).fit(X[train], y[train])
        expected = np.mean(cp.huber(y[test] - model.predict(X[test]), 0.5).value) / 2
        score = search.cv_scores_[search.alphas_ == search.alpha_, fold].item()
        assert -score == pytest.approx(expected, rel=1e-3)
    assert "CV Huber loss" in search.summary()


@pytest.mark.parametrize(("n_features", "method"), [(5, "unpenalised"), (200, "debiased")])
def test_the_intervals_cover_and_are_not_too_wide(huber, n_features, method):
    tables, truth = [], np.array([2, -1.5, 1, 0])
    for seed in range(60):
        X, y = regression(200, n_features, seed)
        tables.append(confidence_intervals(huber.HuberLasso().fit(X, y), X, y, features=range(4)))
    assert tables[0].method == method
    assert np.mean([(each.lower < truth) & (truth < each.upper) for each in tables]) >= 0.9
    spread = np.std([each.estimate - truth for each in tables])
    assert np.mean([each.std_error for each in tables]) == pytest.approx(spread, rel=0.2)


def test_an_incomplete_or_wrong_kernel_fails_loudly(huber, monkeypatch):
    kernels, (X, y) = importlib.import_module("huber_loss"), regression()
    for name, method in [("NoGauge", "gauge"), ("NoConjugate", "conjugate")]:
        monkeypatch.setattr(huber, "HuberLoss", getattr(kernels, name))
        with pytest.raises(NotImplementedError, match=f"{name} does not implement {method}"):
            huber.HuberLasso(0.1).fit(X, y)

    monkeypatch.setattr(huber, "HuberLoss", kernels.WrongConjugate)
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="This is a bug"):
        assert huber.HuberLasso(0.1).fit(X, y).dual_gap_ > 0.01

    monkeypatch.setattr(sklearn_rank.penalties.L1, "_compile", lambda _, p: kernels.Incomplete(p))
    with pytest.raises(NotImplementedError, match="Incomplete does not implement conjugate"):
        sklearn_rank.SqrtLasso(0.1).fit(X, y)
