"""Views of memory maps must reach another process intact."""

import pickle

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_array_equal

from sklearn_rank._data.sources import DenseSource

VIEWS = [
    lambda A: A,
    lambda A: A.T,
    lambda A: A[::-1],
    lambda A: A[3:, ::-2].T,
    lambda A: A[5:-5].T,
    lambda A: A[:3, 2:5],
    lambda A: A.reshape(-1, 5, order="A").T,
    lambda A: np.asarray(A).T,
]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_views_reach_a_worker(tmp_path, mode, order):
    np.save(tmp_path / "A.npy", np.arange(600.0).reshape(30, 20).copy(order))
    A = np.load(tmp_path / "A.npy", mmap_mode=mode)
    if mode != "r":
        A[::2] *= -1
    sources = [DenseSource(view(A)) for view in VIEWS]
    arrived = Parallel(2, backend="loky")(delayed(lambda s: s.X.tolist())(s) for s in sources)
    for source, values in zip(sources, arrived, strict=True):
        assert_array_equal(values, source.X)
        assert_array_equal(pickle.loads(pickle.dumps(source)).X, source.X)
