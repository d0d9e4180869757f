"""Features that stay stored by cluster give what they give when spread over the rows."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import make_case, path_violation
from scipy import sparse

import dar
from dar.assembly import standardize
from dar.solver import leap
from dar.solver.clustered import ClusteredColumns
from dar.solver.columns import DenseColumns
from dar.solver.kernels import cluster_products


@pytest.fixture
def by_cluster(monkeypatch):
    monkeypatch.setattr(standardize, "_LEAST_BY_CLUSTER", 0)


def grouped(table, rows):
    features = dar.ByGroup(table, rows, [f"level{j}" for j in range(table.shape[1])])
    return dar.FeatureMap(lambda design: None, lambda design, summary: features)


def columns_of(fit):
    return fit._tuned.prepared.problem.rows.columns


@numba.njit
def all_products(blocks, clusters, chosen, coef, vectors):
    combination, crossed = vectors[0].copy(), np.zeros((len(vectors), len(chosen)))
    cluster_products.combine(blocks, clusters, chosen, coef, combination)
    cluster_products.cross(blocks, clusters, chosen, vectors, crossed)
    return combination, crossed, cluster_products.correlate(blocks, clusters, chosen, vectors[0])


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 11), unique=True), st.sampled_from([1, 7, 90]), st.booleans(), st.data()
)
def test_products_match_numpy(chosen, count, is_sorted, data):
    rng, chosen = np.random.default_rng(data.draw(st.integers(0, 99))), np.array(chosen, np.int64)
    by_row, table, vectors = (rng.normal(size=shape) for shape in [(5, 70), (7, count), (4, 70)])
    clusters, coef = rng.integers(count, size=70), rng.normal(size=len(chosen))
    if is_sorted:
        clusters.sort()
    whole = np.vstack([by_row, table[:, clusters]])
    expected = vectors @ whole[chosen].T

    found = all_products((by_row, table), clusters, chosen, coef, vectors)
    np.testing.assert_allclose(found[0], vectors[0] + coef @ whole[chosen], atol=1e-12)
    np.testing.assert_allclose(found[1], expected, atol=1e-12)
    np.testing.assert_allclose(found[2], expected[0], atol=1e-12)

    columns, weights = (
        ClusteredColumns(*map(DenseColumns, (by_row, table)), clusters),
        rng.random(70),
    )
    rough, errors = columns.survey(vectors, chosen)
    assert (np.abs(rough - expected) <= errors[:, None]).all() and errors.max() < 1e-3
    assert columns.largest_product(whole) >= np.abs(whole @ whole.T).max() * (1 - 1e-12)
    np.testing.assert_allclose(columns.gram(weights), whole * weights @ whole.T, atol=1e-12)


@pytest.mark.usefixtures("by_cluster")
@pytest.mark.parametrize("least_for_chord", [0, np.inf])
@pytest.mark.parametrize(("family", "n"), [("gaussian", 30), ("binomial", 150), ("poisson", 150)])
def test_every_point_is_optimal(family, n, least_for_chord, monkeypatch):
    monkeypatch.setattr(leap, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(leap, "_LEAST_FOR_CHORD", least_for_chord)
    rng = np.random.default_rng(0)
    table, rows = rng.normal(size=(n // 3 + 1, 25)), rng.integers(n // 3, size=n)
    table[-1] = 1e100  # No row reads it, and single precision cannot hold it.
    case = make_case(family, "kwod", n=n, p=50).but(H=table[rows])
    assert isinstance(columns_of(case.fit(h=grouped(table, rows), lambda1=1)), ClusteredColumns)
    path = case.path(h=grouped(table, rows), lambda1=np.geomspace(0.3, 0.02, 30))
    assert np.count_nonzero(path.nuisance_coef.iloc[-1]) > 3
    assert path_violation(case, path) < 2e-7


@pytest.mark.parametrize(
    ("family", "penalty"), [("binomial", "lasso"), ("poisson", "mcp"), ("quantile", "lasso")]
)
def test_storage_changes_no_result(family, penalty, monkeypatch):
    data = dar.simulate.clustered(m=80, p=20, family="gaussian" if family == "quantile" else family)
    options = {"family": family, "penalty": penalty, "groups": data.groups, "k": "cov"}
    spread = dar.fit(data.X, data.y, h="cluster_means", **options)
    monkeypatch.setattr(standardize, "_LEAST_BY_CLUSTER", 0)
    stored = dar.fit(data.X, data.y, h="cluster_means", **options)
    assert [type(columns_of(fit)) for fit in (spread, stored)] == [DenseColumns, ClusteredColumns]
    pd.testing.assert_frame_equal(stored.cv, spread.cv, rtol=1e-4)
    np.testing.assert_allclose(stored.coef, spread.coef, atol=1e-6)
    if family == "binomial":
        stored = pickle.loads(pickle.dumps(stored))
        pd.testing.assert_frame_equal(dar.infer(stored), dar.infer(spread), atol=1e-5)
        assert dar.distortion(stored).p_value == pytest.approx(dar.distortion(spread).p_value)


@pytest.mark.usefixtures("by_cluster")
def test_threads_change_no_digit():
    data = dar.simulate.clustered(m=100, p=150, family="binomial")
    options = {"family": "binomial", "h": "cluster_means", "groups": data.groups}
    one, three = (dar.fit(data.X, data.y, n_jobs=n_jobs, **options) for n_jobs in (1, 3))
    pd.testing.assert_frame_equal(one.cv, three.cv, check_exact=True)


@pytest.mark.usefixtures("by_cluster")
@pytest.mark.parametrize(
    ("kinds", "stays"),
    [
        ("pairs pairs", True),
        ("rows pairs", True),
        ("pairs rows", False),
        ("pairs triples", False),
        ("singles", False),
        ("sparse", False),
    ],
)
def test_only_dense_last_features_of_one_clustering_stay_by_cluster(kinds, stays):
    rng, parts, spread = np.random.default_rng(0), [], []
    for kind in ["rows", *kinds.split()]:
        size = {"rows": 1, "singles": 1, "triples": 3}.get(kind, 2)
        table, rows = rng.normal(size=(12 // size, 3)), np.arange(12) // size
        values = sparse.csr_array(table) if kind == "sparse" else table
        parts += [
            standardize.Part(values, None if kind == "rows" else rows, np.zeros(3), np.ones(3))
        ]
        spread += [table[rows]]
    columns = standardize.standardized_columns(parts, 12, by_cluster=True)
    assert isinstance(columns, ClusteredColumns) == stays
    whole = np.column_stack([*spread, np.ones(12)])
    np.testing.assert_array_equal(columns.take(np.arange(columns.width)).T, whole)


@pytest.mark.usefixtures("by_cluster")
def test_tall_least_squares_keeps_the_gram_route():
    data = dar.simulate.clustered(m=80, p=20)
    fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups, lambda1=0.1)
    assert fit._tuned.prepared.problem.splits()[0].objective.is_gram
