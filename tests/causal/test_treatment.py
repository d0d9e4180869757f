import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMMCUE
from reference import public_data
from scipy import stats

import dar
from dar.results.fit import solved

SHRUNK = ["raw_proxy", "proximal_control", "proximal_g", "proximal_g_post"]


def effect(data, X=None, **more):
    roles = {"treatment": data.treatment, "z": data.z, "w": data.w}
    return dar.treatment_effect(data.X if X is None else X, data.y, **roles | more)


@pytest.fixture(scope="module")
def narrow():
    return dar.simulate.causal("outcome", n=1000, p=20, proxies=1)


@pytest.mark.parametrize(
    ("method", "estimate", "error"), [("ols", -1.2490, 0.275), ("p2sls", -1.7984, 0.431)]
)
def test_the_catheterization_figures(method, estimate, error):
    X = pd.read_csv(public_data("rhc_design67.csv"))
    y, roles = X.pop("t3d30"), {"z": ["pafi1", "paco21"], "w": ["ph1", "hema1"]}
    result = dar.treatment_effect(X, y, treatment="rhc", method=method, errors="model", **roles)
    assert (round(result.estimate, 4), round(result.std_error, 3)) == (estimate, error)


def test_p2sls_is_two_stage_least_squares(narrow):
    X = sm.add_constant(narrow.X)
    peer = IV2SLS(narrow.y, X.drop(columns=["z0", "w0"]), X.w0, X.z0).fit(debiased=True)
    result = effect(narrow, method="p2sls")
    np.testing.assert_allclose([result.lower, result.upper], peer.conf_int().loc["a"])
    assert effect(narrow, method="ols").std_error == pytest.approx(
        sm.OLS(narrow.y, X).fit().HC1_se["a"]
    )


@pytest.mark.parametrize("method", ["ols", "debiased"])
def test_groups_and_a_further_h(narrow, method):
    groups, H = np.arange(1000) % 40, narrow.X[["x0", "x1"]].add_prefix("squared ") ** 2
    model = sm.OLS(narrow.y, sm.add_constant(narrow.X.join(H)))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    result = effect(narrow, narrow.X.assign(site=groups), method=method, groups="site", h=H)
    np.testing.assert_allclose([result.lower, result.upper], expected.conf_int().loc["a"])
    assert "40, given by groups" in repr(result)


def test_the_papers_five_and_five_proxies_identify_the_effect_only_weakly():
    X = pd.read_csv(public_data("rhc_design67.csv"))
    z, w = ["pafi1", "pot1", "hema1", "crea1", "alb1"], ["bili1", "paco21", "ph1", "sod1", "wblc1"]
    with pytest.warns(dar.DarWarning, match="too weak to bound"):
        dar.treatment_effect(X, X.pop("t3d30"), treatment="rhc", z=z, w=w, method="p2sls")


def test_p2sls_with_a_conditional_f_below_ten_gets_the_robust_interval(narrow):
    X = narrow.X.assign(z0=narrow.X.z0 / 7 + np.random.default_rng(0).normal(size=1000))
    plain, robust = effect(narrow, X, method="p2sls"), effect(narrow, X)
    controls = sm.add_constant(X.drop(columns=["a", "z0", "w0"]))
    rest = IV2SLS(X.a, controls, X.w0, X[["z0"]].assign(copy=X.a)).fit().resids
    f = sm.OLS(rest, controls.join(X[["a", "z0"]])).fit().f_test("a = z0 = 0").fvalue
    assert plain.diagnostics["strength"] == pytest.approx(2 * f) and 2 * f < 10
    assert (plain.lower, plain.upper) == pytest.approx((robust.lower, robust.upper), rel=1e-4)


def test_double_selection_finds_the_confounder_behind_noisy_proxies():
    data = dar.simulate.causal("weak", n=500, p=500)
    result = effect(data, method="debiased")
    raw = sm.OLS(data.latent, sm.add_constant(data.X[data.z + data.w])).fit().rsquared
    scores = solved(result.fit).model.problem.rows.columns.values[data.X.shape[1] :].T
    assert sm.OLS(data.latent, scores).fit().rsquared > raw + 0.15
    assert abs(result.estimate - 1) < 3 * result.std_error
    assert result.fit.nuisance_coef.all() and result.fit.coef[data.z + data.w].all()


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"absorb": "site", "weights": "size"}])
def test_the_default_is_regress_with_select_whatever_the_seed(options):
    data = dar.simulate.clustered(m=40, p=120)
    table = data.X.assign(y=data.y, site=data.groups, size=1 + np.arange(len(data.y)) % 4)
    expected = dar.regress("y ~ x1", table, select=".", **options).table.iloc[0, :5]
    for seed in (0, 1):
        found = dar.treatment_effect(table, "y", treatment="x1", random_state=seed, **options)
        np.testing.assert_allclose(found.table.iloc[0], expected.astype(float), 1e-9)


