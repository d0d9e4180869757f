"""Kernels mean the same with dar's shortcuts through Numba's compiler as without."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import make_case

from dar.solver.kernels import allocate, jit

pytestmark = pytest.mark.skipif(jit.njit is numba.njit, reason="this Numba gets no shortcuts")
compiled = partial(jit.njit, cache=False)


def exchange(array, index, value):
    old = array[index]
    array[index] = value
    return old


compiled_exchange = compiled(exchange)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.tuples(st.integers(-2, 1), st.integers(-3, 2), st.integers(-5, 4)))
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_an_entry_is_the_one_that_numpy_reads_and_writes(dtype, order, index):
    ours, numpys = np.empty((2, 3, 5), dtype, order), np.arange(30, dtype=dtype).reshape(2, 3, 5)
    ours[:] = numpys
    assert compiled_exchange(ours, index, -7.5) == exchange(numpys, index, -7.5)
    np.testing.assert_array_equal(ours, numpys)


@pytest.mark.parametrize("index", [-1, np.int8(-100), np.uint8(200), np.uint64(3)])
def test_only_a_signed_index_counts_from_the_end(index):
    assert compiled_exchange(np.arange(300.0), index, 0) == int(index) % 300


def test_bounds_are_checked_on_request():
    with pytest.raises(IndexError):
        compiled(exchange, boundscheck=True)(np.zeros(3), 3, 1.0)


def test_a_returned_view_keeps_its_array_and_a_borrowed_one_is_freed():
    tail = compiled(lambda array: array[1:])
    last = compiled(lambda arrays: tail(arrays[0])[-1] + tail(arrays[1])[-1])
    kept = compiled(lambda n: tail(allocate.zeros(n)))
    freed = compiled(lambda n: last((allocate.zeros(n), allocate.zeros(n))))
    kept(2), freed(2)
    tracemalloc.start()
    try:
        view, total = kept(10**6), freed(10**6)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 8 * 10**6 <= held < 9 * 10**6 and total == 0 and not view.any()


def test_a_formula_is_written_into_its_caller_and_a_subroutine_is_called():
    def halved(x):
        return x / 2

    def doubled(x):
        return 2 * x

    formula, subroutine = compiled(halved, forceinline=True), compiled(doubled)
    caller = compiled(lambda x: formula(x) + subroutine(x))
    assert caller(2.0) == 5
    lines = caller.inspect_llvm(caller.signatures[0]).splitlines()
    calls = "".join(line for line in lines if " call " in line)
    assert "doubled" in calls and "halved" not in calls


def test_a_newer_numba_compiles_the_same_fit_in_its_own_way(tmp_path):
    script = (
        "import sys, numba\n"
        "numba.version_info = numba.version_info._replace(short=(99, 0))\n"
        "from reference import make_case\n"
        "print(*make_case('cox', 'hk').path(lambda1=[0.2, 0.1, 0.05]).coef.to_numpy().ravel())\n"
        "assert 'dar.solver.kernels.shortcuts' not in sys.modules"
    )
    environment = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment)
    expected = make_case("cox", "hk").path(lambda1=[0.2, 0.1, 0.05]).coef.to_numpy().ravel()
    assert expected.any()
    np.testing.assert_allclose(np.array(output.split(), float), expected, atol=1e-6)
