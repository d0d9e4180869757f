"""Predictions for rows whose clusters are unknown, new or small."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats

import dar
from dar.results.averages import Distribution

FREE = {"lambda1": 0, "lambda3": 0}


def panel(clusters=150, size=8, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    level = rng.normal(size=(clusters, 3))[g]
    table = pd.DataFrame(5 + level[:, :2] + 2 * rng.normal(size=(len(g), 2)), columns=["a", "b"])
    link = 0.3 * (table.a - 5) + level[:, 1] + level[:, 2]
    time = rng.exponential(np.exp(-link))
    return table.assign(
        g=g,
        y=link + rng.normal(size=len(g)),
        flag=link + rng.logistic(size=len(g)) > 1,
        count=rng.poisson(np.exp(link / 2)),
        time=np.minimum(time, 3),
        event=time < 3,
    )


DATA = panel()
X = DATA[["a", "b"]]


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_structural_prediction_holds_the_latent_effect_at_its_mean(store, intercept):
    weights, h = 1 + DATA.g % 3 / 2, ["cluster_means", "cluster_moments"]
    fit = dar.fit(
        store(X), DATA.y, h=h, groups=DATA.g, weights=weights, intercept=intercept, **FREE
    )
    expected = fit.intercept + X.to_numpy() @ fit.coef + np.average(fit.latent, weights=weights)
    np.testing.assert_allclose(fit.predict(store(X), kind="structural"), expected)
    np.testing.assert_allclose(fit.predict(store(X)), expected)


def test_without_labels_a_risk_is_averaged_over_the_means_and_the_random_effect():
    fit = dar.fit(
        X, DATA.flag, family="binomial", h="cluster_means", groups=DATA.g, random=True, **FREE
    )
    spread, latent = np.sqrt(fit.variances["groups"]), fit.latent.to_numpy()[::8]

    def risk(link):
        def integrand(z):
            return special.expit(link + latent + spread * z).mean() * stats.norm.pdf(z)

        return integrate.quad(integrand, -9, 9)[0]

    expected = [risk(link) for link in fit.intercept + X[:4] @ fit.coef]
    np.testing.assert_allclose(fit.predict(X[:4]), expected, atol=1e-4)
    assert abs(special.expit(fit.predict(X[:4], kind="link")) - expected).max() > 0.02


def test_an_averaged_count_has_the_lognormal_mean():
    fit = dar.regress("count ~ a", DATA, family="poisson", random="g").fit
    expected = np.exp(fit.predict(X, kind="structural") + fit.variances["g"] / 2)
    np.testing.assert_allclose(fit.predict(X), expected, rtol=1e-7)


def test_absorbed_groups_are_averaged_over_and_other_absorbed_factors_are_needed():
    fit = dar.regress("count ~ a", DATA, family="poisson", groups="g", absorb=True).fit
    expected = np.exp(fit.predict(X, kind="structural")) * np.exp(fit.effects["g"]).mean()
    np.testing.assert_allclose(fit.predict(X), expected, rtol=2e-3)
    with pytest.raises(dar.InputError, match="absorb is needed"):
        dar.regress("y ~ a", DATA, absorb="g").fit.predict(X)


def test_a_new_level_gets_the_average_of_absorbed_slopes():
    fit = dar.fit(DATA[["a", "b", "g"]], DATA.y, absorb=dar.Effect("g", slopes=["b"]), lambda1=0)
    with pytest.warns(dar.DarWarning, match="average effect"):
        found = fit.predict(pd.DataFrame({"a": 0.0, "b": [0.0, 1.0], "g": -1}))
    assert found[1] - found[0] == pytest.approx(fit.effects["g"]["b"].mean())


def test_survival_without_labels_is_averaged_over_the_frailty():
    fit = dar.regress("Surv(time, event) ~ a", DATA, random="g").fit
    typical = fit.survival(X[:3].assign(g=-1), times=[0.5, 2]).to_numpy()
    nodes, heights = special.roots_hermitenorm(60)
    curves = typical[..., None] ** np.exp(np.sqrt(fit.variances["g"]) * nodes)
    expected = curves @ heights / heights.sum()
    np.testing.assert_allclose(fit.survival(X[:3], times=[0.5, 2]), expected, atol=1e-4)


def test_survival_ends_with_each_stratums_follow_up():
    ends = np.where(DATA.g % 2, 1.0, 3.0)
    table = DATA.assign(time=np.minimum(DATA.time, ends), event=DATA.time < ends, site=DATA.g % 2)
    fit = dar.regress("Surv(time, event) ~ a", table, strata="site").fit
    curves = fit.survival(table.iloc[[0, 8]], times=[1, 1.01, 3, 3.01])
    np.testing.assert_array_equal(curves.notna(), [[1, 1, 1, 0], [1, 0, 0, 0]])


def test_a_thin_new_cluster_gets_a_calibrated_prediction():
    fit = dar.fit(X, DATA.y, h="cluster_means", groups=DATA.g, **FREE)
    new = panel(4000, seed=1).assign(g=lambda t: t.g + 1000)
    structural = fit.predict(new, kind="structural")
    whole = (fit.predict(new, groups=new.g) - structural)[::8]
    alone = fit.predict(new[::8], groups=new.g[::8]) - structural[::8]
    # From one row's own features, the slope would be 0.3.
    assert np.polyfit(alone, whole, 1)[0] == pytest.approx(1, abs=0.15)
    known = fit.predict(X[:1], groups=[0]) - fit.predict(X[:1], kind="structural")
    assert known == pytest.approx(fit.latent[0] - fit.latent.mean())


def test_the_moments_of_a_thin_new_cluster_say_nothing():
    fit = dar.fit(X, DATA.y, h="cluster_moments", groups=DATA.g, **FREE)
    assert fit.predict(X[:1], groups=["new"]) == pytest.approx(
        fit.predict(X[:1], kind="structural")
    )


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=30))
def test_a_histogram_keeps_the_mean_and_the_variance(values):
    found = Distribution.of(np.array(values), np.ones(len(values)))
    assert found.mean == pytest.approx(np.mean(values), abs=1e-9)
    assert found.shares @ (found.values - found.mean) ** 2 == pytest.approx(
        np.var(values), abs=1e-9
    )


def test_features_are_h_by_name():
    fit = dar.fit(DATA[["a", "b", "g"]], DATA.y, h=["cluster_means", "kinship"], groups="g", **FREE)
    features = fit.features(DATA)
    np.testing.assert_allclose(features["mean(b)"], DATA.groupby("g").b.transform("mean"))
    np.testing.assert_allclose(features @ fit.nuisance_coef, fit.latent, atol=1e-9)


@pytest.mark.parametrize(
    ("y", "family", "effect"),
    [("y", "gaussian", "random"), ("flag", "binomial", "random"), ("count", "poisson", "absorb")],
)
def test_residuals_are_on_the_outcomes_scale(y, family, effect):
    options = {"family": family, "groups": DATA.g, "offset": DATA.b / 9, effect: True}
    fit = dar.fit(X, DATA[y], lambda1=0.01, **options)
    fitted = fit.predict(X, groups=DATA.g, offset=DATA.b / 9)
    np.testing.assert_allclose(fit.residuals, DATA[y] - fitted, atol=1e-8)


def test_cox_residuals_are_martingale_residuals():
    family = dar.families.Cox(ties="breslow")
    fit = dar.fit(X[:200], DATA[["time", "event"]][:200], family=family, lambda1=0)
    hazard = -np.log(np.diag(fit.survival(X[:200], times=DATA.time[:200])))
    np.testing.assert_allclose(fit.residuals, DATA.event[:200] - hazard, atol=1e-8)
