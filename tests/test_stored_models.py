"""Estimators pickled by every release must keep loading.

Running this file stores the installed version's estimators. Never replace a released file.
"""

import pickle
from pathlib import Path

import pytest
from cases import ESTIMATOR_TYPES, fitted, outputs, quick, regression
from numpy.testing import assert_allclose
from oracles import CONCAVE_PENALTIES, CONVEX_PENALTIES, N_FEATURES
from sklearn.base import clone

import sklearn_rank

FOLDER = Path(__file__).with_name("stored")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pkl")), ids=lambda path: path.stem)
def test_stored_estimators_still_work(path):
    X, y, records = pickle.loads(path.read_bytes())
    for model, expected in records:
        assert_allclose(outputs(model, X), expected, rtol=1e-12, atol=1e-12)
        assert type(model).__name__ in model.summary()
        assert repr(clone(model)) == repr(model)
        if hasattr(model, "outliers_"):
            assert (model.flag_outliers(X, y) == model.outliers_).all()


def test_every_estimator_is_stored():
    files = [pickle.loads(path.read_bytes()) for path in FOLDER.glob("*.pkl")]
    assert {type(model) for *_, records in files for model, _ in records} == set(ESTIMATOR_TYPES)


if __name__ == "__main__":
    X, y = regression(30, N_FEATURES)
    penalties = [penalty for penalty, _ in CONVEX_PENALTIES.values()] + CONCAVE_PENALTIES
    models = [quick(each) for each in ESTIMATOR_TYPES]
    models += [sklearn_rank.RankLasso(0.1, penalty=penalty) for penalty in penalties]
    records = [(fit, outputs(fit, X)) for fit in (fitted(model, X, y) for model in models)]
    with open(FOLDER / f"{sklearn_rank.__version__}.pkl", "xb") as file:
        pickle.dump((X, y, records), file, protocol=4)
