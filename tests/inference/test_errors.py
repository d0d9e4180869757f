"""Each kind of error against clubSandwich, sandwich, lme4, survival and pyfixest."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import pytest
from models import MODELS, TABLES, fitted

import dar

STORED = json.loads(Path(__file__).with_name("reference.json").read_text())


@pytest.fixture(scope="module")
def roads():
    return TABLES["Fatalities"]().drop(index=range(0, 150, 4))


def fit_of(model, roads):
    if model == "logistic":
        women = TABLES["Contraception"]()
        X = women[["age", "urban"]]
        return dar.fit(X, women.use, family="binomial", groups=women.district, lambda1=0)
    options = {
        "rows": {"groups": None},
        "weighted": {"weights": roads["pop"]},
        "panel": {"absorb": [roads.state, roads.year]},
    }.get(model, {})
    options = {"groups": roads.state, "lambda1": 0} | options
    return dar.fit(roads[["beertax", "unemp"]], roads.rate, **options)


@pytest.mark.parametrize("name", STORED)
def test_agrees_with_r(name, roads):
    model, errors = name.split()
    table = dar.report(fit_of(model, roads), errors=errors).table
    for column, expected in STORED[name].items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in MODELS if "frailt" not in name])
def test_model_errors_are_those_of_lme4_and_survival(name):
    _, fit, expected = fitted(name)
    first = int("link" in expected)
    own, table = slice(first, first + len(fit.coef)), dar.report(fit, errors="model").table
    np.testing.assert_allclose(table["std_error"], expected["errors"][own], rtol=2e-3)
    if "df" in expected:  # lmerTest's, off the boundary.
        np.testing.assert_allclose(table["df"], expected["df"][own], rtol=5e-3)


@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
@pytest.mark.parametrize("cluster", [["state"], ["state", "year"]])
@pytest.mark.parametrize("absorb", [[], ["state"], ["year"], ["state", "year"]])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_cr1_agrees_with_pyfixest(family, absorb, cluster, roads):
    X = roads[["beertax", "unemp", *absorb]]
    fit = dar.fit(X, roads.fatal, family=family, absorb=absorb or None, lambda1=0)
    report = dar.report(fit, cluster=roads[cluster], errors="cr1")
    formula = "fatal ~ beertax + unemp" + (f" | {' + '.join(absorb)}" if absorb else "")
    options = {"vcov": {"CRV1": "+".join(cluster)}, "fixef_tol": 1e-12}
    if family == "gaussian":
        peer = pyfixest.feols(formula, roads, **options)
    else:
        peer = pyfixest.fepois(formula, roads, iwls_tol=1e-13, **options)
    np.testing.assert_allclose(report.table["std_error"], peer.se().iloc[-2:], rtol=1e-5)
    if family == "gaussian":
        np.testing.assert_allclose(report.table["p_value"], peer.pvalue().iloc[-2:], rtol=1e-4)


def test_the_wild_bootstrap_equals_refitting_under_every_pattern_of_signs():
    table = TABLES["Fatalities"]().iloc[:70]
    codes, X = pd.factorize(table.state)[0], np.column_stack([table.spirits, table.unemp])
    X, y = np.column_stack([X, np.ones(70)]), table.rate.to_numpy()
    solver = np.linalg.pinv(X)

    def p_value(null):
        def statistic(y):
            scores = np.bincount(codes, solver[0] * (y - X @ solver @ y))
            return abs(solver[0] @ y - null) / np.linalg.norm(scores)

        shifted = y - null * X[:, 0]
        residuals = shifted - X[:, 1:] @ np.linalg.pinv(X[:, 1:]) @ shifted
        signs = np.array(list(itertools.product([-1, 1], repeat=10)))[:, codes]
        draws = np.array([statistic(y + (each - 1) * residuals) for each in signs])
        return np.mean(draws > statistic(y) * (1 + 1e-9))

    fit = dar.fit(X[:, :2], y, groups=codes, lambda1=0)
    row = dar.infer(fit, "x0", errors="wild").iloc[0]
    assert row["p_value"] == pytest.approx(p_value(0.0))
    for end, outward in ((row["lower"], -1e-4), (row["upper"], 1e-4)):
        assert p_value(end + outward) <= 0.05 < p_value(end - outward)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_with_clusters_the_units_of_weights_change_nothing(family, roads):
    X, people = roads[["beertax", "unemp", "spirits", "dry"]], roads["pop"].round()
    tables = [
        dar.infer(dar.fit(X, roads.fatal, family=family, groups=roads.state, weights=w), X.columns)
        for w in (people, people / 1e6)
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_whole_weights_are_sampling_weights(roads):
    X, options = roads[["beertax"]], {"weights": roads["pop"].round(), "lambda1": 0}
    report = dar.report(dar.fit(X, roads.rate, **options), errors="cr1")
    peer = pyfixest.feols("rate ~ beertax", roads.round({"pop": 0}), "hetero", weights="pop")
    assert report.table["std_error"].item() == pytest.approx(peer.se()["beertax"])
    assert "sampling weights" in str(report)


def test_one_treated_cluster_is_named_and_gets_a_mixed_models_error():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(30), 20)
    X = pd.DataFrame({"d": 1.0 * (groups == 0), "x": rng.normal(size=600)})
    y = rng.normal(size=30)[groups] + rng.normal(size=600)
    with pytest.warns(dar.DarWarning, match="'d' rests on a single cluster"):
        table = dar.infer(dar.fit(X, y, groups=groups, lambda1=0))
    mixed = dar.infer(dar.fit(X, y, groups=groups, random=True, lambda1=0), errors="model")
    assert table["std_error"]["d"] == pytest.approx(mixed["std_error"]["d"], rel=0.05)


@pytest.mark.parametrize("errors", ["cr1", "cr2", "wild"])
def test_a_sandwich_gives_one_treated_cluster_no_error(errors):
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(30), 5)
    X = pd.DataFrame({"d": 1.0 * (groups == 0), "x": rng.normal(size=150)})
    with pytest.warns(dar.DarWarning, match="'d' can have no interval: it rests on a single"):
        table = dar.infer(dar.fit(X, rng.normal(size=150), groups=groups, lambda1=0), errors=errors)
    assert table["estimate"].notna().all() and table["p_value"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "hc9"}, "errors"),
        ({"cluster": "county"}, "no column that the fit used"),
        ({"cluster": [1, 2, 3]}, "cluster has 3 rows"),
        ({"cluster": ["groups", "groups"], "errors": "wild"}, "no two-way form"),
    ],
)
def test_bad_requests_are_refused(options, message, roads):
    with pytest.raises(dar.InputError, match=message):
        dar.infer(fit_of("pooled", roads), **options)


@pytest.mark.parametrize("absorb", [None, "state"])
def test_tweedie_model_errors_use_pearsons_dispersion(absorb, roads):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    options = {"family": "tweedie", "absorb": absorb, "errors": "model"}
    report = dar.regress("fatal ~ beertax + unemp", roads, **options)
    formula = "fatal ~ beertax + unemp" + (" + C(state)" if absorb else "")
    model = smf.glm(formula, roads, family=sm.families.Tweedie(var_power=1.5))
    fitted = model.fit(tol=1e-12)
    hessian = model.hessian(fitted.params, scale=fitted.scale, observed=True)
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian)))[-2:]
    np.testing.assert_allclose(report.table["std_error"], expected, rtol=1e-5)


def test_a_random_factor_stands_in_for_missing_groups(roads):
    table = roads.assign(mean_tax=roads.groupby("state")["beertax"].transform("mean"))
    formula = "rate ~ unemp + mean_tax"
    alone, grouped = (
        dar.regress(formula, table, random="state", groups=g) for g in (None, "state")
    )
    pd.testing.assert_frame_equal(alone.table, grouped.table)
    crossed = dar.regress(formula, table, random=["state", "year"])
    assert crossed.table.loc["mean_tax", "df"] <= 48 - 2
