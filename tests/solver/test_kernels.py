import os
import subprocess
import sys
from unittest import mock

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dar.kernels import acceleration, cholesky, descent, exponential, products, risk_sets
from dar.linalg.columns import DenseColumns, RepeatedColumns, SparseColumns, StackedColumns
from dar.linalg.symmetric import Bordered, Explicit, Factored
from dar.linalg.vectors import SparseVector

quick = settings(max_examples=25, deadline=None, derandomize=True)
# From Python a subroutine runs uncompiled, and these must be tested as compiled.
append = numba.njit(lambda a, b, c, d, e, f: cholesky.append(a, b, c, d, e, f))
exp = numba.njit(lambda x: exponential.exp(x))
remove, solve, secant_step = cholesky.remove, cholesky.solve, acceleration.secant_step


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
        products.correlate(values, chosen, vectors[0], products.TOP), values[chosen] @ vectors[0]
    )
    np.testing.assert_allclose(
        columns.power_sums(vectors), [vectors @ values.T, vectors @ values.T**2], atol=1e-10
    )
    with mock.patch("dar.linalg.columns.rounds_products", lambda entries: True):
        rough, error = columns.approximate_cross(vectors)
    assert (np.abs(rough - vectors @ values.T) <= error[:, None]).all()


@quick
@given(st.lists(st.integers(0, 11), unique=True))
def test_stacked_columns_of_every_kind_match_numpy(chosen):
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
    left, weights = rng.integers(12, size=5), rng.random(9)
    block = StackedColumns(blocks).gram_block(left, np.tile(chosen, 2), weights)
    np.testing.assert_allclose(block, whole[:, left].T * weights @ whole[:, np.tile(chosen, 2)])


@quick
@given(st.integers(0, 9), st.integers(1, 7))
def test_a_batch_of_quadratic_forms_matches_numpy(count, batch):
    rng = np.random.default_rng(count)
    values, weights, support = rng.normal(size=(9, 5)), rng.random(5), rng.permutation(9)[:count]
    vectors = SparseVector(support, rng.integers(-1, 2, (batch, count)) * 0.7)
    gram = values * weights @ values.T
    expected = [row @ gram[np.ix_(support, support)] @ row for row in vectors.values]
    for columns in (DenseColumns(values), SparseColumns(sparse.csc_array(values.T))):
        np.testing.assert_allclose(Factored(columns, weights).forms(*vectors.trimmed()), expected)
    np.testing.assert_allclose(Explicit(gram).forms(*vectors.trimmed()), expected)


def test_the_exponential_matches_numpy():
    x = np.concatenate([np.linspace(-707, 708, 2001), np.linspace(-3, 3, 2001)])
    errors = np.abs([exp(each) for each in x] / np.exp(x) - 1)
    assert (errors <= np.finfo(float).eps * (2 + np.abs(x))).all()
    extremes = [exp(each) for each in (-np.inf, -800.0, 0.0, 800.0, np.inf, np.nan)]
    np.testing.assert_array_equal(extremes, [0, 0, 1, np.inf, np.inf, np.nan])


@quick
@given(st.integers(0, 999))
def test_risk_sets_with_late_entry_lose_no_digits(seed):
    rng, slots = np.random.default_rng(seed), 23
    span = np.sort(rng.integers(slots, size=(40, 2)), axis=1)
    ties, event = np.append(np.ones(slots - 1, np.int64), 0), np.zeros(40)
    values, hazard = 10 ** rng.uniform(-30, 30, 40), 10 ** rng.uniform(-30, 30, slots)
    at_risk = (span[:, :1] <= np.arange(slots)) & (np.arange(slots) < span[:, 1:])
    np.testing.assert_allclose(risk_sets.risk_sums(span, event, ties, values)[0], values @ at_risk)
    np.testing.assert_allclose(
        risk_sets.exposure(span, event, ties, hazard, hazard), at_risk @ hazard
    )


@pytest.mark.parametrize("place", range(4))
def test_a_nan_never_passes_the_check(place):
    arguments = np.array([[0.0, 1.0], [0.5, -1.0], [1.0, 1.0], [1.0, 1.0]])
    assert descent.worst_violation(*arguments) == 0
    arguments[place, 0] = np.nan
    assert descent.worst_violation(*arguments) == np.inf


def test_a_bordered_matrix_is_the_gram_matrix_with_one_more_column():
    rng = np.random.default_rng(0)
    Z, direction = rng.normal(size=(9, 5)), SparseVector(np.array([3, 1]), np.array([2.0, -1.0]))
    bordered, wider = Bordered(Explicit(Z.T @ Z), direction), np.c_[Z, Z @ direction.dense(5)]
    vector = SparseVector(np.array([5, 0]), np.array([0.5, 1.0]))
    np.testing.assert_allclose(bordered.entries, wider.T @ wider)
    np.testing.assert_allclose(bordered.diagonal(), (wider**2).sum(axis=0))
    np.testing.assert_allclose(bordered.product(vector), wider.T @ wider @ vector.dense(6))


def test_an_approximate_product_does_not_depend_on_its_batch():
    rng = np.random.default_rng(0)
    columns, vectors = DenseColumns(rng.normal(size=(30, 1001))), rng.normal(size=(11, 1001))
    alone = [columns.approximate_cross(vector[None])[0][0] for vector in vectors]
    np.testing.assert_array_equal(columns.approximate_cross(vectors)[0], alone)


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


@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_the_kernels_stay_in_bounds_with_the_jit_off(family):
    script = (
        "from reference import *\n"
        f"case = make_case({family!r}, 'hkwd', n=30, p=9)\n"
        "assert path_violation(case, case.path(lambda1=[0.2, 0.1, 0.05, 0.01])) < 1e-6"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
