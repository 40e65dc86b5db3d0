"""The proximal Newton method for the logistic losses."""

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from oracles import conic_loss, minimum
from scipy import sparse

import sklearn_rank as sr


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_path_on_dummies_agrees_with_cvxpy(n_classes, container):
    X, y = dummy_table(450, 16)
    labels = np.argsort(np.argsort(y)) * n_classes // 450
    path = sr.sieved_logistic_path(container(X), labels, alphas=6, eps=0.01)
    n_outputs, name = (1, "logistic") if n_classes == 2 else (n_classes, "multinomial")
    b, intercept = cp.Variable((16, n_outputs)), cp.Variable((1, n_outputs))
    objective = conic_loss(name, labels, X @ b + np.ones((450, 1)) @ intercept, np.ones(450))
    objective += path.alphas[-1] * cp.sum(cp.abs(b))
    best = minimum(objective)
    b.value = np.atleast_2d(path.coefs[..., -1]).T
    intercept.value = np.atleast_2d(path.intercepts[..., -1])
    assert objective.value == pytest.approx(best, rel=1e-6)
