"""Adaptive sieving: every mode reaches the optimum, and the enhanced one needs fewer features."""

import numpy as np
import pytest
from oracles import l1_objective, rank_optimum

from sklearn_rank import QuantileLasso, RankLasso


@pytest.mark.parametrize("sieve", [False, True, "enhanced"])
@pytest.mark.parametrize("alpha", [0.1, 0.25])
def test_every_mode_reaches_the_optimum_of_the_linear_program(alpha, sieve):
    """The response has few distinct values, so many residuals are tied."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 150))
    y = np.round(2 * X[:, 0] - X[:, 1] + rng.standard_normal(30))
    model = RankLasso(alpha, sieve=sieve).fit(X, y)
    assert l1_objective(model, X, y) == pytest.approx(rank_optimum(X, y, alpha), rel=1e-6)
    assert (model.solver_stats_["max_working_set"] < 150) == bool(sieve)


def exact_fit_with_decoys(seed):
    """The first column fits y exactly, so all residuals are tied and many dual points are optimal.

    The next 29 columns fill the first working set. The last five are not needed either, but they
    are long, so a dual point that is chosen without regard to them makes them look like violators.
    """
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal((160, 1))
    fillers = 0.5 * signal + 0.1 * rng.standard_normal((160, 29))
    decoys = 3 * signal + 3 * rng.standard_normal((160, 5))
    return np.c_[signal, fillers, decoys], 2 * signal[:, 0]


def test_enhanced_sieve_certifies_a_fit_without_adding_the_decoys():
    n_fits_with_decoys = {True: 0, "enhanced": 0}
    for X, y in map(exact_fit_with_decoys, range(8)):
        for sieve in n_fits_with_decoys:
            model = QuantileLasso(alpha=0.02, standardize=False, sieve=sieve).fit(X, y)
            assert l1_objective(model, X, y) == pytest.approx(0.02 * 2, rel=1e-6)
            n_fits_with_decoys[sieve] += model.solver_stats_["max_working_set"] == X.shape[1]
    assert n_fits_with_decoys[True] >= 6
    assert n_fits_with_decoys["enhanced"] <= 2
