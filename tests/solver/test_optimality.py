import numpy as np
import pytest
from reference import (
    FAMILIES,
    SMOOTH,
    all_coef,
    convex_optimum,
    make_case,
    path_violation,
    score,
    violation,
)
from scipy import sparse

import dar
from dar.families.base import RowLoss

EXTRAS = ["", "h", "k", "wo", "hkwo"]
SHAPES = {"tall": {}, "wide": {"n": 40, "p": 100}}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("extras", [*EXTRAS, "d", "hkwod"])
@pytest.mark.parametrize("family", SMOOTH)
def test_the_whole_path_is_optimal(family, extras, shape):
    case = make_case(family, extras, **SHAPES[shape])
    path = case.path()
    assert len(path.lambda1) == 100
    assert path_violation(case, path) <= 1e-6
    assert path.kkt.max() <= 1e-7


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("extras", [*EXTRAS, "hwd"])
@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_cvxpy(family, extras, shape):
    case = make_case(family, extras, **SHAPES[shape])
    fit = case.fit(lambda1=0.04)
    best, coef, ours = convex_optimum(case, fit)
    assert ours == pytest.approx(best, abs=1e-6)
    if "d" not in extras and family != "quantile":  # Else the minimizer need not be unique.
        np.testing.assert_allclose(all_coef(fit), coef, atol=2e-3)


@pytest.mark.parametrize("family", SMOOTH)
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
def test_factors_are_literal(family, standardize, intercept):
    factor = np.array([np.inf, 0, 3, 0.25, *np.ones(8)])
    case = make_case(family, "hkwo").but(
        factor=factor, standardize=standardize, intercept=intercept
    )
    path = case.path()
    assert path_violation(case, path) <= 1e-6
    assert not path.coef["x0"].any()
    assert path.coef["x1"].all()


@pytest.mark.parametrize("family", SMOOTH)
@pytest.mark.parametrize("lambdas", [{}, {"lambda2": dar.Ratio(2.0)}, {"lambda3": 0.01}])
def test_lambda_max_is_where_the_first_coefficient_enters(family, lambdas):
    case = make_case(family, "hkwo").but(factor=np.array([0, *np.ones(11)]))
    top = case.path(**lambdas).lambda1[0]
    path = case.path(lambda1=[top, 0.9999 * top], **lambdas)
    tied = np.hstack([path.coef.iloc[:, 1:]] + [path.nuisance_coef] * ("lambda3" not in lambdas))
    assert np.count_nonzero(tied, axis=1).tolist() == [0, 1]
    assert path_violation(case, path) <= 1e-6


@pytest.mark.filterwarnings("ignore:The path ends")
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("extras", ["", "hkwo", "d"])
@pytest.mark.parametrize("family", SMOOTH)
def test_nonconvex_paths_are_stationary(family, extras, shape, penalty):
    # The logistic curvature is at most 1/4, which is below MCP's 1/γ.
    case = make_case(family, extras, **SHAPES[shape])
    path = case.path(penalty=penalty, nuisance_penalty=penalty)
    assert len(path.lambda1) > 5
    assert path_violation(case, path, penalty) <= 1e-6


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_nonconvex_penalties_threshold_an_orthonormal_design(penalty):
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(50), rng.normal(size=(50, 4))]))[0][:, 1:] * 50**0.5
    z = np.array([0.5, 1.5, -2.5, 5.0])
    expected = {"mcp": [0, 0.75, -2.25, 5], "scad": [0, 0.5, -(2.7 * 2.5 - 3.7) / 1.7, 5]}
    fit = dar.fit(X, X @ z, penalty=penalty, lambda1=1)
    np.testing.assert_allclose(fit.coef, expected[penalty], atol=1e-6)


def test_a_single_nonconvex_lambda_is_reached_along_a_path():
    case = make_case("gaussian", n=60, p=150)
    path = case.path(penalty="mcp")
    fit = case.fit(penalty="mcp", lambda1=path.lambda1[25])
    np.testing.assert_allclose(fit.coef, path.coef.iloc[25], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_kkt_is_the_true_violation(family):
    case = make_case(family, "hk", n=200, p=60)
    fit = case.fit(lambda1=0.02, tol=1e-2)
    lambdas = fit.lambda1, fit.lambda2, fit.lambda3
    assert fit.kkt == pytest.approx(
        violation(case, fit.intercept, all_coef(fit), lambdas), abs=1e-10
    )


@pytest.mark.parametrize("form", ["sparse", "low rank", "less low rank", "function"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_form_of_k_is_the_same_penalty(family, form):
    rng = np.random.default_rng(1)
    diagonal, factor = rng.uniform(size=12), rng.normal(size=(12, 3))
    K = np.diag(diagonal) + factor @ factor.T
    forms = {
        "sparse": sparse.csr_matrix(K),
        "low rank": dar.LowRank(diagonal, factor),
        "less low rank": dar.LowRank(diagonal, sparse.csr_array(factor * 2**0.5), minus=factor),
        "function": lambda design: K,
    }
    case = make_case(family, "hw").but(K=K)
    assert path_violation(case, case.path(k=forms[form])) <= 1e-6


@pytest.mark.parametrize("family", SMOOTH)
def test_sparse_x_is_optimal(family):
    case = make_case(family, "hkwo", n=100, p=40)
    case = case.but(X=np.where(case.X > 2, case.X, 0))
    path = dar.path(sparse.csr_matrix(case.X), case.y, **case.arguments())
    assert path_violation(case, path) <= 1e-6


@pytest.mark.parametrize("family", SMOOTH)
def test_no_penalty_leaves_no_gradient(family):
    case = make_case(family, "hwo", n=300)
    fit = case.fit(lambda1=0, lambda3=0)
    gradient = case.Z.T @ score(case, case.predictor(fit.intercept, all_coef(fit)))
    assert np.abs(gradient).max() < 1e-10


def test_an_approximate_hessian_of_collinear_columns_still_leads_to_the_optimum():
    class Approximate(RowLoss):
        def hessian(self, predictor):
            diagonal = super().hessian(predictor)
            return lambda rows: diagonal * rows * (1 + 1e-8 * np.sin(np.arange(len(rows)))[:, None])

    class Logistic(dar.families.Binomial):
        def make_loss(self, outcome):
            loss = Approximate(self, outcome)
            loss.may_flatten = False
            return loss

    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6)) @ rng.normal(size=(6, 60))
    y = X[:, 0] + rng.logistic(size=200) > 0
    found, exact = (dar.fit(X, y, family=each, lambda1=0) for each in (Logistic(), "binomial"))
    np.testing.assert_allclose(found.predict(X), exact.predict(X), atol=1e-6)
