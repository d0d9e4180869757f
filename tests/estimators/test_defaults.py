"""What `dar.fit` does when it is given no options."""

import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm

import dar

MAIN = {"h": "cluster_means", "k": "cov"}
PAPER = {"random": False, "relax": False, "rule": "1se"}


@pytest.fixture(scope="module")
def data():
    return dar.simulate.clustered(m=80, p=30, p0=10)


def fitted(data, **options):
    return dar.fit(data.X, data.y, groups=data.groups, **options)


@pytest.mark.parametrize("name", ["Gasoline", "Produc", "PSID7682"])
def test_the_main_call_is_near_the_within_estimate(name):
    X, y, groups = panels.load(name)
    within = (X - X.groupby(groups).transform("mean")).to_numpy()
    target = within @ np.linalg.lstsq(within, y, rcond=None)[0]
    fit = dar.fit(X, y, groups=groups, **MAIN)
    assert np.linalg.norm(within @ fit.coef - target) < 0.15 * np.linalg.norm(target)


def test_the_main_call_is_the_three_options_and_says_so(data):
    fit = fitted(data, **MAIN)
    named = fitted(data, **MAIN, random=True, relax=True, rule="paired")
    pd.testing.assert_series_equal(fit.coef, named.coef)
    assert all(word in str(fit) for word in ("Random", "refitted", "paired rule", "net of the"))
    assert not fitted(data, **MAIN, **PAPER).variances.size


@pytest.mark.parametrize(
    "options",
    [{}, {"k": "cov"}, MAIN | {"lambda1": 0.1}, {"h": "cluster_means", "iterate": "min"}],
    ids=str,
)
def test_other_fits_are_the_papers(data, options):
    pd.testing.assert_series_equal(
        fitted(data, **options).coef, fitted(data, **options, **PAPER).coef
    )