@pytest.mark.parametrize("method", ["debiased", "proximal"])
def test_groups_compare_within_clusters_and_whole_weights_are_sampling_weights(narrow, method):
    table = narrow.X[["a", "z0", "w0", "x0"]].assign(
        site=np.arange(1000) % 100, n=np.arange(1000) % 3 + 1
    )
    found = effect(narrow, table, method=method, groups="site", weights="n")
    text = "y ~ a + x0 | site | w0 ~ z0" if method == "proximal" else "y ~ a + x0 + z0 + w0 | site"
    peer = pyfixest.feols(text, table.assign(y=narrow.y), {"CRV1": "site"}, weights="n")
    assert (found.estimate, found.std_error) == pytest.approx((peer.coef()["a"], peer.se()["a"]))
    scaled, whole = (effect(narrow, table, method=method, weights=table.n * s) for s in (0.37, 1))
    assert scaled.std_error == pytest.approx(whole.std_error)


def test_one_kind_of_proxy_is_a_control(narrow):
    assert effect(narrow, w=()).method == effect(narrow, z=None).method == "debiased"
    assert effect(narrow, w=()).estimate == pytest.approx(effect(narrow, method="ols").estimate)


@pytest.mark.parametrize("method", SHRUNK)
def test_the_papers_estimators_adjust_and_give_no_interval(method):
    data = dar.simulate.causal("outcome", n=600, p=30, proxies=3)
    ignoring = dar.fit(data.X.drop(columns=data.z + data.w), data.y, unpenalized="a").coef["a"]
    result = effect(data, method=method)
    assert abs(result.estimate - 1) < (ignoring - 1) / 2
    assert result.std_error is result.lower is result.upper is None
    assert "No valid interval" in repr(result)


def test_proximal_g_post_refits_what_proximal_g_selects(narrow):
    lasso, post = (effect(narrow, method=method) for method in SHRUNK[2:])
    control = lasso.fit.latent / lasso.fit.nuisance_coef.item()
    columns = sm.add_constant(narrow.X[lasso.fit.selected].join(control))
    assert post.estimate == pytest.approx(sm.OLS(narrow.y, columns).fit().params["a"])


def test_raw_proxy_can_be_iterated(narrow):
    assert len(effect(narrow, method="raw_proxy", iterate="min").fit.rounds) > 1


def test_the_papers_estimator_is_shrunken_and_has_no_random_effect(narrow):
    h = [
        dar.feature_map("proxies", columns=["z0", "w0"]),
        dar.feature_map("sparse_pca", columns=list(narrow.X.filter(like="x"))),
    ]
    options = {"groups": np.arange(1000) % 50, "random": False, "relax": False, "rule": "min"}
    y = narrow.y + 3 * np.sin(options["groups"])
    expected = dar.fit(narrow.X, y, h=h, unpenalized="a", **options).coef["a"]
    roles = {"treatment": "a", "z": "z0", "w": "w0", "groups": options["groups"]}
    assert dar.treatment_effect(narrow.X, y, method="raw_proxy", **roles).estimate == pytest.approx(
        expected
    )


def test_a_treatment_may_be_labelled_or_continuous(narrow):
    expected = effect(narrow).estimate
    labelled = effect(narrow, narrow.X.assign(a=np.where(narrow.X["a"], "yes", "no")))
    assert labelled.treatment == "a[yes]" and labelled.estimate == pytest.approx(expected)
    assert effect(narrow, narrow.X.assign(a=2.5 * narrow.X["a"])).estimate == pytest.approx(
        expected / 2.5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "debias"}, "Did you mean 'debiased'"),
        ({"treatment": ["a", "x0"]}, "one column"),
        ({"z": "w0"}, "'w0' twice"),
        ({"z": "nothing"}, "z names 'nothing'"),
        ({"w": (), "method": "proximal_g"}, "both kinds"),
        ({"w": ["w0", "x0"], "method": "p2sls"}, "as many columns"),
        ({"errors": "wild"}, "inverts a test of its own"),
        ({"iterate": "min"}, "iterate has no meaning"),
    ],
)
def test_bad_arguments_are_refused(narrow, arguments, message):
    with pytest.raises(dar.InputError, match=message):
        effect(narrow, **arguments)


