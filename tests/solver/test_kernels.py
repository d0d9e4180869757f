import os
import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dar.solver.columns import DenseColumns, RepeatedColumns, SparseColumns, StackedColumns
from dar.solver.kernels import acceleration, allocate, cholesky, exponential, products, screening
from dar.solver.kernels.jit import optimize_for_size
from dar.solver.symmetric import Explicit, Factored, SparseVector, stacked

quick = settings(max_examples=25, deadline=None, derandomize=True)
# Subroutines have no entry from Python, so each is compiled again with one.
append, remove, solve = (
    numba.njit(each.py_func) for each in (cholesky.append, cholesky.remove, cholesky.solve)
)
secant_step = numba.njit(acceleration.secant_step.py_func)
exp = numba.njit(lambda x: exponential.exp(x))


@quick
@given(st.integers(1, 9), st.integers(1, 7), st.sampled_from([1, 17, 5000]))
def test_products_match_numpy(count, batch, height):
    rng = np.random.default_rng(count)
    values, vectors = rng.normal(size=(9, height)), rng.normal(size=(batch, height))
    chosen, coef = rng.permutation(9)[:count], rng.normal(size=count) * (rng.random(count) < 0.8)
    columns = DenseColumns(values)
    np.testing.assert_allclose(columns.combine(chosen, coef), coef @ values[chosen], atol=1e-10)
    np.testing.assert_allclose(
        columns.cross(chosen, vectors), vectors @ values[chosen].T, atol=1e-10
    )
    np.testing.assert_allclose(
        products.correlate(values, chosen, vectors[0]), values[chosen] @ vectors[0]
    )
    np.testing.assert_allclose(
        columns.power_sums(vectors), [vectors @ values.T, vectors @ values.T**2], atol=1e-10
    )
    rough, error = columns.survey(vectors)
    assert (np.abs(rough - vectors @ values.T) <= error[:, None]).all()


@quick
@given(st.lists(st.integers(0, 11), unique=True))
def test_focused_columns_keep_the_chosen_ones(chosen):
    rng, chosen = np.random.default_rng(0), np.array(chosen, np.int64)
    values, table = (
        rng.normal(size=shape) * (rng.random(shape) < 0.4) for shape in [(9, 6), (4, 5)]
    )
    rows = rng.integers(4, size=9)
    blocks = [
        SparseColumns(sparse.csr_array(values)),
        RepeatedColumns(SparseColumns(sparse.csr_array(table)), rows),
        DenseColumns(np.ones((1, 9))),
    ]
    whole = np.column_stack([values, table[rows], np.ones(9)])
    focused = StackedColumns(blocks).focused(chosen)
    np.testing.assert_array_equal(focused.take(chosen), whole[:, chosen].T)


@quick
@given(st.integers(0, 9), st.integers(1, 7), st.booleans())
def test_a_batch_of_quadratic_forms_matches_numpy(count, batch, shares_support):
    rng = np.random.default_rng(count)
    values, weights, common = rng.normal(size=(9, 5)), rng.random(5), rng.permutation(9)[:count]
    supports = [common if shares_support else rng.permutation(9)[:count] for _ in range(batch)]
    vectors = [SparseVector(each, rng.integers(-1, 2, count) * 0.7) for each in supports]
    gram = values * weights @ values.T
    expected = [vector.dense(9) @ gram @ vector.dense(9) for vector in vectors]
    for columns in (DenseColumns(values), SparseColumns(sparse.csc_array(values.T))):
        np.testing.assert_allclose(Factored(columns, weights).forms(*stacked(vectors, 9)), expected)
    np.testing.assert_allclose(Explicit(gram).forms(*stacked(vectors, 9)), expected)


def test_the_exponential_matches_numpy():
    x = np.concatenate([np.linspace(-707, 708, 2001), np.linspace(-3, 3, 2001)])
    errors = np.abs([exp(each) for each in x] / np.exp(x) - 1)
    assert (errors <= np.finfo(float).eps * (2 + np.abs(x))).all()
    extremes = [exp(each) for each in (-np.inf, -800.0, 0.0, 800.0, np.inf, np.nan)]
    np.testing.assert_array_equal(extremes, [0, 0, 1, np.inf, np.inf, np.nan])


