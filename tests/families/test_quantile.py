import numpy as np
import pytest
import statsmodels.api as sm
from reference import SLOPES, TAU, convex_optimum, make_case
from sklearn.linear_model import QuantileRegressor

import dar


def test_engel_median_regression():
    data = sm.datasets.engel.load_pandas().data
    fit = dar.fit(data[["income"]], data["foodexp"], family="quantile", lambda1=0)
    assert fit.intercept == pytest.approx(81.482, abs=1e-3)
    assert fit.coef["income"] == pytest.approx(0.56018, abs=1e-5)


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("lambda1", [0, 0.002, 0.05])
@pytest.mark.parametrize("ties", ["none", "some", "most"])
def test_reaches_the_optimum_of_the_linear_program(tau, lambda1, ties):
    case = make_case("quantile", n=200, p=20)
    X = case.X if ties == "none" else np.round(case.X)
    y = {"none": case.y, "some": np.round(case.y), "most": np.round(case.y) * (case.y > 1)}[ties]

    def objective(intercept, coef):
        residual = y - intercept - X @ coef
        return np.mean(residual * (tau - (residual < 0))) + lambda1 * np.abs(coef).sum()

    fit = dar.fit(X, y, family=dar.families.Quantile(tau), lambda1=lambda1, standardize=False)
    exact = QuantileRegressor(quantile=tau, alpha=lambda1).fit(X, y)
    assert objective(fit.intercept, fit.coef) == pytest.approx(
        objective(exact.intercept_, exact.coef_), rel=1e-8
    )
    assert fit.kkt <= 1e-6
    if ties == "none":
        assert np.flatnonzero(fit.coef).tolist() == np.flatnonzero(exact.coef_).tolist()


def test_a_tuned_fit_is_exact_too():
    case = make_case("quantile", "hkwo", n=150)
    fit = case.fit(relax=False)
    for each in (fit, fit.at("min"), fit.at(0.03)):
        best, _, ours = convex_optimum(case, each)
        assert ours == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("extras", ["", "kw"])
def test_a_nonconvex_fit_solves_its_own_tangent_problem(penalty, extras):
    case = make_case("quantile", extras, n=150, p=30)
    fit = case.fit(lambda1=0.08, penalty=penalty)
    slopes = SLOPES[penalty](np.abs(fit.coef.to_numpy()) * case.units, 0.08)
    best, _, ours = convex_optimum(case.but(factor=slopes / 0.08), fit)
    assert ours == pytest.approx(best, abs=1e-6)


def test_the_relaxed_fit_is_the_quantile_regression_on_the_selection():
    case = make_case("quantile", n=200)
    fit = case.fit(relax=True)
    exact = QuantileRegressor(quantile=TAU, alpha=0).fit(case.X[:, fit.coef != 0], case.y)
    np.testing.assert_allclose(fit.coef[fit.selected], exact.coef_, atol=1e-6)
