import tracemalloc

import maps
import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.covariance import ledoit_wolf

import dar
from dar.moments import dense


def covariance(X):
    return np.cov(X.T, ddof=0)


def weak_directions(X):
    values, vectors = np.linalg.eigh(np.corrcoef(X.T))
    return (vectors * (0.1 / (0.1 + values))) @ vectors.T * np.outer(X.std(0), X.std(0))


GROUPS = np.repeat([0, 1], [10, 20])
EXPECTED = {
    "identity": lambda X: np.diag(X.var(axis=0)),
    "cov": covariance,
    "shrunk_cov": lambda X: ledoit_wolf(stats.zscore(X))[0] * np.outer(X.std(0), X.std(0)),
    "weak_directions": weak_directions,
    "pooled_cov": lambda X: covariance(X[:10]) / 3 + 2 * covariance(X[10:]) / 3,
    "subgroup_cov": lambda X: covariance(X[:10]) / 2 + covariance(X[10:]) / 2,
}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("p", [8, 50])
@pytest.mark.parametrize("name", EXPECTED)
def test_each_is_its_formula(name, p, form):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(30, p)) + rng.normal(size=(30, 1))).clip(0) * np.arange(1, p + 1)
    K = dar.k_matrix(name)(dar.Design(form(X), groups=GROUPS))
    np.testing.assert_allclose(np.asarray(dense(K)), EXPECTED[name](X), atol=1e-8)


@pytest.mark.parametrize("name", EXPECTED)
def test_50_000_columns_never_form_their_square(name):
    X = np.random.default_rng(0).normal(size=(30, 50_000))
    tracemalloc.start()
    fit = dar.fit(X, X[:, 7], k=name, groups=GROUPS, lambda1=0.3, lambda2=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * X.nbytes and fit.coef.idxmax() == "x7"


@pytest.mark.parametrize(
    ("generator", "names"),
    [(maps.many_weak_effects, list(EXPECTED)), (maps.near_copies, ["identity", "weak_directions"])],
)
def test_it_lowers_the_error_by_more_than_chance(generator, names):
    methods = {name or "none": {"k": name, "rule": "min", "cv": 5} for name in (None, *names)}
    table = dar.simulate.study(generator, methods, replications=12)
    errors = table.pivot(index="replication", columns="method", values="l1_error")
    gains = errors[names].rsub(errors["none"], axis=0)
    assert (gains.mean() > 2 * gains.sem()).all()