@quick
@given(st.integers(0, 999))
def test_levels_are_clear_until_a_column_outside_may_enter(seed):
    rng = np.random.default_rng(seed)
    factor, structural = rng.choice([0.5, 1.0, np.inf], 12), rng.random(12) < 0.5
    members, levels = np.array([0, 5]), np.outer(np.geomspace(8, 1, 6), [1.0, 0.0, 2.0])
    gradients, margins = rng.normal(size=(6, 12)), rng.random(6)
    gradients[:, members] = 99
    thresholds = factor * np.where(structural, levels[:, :1], levels[:, 2:])
    enters = np.delete(np.abs(gradients) + margins[:, None] > thresholds, members, 1).any(axis=1)
    clear = screening.count_clear(gradients, margins, factor, structural, levels, members)
    assert clear == np.argmax([*enters, True])


def test_a_survey_does_not_depend_on_its_batch():
    rng = np.random.default_rng(0)
    columns, vectors = DenseColumns(rng.normal(size=(30, 1001))), rng.normal(size=(11, 1001))
    alone = [columns.survey(vector[None])[0][0] for vector in vectors]
    np.testing.assert_array_equal(columns.survey(vectors)[0], alone)


@quick
@given(st.integers(2, 23), st.data())
def test_an_updated_factor_solves_the_system(size, data):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, 2 * size))
    gram, order, factor = root @ root.T, rng.permutation(size), np.empty(size * size)
    first, gone = data.draw(st.integers(0, size)), data.draw(st.integers(0, size - 1))
    kept = np.delete(order, gone)
    append(factor, gram, order, 0, first, 1e-14)
    append(factor, gram, order, first, size, 1e-14)
    remove(factor, order, size, gone)
    vector = rng.normal(size=size - 1)
    expected = np.linalg.solve(gram[np.ix_(kept, kept)], vector)
    solve(factor, vector)
    assert order[:-1].tolist() == kept.tolist()
    np.testing.assert_allclose(vector, expected, atol=1e-10)


@quick
@given(st.integers(0, 100), st.floats(-0.45, 0.45))
def test_a_secant_step_reaches_a_nearby_minimum_of_a_quadratic(seed, distance):
    rng = np.random.default_rng(seed)
    root, direction = rng.normal(size=(9, 5)), rng.normal(size=5)
    best, threshold = rng.choice([-50.0, 50.0], 5), rng.random(5)

    def step(by):
        coef = best - by * direction
        now, before = (
            root.T @ root @ (each - best) - threshold * np.sign(best)
            for each in (coef, coef - direction)
        )
        return secant_step(coef, now, threshold, coef - direction, before)

    assert step(distance) == pytest.approx(distance, abs=1e-12)
    assert step(distance + 1) == 0


def test_optimizing_for_size_marks_only_its_own_kernel():
    @numba.njit
    def double(values):
        for i in range(len(values)):
            values[i] *= 2

    @numba.njit
    def marked(values):
        optimize_for_size()
        double(values)

    values = np.arange(37.0)
    marked(values)
    np.testing.assert_array_equal(values, 2 * np.arange(37.0))
    assert "optsize" in marked.inspect_llvm(marked.signatures[0])
    assert "optsize" not in double.inspect_llvm(double.signatures[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.bool_])
def test_allocated_arrays_are_laid_out_as_numpys_and_cleared(dtype):
    @numba.njit
    def zeros_after_ones(shape):
        allocate.empty(shape, dtype).fill(1)  # Its memory is the next to be handed out.
        return allocate.zeros(shape, dtype)

    for shape in (5, (3, 7), (0, 4)):
        made, expected = zeros_after_ones(shape), np.zeros(shape, dtype)
        np.testing.assert_array_equal(made, expected, strict=True)
        assert made.flags.c_contiguous and made.flags.writeable


def test_allocated_arrays_are_freed_and_too_large_a_one_is_refused():
    zeros = numba.njit(lambda length: allocate.zeros(length))
    zeros(1)
    tracemalloc.start()
    try:
        zeros(10**6)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 10**6 and peak >= 8 * 10**6
    with pytest.raises(MemoryError):
        zeros(2**58)


@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_the_kernels_stay_in_bounds_with_the_jit_off(family):
    script = (
        "from reference import *\n"
        f"case = make_case({family!r}, 'hkwd', n=30, p=9)\n"
        "assert path_violation(case, case.path(lambda1=[0.2, 0.1, 0.05, 0.01])) < 1e-6"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
