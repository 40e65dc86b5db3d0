"""Working sets whose columns stay sparse."""

import tracemalloc

import numpy as np
import pytest
from cases import dummy_table
from numpy.testing import assert_allclose
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._data.design import Design, StackedDesign
from sklearn_rank._data.sources import DenseSource, SparseSource
from sklearn_rank._utils.statistics import Rows


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("form", ["C", "F", "standardised", "float32", "sparse"])
def test_sparse_columns_equal_dense_ones(form, centred, weighted):
    X, y = dummy_table(700)
    X = {
        "F": np.asfortranarray(X),
        "standardised": (X - X.mean(axis=0)) / X.std(axis=0),
        "float32": X.astype("f4"),
    }.get(form, X)
    rows = Rows(700, np.resize([1.0, 0, 2.5], 700) if weighted else None)
    source = SparseSource(sparse.csr_array(X)) if form == "sparse" else DenseSource(X)
    design = Design.build(source, rows, centred, True)
    index = np.arange(1, len(design.usable), dtype=np.intp)
    held = design.held_columns(index)
    Xt = ((X - design.centre)[rows.index][:, design.usable] * design.inv_scale).T[
        index
    ] * rows.sqrt_weight
    assert held.n_dense < 0.6 * len(index)
    assert_allclose(held.toarray(), Xt, atol=1e-12)
    assert_allclose(held.products(y[rows.index]), Xt @ y[rows.index], atol=1e-9)
    assert_allclose(held.norms(), np.linalg.norm(Xt, axis=1))


def test_weighted_columns_lose_multiples_of_the_intercept():
    rng = np.random.default_rng(0)
    rows = Rows(700, rng.random(700))
    design = Design.build(DenseSource(dummy_table(700)[0]), rows, True, True)
    held = StackedDesign(design, 1, True).held_columns(np.arange(41, dtype=np.intp))
    factors, slopes, Xt = rng.random(700), rng.standard_normal(41), held.toarray()
    assert held.n_dense < 41
    expected = (Xt - np.outer(slopes, rows.sqrt_weight)) * factors
    assert_allclose(held.times_rows(factors, slopes).toarray(), expected, atol=1e-12)
    assert_allclose(held.times_rows(factors).toarray(), Xt * factors, atol=1e-12)


@pytest.mark.parametrize("path", [sr.sieved_lasso_path, sr.sieved_logistic_path])
def test_thousands_of_selected_features_stay_sparse(path):
    rng = np.random.default_rng(0)
    X = sparse.csc_array(sparse.random(4000, 6000, 0.002, random_state=0))
    y = X @ rng.standard_normal(6000) > 0
    tracemalloc.start()
    alphas, coefs, intercepts, _ = path(X, y, alphas=5, eps=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    n_selected = np.count_nonzero(coefs[:, -1])
    assert n_selected > 1500
    assert peak < 0.5 * 8 * 4000 * n_selected
    fit = X @ coefs[:, -1] + intercepts[-1]
    errors = y - (fit if path is sr.sieved_lasso_path else 1 / (1 + np.exp(-fit)))
    assert np.abs(errors @ X / 4000).max() == pytest.approx(alphas[-1], rel=1e-2)