def test_the_default_fit_is_the_mixed_model_of_its_columns(data):
    fit = fitted(data, h="cluster_means")
    H = data.X.groupby(data.groups).transform("mean").rename(columns="mean({})".format)
    design = data.X[fit.selected].join(H[fit.nuisance_coef.index[fit.nuisance_coef != 0]])
    mixed = sm.MixedLM(data.y, sm.add_constant(design), data.groups).fit(
        method="powell", ftol=1e-12
    )
    np.testing.assert_allclose(fit.coef[fit.selected], mixed.fe_params[fit.selected], rtol=1e-4)
    np.testing.assert_allclose(fit.variances, [mixed.cov_re.iloc[0, 0], mixed.scale], rtol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_paired_rule_takes_the_largest_lambda_within_an_error_of_the_excess(seed):
    rng = np.random.default_rng(seed)
    X, spread = rng.normal(size=(200, 12)), np.repeat(np.geomspace(0.5, 4, 10), 20)
    y = X @ np.geomspace(1, 0.05, 12) + spread * rng.normal(size=200)
    fit = dar.fit(X, y, cv=np.arange(200) // 20, rule="paired")
    excess = fit.fold_scores - fit.fold_scores.loc[fit.cv["score"].idxmin()]
    expected = fit.cv["lambda1"][excess.mean(axis=1) <= excess.sem(axis=1)].max()
    assert fit.lambda1 == expected
    assert fit.at("min").lambda1 <= expected < fit.at("1se").lambda1


@pytest.mark.parametrize("case", ["quantile", "singletons", "constant within"])
def test_no_random_intercept_where_none_can_be_estimated(data, case):
    y, groups, options = data.y, data.groups, {"h": data.X.iloc[:, :2] ** 2, "cv": 3}
    if case == "quantile":
        options |= {"family": "quantile", "lambda1": [0.2, 0.1]}
    elif case == "singletons":
        groups = np.arange(len(y))
    else:
        y = pd.Series(y).groupby(groups).transform("mean")
    fit = dar.fit(data.X, y, groups=groups, **options)
    assert not fit.effects
    assert "random=True" not in str(fit)


@pytest.mark.parametrize("slope", ["t", "rescaled"])
def test_a_random_slopes_covariate_is_free(slope):
    rng, groups, t = np.random.default_rng(1), np.arange(180) // 6, np.arange(180.0) % 6
    X = pd.DataFrame({"t": t, "x": rng.normal(size=180)})
    y = (0.2 + rng.normal(size=30)[groups]) * t + rng.normal(size=180)
    effect = dar.Effect(groups, slopes=["t" if slope == "t" else 5 - 2 * t])
    coef = dar.fit(X, y, random=effect, lambda1=100).coef
    # In a balanced design the estimate is the mean of the clusters' own slopes.
    own = np.polyfit(t[:6], y.reshape(30, 6).T, 1)[0]
    np.testing.assert_allclose(coef, [own.mean(), 0], atol=1e-6)


@pytest.mark.parametrize("coded", ["category", "by hand"])
def test_unpenalized_dummies_of_the_clusters_are_absorbed(data, coded):
    dummies = pd.DataFrame({"unit": pd.Categorical(data.groups)})
    if coded == "by hand":
        dummies = pd.get_dummies(dummies, drop_first=True)
    X = data.X.join(dummies)
    fit = dar.fit(X, data.y, groups=data.groups, unpenalized=list(dummies))
    absorbed = fitted(data, absorb=True)
    np.testing.assert_allclose(fit.coef[data.X.columns], absorbed.coef, atol=1e-6)
    rows = {} if coded == "category" else {"groups": data.groups}
    np.testing.assert_allclose(fit.predict(X, **rows), absorbed.predict(data.X, data.groups))


@pytest.mark.parametrize("tune", ["plugin", "bic", "cv"])
def test_the_units_of_weights_do_not_matter(data, tune):
    weights = np.random.default_rng(0).integers(1, 5, len(data.y))
    first, second = (
        fitted(data, h="cluster_means", weights=k * weights, tune=tune).coef for k in (1, 1000 / 7)
    )
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize(("decimals", "kind"), [(12, "trials"), (2, "trials"), (None, "sampling")])
def test_weights_are_trials_only_if_the_shares_are_of_them(decimals, kind):
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(60, 2)), rng.integers(5, 400, 60)
    shares = rng.random(60)
    if decimals:
        shares = np.round(rng.binomial(trials, shares) / trials, decimals)
    assert kind in str(dar.fit(X, shares, family="binomial", weights=trials, lambda1=0))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("tune", ["bic", "ebic"])
def test_a_criterion_keeps_the_signal_and_not_the_clusters_noise(family, tune):
    rng, groups = np.random.default_rng(2), np.arange(1000) // 20
    sizes = {"rows": [], "clusters": []}
    for _ in range(5):
        X = np.hstack([rng.normal(size=(1000, 20)), rng.normal(size=(50, 20))[groups]])
        eta = 0.6 * X[:, 0] + 0.7 * rng.normal(size=50)[groups]
        y = eta + rng.normal(size=1000) if family == "gaussian" else rng.poisson(np.exp(eta))
        sizes["rows"].append(len(dar.fit(X, y, family=family, tune=tune).selected))
        selected = dar.fit(X, y, family=family, groups=groups, tune=tune).selected
        assert "x0" in selected
        sizes["clusters"].append(len(selected))
    assert np.mean(sizes["clusters"]) < 2 < 4 < np.mean(sizes["rows"])


def test_the_plug_in_penalty_with_an_outcome_of_the_clusters():
    """Most columns are seen in a few clusters only, as rare taxa are."""
    rng, groups, false = np.random.default_rng(3), np.arange(500) // 10, 0
    X = (rng.random((50, 100)) < 0.08)[groups] * rng.exponential(size=(500, 100))
    options = {"family": "binomial", "groups": groups, "tune": "plugin"}
    for _ in range(10):
        false += bool(dar.fit(X, rng.permutation(50)[groups] < 25, **options).selected)
    assert false <= 1
    y = rng.permutation(50)[groups] < 25
    X[:, 0] = 3 * y + rng.normal(size=50)[groups]
    assert dar.fit(X, y, **options).selected == ["x0"]


def test_cross_validation_of_one_event_is_refused():
    X = np.random.default_rng(0).normal(size=(40, 3))
    with pytest.raises(dar.InputError, match="training rows of a fold"):
        dar.fit(X, np.arange(40) == 0, family="binomial")


def test_many_cluster_means_leave_a_cluster_level_covariate_its_effect():
    data = dar.simulate.clustered(m=30, p=80, p0=60)
    X = data.X.assign(arm=data.groups % 2)
    fit = dar.fit(X, data.y + 5 * X.arm, h="cluster_means", groups=data.groups, unpenalized="arm")
    assert len(fit.nuisance_coef) > 30
    assert fit.coef["arm"] == pytest.approx(5, abs=1)


def test_a_search_of_refits_ends_once_every_column_is_in():
    X, y, groups = panels.load("Grunfeld")
    fit = dar.fit(X, y, groups=groups, absorb=True, rule="min")
    whole = dar.fit(
        X, y, groups=groups, absorb=True, rule="min", lambda1=np.geomspace(99, 0.01, 50)
    )
    assert len(fit.cv) < 50
    assert fit.cv["score"].min() == pytest.approx(whole.cv["score"].min())
