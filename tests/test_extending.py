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

import sklearn_rank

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
        model = huber.HuberLasso(0.05, knot=0.5, penalty=penalty).fit(X, y + 5, weights)
        b.value, intercept.value = model.coef_, model.intercept_
        assert objective.value == pytest.approx(best, rel=1e-6)
        assert model.objective_ == pytest.approx(objective.value, rel=1e-9)


def test_an_incomplete_or_wrong_kernel_fails_loudly(huber, monkeypatch):
    kernels, (X, y) = importlib.import_module("huber_loss"), regression()
    for name, method in [("NoGauge", "gauge"), ("NoConjugate", "conjugate")]:
        monkeypatch.setattr(huber, "HuberLoss", getattr(kernels, name))
        with pytest.raises(NotImplementedError, match=f"{name} does not implement {method}"):
            huber.HuberLasso().fit(X, y)

    monkeypatch.setattr(huber, "HuberLoss", kernels.WrongConjugate)
    with pytest.warns(ConvergenceWarning), pytest.warns(RuntimeWarning, match="This is a bug"):
        assert huber.HuberLasso().fit(X, y).dual_gap_ > 0.01

    monkeypatch.setattr(sklearn_rank.penalties.L1, "_compile", lambda _, p: kernels.Incomplete(p))
    with pytest.raises(NotImplementedError, match="Incomplete does not implement conjugate"):
        sklearn_rank.SqrtLasso(0.1).fit(X, y)
