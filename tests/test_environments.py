"""Processes, threads, signals, read-only places, and what is compiled when."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from reference import FAMILIES, make_case
from scipy import sparse
from threadpoolctl import threadpool_info

import dar

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


def coefficients(family="binomial"):
    return make_case(family, "hk").fit(n_jobs=2, cv=4).coef


@pytest.mark.parametrize("family", FAMILIES)
def test_read_only_memory_maps_are_read_and_never_written(family, tmp_path):
    case, mapped = make_case(family, "hkwo"), {}
    for name in ("X", "y", "H", "K", "weights", "offset"):
        np.save(tmp_path / f"{name}.npy", getattr(case, name))
        mapped[name] = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
    assert case.but(**mapped).fit(cv=3).coef.equals(case.fit(cv=3).coef)


def test_fits_on_several_threads_agree_and_leave_blas_as_it_was():
    families = ["gaussian", "binomial", "cox", "gaussian"]
    alone = [coefficients(family) for family in families]
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(coefficients, families))
    assert all(a.equals(b) for a, b in zip(alone, together, strict=True))
    assert threadpool_info() == before


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fit_after_a_fork():
    expected = coefficients()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(0 if coefficients().equals(expected) else 1), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_a_fit_that_names_no_workers_does_not_import_joblib():
    code = """
        import sys, dar
        data = dar.simulate.clustered(m=20, p=20)
        dar.fit(data.X, data.y)
        print("joblib" in sys.modules)
    """
    assert python(code).stdout.strip() == "False"


def test_nothing_is_compiled_on_import_or_twice():
    code = """
        import json, sys
        from numba.core import event
        with event.install_recorder("numba:compile") as recorder:
            import dar, numpy as np
            from dar import *
            heavy = {"sklearn", "matplotlib", "dask"} & set(sys.modules)
            counts = [len(recorder.buffer), len(heavy)]
            X = np.random.default_rng(0).integers(9, size=(60, 8))
            frozen = X.astype(float, order="F")
            frozen.flags.writeable = False
            for each in [X.astype(float, order="F"), *([X, X.astype("f4"), 1.0 * X, frozen] * %d)]:
                dar.fit(each, each[:, 0] + np.sin(np.arange(60)), k="cov")
                dar.fit(each, each[:, 0] + 4 * np.sin(np.arange(60)) > 4, family="binomial")
        print(json.dumps([*counts, len(recorder.buffer)]))
    """
    assert json.loads(python(code % 0).stdout)[:2] == [0, 0]
    second = python(code % 1)
    assert json.loads(second.stdout) == [0, 0, 0] and second.stderr == ""


@posix_only
def test_an_installation_with_nowhere_to_write_compiles_and_says_so(tmp_path):
    """Files stand where the cache folders would go, which stops even the superuser."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dar.__file__).parent, tmp_path / "dar", ignore=ignored)
    (tmp_path / "dar/kernels/__pycache__").touch()
    (tmp_path / "file").touch()
    code = """
        import dar, gc
        print(dar.__file__, dar.fit([[1], [2], [4]], [2, 4, 8], lambda1=0).coef.item())
        assert gc.isenabled()
    """
    result = python(code, cwd=tmp_path, env={"HOME": str(tmp_path / "file" / "home")})
    file, slope = result.stdout.split()
    assert Path(file).is_relative_to(tmp_path.resolve()) and float(slope) == pytest.approx(2)
    assert "NUMBA_CACHE_DIR" in result.stderr
    assert result.stderr.count("compiling") == 1 and not list(tmp_path.rglob("*.nbi"))


@posix_only
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_long_fit(n_jobs):
    code = f"""
        import signal, dar, numpy as np
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = dar.simulate.clustered(family="binomial")
        dar.fit(data.X.iloc[:200, :50], data.y[:200], family="binomial")
        try:
            print("started", flush=True)
            grid = np.geomspace(0.1, 1e-4, 10**5)
            dar.fit(data.X, data.y, family="binomial", lambda1=grid, n_jobs={n_jobs})
        except KeyboardInterrupt:
            print("stopped")
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(1.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30)[0] == "stopped\n"
        finally:
            process.kill()


@posix_only
@pytest.mark.parametrize(
    "call",
    [
        'dar.fit(X, X[:, 0], h=dar.FeatureMap(deaf, lambda design, _: X, penalty="ridge"))',
        "estimate.with_dense_part = deaf; dar.select(X, X[:, 0] + X[:, 1] ** 2)",
    ],
    ids=["ridge map", "select"],
)
def test_ctrl_c_does_not_wait_for_a_decomposition(call):
    code = f"""
        import signal, threading, dar, numpy as np
        from dar.estimators.posterior import estimate
        signal.signal(signal.SIGINT, signal.default_int_handler)
        heard = threading.Event()

        def deaf(*arguments):  # Like LAPACK, it holds back the signal until it is done.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            print(heard.wait(20))
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

        X = np.random.default_rng(0).normal(size=(30, 3))
        try:
            {call}
        except KeyboardInterrupt:
            heard.set()
    """
    assert python(code, timeout=100).stdout == "True\n"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sparse_x_is_never_made_dense(family):
    rng, (n, p) = np.random.default_rng(0), (20_000, 10_000)
    where = rng.integers(n, size=200_000), rng.integers(p, size=200_000)
    X = sparse.csc_array((rng.normal(size=200_000), where), (n, p))
    X = sparse.hstack([signal := rng.normal(size=(n, 1)), X])
    y = signal[:, 0] + rng.normal(size=n) > 0
    options = {"h": "cluster_means", "k": "cov", "groups": np.arange(n) // 4, "cv": 3}
    tracemalloc.start()
    fit = dar.fit(X, y, family=family, lambda1=[0.1, 0.02], lambda2=0.01, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.selected == ["x0"] and peak < 8 * n * p / 10


def test_the_import_is_light_and_every_public_name_loads():
    code = """
        import sys, dar
        print(len({"numba", "pandas", "scipy"} & set(sys.modules)))
        print(len([getattr(dar, name) for name in dar.__all__]))
    """
    assert python(code).stdout.split() == ["0", str(len(dar.__all__))]


def test_help_needs_no_optional_package():
    code = """
        import pydoc, sys
        sys.modules.update(matplotlib=None, dask=None)
        import dar
        print("treatment_effect" in pydoc.render_doc(dar))
    """
    assert python(code).stdout.strip() == "True"