def test_the_classical_methods_need_more_rows_than_columns():
    with pytest.raises(dar.InputError, match='method="debiased"'):
        effect(dar.simulate.causal(n=50, p=60), method="ols")


def test_proximal_is_p2sls_with_few_columns_and_strong_proxies(narrow):
    expected, result = (effect(narrow, method=m, errors="cr1") for m in ("p2sls", "proximal"))
    assert (result.estimate, result.std_error) == pytest.approx(
        (expected.estimate, expected.std_error)
    )
    X = pd.read_csv(public_data("rhc_design67.csv"))
    roles = {"treatment": "rhc", "z": ["pafi1", "paco21"], "w": ["ph1", "hema1"]}
    assert (
        round(dar.treatment_effect(X, "t3d30", method="proximal", **roles).estimate, 4) == -1.7984
    )


def test_the_proximal_interval_ends_where_anderson_and_rubins_test_rejects(narrow):
    result, X = effect(narrow, method="proximal"), sm.add_constant(narrow.X)
    controls = X.drop(columns=["a", "z0", "w0"])
    y, a, z, w = (sm.OLS(v, controls).fit().resid.to_numpy() for v in (narrow.y, X.a, X.z0, X.w0))

    def statistic(slope, tau):
        terms = np.array([a, z]) * (y - tau * a - slope * w)
        return terms.sum(axis=1) @ np.linalg.solve(terms @ terms.T, terms.sum(axis=1))

    for end in (result.lower, result.upper):
        least = min(statistic(slope, end) for slope in np.linspace(0, 3, 3001))
        assert least * (1000 - 24) / 1000 == pytest.approx(stats.t(977).ppf(0.975) ** 2, rel=1e-3)


def test_unrelated_proxies_give_an_unbounded_interval(narrow):
    unrelated = sm.OLS(np.sin(np.arange(1000)), sm.add_constant(narrow.X)).fit().resid
    with pytest.warns(dar.DarWarning, match="too weak to bound"):
        result = effect(
            narrow, narrow.X.assign(z0=unrelated + narrow.X.z0 / 100), method="proximal"
        )
    assert (result.lower, result.upper) == (-np.inf, np.inf) and result.diagnostics["strength"] < 4


def test_more_proxies_than_confounders_do_not_unbound_the_interval():
    data = dar.simulate.causal("outcome", n=600, p=20, proxies=3)
    X = data.X.assign(x1=data.X.x1.where(data.X.x2 > -1))
    # Here the conditional F is large by chance, though the first stage has a rank of one.
    assert effect(data, X, method="p2sls", missing="drop").diagnostics["strength"] > 10
    result = effect(data, X, method="proximal", missing="drop")
    assert result.upper - result.lower < 1


@pytest.mark.filterwarnings("ignore::dar.DarWarning")
@pytest.mark.parametrize("method", ["debiased", "proximal"])
def test_a_treatment_that_absorb_removes_is_refused(narrow, method):
    site = np.arange(1000) % 20
    with pytest.raises(dar.InputError, match="give those as cluster"):
        effect(narrow, narrow.X.assign(a=site % 2), method=method, absorb=site)


def test_proximal_learns_the_signs_and_units_of_proxies_with_more_columns_than_rows():
    data = dar.simulate.causal("outcome", n=600, p=700)
    result = effect(data, method="proximal")
    flipped = effect(data, data.X.assign(w1=-100 * data.X.w1, z2=-data.X.z2), method="proximal")
    assert result.lower < 1 < result.upper < result.lower + 0.7
    assert flipped.estimate == pytest.approx(result.estimate)


def proxied(loadings, n=500, noise=0, seed=0):
    """The effect is 1. Each row of `loadings` is a confounder's, on the z and on the w alike."""
    rng, loadings = np.random.default_rng(seed), np.atleast_2d(loadings)
    u = rng.normal(size=(n, len(loadings)))
    z, w = u @ loadings + rng.normal(size=(2, n, loadings.shape[1]))
    parts = {"z": z, "w": w, "x": rng.normal(size=(n, noise))}
    X = pd.concat([pd.DataFrame(own).add_prefix(name) for name, own in parts.items()], axis=1)
    X["a"] = u.sum(axis=1) + rng.normal(size=n)
    roles = {"treatment": "a", "z": list(X.filter(like="z")), "w": list(X.filter(like="w"))}
    return X, X.a + u.sum(axis=1) + rng.normal(size=n), roles


