"""Unpenalized fits against lme4, survival and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from models import MODELS, TABLES, fitted
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

import dar


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name):
    table, fit, expected = fitted(name)
    first = int("link" in expected)  # lme4 lists the intercept.
    coef = expected["coef"][first : first + len(fit.coef)]
    if name == "nested frailties":  # The likelihood is flat, and coxme stops short of its maximum.
        assert 0 < fit.loglik - expected["loglik"].item() < 1e-4
        found, stored = [*fit.coef, *np.sort(fit.variances)], [*coef, *expected["variances"]]
        return np.testing.assert_allclose(found, stored, atol=2e-3)
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-4 if "variances" in expected else 1e-6)
    if "loglik" in expected:
        assert fit.loglik == pytest.approx(expected["loglik"].item(), abs=1e-5)
    if "variances" in expected:
        np.testing.assert_allclose(np.sort(fit.variances), expected["variances"], rtol=1e-4)
    if "link" in expected:
        np.testing.assert_allclose(
            fit.predict(table, kind="link")[[0, 1, 16, 39]], expected["link"], rtol=1e-4
        )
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
    formula = f"{y} ~ beertax + unemp | {' + '.join(factors)}"
    tight = {"weights": "w", "fixef_tol": 1e-12}
    if family == "gaussian":
        peer = pyfixest.feols(formula, untidy, **tight)
    else:
        peer = pyfixest.fepois(formula, untidy, iwls_tol=1e-13, **tight)
    np.testing.assert_allclose(fit.coef, peer.coef(), rtol=1e-6)
    reason = "in levels that separate y" if family == "poisson" else "alone in their level"
    assert reason in str(fit)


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


def test_combined_factors_equal_their_labels_and_are_saved(untidy, tmp_path):
    untidy.loc[untidy.index[0], "batch"] = np.nan
    options = {"lambda1": 0, "missing": "drop"}
    X, complete = untidy[["beertax", "year", "batch"]], untidy.iloc[1:]
    # A file leaves out the levels of one row.
    complete = complete[complete.duplicated(["year", "batch"], keep=False)]
    fit = dar.fit(X, untidy.rate, absorb="year:batch", **options)
    by_labels = dar.fit(X[["beertax"]], untidy.rate, absorb=10 * X.year + X.batch, **options)
    fit.save(tmp_path / "fit.dar")
    np.testing.assert_allclose(
        dar.load(tmp_path / "fit.dar").predict(complete),
        by_labels.predict(complete, absorb=10 * complete.year + complete.batch),
    )
    with pytest.raises(dar.InputError, match="several factors as a list"):
        dar.fit(X, untidy.rate, absorb="year + batch", **options)


def test_a_persistent_binary_outcome_has_the_maximum_of_its_likelihood():
    """Most states are always above or below 2, so the intercepts spread widely."""
    table = TABLES["Fatalities"]()
    X, y = table[["beertax", "unemp", "spirits"]], (table.rate > 2).to_numpy()
    fit = dar.fit(X, y, family="binomial", random=table.state, lambda1=0)
    grid = np.linspace(-8, 8, 4001)

    def deviance(parameters):
        odds = (parameters[1] + X.to_numpy() @ parameters[2:])[:, None] + parameters[0] * grid
        by_state = log_expit(np.where(y[:, None], odds, -odds)).reshape(48, 7, -1).sum(axis=1)
        return -2 * logsumexp(by_state - grid**2 / 2, axis=1).sum()

    found = [fit.variances.item() ** 0.5, fit.intercept, *fit.coef]
    assert found[0] > 4.5
    np.testing.assert_allclose(found, minimize(deviance, found).x, rtol=1e-2)


def test_a_variance_with_no_bound_warns():
    table = TABLES["Fatalities"]()
    y = (table.groupby("state").rate.transform("mean") > 2) ^ (np.arange(336) == 5)
    with pytest.warns(dar.ConvergenceWarning, match="stopped at its limit"):
        dar.fit(table[["unemp"]], y, family="binomial", random=table.state, lambda1=0.05)


def test_a_kinship_that_the_free_columns_span_has_no_variance():
    table = TABLES["Fatalities"]()
    X = table[["beertax", "unemp", "spirits"]]
    fit, peer = dar.fit(X, table.rate, h="kinship", lambda1=0), sm.OLS(table.rate, X.assign(one=1))
    np.testing.assert_allclose(fit.coef, peer.fit().params[:3])
    np.testing.assert_allclose(fit.variances, [0, peer.fit().scale])
