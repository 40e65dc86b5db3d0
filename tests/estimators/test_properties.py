"""On small awkward problems, every fit converges and its certificate is true.

Warnings are errors here, so a fit that misses its tolerance fails the test.
"""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from oracles import conic_loss, minimum, recomputed_gap

import sklearn_rank as sr
from sklearn_rank.penalties import Clustered, Fused, SparseGroup

# Many of these tables have a response that is mostly one value, which rightly draws this advice.
pytestmark = pytest.mark.filterwarnings("ignore:Ties in y:UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None)
ENTRIES = st.one_of(st.integers(-2, 2), st.integers(-5000, 5000).map(lambda k: k / 1000))
UNITS = st.sampled_from([1, 1, 1e-8, 1e8])


@st.composite
def tables(draw):
    """Few distinct entries give ties and constant columns; columns are drawn with repeats."""
    n, p = draw(st.integers(2, 14)), draw(st.integers(1, 10))
    X = draw(arrays(float, (n, p), elements=ENTRIES))
    columns = draw(st.lists(st.integers(0, p - 1), min_size=1, max_size=40))
    return X[:, columns], draw(arrays(float, n, elements=ENTRIES, fill=st.nothing()))


@settings(seeded, max_examples=400)
@given(
    tables(),
    st.sampled_from([sr.RankLasso, sr.SqrtLasso, sr.SievedLasso]),
    st.sampled_from([1e-4, 0.02, 0.2, 2]),
    st.booleans(),
    UNITS,
    UNITS,
)
def test_recomputed_gap_is_within_tol(table, model_type, share, standardize, x_unit, y_unit):
    X, y = x_unit * table[0], y_unit * table[1]
    alpha = share * (1 if standardize else x_unit) * (y_unit if model_type is sr.SievedLasso else 1)
    model = model_type(alpha, standardize=standardize, warm_start=True)
    assert model.fit(X, y).dual_gap_ <= 1e-6
    assert recomputed_gap(model, X, y) <= 1e-6


@settings(seeded, max_examples=120)
@given(
    tables(),
    st.sampled_from(["rank", "sqrt", "squares", "logistic"]),
    st.sampled_from(["group", "fused", "clustered", "none"]),
)
def test_certificate_holds_against_cvxpy(table, loss, name):
    X, y = table
    varying = np.ptp(X, axis=0) > 0
    X = np.column_stack([X[:, varying], np.arange(len(y)), np.arange(len(y)) % 2])
    b, groups = cp.Variable(X.shape[1]), np.arange(X.shape[1]) % 2
    penalty, value = {
        "group": (
            SparseGroup(groups, 0),
            sum(np.sqrt(sum(groups == g)) * cp.norm(b[g::2]) for g in (0, 1)),
        ),
        "fused": (Fused(), cp.norm1(b) + cp.norm1(cp.diff(b))),
        "clustered": (Clustered(0.1), cp.norm1(b) + 0.05 * cp.sum(cp.abs(b[:, None] - b[None]))),
        "none": (sr.penalties.L1(groups), groups @ cp.abs(b)),
    }[name]
    if loss == "logistic":
        y = np.append(y[2:] > 0, [0, 1])
    model_type = {"rank": sr.RankLasso, "sqrt": sr.SqrtLasso, "squares": sr.SievedLasso}.get(
        loss, sr.SievedLogisticRegression
    )
    model, intercept = model_type(0.05, penalty=penalty, standardize=False), cp.Variable()
    assert model.fit(X, y).dual_gap_ <= 1e-6
    objective = conic_loss(loss, y, (X @ b + intercept)[:, None], np.ones(len(y))) + 0.05 * value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minimum(objective)
    # The oracle's point is a valid upper bound even where its solve is inaccurate.
    rival = objective.value
    b.value, intercept.value = model.coef_.ravel(), np.ravel(model.intercept_)[0]
    assert objective.value <= rival * (1 + 1e-6) + 1e-10
