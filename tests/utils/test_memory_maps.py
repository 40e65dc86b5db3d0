"""Views of memory maps must reach another process intact."""

import os
import pickle
from functools import partial
from types import MappingProxyType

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


@pytest.mark.parametrize("n_rows", [30, 5, 0], ids=["alike", "shorter", "deleted"])
@pytest.mark.skipif(os.name == "nt", reason="Windows does not replace a mapped file")
def test_jobs_get_the_array_and_not_the_file_that_has_taken_its_name(tmp_path, n_rows):
    A = mapped(tmp_path, "A", np.ones((30, 20)))
    (tmp_path / "A.npy").unlink()
    if n_rows:
        # Only the very last entry differs.
        mapped(tmp_path, "A", np.append(np.ones(20 * n_rows - 1), 5).reshape(-1, 20))
    with parallel_config("loky"):
        assert Jobs(2, True)([delayed(np.sum)(A), delayed(np.sum)(A.T)]) == [600, 600]


@pytest.mark.skipif(os.name == "nt", reason="Windows does not replace a mapped file")
def test_file_that_is_replaced_while_a_job_is_on_its_way_is_refused(tmp_path):
    job = GuardedJob(partial(np.sum, mapped(tmp_path, "A", np.ones(9))), {})
    join, arguments = job.__reduce__()
    mapped(tmp_path, "B", np.zeros(9))
    os.replace(tmp_path / "B.npy", tmp_path / "A.npy")
    with pytest.raises(OSError, match=r"A\.npy was replaced"):
        join(*arguments)


def test_what_only_joblib_can_pickle_reaches_a_worker(tmp_path):
    def contents(values, *others):
        return values.tolist(), *map(list, others)

    units, A = {"dose": "mg"}, mapped(tmp_path, "A", np.arange(6.0).reshape(2, 3))
    calls = [
        delayed(contents)(v, units.keys(), MappingProxyType(units)) for v in (A.T, np.array(A.T))
    ]
    with parallel_config("loky"):
        assert Jobs(2, True)(calls) == 2 * [(A.T.tolist(), ["dose"], ["dose"])]
