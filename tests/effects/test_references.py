"""Unpenalized fits against lme4, survival and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from models import MODELS, TABLES, fitted

import dar


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name):
    table, fit, expected = fitted(name)
    first = int("link" in expected)  # lme4 lists the intercept.
    coef = expected["coef"][first : first + len(fit.coef)]
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-4 if "variances" in expected else 1e-6)
    if "variances" in expected:
        np.testing.assert_allclose(np.sort(fit.variances), expected["variances"], rtol=1e-4)
    if "link" in expected:
        np.testing.assert_allclose(
            fit.predict(table, kind="link")[[0, 1, 16, 39]], expected["link"], rtol=1e-4
        )
    if "effects" in expected:
        np.testing.assert_allclose(fit.effects["id"].iloc[:3], expected["effects"], rtol=1e-3)
    if "theta" in expected:
        assert fit.family.theta == pytest.approx(expected["theta"].item(), rel=1e-3)


@pytest.fixture
def untidy():
    """An unbalanced panel with singletons, weights, and states whose counts are all zero."""
    rng = np.random.default_rng(0)
    table = TABLES["Fatalities"]().sample(frac=0.5, random_state=0)
    table["rare"] = rng.poisson(table.fatal / 600)
    return table.assign(w=rng.uniform(0.5, 2, len(table)), batch=rng.integers(9, size=len(table)))


@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
@pytest.mark.parametrize("method", ["dense", "iterative"])
@pytest.mark.parametrize("factors", [["state"], ["year", "state"], ["state", "year", "batch"]])
@pytest.mark.parametrize(("family", "y"), [("gaussian", "rate"), ("poisson", "rare")])
def test_absorbed_effects_agree_with_pyfixest(family, y, factors, method, untidy, monkeypatch):
    if len(factors) > 1:
        monkeypatch.setattr("dar.linalg.elimination.choose_factorization", lambda *_, **__: method)
    X, options = untidy[["beertax", "unemp", "w", *factors]], {"weights": "w", "lambda1": 0}
    fit = dar.fit(X, untidy[y], family=family, absorb=factors, **options)
    formula, tight = (
        f"{y} ~ beertax + unemp | {' + '.join(factors)}",
        {"weights": "w", "fixef_tol": 1e-12},
    )
    if family == "gaussian":
        peer = pyfixest.feols(formula, untidy, **tight)
    else:
        peer = pyfixest.fepois(formula, untidy, iwls_tol=1e-13, **tight)
    np.testing.assert_allclose(fit.coef, peer.coef(), rtol=1e-6)
    assert ("in levels that separate y" if family == "poisson" else "alone in their level") in str(
        fit
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "negative_binomial"])
def test_absorbed_trends_equal_dummies(family):
    table = TABLES["Fatalities"]()
    X, states = table[["beertax", "unemp"]], pd.get_dummies(table.state, dtype=float)
    dummies = [
        states,
        states.mul(table.year - 1985, axis=0),
        pd.get_dummies(table.year).iloc[:, 2:],
    ]
    absorb = [dar.Effect("state", slopes=["year"]), "year"]
    y = np.random.default_rng(0).poisson(
        table.fatal * np.random.default_rng(1).gamma(20, 0.05, 336)
    )
    fit = dar.fit(X.join(table[["state", "year"]]), y, family=family, absorb=absorb, lambda1=0)
    own = {
        "gaussian": sm.families.Gaussian,
        "poisson": sm.families.Poisson,
        "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
        "negative_binomial": lambda: sm.families.NegativeBinomial(alpha=1 / fit.family.theta),
    }
    peer = sm.GLM(y, np.hstack([X, *dummies]).astype(float), own[family]()).fit(
        tol=1e-13, maxiter=500
    )
    np.testing.assert_allclose(fit.coef, peer.params[:2], rtol=1e-5)
    np.testing.assert_allclose(fit.predict(table), peer.fittedvalues, rtol=1e-5)


def test_the_sparse_factorization_agrees_with_the_dense_one(monkeypatch):
    table, expected, _ = fitted("crossed")
    X, options = table[MODELS["crossed"][2].split()], MODELS["crossed"][3]
    monkeypatch.setattr("dar.linalg.elimination.choose_factorization", lambda *_, **__: "sparse")
    monkeypatch.setattr("dar.linalg.elimination.densifies", lambda entries: False)
    fit = dar.fit(X, table.attain, lambda1=0, **options)
    np.testing.assert_allclose(
        [*fit.coef, *fit.variances], [*expected.coef, *expected.variances], rtol=1e-4
    )