def canonical_weights(X, y, roles, controls):
    """Both sets' residuals, their canonical weights, and the correlations."""
    given = sm.add_constant(X[["a", *controls]])
    z, w = (sm.OLS(X[roles[kind]], given).fit().resid.to_numpy() for kind in "zw")
    roots = [np.linalg.inv(np.linalg.cholesky(own.T @ own / len(X))) for own in (z, w)]
    left, correlations, right = np.linalg.svd(roots[0] @ z.T @ w @ roots[1].T / len(X))
    return (z, w), (roots[0].T @ left, roots[1].T @ right.T), correlations


def instrumented_by(X, y, roles, controls, weights):
    z, w = (X[roles[kind]].to_numpy() @ own for kind, own in zip("zw", weights, strict=True))
    return IV2SLS(y, sm.add_constant(X[["a", *controls]]), w, z).fit().params["a"]


def controls_of(result):
    return [name for name in result.fit.selected if name.startswith("x")]


def test_proximal_keeps_a_pair_of_canonical_variates_for_each_confounder():
    X, y, roles = proxied([[2, 2, 0, 0, 0], [0, 0, 2, -2, 0]], noise=200)
    result = dar.treatment_effect(X, y, **roles)
    weights = [own[:, :2] for own in canonical_weights(X, y, roles, controls_of(result))[1]]
    assert result.estimate == pytest.approx(
        instrumented_by(X, y, roles, controls_of(result), weights)
    )


@pytest.mark.parametrize(("noise", "multiple"), [(0, 1.5), (200, 4)])
def test_for_one_confounder_the_learned_weights_are_shrunk_toward_equal_ones(noise, multiple):
    X, y, roles = proxied([2.5, -1, 0.5, 0.5, 0.5, 0.5], noise=noise)
    result = dar.treatment_effect(X, y, **roles)
    rests, learned, correlations = canonical_weights(X, y, roles, controls := controls_of(result))
    signs = [
        np.sign(rests[k].T @ rests[1 - k] @ learned[1 - k][:, 0]) / rests[k].std(0) for k in (0, 1)
    ]
    equal = [own / (rest @ own).std() for own, rest in zip(signs, rests, strict=True)]
    gain = correlations[0] ** 2 - np.mean((rests[0] @ equal[0]) * (rests[1] @ equal[1])) ** 2
    share = 1 - multiple * 10 / (499 - len(controls)) / gain
    weights = [share * a[:, 0] + (1 - share) * b for a, b in zip(learned, equal, strict=True)]
    assert 0.1 < share < 0.95
    assert result.estimate == pytest.approx(instrumented_by(X, y, roles, controls, weights))


@pytest.mark.filterwarnings("ignore:The proxies are too weak")
def test_proxies_whose_correlation_is_within_noise_get_equal_weights():
    X, y, roles = proxied([0.3] * 6, n=200)
    weights = [1 / rest.std(axis=0) for rest in canonical_weights(X, y, roles, [])[0]]
    assert dar.treatment_effect(X, y, **roles).estimate == pytest.approx(
        instrumented_by(X, y, roles, [], weights)
    )


def test_proximal_controls_for_what_predicts_the_treatment_or_y():
    X, y, roles = proxied([1.5], noise=300)
    # With this slope, x7 says nothing of y once the treatment is known.
    slope = sm.OLS(y, X[["a", "z0", "w0"]]).fit().params["a"]
    result = dar.treatment_effect(
        X.assign(a=X.a + 2 * X.x7), y + 2 * slope * X.x7 + 2 * X.x9, **roles
    )
    assert {"x7", "x9"} <= set(controls_of(result)) and len(controls_of(result)) < 30


def test_hansens_j_is_computed_only_with_every_control_and_enough_clusters():
    X, y, roles = proxied([1.5, 1.5, 1.5], noise=200)
    X, roles = X.drop(columns=["w1", "w2"]), roles | {"w": "w0"}
    few = X.drop(columns=X.filter(like="x"))
    peer = IVGMMCUE(y, sm.add_constant(X.a), X.w0, X[roles["z"]]).fit().j_stat.pval
    found = dar.treatment_effect(few, y, **roles).diagnostics["overidentification_p"]
    assert found == pytest.approx(peer, rel=0.03)
    assert "overidentification_p" not in dar.treatment_effect(X, y, **roles).diagnostics
    clustered = dar.treatment_effect(few, y, cluster=np.arange(500) % 8, method="p2sls", **roles)
    assert "overidentification_p" not in clustered.diagnostics


