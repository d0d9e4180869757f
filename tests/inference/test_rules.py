"""The rules of the default errors and tests, against dense versions written from their papers."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.stats.multitest import multipletests

import dar


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def by_hand(X, y, g, contrast, *, are_clusters=True):
    """CR1 and the adjusted CR2 of least squares, with n × n matrices."""
    (n, k), count = X.shape, g.max() + 1
    Z, solver = np.eye(count)[g], np.linalg.pinv(X)
    hat, d, sizes = X @ solver, contrast @ solver, np.bincount(g)
    e, maker = y - hat @ y, np.eye(n) - hat
    row, cluster, model_df = e @ e / (n - k), 0.0, n - k
    if are_clusters:
        means, between = Z.T @ e / sizes, np.trace(Z.T @ hat @ Z / sizes)
        row = np.sum((e - means[g]) ** 2) / (n - count - k + between)
        cluster = max(means @ means / (count - between) - row * np.mean(1 / sizes), 0)
        model_df = count - between
    working = row * np.eye(n) + cluster * Z @ Z.T
    total, usual_df = d @ working @ d, count - 1 if are_clusters else n - k

    def moments(a):
        own = (Z * a[:, None]).T @ maker @ working @ maker @ (Z * a[:, None])
        return np.trace(own), np.sum(own**2)

    factor, (mean, square) = count / (count - 1) * (n - 1) / (n - k), moments(d)
    critical = stats.t.isf(0.025, usual_df) * np.sqrt(factor * mean / total)
    a = np.zeros(n)
    for rows in Z.T > 0:
        values, axes = np.linalg.eigh(maker[np.ix_(rows, rows)])
        a[rows] = axes * np.where(values > 1e-9, np.abs(values) ** -0.5, 0) @ axes.T @ d[rows]
    seen, spread = moments(a)
    missing = max(total - seen, 0)
    return SimpleNamespace(
        size=2 * stats.t.sf(critical, mean**2 / square),
        cr1=factor * np.sum((Z.T @ (d * e)) ** 2),
        usual_df=usual_df,
        satterthwaite=mean**2 / square,
        adjusted=np.sum((Z.T @ (a * e)) ** 2) + missing,
        df=np.clip((seen + missing) ** 2 / (spread + missing**2 / model_df), 1, usual_df),
        missing=missing / total,
        total=total,
        independent=e @ e / (n - k) * d @ d,
    )


def graded(rng, g, terms=12):
    """Columns that rest on fewer and fewer clusters, and an outcome with a random intercept."""
    count = g.max() + 1
    tails = np.exp(np.outer(rng.normal(size=count), np.linspace(0, 1.2, terms)))
    X = (rng.normal(size=(len(g), terms)) + rng.normal(size=(count, terms))[g]) * tails[g]
    return pd.DataFrame(X).add_prefix("x"), rng.normal(size=count)[g] + rng.normal(size=len(g))


@pytest.mark.parametrize("are_clusters", [True, False])
def test_auto_keeps_cr1_up_to_a_size_of_six_and_a_half_percent(are_clusters, rng):
    g = np.sort(rng.integers(140, size=420)) if are_clusters else np.arange(250)
    g = pd.factorize(g)[0]
    X, y = graded(rng, g)
    table = dar.report(dar.fit(X, y, groups=g if are_clusters else None, lambda1=0)).table
    design = sm.add_constant(X.to_numpy(), prepend=False)
    hands = [by_hand(design, y, g, each, are_clusters=are_clusters) for each in np.eye(13)[:12]]
    assert min(h.size for h in hands) < 0.065 and any(0.065 < h.size < 0.08 for h in hands)
    for hand, (_, row) in zip(hands, table.iterrows(), strict=True):
        expected = (hand.adjusted, hand.df) if hand.size > 0.065 else (hand.cr1, hand.usual_df)
        assert (row["std_error"] ** 2, row["df"]) == pytest.approx(expected)
        assert row["errors"].endswith("adjusted") == (hand.size > 0.065)


def test_auto_adds_what_cr2_misses_of_a_large_cluster(rng):
    g = np.repeat(np.arange(12), [90] + [8] * 11)
    x, y = rng.normal(size=12)[g], 2 * rng.normal(size=12)[g] + rng.normal(size=len(g))
    row = dar.report(dar.fit(x[:, None], y, groups=g, lambda1=0)).table.iloc[0]
    hand = by_hand(np.c_[x, np.ones(len(g))], y, g, np.array([1.0, 0]))
    assert hand.missing > 0.03
    assert (row["std_error"] ** 2, row["df"]) == pytest.approx((hand.adjusted, hand.df))


@pytest.mark.parametrize("weighted", [False, True])
def test_many_unclustered_terms_get_nearly_the_exact_adjustment(weighted, rng, monkeypatch):
    X, y = graded(rng, np.arange(400), terms=40)
    weights = rng.uniform(0.5, 2, 400) if weighted else None
    fit = dar.fit(X, y, lambda1=0, weights=weights)
    quick = dar.report(fit).table
    monkeypatch.setattr("dar.inference.vcov.leverage._WIDE", 100)
    exact = dar.report(fit).table
    assert 5 < quick["errors"].str.endswith("adjusted").sum() < 35
    np.testing.assert_allclose(quick[["std_error", "df"]], exact[["std_error", "df"]], rtol=0.02)


@pytest.mark.parametrize("errors", ["cr2", "jackknife"])
@pytest.mark.parametrize("cluster", ["unit", False])
def test_the_leverage_of_many_levels_needs_no_dummies(errors, cluster, rng, monkeypatch):
    table = pd.DataFrame(
        {"unit": np.arange(600) % 5, "cell": np.arange(600) // (20 if cluster else 5)}
    )
    table["x"] = rng.normal(size=(5, 120))[table.unit, table.cell]
    table["y"] = rng.normal(size=600)
    exact = dar.regress("y ~ x", table, absorb="cell", cluster=cluster, errors=errors).table
    monkeypatch.setattr("dar.inference.vcov.leverage._MOST_ENTRIES", 0)
    found = dar.regress("y ~ x", table, absorb="cell", cluster=cluster, errors=errors).table
    assert found["std_error"].item() == pytest.approx(exact["std_error"].item(), rel=0.06)


def test_tiny_p_values_have_satterthwaites_df(rng):
    g = np.arange(300) // 5
    X, y = graded(rng, g, terms=1)
    fit = dar.fit(X, y + X.x0, groups=g, lambda1=0)
    hand = by_hand(np.c_[X, np.ones(300)], y, g, np.array([1.0, 0]))
    assert hand.size < 0.065 and hand.satterthwaite < 40
    expected = 2 * stats.t.sf(fit.coef.item() / hand.cr1**0.5, hand.satterthwaite)
    assert dar.discover(fit)["p_value"].item() == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_few_rare_events_get_no_less_than_the_likelihoods_error():
    table = pd.DataFrame({"y": np.tile([0, 1, 2, 7], 25), "rare": 0.0})
    table.loc[[1, 5, 9, 2], "rare"] = 1
    row = dar.regress("y ~ rare", table, family="poisson").table.iloc[0]
    model = smf.glm("y ~ rare", table, family=sm.families.Poisson())
    assert row["std_error"] == pytest.approx(model.fit(scale="X2").bse["rare"], rel=1e-5)
    assert row["std_error"] > 3 * model.fit(cov_type="HC0").bse["rare"]
    assert row["df"] < 4 and row["note"] == "few df"


@pytest.mark.parametrize("largest", [8, 900])
def test_a_few_large_counts_leave_few_degrees_of_freedom(largest):
    y = np.append([largest, largest // 3], 1 + np.arange(98) % 5)
    table = pd.DataFrame({"y": y, "x": np.arange(100) % 2})
    scores = y / table.groupby("x").y.transform("mean") - 1
    expected = 98 if largest == 8 else np.sum(scores**2) ** 2 / np.sum(scores**4)
    assert dar.regress("y ~ x", table, family="poisson").table["df"].item() == pytest.approx(
        expected
    )


def test_no_bias_is_removed_near_separation():
    x = np.append(np.zeros(96), [1e-3, 1, 1, 1])
    y = np.append(np.arange(96) % 2, [0, 1, 1, 1])
    found = dar.infer(dar.fit(x[:, None], y, family="binomial", lambda1=0.01), "x0")
    peer = sm.Logit(y, sm.add_constant(x)).fit(disp=False, maxiter=100)
    assert found["estimate"].item() == pytest.approx(peer.params[1], rel=1e-4)


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson", "negative_binomial", "cox"])
def test_a_separated_term_is_marked_and_spoils_no_other(family, rng):
    table = pd.DataFrame({"x": rng.normal(size=200), "rare": 1.0 * (np.arange(200) < 5)})
    table["time"] = rng.exponential(size=200)
    table["y"] = (rng.random(200) < 0.4) * (1 - table.rare)
    outcome = "Surv(time, y)" if family == "cox" else "y"
    with pytest.warns(dar.DarWarning, match="'rare' can have no interval.*separates"):
        found = dar.regress(f"{outcome} ~ x + rare", table, family=family, errors="model").table
    assert found.loc["rare", :"df"].isna().all() and found["note"]["rare"] == "separated"
    others = dar.regress(f"{outcome} ~ x", table[5:], family=family, errors="model").table
    np.testing.assert_allclose(found.iloc[0, :2].tolist(), others.iloc[0, :2].tolist(), rtol=1e-3)


def test_a_separated_covariate_is_no_discovery():
    X = pd.DataFrame({"x": np.sin(np.arange(120)), "rare": 1.0 * (np.arange(120) < 3)})
    fit = dar.fit(X, (np.arange(120) % 3 == 0) | (X.rare > 0), family="binomial", lambda1=0.01)
    with pytest.warns(dar.DarWarning, match="separates"):
        assert not dar.discover(fit)["discovered"].any()


@pytest.mark.parametrize("form", ["strata", "absorb", "time"])
def test_a_cox_term_that_no_risk_set_varies_in_has_no_estimate(form, rng):
    table = pd.DataFrame({"site": np.arange(300) // 30, "x": rng.normal(size=300), "event": 1})
    table = table.assign(trait=np.sqrt(table.site), start=0.0, stop=rng.exponential(size=300))
    options = {form: "site"}
    if form == "time":  # Each site is at risk in its own period.
        table, options = (
            table.assign(start=100.0 * table.site, stop=100 * table.site + table.stop),
            {},
        )
    with pytest.warns(dar.DarWarning, match="'trait' can have no interval: the other columns"):
        found = dar.regress("Surv(start, stop, event) ~ trait + x", table, **options).table
    alone = dar.regress("Surv(start, stop, event) ~ x", table, **options).table
    assert np.isnan(found["estimate"]["trait"])
    assert found["estimate"]["x"] == pytest.approx(alone["estimate"]["x"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_cubic_in_the_calendar_year_is_not_collinear(family, rng):
    table = pd.DataFrame({"year": np.tile(np.arange(1995.0, 2015), 15)})
    table = table.assign(u=(table.year - 2005) / 10, x=lambda t: 3 * t.u**3 + rng.normal(size=300))
    table["y"] = rng.poisson(np.exp(1 + table.u**3 - table.u))
    raw, centred = (
        dar.regress(f"y ~ x + {t} + I({t}**2) + I({t}**3)", table, family=family)
        for t in ("year", "u")
    )
    np.testing.assert_allclose(
        raw.table["p_value"].iloc[[0, 3]], centred.table["p_value"].iloc[[0, 3]], rtol=1e-2
    )
    np.testing.assert_allclose(raw.fit.predict(table), centred.fit.predict(table), atol=1e-4)


@pytest.mark.parametrize("errors", ["jackknife", "auto"])
def test_the_cox_jackknife_refits_without_each_cluster(errors, rng):
    g = np.repeat(np.arange(5), [80, 20, 20, 10, 10])
    table = pd.DataFrame({"x": rng.normal(size=140) + rng.normal(size=5)[g], "event": 1})
    table["time"] = rng.exponential(np.exp(rng.normal(size=5)[g] - table.x))
    found = dar.regress("Surv(time, event) ~ x", table, groups=g, errors=errors).table.iloc[0]
    without = [sm.PHReg(table.time[g != k], table[["x"]][g != k]).fit().params for k in range(5)]
    expected = np.sqrt(0.8 * np.sum((np.ravel(without) - found["estimate"]) ** 2))
    assert found["std_error"] == pytest.approx(expected, rel=1e-5)


def test_the_jackknife_takes_an_estimate_that_is_lost_as_zero(rng):
    g = np.arange(100) // 10
    X, y = np.c_[g == 0, np.ones(100)], rng.normal(size=100) + 3 * (g == 0)
    found = dar.infer(dar.fit(X[:, :1], y, groups=g, lambda1=0), errors="jackknife").iloc[0]
    without = np.array([(np.linalg.pinv(X[g != k]) @ y[g != k])[0] for k in range(10)])
    assert found["std_error"] == pytest.approx(np.linalg.norm(without - found["estimate"]))


def test_the_wild_bootstrap_of_few_clusters_has_webbs_weights(rng):
    g, x = np.arange(40) // 10, rng.normal(size=40)
    found = dar.infer(
        dar.fit(x[:, None], 5 * x + rng.normal(size=40), groups=g, lambda1=0), errors="wild"
    )
    assert found["p_value"].item() * 16 % 1 > 0.01  # Signs alone give sixteenths.


@pytest.mark.parametrize("errors", ["auto", "cr1", "jackknife"])
@pytest.mark.parametrize("how", ["slopes", "separation"])
@pytest.mark.filterwarnings("ignore:.*separates the outcome")
def test_clusters_that_are_fitted_exactly_do_not_count(how, errors, rng):
    unit = np.append(np.arange(72) // 8, 9 + np.arange(60) // 2)
    table = pd.DataFrame({"unit": unit, "t": np.arange(132) % 8, "x": rng.normal(size=132)})
    table = table.assign(late=1.0 * (unit >= 9), y=rng.poisson(3, 132))
    options, formula = {"absorb": dar.Effect("unit", slopes=["t"])}, "y ~ x"
    if how == "separation":
        table["y"] *= 1 - table.late
        options, formula = {"family": "poisson"}, "y ~ x + late"
    every = dar.regress(formula, table, groups="unit", errors=errors, **options)
    some = dar.regress("y ~ x", table[:72], groups="unit", errors=errors, **options)
    figures = ["std_error", "df"]
    np.testing.assert_allclose(every.table[figures][:1], some.table[figures], rtol=0.02)
    assert every.statistics["clusters"] == 9 and "by 9 clusters" in str(every)


@pytest.fixture
def panel(rng):
    table = pd.DataFrame({"unit": np.arange(360) // 12, "year": np.arange(360) % 12})
    table = table.assign(region=table.unit // 10, season=table.year % 4, x=rng.normal(size=360))
    effects = rng.normal(size=30)[table.unit] + rng.normal(size=12)[table.year]
    return table.assign(
        y=effects + table.x * rng.normal(size=4)[table.season] + rng.normal(size=360)
    )


@pytest.mark.parametrize(
    ("options", "cluster"),
    [
        ({"absorb": ["year", "unit"]}, "unit"),
        ({"absorb": "season"}, False),
        ({"random": ["unit", "region"]}, "region"),
        ({"random": ["year", "unit"]}, ["unit", "year"]),
        ({"random": ["season", "unit"]}, "unit"),
        ({"random": "year", "absorb": "unit"}, ["unit", "year"]),
        ({"random": dar.Effect("season", slopes=["x"]), "groups": "unit"}, ["unit", "season"]),
        ({"absorb": "unit", "groups": "year"}, "year"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*variance")
def test_the_default_clusters(options, cluster, panel):
    default, named = (dar.regress("y ~ x", panel, cluster=c, **options) for c in (None, cluster))
    pd.testing.assert_frame_equal(default.table, named.table)


def test_cluster_combines_columns_and_false_means_rows(panel):
    codes = panel.region * 10 + panel.season
    expected = dar.regress("y ~ x", panel, cluster=codes).table
    pd.testing.assert_frame_equal(
        dar.regress("y ~ x", panel, cluster="region:season").table, expected
    )
    fit = dar.fit(panel[["x", "region", "season"]], panel.y, absorb=["region", "season"], lambda1=0)
    pd.testing.assert_frame_equal(*(dar.infer(fit, cluster=c) for c in ("region:season", codes)))
    rows = dar.regress("y ~ x", panel, absorb="unit", cluster=False, errors="cr1").table
    peer = smf.ols("y ~ x + C(unit)", panel).fit(cov_type="HC1")
    assert rows["std_error"].item() == pytest.approx(peer.bse["x"])


def test_a_term_of_a_small_random_factor_has_its_degrees_of_freedom(panel):
    table = dar.regress("y ~ x + I(season > 1)", panel, random=["unit", "season"]).table
    assert table["df"].iloc[1] == 4 - 2 and table["df"].iloc[0] > 10


def test_a_negative_two_way_variance_gives_way_to_the_larger_one_way(panel):
    signs = (-1.0) ** (panel.unit + panel.year)
    table = panel.assign(
        y=signs / panel.x.clip(lower=0.5) + 0.01 * panel.y, x=panel.x.clip(lower=0.5)
    )
    found = dar.regress("y ~ 0 + x", table, cluster=["unit", "year"], errors="cr1").table.iloc[0]
    scores = table.x * (table.y - found["estimate"] * table.x) / (table.x @ table.x)
    sums = [np.sum(scores.groupby(table[by]).sum() ** 2) for by in ("unit", "year")]
    assert sum(sums) < scores @ scores
    assert found["std_error"] ** 2 == pytest.approx(max(sums) * 12 / 11)


def test_two_ways_with_few_clusters_add_two_adjusted_variances(panel, rng):
    table = panel.assign(x=panel.x + 2 * rng.normal(size=12)[panel.year] ** 3)
    found = dar.regress("y ~ x", table, cluster=["unit", "year"]).table.iloc[0]
    X, y = np.c_[table.x, np.ones(360)], table.y.to_numpy()
    first, second = (by_hand(X, y, table[by].to_numpy(), np.eye(2)[0]) for by in ("unit", "year"))
    rows = sm.OLS(y, X).fit(cov_type="HC0").bse[0] ** 2 * 12 / 11 * 359 / 358
    expected = max(first.adjusted + second.adjusted - rows, first.adjusted, second.adjusted)
    assert (found["std_error"] ** 2, found["df"]) == pytest.approx((expected, second.df))


@pytest.mark.parametrize("errors", ["auto", "cr1", "jackknife", "model"])
@pytest.mark.parametrize("groups", [None, "site"])
def test_trials_are_people(errors, groups, rng):
    table = pd.DataFrame(
        {"site": np.arange(24) // 2, "x": rng.normal(size=24), "n": rng.integers(5, 30, 24)}
    )
    table["k"] = rng.binomial(table.n, 0.3)
    people = table.loc[table.index.repeat(table.n)]
    people = people.assign(y=people.groupby(level=0).cumcount() < people.k).reset_index()
    options = {"family": "binomial", "errors": errors, "groups": groups}
    counted = dar.regress("k / n ~ x", table, weights="n", **options)
    pd.testing.assert_frame_equal(
        counted.table, dar.regress("y ~ x", people, **options).table, rtol=1e-6
    )


def test_a_quantile_bootstrap_allows_for_what_it_cannot_see(rng):
    g = np.arange(120) // 10
    x, y = 1.0 * (g < 2), rng.normal(size=12)[g] + rng.normal(size=120)
    fit = dar.fit(x[:, None], y, family="quantile", groups=g, lambda1=0)
    found = dar.report(fit, draws=30).table.iloc[0]
    draws = []
    for weights in np.random.default_rng(0).gamma(np.ones((30, 12))):
        medians = [
            np.quantile(y[s], 0.5, weights=weights[g][s], method="inverted_cdf")
            for s in (x > 0, x == 0)
        ]
        draws.append(medians[0] - medians[1])
    # A sandwich of means of 2 and 10 clusters sees 1/2 and 9/10 of their variances.
    seen = (1 / 2 * 1 / 2 + 9 / 10 * 1 / 10) / (1 / 2 + 1 / 10)
    assert found["std_error"] ** 2 == pytest.approx(
        np.var(draws, ddof=1) * 12 / 11 / seen, rel=1e-4
    )
    assert found["df"] < 2


def test_selected_terms_hold_over_all_covariates(rng):
    X = pd.DataFrame(rng.normal(size=(3000, 20))).add_prefix("x")
    fit = dar.fit(X, 0.06 * X.x0 + rng.normal(size=3000), unpenalized="x1", lambda1=0.03)
    report, named = dar.report(fit), dar.infer(fit, fit.selected)
    selected, table = named.index.drop("x1"), report.table
    pd.testing.assert_series_equal(
        table.loc["x1", :"p_value"].astype(float), named.loc["x1", :"p_value"]
    )
    bound = np.minimum(20 * named["p_value"][selected], 1)
    np.testing.assert_allclose(table["p_value"][selected], bound, rtol=0.05)
    margins = (table["upper"] - table["estimate"]) / table["std_error"]
    np.testing.assert_allclose(margins[selected], stats.norm.isf(0.025 / 20), rtol=0.005)
    holm = multipletests(np.append(named["p_value"], np.ones(20 - len(named))), method="holm")[1]
    assert table["p_adjusted"]["x1"] == pytest.approx(holm[list(named.index).index("x1")])
    assert report.test("x0")["p_value"] == pytest.approx(table["p_value"]["x0"])
    assert "all 20 covariates at once" in str(report)
    np.testing.assert_allclose(report.fit.coef[table.index], table["estimate"])


@pytest.mark.parametrize("errors", ["auto", "cr2", "cr1"])
@pytest.mark.parametrize("sizes", [[60, 60, 60, 60], [80, 80, 76, 4], [3, 3, 3, 3]])
@pytest.mark.parametrize("clusters", [None, 6])
def test_no_test_depends_on_the_reference_level(errors, sizes, clusters, rng):
    levels = np.repeat(list("abcd"), sizes)
    y, g = rng.normal(size=len(levels)), clusters and np.arange(len(levels)) % clusters
    tables = [
        pd.DataFrame({"y": y, "f": pd.Categorical(levels, list(o))}) for o in ("abcd", "dbca")
    ]
    first, second = (dar.regress("y ~ f", table, errors=errors, cluster=g) for table in tables)
    pd.testing.assert_series_equal(first.test("f"), second.test("f"), rtol=1e-5)
    a, b = first.table.index[[2, 0]]
    assert first.test(f"{a} = {b}")["p_value"] == pytest.approx(second.table["p_value"][b])


@pytest.mark.parametrize(("q", "size"), [(2, 10), (2, 12), (5, 15), (5, 17)])
def test_a_joint_test_is_boxs_with_few_df_and_else_hotellings(q, size, rng):
    """Each term is the mean of its own n rows, so it has n − 1 degrees of freedom."""
    table = pd.DataFrame({"f": np.repeat(list("abcde")[:q], size + np.arange(q))})
    table["y"] = rng.normal(size=len(table)) * (1 + (table.f == "a")) + 0.3
    found = dar.regress("y ~ 0 + f", table, errors="cr2").test("f")
    by = table.groupby("f").y
    df, squares, variances = by.size() - 1, by.size() * by.mean() ** 2, by.var()
    if size - 1 < max(10, 3 * q):
        both = (variances.sum() ** 2 / np.sum(variances**2 / each) for each in (1, df))
        expected = stats.f.sf(squares.sum() / variances.sum(), *both)
    else:
        wishart = q * (q + 1) / (np.sum(1 / df) + np.sum(df**-0.5) ** 2)
        left = wishart - q + 1
        expected = stats.f.sf(left / wishart * np.mean(squares / variances), q, left)
    assert found["p_value"] == pytest.approx(expected)
    assert stats.f.sf(*found[:3]) == pytest.approx(expected) and found["df_numerator"] == q


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_crossed_effects_have_robust_errors_near_the_true_models(family, rng):
    table = pd.DataFrame({"person": np.arange(1600) // 40, "item": np.arange(1600) % 40})
    by_person, by_item = (
        rng.normal(size=(40, 2))[table.person],
        rng.normal(size=(40, 2))[table.item],
    )
    table = table.assign(a=by_person[:, 0], b=by_item[:, 0], c=rng.normal(size=1600))
    eta = by_person[:, 1] + by_item[:, 1] + 0.3 * table.c
    table = table.assign(
        y=eta + rng.logistic(size=1600) > 0, time=rng.exponential(np.exp(-eta)), e=1
    )
    formula = f"{'y' if family == 'binomial' else 'Surv(time, e)'} ~ a + b + c"
    fit = dar.regress(formula, table, family=family, random=["person", "item"]).fit
    model = dar.infer(fit, errors="model")["std_error"]
    for cluster in (None, "person", False):
        np.testing.assert_allclose(
            dar.infer(fit, cluster=cluster)["std_error"][1:], model[1:], rtol=0.3
        )


@pytest.fixture(scope="module")
def spelled():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 4)), columns=["y", "x", "z", "net pay"])
    table = table.assign(f=rng.choice(["a", "b c", "1, 2"], 200), e=rng.normal(size=200))
    return dar.regress("y ~ x * z + I(x**2) + `net pay` + f + e", table, errors="model")


@pytest.mark.parametrize(
    ("hypothesis", "same"),
    [
        ("x = z = 0", ["x", "z"]),
        ("x == z == 1", ["x = 1", "z - 1 = 0"]),
        ("x = -1", "x + 1"),
        ("x = 1e-3", "1000 * x = 1"),
        ("e = 2e-1", "5 * e - 1"),
        ("(x + z) / 2 = -.5", "-x - z = 1"),
        ("I(x**2) + z:x = 0", "`I(x ** 2)` = -x : z"),
        ("`net pay` = x, z", ["net pay - x", "z = 0"]),
        ("f = 0, x", ["f", "x"]),
    ],
)
def test_hypotheses_are_read_as_written(hypothesis, same, spelled):
    assert spelled.test(hypothesis)["p_value"] == pytest.approx(spelled.test(same)["p_value"])


def test_every_term_can_be_tested_by_its_printed_name(spelled):
    for name, row in spelled.table.iterrows():
        assert spelled.test(f"2 * {name} = -1")["estimate"] == pytest.approx(
            2 * row["estimate"] + 1
        )


@given(st.text("xzf=+-*/(),.e10 `:[", max_size=9))
@settings(max_examples=150, derandomize=True, deadline=None)
def test_any_text_is_a_test_or_a_refusal(spelled, text):
    try:
        assert 0 <= spelled.test(text)["p_value"] <= 1
    except dar.InputError as error:
        assert "hypothesis" in str(error)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_equations_give_any_sandwich(family, panel):
    table = panel.assign(y=np.exp(panel.y / 3).round(), z=panel.x**2, year=11 - panel.year)
    report = dar.regress("y ~ x + z", table, family=family, cluster="year")
    equations = pickle.loads(pickle.dumps(report)).equations
    model = smf.glm("y ~ x + z", table, family=getattr(sm.families, family.capitalize())())
    peer = model.fit(tol=1e-12, scale=1.0)
    by_row = pd.DataFrame(model.score_obs(peer.params, scale=1.0) @ peer.cov_params().to_numpy())
    np.testing.assert_allclose(
        equations.influence, by_row.groupby(table.year).sum()[[1, 2]], atol=1e-7
    )
    np.testing.assert_allclose(equations.coef, report.table["estimate"])
    weighted = equations.design * equations.weights[:, None]
    np.testing.assert_allclose(equations.bread, linalg.inv(weighted.T @ equations.design))
    np.testing.assert_allclose(equations.scores, weighted * equations.residuals[:, None], atol=1e-9)
    with pytest.raises(ValueError, match="read-only"):
        report.equations.scores[0] = 0


def test_terms_of_different_refits_with_few_df_get_simess_test():
    data = dar.simulate.clustered(m=9, p=100)
    report = dar.report(
        dar.fit(data.X, data.y, groups=data.groups, lambda1=2.0), ["x0", "x40", "x70"]
    )
    expected = multipletests(report.table["p_value"], method="fdr_bh")[1].min()
    assert report.test("x0 = x40 = x70 = 0")["df_numerator"] == 3
    assert report.test(["x0", "x40", "x70"])["p_value"] == pytest.approx(expected)


def test_terms_with_their_own_controls_have_stacked_equations():
    data = dar.simulate.clustered(m=60, p=100)
    fit = dar.fit(data.X, data.y, groups=data.groups, lambda1=0.2)
    report = dar.report(fit, ["x40", "x0", "x70"], errors="cr1")
    assert len({frozenset([name, *own]) for name, own in report.controls.items()}) > 1
    influence = report.equations.influence
    errors = np.sqrt(np.diag(report.cov))
    np.testing.assert_allclose(
        np.corrcoef(influence.T), report.cov / errors / errors[:, None], atol=1e-9
    )
    np.testing.assert_allclose(report.equations.coef, report.table["estimate"])
