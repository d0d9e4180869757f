"""Passes over large matrices keep to the threads that a fit may use, and change no result."""

import threading

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import dar
from dar import moments, passes
from dar.solver.columns import DenseColumns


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
    with passes.passes_on(3):
        assert passes.map_pieces(str, range(count), 10**9) == [str(i) for i in range(count)]


def test_only_a_large_pass_within_the_block_is_shared(started):
    with passes.passes_on(3):
        passes.map_pieces(str, range(50), 1000)
    passes.map_pieces(str, range(50), 10**9)
    assert not started
    with passes.passes_on(3):
        passes.map_pieces(str, range(50), 10**9)
    assert len(started) == 2
    assert not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(20_001, 83), (301, 5_303)])
def test_shared_passes_agree_with_numpy(shape, order, started):
    X, _ = make_data(*shape, order)
    weights = np.random.default_rng(1).dirichlet(np.ones(len(X)), size=2)
    columns = DenseColumns(np.ascontiguousarray(X.T))
    with passes.passes_on(3):
        mean, spread = moments.mean_and_spread(X, weights[0])
        sums, norms, rounded = columns.power_sums(weights), columns.squared_norms(), columns.rounded
    assert len(started) == 4 * 2
    np.testing.assert_allclose(mean, weights[0] @ X, rtol=1e-12)
    np.testing.assert_allclose(spread**2, weights[0] @ (X - mean) ** 2, rtol=1e-12)
    np.testing.assert_allclose(sums, [weights @ X, weights @ X**2], rtol=1e-12)
    np.testing.assert_allclose(norms, (X**2).sum(axis=0), rtol=1e-12)
    np.testing.assert_array_equal(rounded[:, : len(X)], X.T.astype(np.float32))
    assert not rounded[:, len(X) :].any()


def test_a_survey_starts_no_threads_beside_those_of_its_path(started):
    vectors, _ = make_data(12, 100_000)
    columns = DenseColumns(vectors[:2].copy())
    with passes.passes_on(2):
        products, errors = columns.survey(vectors)
    assert not started
    assert (np.abs(products - vectors @ columns.values.T) <= errors[:, None]).all()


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
