"""Views of memory maps must reach another process intact."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import quick, regression
from joblib import delayed, parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._utils.memory_maps import GuardedJob
from sklearn_rank._utils.threads import Jobs
from sklearn_rank.inference import confidence_intervals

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
    views = [view(A) for view in VIEWS]
    with parallel_config("loky"):
        arrived = Jobs(2, True)(
            delayed(lambda d: d["deep"][0].tolist())({"deep": [v]}) for v in views
        )
    for view, values in zip(views, arrived, strict=True):
        assert_array_equal(values, view)
        assert_array_equal(pickle.loads(pickle.dumps(GuardedJob(view.tolist, {})))(), view)


def mapped(folder, name, values):
    np.save(folder / name, np.ascontiguousarray(values))
    return np.load(folder / f"{name}.npy", mmap_mode="r")


@pytest.mark.parametrize("n_jobs", [2, None])
def test_views_inside_other_objects_reach_a_worker(tmp_path, n_jobs):
    A = mapped(tmp_path, "A", np.arange(12.0).reshape(4, 3))
    times = mapped(tmp_path, "times", np.arange(20).astype("m8[s]"))[2::-1]
    diagonal = sparse.csr_array(np.eye(3))
    diagonal.data = A[0, ::-1]
    calls = [
        delayed(pd.DataFrame.sum)(pd.DataFrame(A, copy=False)),
        delayed(partial(np.diff, A.T))(),
        delayed(diagonal.toarray)(),
        delayed(np.cumsum)(times),
    ]
    with parallel_config("loky"):
        for found, (function, arguments, _) in zip(Jobs(n_jobs, True)(calls), calls, strict=True):
            assert_array_equal(found, function(*arguments))


def test_a_large_view_is_sent_as_its_file(tmp_path):
    def is_mapped(array):
        return isinstance(array, np.memmap) or (array is not None and is_mapped(array.base))

    view = mapped(tmp_path, "A", np.ones((30, 20))).T
    with parallel_config("loky"):
        assert all(Jobs(2, True)([delayed(is_mapped)(view)] * 2))


def test_searches_and_intervals_on_views_equal_those_in_memory(tmp_path):
    def results(X, y):
        search = quick(sr.RankLassoCV, scoring="r2", n_jobs=2).fit(X, y)
        return search.cv_scores_, confidence_intervals(search, X, y, n_jobs=2).estimate

    X, y = regression(40, 30)
    expected = results(X, y)
    with parallel_config("loky"):
        found = results(mapped(tmp_path, "X", X.T).T, mapped(tmp_path, "y", y[::-1])[::-1])
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-3)
