"""The rules of double selection, against forward selections written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import dar


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def frame(values):
    return pd.DataFrame(values).add_prefix("x")


def rest(target, columns):
    columns = np.column_stack([np.ones(len(target)), columns])
    return target - columns @ np.linalg.lstsq(columns, target, rcond=None)[0]


def predictors_of_outcome(table, names, clusters):
    """Each step adds the largest squared score, over the larger of two of its variances."""
    chosen, threshold = [], 2 * np.log(len(names) + 2)
    while True:
        given = table[["d", *chosen]].to_numpy()
        others = [name for name in names if name not in chosen]
        residuals, left = rest(table.y.to_numpy(), given), rest(table[others].to_numpy(), given)
        scores = pd.DataFrame(left * residuals[:, None]).groupby(clusters).sum()
        robust = ((scores - scores.mean()) ** 2).sum()
        squares = scores.sum() ** 2 / np.maximum(robust, residuals.var() * (left**2).sum(axis=0))
        if squares.max() <= threshold:
            return chosen
        chosen.append(others[squares.argmax()])


def predictors_of_term(table, names, chosen, rows):
    chosen, threshold = list(chosen), 2 * np.log(len(names) + 2)
    while True:
        others = [name for name in names if name not in chosen]
        both = rest(table[["d", *others]].to_numpy(), table[chosen].to_numpy())
        squares = np.corrcoef(both.T)[0, 1:] ** 2
        if rows * squares.max() / (1 - squares.max()) <= threshold:
            return chosen
        chosen.append(others[squares.argmax()])


@pytest.mark.parametrize("size", [1, 6])
def test_both_steps_are_forward_selections(size, rng):
    """Effects run from plain to invisible, so any change of a threshold changes the set."""
    g, fading = np.arange(360) // size, 0.9 ** np.arange(25)
    X = frame(rng.normal(size=(360, 400)) + rng.normal(size=(360, 400))[g])
    table = X.assign(
        d=2 * X.iloc[:, 25:50] @ fading + 3 * rng.normal(size=360)[g] + rng.normal(size=360)
    )
    table["y"] = X.iloc[:, :25] @ fading + 2 * rng.normal(size=360)[g] + rng.normal(size=360)
    report = dar.regress("y ~ d", table, select=".", cluster=g if size > 1 else None)

    share = table.d.groupby(g).transform("mean").var() / table.d.var()
    correlation = (share - 1 / size) / (1 - 1 / size) if size > 1 else 0
    first = predictors_of_outcome(table, list(X), g)
    both = predictors_of_term(table, list(X), first, 358 / (1 + (size - 1) * correlation**2))
    assert 2 < len(first) < len(both) - 2
    assert set(report.controls["d"]) == set(both)
    expected = sm.OLS(table.y, sm.add_constant(table[["d", *both]])).fit().params["d"]
    assert report.table["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("call", ["regress", "report"])
def test_a_confounder_that_hides_behind_the_term_is_a_control(call, rng):
    X = frame(rng.normal(size=(200, 300)))
    d = X.x7 + 0.2 * rng.normal(size=200)
    table = X.assign(d=d, y=0.5 * X.x7 + rng.normal(size=200))
    if call == "regress":
        report = dar.regress("y ~ d", table, select=".")
    else:
        report = dar.report(dar.fit(table, "y", unpenalized="d", tune="plugin"), "d")
    assert "x7" in report.controls["d"] and report.table["p_value"].item() > 0.05
    assert report.table["note"].item() == "nearly collinear"
    assert "nearly reproduce" in str(report)


@pytest.mark.parametrize(
    ("family", "candidates", "expected"),
    [
        ("gaussian", 40, 40),
        ("gaussian", 41, 38),  # 40 × (40/41)²
        ("gaussian", 80, 10),
        ("binomial", 10, 10),  # A quarter of the rows are events.
        ("binomial", 11, 8),
        ("cox", 10, 10),
        ("cox", 11, 8),
    ],
)
def test_ten_observations_pay_for_a_control(family, candidates, expected, rng):
    table = frame(rng.normal(size=(400, candidates))).assign(d=rng.normal(size=400))
    table["y"] = np.arange(400) % 4 == 0 if family != "gaussian" else rng.normal(size=400)
    formula = "y ~ d"
    if family == "cox":
        table["time"], formula = rng.exponential(size=400), "Surv(time, y) ~ d"
    report = dar.regress(formula, table, select=".", family=family)
    assert len(report.controls["d"]) == expected
    assert f"{expected} of {candidates}" in str(dar.table([report]))


def test_no_more_than_500_candidates_are_all_taken(rng):
    table = frame(rng.normal(size=(5200, 512))).rename(columns={"x0": "y", "x1": "d"})
    assert len(dar.regress("y ~ d", table, select=".", errors="model").controls["d"]) == 480


def test_a_categoricals_levels_enter_together(rng):
    table = frame(rng.normal(size=(200, 200))).assign(
        f=rng.choice(list("abcd"), 200), g=rng.choice(list("abcd"), 200)
    )
    table["d"] = 3 * (table.f == "b") + rng.normal(size=200)
    table["y"] = 3 * (table.g == "c") + rng.normal(size=200)
    controls = dar.regress("y ~ d", table, select=".").controls["d"]
    assert {f"{name}[{level}]" for name in "fg" for level in "bcd"} <= set(controls)


def test_a_fit_starts_the_selection(rng):
    """Either column alone says nothing of y, so forward selection would never begin."""
    X = frame(rng.normal(size=(300, 100)))
    X["x1"] = X.x0 + 0.1 * rng.normal(size=300)
    y = 10 * (X.x0 - X.x1) + 0.3 * rng.normal(size=300)
    assert {"x0", "x1"} <= set(dar.report(dar.fit(X, y, lambda1=0.005), "x9").controls["x9"])


def test_absorbed_effects_select_as_demeaned_data_do(rng):
    g = np.arange(300) // 5
    X = frame(rng.normal(size=(300, 200)) + 3 * rng.normal(size=(60, 1))[g])
    table = X.assign(d=X.x0 + rng.normal(size=300), y=X.x1 + rng.normal(size=300))
    report = dar.regress("y ~ d", table, select=".", absorb=g)
    within = table - table.groupby(g).transform("mean")
    first = predictors_of_outcome(within, list(X), g)
    assert set(report.controls["d"]) == set(predictors_of_term(within, list(X), first, 239))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("call", ["regress", "report"])
def test_each_control_brings_its_cluster_mean(family, call, rng):
    g = np.sort(rng.integers(60, size=400))
    u = rng.normal(size=60)[g]
    X = frame(rng.normal(size=(400, 150))).assign(d=lambda t: t.x0 + u + rng.normal(size=400))
    table = X.assign(y=rng.poisson(np.exp(0.4 * (X.x1 + u))))
    if call == "regress":
        report = dar.regress("y ~ d", table, select=".", groups=g, family=family)
    else:
        fit = dar.fit(table, "y", h="cluster_means", groups=g, family=family, lambda1=0.1)
        report = dar.report(fit, "d")
    columns = X.join(X.groupby(g).transform("mean").rename(columns="mean({})".format))
    assert {"x0", "x1", "mean(x0)", "mean(x1)", "mean(d)"} <= set(report.controls["d"])
    design = sm.add_constant(columns[["d", *report.controls["d"]]])
    peer = sm.GLM(table.y, design, getattr(sm.families, family.capitalize())()).fit()
    assert report.table["estimate"].item() == pytest.approx(peer.params["d"])
    assert report.table["compared"].item() == "within"
    assert report.fit.coef["d"] == pytest.approx(peer.params["d"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_controls_are_selected_on_what_varies_within_clusters(family, rng):
    """x0 and d go together only within clusters, where little of their variation lies."""
    g, X = np.arange(400) // 4, frame(rng.normal(size=(400, 200)))
    between = 6 * rng.normal(size=(100, 2))[g]
    table = X.assign(x0=X.x0 + between[:, 0], d=0.5 * X.x0 + between[:, 1] + rng.normal(size=400))
    table["y"] = rng.poisson(2, 400)
    h = dar.feature_map("cluster_means", screen=1e-300)
    assert (
        "x0" in dar.regress("y ~ d", table, select=".", groups=g, h=h, family=family).controls["d"]
    )


def test_terms_share_one_refit_whatever_their_order(rng):
    X = frame(rng.normal(size=(200, 300)))
    table = X.assign(a=X.x0 + rng.normal(size=200), b=X.x1 + rng.normal(size=200))
    table["y"] = X.x2 + rng.normal(size=200)
    report, reversed_ = (dar.regress(f, table, select=".") for f in ("y ~ a + b", "y ~ b + a"))
    assert {"x0", "x1", "x2", "b"} <= set(report.controls["a"])
    peer = sm.OLS(table.y, sm.add_constant(table[["a", *report.controls["a"]]])).fit(cov_type="HC1")
    for each in (report, reversed_):
        np.testing.assert_allclose(each.table["estimate"][["a", "b"]], peer.params[["a", "b"]])
        np.testing.assert_allclose(each.fit.predict(table), peer.fittedvalues)


@pytest.mark.parametrize("years", [3, 8])
def test_year_dummies_select_as_absorbed_years_do(years, rng):
    year, unit = np.arange(240) % years, np.arange(240) // years
    X = frame(rng.normal(size=(240, 60)) + np.outer(year, rng.normal(size=60)))
    table = X.assign(d=X.x0 + rng.normal(size=240), y=X.x1 + rng.normal(size=240))
    table = table.assign(year=year, unit=unit if years == 3 else unit // 2)
    absorbed = dar.regress("y ~ d", table, select=".", absorb=["unit", "year"])
    dummies = dar.regress("y ~ d + C(year)", table, select=".", absorb="unit")
    assert dummies.table["estimate"]["d"] == pytest.approx(absorbed.table["estimate"]["d"])
    # The years' own rows are adjusted for what predicts them.
    assert len(dummies.controls[dummies.table.index[-1]]) > len(dummies.controls["d"])


def test_variances_are_those_of_the_refit(rng):
    g = np.arange(300) // 6
    table = frame(rng.normal(size=(300, 200)))
    table["y"] = table.x1 + table.x2 + rng.normal(size=50)[g] + rng.normal(size=300)
    selected = dar.regress("y ~ x0", table, select=".", random=g, errors="model")
    named = dar.regress(
        f"y ~ x0 + {'+'.join(selected.controls['x0'])}", table, random=g, errors="model"
    )
    np.testing.assert_allclose(
        selected.table.iloc[0, :5].astype(float), named.table.iloc[0, :5].astype(float), rtol=1e-4
    )
    np.testing.assert_allclose(selected.fit.variances, named.fit.variances, rtol=1e-4)


@pytest.mark.parametrize("h", ["pca", "factor_scores"])
def test_components_are_told_from_covariates_by_sparsity(h, rng):
    hidden = rng.normal(size=(500, 1))
    X = rng.normal(size=(500, 12)) + hidden
    fit = dar.fit(X, 2 * X[:, 3] + hidden[:, 0] + rng.normal(size=500), h=h, lambda1=0.05)
    report = dar.report(fit, "x3")
    assert len(report.controls["x3"]) < 12
    assert abs(report.table["estimate"].item() - 2) < 3 * report.table["std_error"].item() < 0.3


def test_the_trimmed_refit_is_the_doubly_debiased_lasso(rng):
    X = rng.normal(size=(120, 150)) + rng.normal(size=(120, 3)) @ rng.normal(size=(3, 150))
    X, y = frame((X - X.mean(axis=0)) / X.std(axis=0)), rng.normal(size=120)
    report = dar.report(dar.fit(X, y, h="spectral", lambda1=0.3), "x0", errors="cr1")
    axes, sizes, _ = np.linalg.svd(X, full_matrices=False)
    trim = np.eye(120) - axes * (1 - np.minimum(np.median(sizes[:-1]) / sizes, 1)) @ axes.T
    design = sm.add_constant(trim @ X[["x0", *report.controls["x0"]]].to_numpy(), prepend=False)
    peer, direction = sm.OLS(trim @ y, design).fit(cov_type="HC1"), np.linalg.pinv(design)[0]
    ratio = np.sum((trim @ direction) ** 2) / np.sum(direction**2) / np.mean(np.diag(trim @ trim))
    assert abs(ratio - 1) > 0.04
    assert report.table["estimate"].item() == pytest.approx(peer.params[0], rel=0.02)
    assert report.table["std_error"].item() == pytest.approx(peer.bse[0] * ratio**0.5, rel=0.005)


def test_a_prognostic_model_is_the_refit_of_the_outcomes_predictors(rng):
    table = frame(rng.normal(size=(400, 100)))
    table["y"] = rng.random(400) < expit(1.5 * table.x3 - table.x8)
    report = dar.regress("y ~ 1", table, select=".", family="binomial")
    assert report.fit.selected == ["x3", "x8"] and "2 of 100" in str(report)
    peer = sm.Logit(table.y, sm.add_constant(table[["x3", "x8"]])).fit(disp=False)
    np.testing.assert_allclose(report.fit.predict(table), peer.predict(), rtol=1e-6)


def test_a_copy_of_a_map_or_a_family_gives_its_estimate(rng):
    from dataclasses import replace

    from dar.feature_maps import cluster_means

    class Logit(dar.families.Binomial):
        pass

    g, X = np.arange(200) // 5, rng.normal(size=(200, 40))
    y = X[:, 0] + rng.logistic(size=200) > 0
    copy = replace(cluster_means.MAP, transform=lambda *both: cluster_means.transform(*both))
    pairs = [("binomial", "cluster_means"), (Logit(), copy)]
    fits = [dar.fit(X, y, family=family, h=h, groups=g, lambda1=0.05) for family, h in pairs]
    pd.testing.assert_frame_equal(*(dar.infer(fit, "x0") for fit in fits))


def test_learned_subgroups_are_no_clusters(rng):
    X = rng.normal(size=(300, 4)) + 3 * rng.normal(size=(5, 4))[np.arange(300) % 5]
    fit = dar.fit(X, X[:, 0] + rng.normal(size=300), h="cluster_means", lambda1=0.05)
    with pytest.warns(dar.DarWarning, match="rows as independent.*groups"):
        report = dar.report(fit, "x0")
    assert report.table["compared"].item() == "" and "within" not in str(report)