def test_the_proximal_test_widens_with_leverage_and_takes_the_more_cautious_clustering():
    X, y, roles = proxied([3], n=600)
    first, second = np.arange(600) // 15, np.arange(600) % 40
    X, y = X.mul(1 + 3 * (first < 3), axis=0), y * (1 + 3 * (first < 3))

    def result(cluster, errors="cr1"):
        return dar.treatment_effect(X, y, cluster=cluster, errors=errors, **roles)

    def statistic(own):
        return stats.t(own._report.table["df"].item()).isf(own.p_value / 2)

    plain, adjusted = result(first), result(first, "cr2")
    assert adjusted.std_error > 1.01 * plain.std_error
    assert statistic(adjusted) * adjusted.std_error == pytest.approx(
        statistic(plain) * plain.std_error
    )
    both = max(plain.p_value, result(second).p_value)
    assert (
        result([first, second]).p_value
        == result([second, first]).p_value
        == pytest.approx(both, rel=1e-3)
    )


def test_a_z_that_acts_on_y_fails_the_overidentification_test():
    data = dar.simulate.causal(n=2000, p=20, proxies=3)
    roles = {"treatment": "a", "z": data.z, "w": "w0", "method": "proximal"}
    valid, invalid = (
        dar.treatment_effect(data.X.drop(columns=["w1", "w2"]), y, **roles)
        for y in (data.y, data.y + data.X.z0 / 2)
    )
    assert (
        invalid.diagnostics["overidentification_p"]
        < 1e-4
        < valid.diagnostics["overidentification_p"]
    )


@pytest.mark.parametrize("method", ["ols", "debiased", "p2sls", "proximal"])
def test_absorbed_effects_and_clusters_agree_with_pyfixest(narrow, method):
    table = narrow.X[["a", "z0", "w0", "x0", "x5"]].assign(
        site=np.arange(1000) % 20, ward=np.arange(1000) // 10
    )
    result = effect(narrow, table, method=method, absorb="site", cluster="ward", errors="cr1")
    formula = (
        "y ~ a + x0 + x5 | site | w0 ~ z0" if "p" in method else "y ~ a + x0 + x5 + z0 + w0 | site"
    )
    peer = pyfixest.feols(formula, table.assign(y=narrow.y), {"CRV1": "ward"})
    assert (result.estimate, result.std_error) == pytest.approx((peer.coef()["a"], peer.se()["a"]))


@pytest.mark.parametrize("name", ["interactions", "splines"])
def test_a_map_is_applied_to_the_treatment_only_when_asked(narrow, name):
    X = narrow.X[["a", "x0", "x1"]].assign(a=narrow.X.a + narrow.X.x5)
    plain, asked = (
        dar.treatment_effect(X, narrow.y, treatment="a", h=h).fit.nuisance_coef.index
        for h in (name, dar.feature_map(name, columns=["a", "x0"]))
    )
    assert len(plain) and not plain.str.contains(r"\ba\b").any()
    assert asked.str.contains(r"\ba\b").any()


def test_the_printout_says_what_was_done(narrow):
    text = repr(effect(narrow, method="debiased"))
    for part in ("Estimand", "z: 'z0'; w: 'w0'", "all 22 other covariates", 'method="proximal"'):
        assert part in text


def test_cluster_means_see_the_treatment(narrow):
    X, site = narrow.X[["a", "x0"]], np.arange(1000) % 50
    found = dar.treatment_effect(
        X, narrow.y, treatment="a", method="ols", groups=site, h="cluster_means"
    )
    assert found.estimate == pytest.approx(
        pyfixest.feols("y ~ a + x0 | site", X.assign(y=narrow.y, site=site)).coef()["a"]
    )


def test_only_a_conditional_f_of_ten_skips_the_reduction():
    X, y, roles = proxied([0.5, 0.5, 0.5], n=400)
    X, roles = X.drop(columns=["w1", "w2"]), roles | {"w": "w0"}
    strengths = []
    for shift in (0, 0.3):  # It adds a part that z and w share.
        own = X.assign(w0=X.w0 + shift * X.z0)
        plain, found = (dar.treatment_effect(own, y, method=m, **roles) for m in ("p2sls", None))
        strengths.append(plain.diagnostics["strength"])
        assert (found.estimate == pytest.approx(plain.estimate)) == (strengths[-1] > 10)
    assert strengths[0] < 10 < strengths[1]
