"""Coordinate descent on sparse columns, and where it hands over to another inner solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SMOOTH, forced_plan, make_case, path_violation
from scipy import sparse

import dar
from dar.linalg import columns
from dar.linalg.columns import DenseColumns, RepeatedColumns, SparseColumns, StackedColumns
from dar.linalg.symmetric import Embedded, Explicit, Factored, Sum
from dar.solver.inner import sparse_descent

quick = settings(max_examples=25, deadline=None, derandomize=True)
GRID = np.geomspace(0.3, 0.01, 25)


def sparse_case(family, extras):
    case = make_case(family, extras, n=100, p=40)
    return case.but(X=np.where(case.X > 2, case.X, 0))


def sparse_path(case, **more):
    return dar.path(sparse.csr_matrix(case.X), case.y, **case.arguments(**more))


@pytest.fixture
def given_up(monkeypatch):
    """Sweeps from three columns on. For each of their solves, whether they gave up."""
    minimize, outcomes = sparse_descent.SparseDescent.minimize, []

    def noted(model, *arguments):
        coef = minimize(model, *arguments)
        outcomes.append(model.has_given_up)
        return coef

    monkeypatch.setattr(sparse_descent.SparseDescent, "minimize", noted)
    with forced_plan(sparse_descent_from=2):
        yield outcomes


@quick
@given(st.lists(st.integers(0, 11), unique=True, min_size=1).map(sorted))
def test_a_root_multiplies_out_to_the_block(chosen):
    rng, chosen = np.random.default_rng(0), np.array(chosen)
    X, table, factor = (
        rng.normal(size=shape) * (rng.random(shape) < 0.4) for shape in [(9, 6), (4, 5), (3, 6)]
    )
    rows, weights, ridge = rng.integers(4, size=9), rng.random(9), rng.random(6)
    blocks = [
        SparseColumns(sparse.csr_array(X)),
        RepeatedColumns(SparseColumns(sparse.csr_array(table)), rows),
        DenseColumns(np.ones((1, 9))),
    ]
    k = Sum(
        (-0.5, Factored(DenseColumns(factor.T.copy()))), (1.0, Explicit(sparse.diags_array(ridge)))
    )
    hessian = Sum((1.0, Factored(StackedColumns(blocks), weights)), (2.0, Embedded(k, 0, 12)))
    Z = np.column_stack([X, table[rows], np.ones(9)])
    expected = Z.T * weights @ Z + np.pad(2 * np.diag(ridge) - factor.T @ factor, (0, 6))
    matrix, middle = hessian.root(chosen)
    actual = matrix.T.toarray() * middle @ matrix.toarray()
    np.testing.assert_allclose(actual, expected[np.ix_(chosen, chosen)], atol=1e-12)


@pytest.mark.parametrize("matrix", [[[2, 1], [1, 2]], [[0, 1], [1, 0]]])
def test_a_sparse_matrix_with_entries_off_its_diagonal_has_no_root(matrix):
    assert Explicit(sparse.csr_array(np.array(matrix, float))).root(np.arange(2)) is None


@quick
@given(st.integers(1, 9))
def test_a_sparse_product_is_exact_and_does_not_depend_on_its_batch(batch):
    rng = np.random.default_rng(batch)
    X, vectors = sparse.random(301, 20, 0.3, random_state=rng), rng.normal(size=(batch, 301))
    together = SparseColumns(X).approximate_cross(vectors)[0]
    np.testing.assert_allclose(together, vectors @ X.toarray(), atol=1e-12)
    alone = [SparseColumns(X).approximate_cross(vector[None])[0][0] for vector in vectors]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("extras", ["", "hwod"])
@pytest.mark.parametrize("family", [name for name in SMOOTH if name != "cox"])
def test_sweeps_can_follow_a_whole_path(family, extras, intercept, given_up):
    case = sparse_case(family, extras).but(intercept=intercept)
    assert path_violation(case, sparse_path(case, lambda1=GRID)) <= 2e-7
    assert len(given_up) >= 15
    assert not any(given_up)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sweeps_take_cluster_means_and_a_covariance(family, given_up):
    case, groups = sparse_case(family, ""), np.arange(100) // 4
    means = case.X.reshape(25, 4, -1).mean(axis=1)[groups]
    case = case.but(H=means, K=np.cov(case.X.T, ddof=0))
    h = dar.feature_map("cluster_means", screen=None)
    path = sparse_path(case, lambda1=GRID, h=h, k="cov", groups=groups)
    assert path_violation(case, path) <= 2e-7
    assert given_up.count(False) >= 15  # The 40 means of 25 clusters may prove too dependent.


@pytest.mark.parametrize(
    ("family", "extras", "limit"),
    [
        ("cox", "", None),
        ("gaussian", "k", None),
        ("gaussian", "h", (columns, "_MOST_EXPANDED")),
        ("gaussian", "", (sparse_descent, "_MOST_SWEEPS")),
        ("poisson", "", (sparse_descent, "_MOST_SWEEPS")),
    ],
)
def test_a_path_goes_on_where_sweeps_give_up(family, extras, limit, given_up, monkeypatch):
    if limit:
        monkeypatch.setattr(*limit, 4)
    case = sparse_case(family, extras)
    assert path_violation(case, sparse_path(case, lambda1=GRID)) <= 2e-7
    assert given_up.index(True) == len(given_up) - 1


def test_sweeps_cross_validate_as_dense_columns_do_on_any_number_of_threads(given_up):
    case = sparse_case("binomial", "w")
    case.X[1:, 7] = 0  # Constant in one fold.
    X, arguments = sparse.csc_array(case.X), case.arguments(lambda1=GRID)
    one, two = (dar.fit(X, case.y, **arguments, n_jobs=count).cv for count in (1, 2))
    assert given_up
    assert one.equals(two)
    np.testing.assert_allclose(one, case.fit(lambda1=GRID).cv, rtol=1e-5)


def test_separation_is_noticed_after_sweeps(given_up):
    case = sparse_case("binomial", "")
    case = case.but(y=(case.X[:, :10].sum(axis=1) > case.X[:, 10:20].sum(axis=1)) * 1.0)
    with pytest.warns(dar.ConvergenceWarning, match="separate the outcome"):
        path = sparse_path(case, lambda1=[*GRID, 0])
    assert given_up
    assert path.lambda1[-1] == GRID[-1]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_many_hundred_nonzero_coefficients_are_optimal(family):
    rng = np.random.default_rng(0)
    X = sparse.random(3000, 1200, density=0.01, random_state=rng, format="csc")
    eta = X @ rng.normal(size=1200) + rng.normal(size=3000)
    y = eta if family == "gaussian" else (eta > 0) * 1.0
    case = make_case(family).but(X=X.toarray(), y=y, H=np.empty((3000, 0)))
    path = dar.path(X, y, family=family, lambda1=[0.01, 0.002])
    assert np.count_nonzero(path.coef.iloc[-1]) > 768
    assert path_violation(case, path) <= 1e-6
