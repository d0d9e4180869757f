"""Threads, BLAS, joblib, memory and NumPy's warnings around a fit."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dar
from dar import moments
from dar.linalg.columns import DenseColumns
from dar.memory import _cgroup_limits
from dar.runtime import map_pieces, raise_if_cancelled, running, thread_map


@pytest.fixture
def started(monkeypatch):
    """The threads that start from now on."""
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda own: threads.append(own) or start(own))
    return threads


def make_data(rows, columns, order="C"):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.normal(3, 2, size=(rows, columns)), order=order)
    return X, X[:, 0] - X[:, 1] + rng.logistic(size=rows)


@pytest.mark.parametrize("count", [0, 1, 2, 13, 100])
def test_every_piece_comes_back_once_and_in_order(count):
    with running(3):
        assert map_pieces(str, range(count), 10**9) == [str(i) for i in range(count)]


def test_only_a_large_pass_within_a_call_is_shared(started):
    with running(3):
        map_pieces(str, range(50), 1000)
    map_pieces(str, range(50), 10**9)
    assert not started
    with running(3):
        map_pieces(str, range(50), 10**9)
    assert 1 <= len(started) <= 3
    assert not any(thread.is_alive() for thread in started)


def test_an_error_reaches_the_caller_and_stops_the_other_threads(started):
    both, finished = threading.Barrier(2, timeout=30), []

    def job(fails):
        both.wait()
        if fails:
            raise MemoryError("mine")
        for _ in range(3000):
            raise_if_cancelled()
            time.sleep(0.01)
        finished.append(fails)

    with pytest.raises(MemoryError, match="mine"), running(2):
        thread_map(job, [True, False])
    assert not finished and not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(20_001, 83), (301, 5_303)])
def test_shared_passes_agree_with_numpy(shape, order, started):
    X, _ = make_data(*shape, order)
    weights = np.random.default_rng(1).dirichlet(np.ones(len(X)), size=2)
    columns = DenseColumns(np.ascontiguousarray(X.T))
    with running(3):
        mean, spread = moments.mean_and_spread(X, weights[0])
        sums, norms, rounded = columns.power_sums(weights), columns.squared_norms(), columns.rounded
    assert 1 <= len(started) <= 3
    np.testing.assert_allclose(mean, weights[0] @ X, rtol=1e-12)
    np.testing.assert_allclose(spread**2, weights[0] @ (X - mean) ** 2, rtol=1e-12)
    np.testing.assert_allclose(sums, [weights @ X, weights @ X**2], rtol=1e-12)
    np.testing.assert_allclose(norms, (X**2).sum(axis=0), rtol=1e-12)
    np.testing.assert_array_equal(rounded[:, : len(X)], X.T.astype(np.float32))
    assert not rounded[:, len(X) :].any()


@pytest.mark.parametrize("shape", [(20_001, 83), (301, 5_303)])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_large_fit_is_the_same_on_any_number_of_threads(family, shape, started):
    X, y = make_data(*shape)
    options = {"family": family, "lambda1": [0.3, 0.25, 0.2], "cv": 4, "progress": False}
    y = y if family == "gaussian" else y > 0
    one = dar.fit(X, y, n_jobs=1, **options)
    assert not started
    three = dar.fit(X, y, n_jobs=3, **options)
    assert one.cv.equals(three.cv)
    assert one.coef.equals(three.coef)


def test_passes_follow_the_limit_on_blas_unless_joblib_is_configured(started):
    X, y = make_data(20_001, 83)
    with threadpool_limits(1):
        dar.fit(X, y, lambda1=0.1, progress=False)
        assert not started
        with joblib.parallel_config("threading", n_jobs=2):
            dar.fit(X, y, lambda1=0.1, progress=False)
    assert started


@pytest.mark.parametrize(("family", "is_shared"), [("gaussian", False), ("binomial", True)])
def test_by_default_the_folds_of_a_small_gram_matrix_stay_on_one_thread(family, is_shared, started):
    X, y = make_data(3000, 100)
    with threadpool_limits(2):
        dar.fit(X, y > 0, family=family, lambda1=[0.1, 0.05], progress=False)
    assert bool(started) == is_shared


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_calls_leave_blas_to_the_user():
    inside, first_is_over = threading.Barrier(2, timeout=30), threading.Event()

    def second():
        with running():
            inside.wait()
            assert first_is_over.wait(30)

    def limited():
        with threadpool_limits(3):
            return blas_threads()

    with running():  # SciPy's BLAS is loaded from here on.
        pass
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        with running():
            assert blas_threads() == {1}
            later = pool.submit(second)
            inside.wait()
        first_is_over.set()
        later.result()
        assert blas_threads() == before
        assert pool.submit(limited).result() - {1} == {3}  # Some libraries have only one thread.


def test_a_backend_alone_gets_the_folds():
    class Counting(joblib.parallel.ThreadingBackend):
        uses_threads, tasks = False, 0

        def retrieve_result_callback(self, result):
            Counting.tasks += 1
            return super().retrieve_result_callback(result)

    X, y = make_data(60, 5)
    with joblib.parallel_config(Counting()):
        dar.fit(X, y, n_jobs=1)
        assert not Counting.tasks
        remote = dar.fit(X, y)
    assert Counting.tasks and remote.cv.equals(dar.fit(X, y).cv)


def test_a_plugin_sees_numpys_warnings():
    X, y = make_data(60, 5)
    logs = dar.FeatureMap(lambda design: np.log(-np.ones(1)), lambda design, _: design.X**2)
    with pytest.warns(RuntimeWarning, match="invalid value"):
        dar.fit(X, y, h=logs, lambda1=0.1)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/jobs/42/step", "jobs/42/memory.max"),
        ("4:cpu,memory:/jobs/42", "memory/jobs/42/memory.limit_in_bytes"),
        ("4:memory:/not/mounted/here", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_control_group_is_found(membership, file, tmp_path):
    files = {"proc/self/cgroup": membership, "sys/fs/cgroup/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{file}": "123456\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(_cgroup_limits(tmp_path)) == {123456}


def test_a_ulimit_is_respected():
    pytest.importorskip("resource")
    code = (
        "import resource, dar.memory; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, -1));"
        "dar.memory.require_memory('H', 10**5, 2000, '')"
    )
    assert (
        "may use 3.0 GB"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
