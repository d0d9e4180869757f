"""Each statistical rule of `dar.select`, on data that give a wrong answer without it."""

import numpy as np
import pandas as pd
import pytest

import dar


def clustered(rng, clusters, size, p):
    groups = np.arange(clusters * size) // size
    return rng.normal(size=(len(groups), p)), groups


def width(interval):
    return interval["upper"] - interval["lower"]


def test_confounded_clusters_are_compared_within():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 100, 4, 30)
    hidden = rng.normal(size=100)[groups]
    X[:, :15] += hidden[:, None]
    X[:, 29] = rng.normal(size=100)[groups]
    y = 0.5 * X[:, 0] + X[:, 29] + 2 * hidden + rng.normal(size=400)
    found = dar.select(X, y, groups=groups)
    assert found.sets.set_index("lead")["between"].to_dict() == {"x0": False, "x29": True}
    assert "within clusters, so" in repr(found) and "'x29': found by comparing" in repr(found)
    within = dar.fit(X[:, :1], y, absorb=groups, lambda1=0).coef["x0"]
    assert found.fit.coef["x0"] == pytest.approx(within, abs=1e-6)
    assert found.coef["x0"] == pytest.approx(within, abs=0.03)
    assert len(dar.select(X, y, groups=groups, h=None).sets) > 2


def test_clusters_that_are_not_confounded_are_compared_too():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 200, 2, 20)
    X = 0.3 * X + rng.normal(size=(200, 20))[groups]
    found = dar.select(X, 0.45 * X[:, 0] + rng.normal(size=400), groups=groups)
    assert found.inclusion["x0"] > 0.5 and "and between them" in repr(found)


def test_the_dense_part_takes_up_a_polygenic_background_and_nothing_else():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400)) + rng.normal(size=(300, 8)) @ rng.normal(size=(8, 400)) / 2
    y = 0.8 * X[:, 0] + rng.normal(size=300)
    assert dar.select(X, y).parts.empty
    found = dar.select(X, y + X @ rng.normal(0, 0.08, 400))
    assert found.selected == ["x0"] and found.parts["evidence"]["kinship"] > 5
    assert "h=None leaves it out" in repr(found)


def test_a_hidden_factor_is_not_mimicked_by_many_unsure_effects():
    rng = np.random.default_rng(1)
    hidden = rng.normal(size=400)
    X = rng.normal(size=(400, 300)) + hidden[:, None] / 2
    found = dar.select(X, X[:, 0] + 2 * hidden + rng.normal(size=400))
    assert found.selected == ["x0"] and found.inclusion.sum() < 2


@pytest.mark.parametrize("seed", range(3))
def test_a_neighbour_that_follows_the_clusters_does_not_take_the_signal(seed):
    rng = np.random.default_rng(seed)
    X, groups = clustered(rng, 200, 3, 10)
    hidden, own = rng.normal(size=(2, 200))[:, groups]
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1] + hidden
    found = dar.select(X, X[:, 0] + hidden + own + 1.5 * rng.normal(size=600), groups=groups)
    assert found.inclusion["x1"] < 0.9 and "x0" in found.sets["members"][0]


def test_a_slope_that_varies_between_clusters_is_no_effect():
    sure = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, groups = clustered(rng, 20, 30, 8)
        slopes = rng.normal(size=(20, 4))[groups]
        y = (slopes * X[:, :4]).sum(axis=1) + 0.5 * rng.normal(size=600)
        found = dar.select(X, y, groups=groups)
        sure += len(found.sets) + (found.scan["p_value"] < 1e-3).sum()
    assert sure == 0


def test_outliers_neither_hide_a_signal_nor_make_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 10))
    y = 0.5 * X[:, 0] + rng.normal(size=300)
    y[:3], X[:, 9] = [1e5, -300, 80], np.arange(300) == 0
    found = dar.select(X, y)
    assert found.selected == ["x0"] and "3 of the rows" in repr(found)
    assert found.fit.coef["x0"] == pytest.approx(0.5, abs=0.15)


def test_a_rare_class_given_as_numbers_is_not_taken_for_outliers():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((400, 10)) < 0.04)
    assert dar.select(X, X[:, 0] * (rng.random(400) < 0.9)).selected == ["x0"]


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_rare_column_with_a_rare_outcome_is_judged_by_its_likelihood(family):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 300)), np.arange(1000) < 80
    X[:, 0], X[:, 1] = np.arange(1000) < 2, np.arange(1000) == 2
    found = dar.select(X, 1.0 * y, family=family)
    # One row is a case 8% of the time, and two 0.6%. A normal approximation has 7e-4 and 2e-6.
    assert found.inclusion["x0"] < 0.5 and found.scan["p_value"]["x1"] > 0.01


def test_a_covariate_that_separates_the_classes_is_found_with_no_claim_of_its_size():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((400, 20)) < 0.1)
    (signal,) = dar.select(X, X[:, 3], family="binomial").sets.itertuples()
    assert signal.lead == "x3" and signal.upper > 1.3 * signal.estimate and signal.lower >= 0


def test_overdispersed_counts_get_a_variance_for_each_row():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 30))
    y = rng.poisson(rng.gamma(1, np.exp(3 + 0.4 * X[:, 0])))
    found = dar.select(X, y, family="poisson")
    assert found.selected == ["x0"] and found.parts["share"]["overdispersion"] > 0.8


def test_small_clusters_do_not_shrink_a_log_odds_ratio():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 200, 4, 5)
    y = 1.4 * X[:, 0] + 1.5 * rng.normal(size=200)[groups] + rng.logistic(size=800) > 0
    found = dar.select(X, y, family="binomial", groups=groups)
    assert found.coef["x0"] == pytest.approx(found.fit.coef["x0"], rel=0.07)


@pytest.mark.parametrize("trials", [1, 3])
def test_comparing_within_clusters_does_not_inflate_a_log_odds_ratio(trials):
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 1500, 4, 6)
    hidden, own = rng.normal(size=(2, 1500))[:, groups]
    X[:, ::2] += 0.7 * hidden[:, None]
    y = X[:, :3].sum(axis=1) + 2 * hidden + own + rng.logistic(size=(trials, 6000)) > 0
    found = dar.select(X, y.mean(axis=0), weights=trials, family="binomial", groups=groups)
    X, groups = np.tile(X[:, :3], (trials, 1)), np.tile(groups, trials)
    conditional = dar.fit(X, y.ravel(), family="binomial", absorb=groups, lambda1=0)
    assert found.coef[:3].mean() == pytest.approx(conditional.coef.mean(), rel=0.06)


def test_a_log_odds_ratio_shares_the_error_of_the_clusters_variance():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 300, 4, 3)
    y = 1.5 * X[:, 0] + 1.5 * rng.normal(size=300)[groups] + rng.logistic(size=1200) > 0
    table, options = pd.DataFrame({"x": X[:, 0], "y": y, "g": groups}), {"family": "binomial"}
    mixed = dar.regress("y ~ x", table, random="g", errors="model", level=0.9, **options)
    found = dar.select(X, y, groups=groups, h=None, **options)
    assert width(found.sets.iloc[0]) == pytest.approx(width(mixed.table.loc["x"]), rel=0.08)


def test_a_log_hazard_ratio_shares_the_error_of_the_baseline():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1000, 3)), columns=["x", "a", "b"]).assign(event=1)
    table["time"] = rng.exponential(np.exp(-2 * table["x"]))
    exact = dar.regress("Surv(time, event) ~ x", table, family="cox", errors="model", level=0.9)
    found = dar.select(table[["x", "a", "b"]], table[["time", "event"]], family="cox")
    assert width(found.sets.iloc[0]) == pytest.approx(width(exact.table.loc["x"]), rel=0.15)


def test_absorbed_pairs_do_not_double_a_log_odds_ratio():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 600, 2, 5)
    y = X[:, 0] + rng.normal(size=600)[groups] + rng.logistic(size=1200) > 0
    found = dar.select(X, y, family="binomial", groups=groups, absorb=True)
    assert found.coef["x0"] == pytest.approx(found.fit.coef["x0"], rel=0.15)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_outcome_of_the_clusters_counts_each_once(family):
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 80, 10, 20)
    X = pd.DataFrame(0.3 * X + rng.normal(size=(80, 20))[groups]).add_prefix("x")
    means = X.groupby(groups).mean()
    y = 1.0 * (2 * means["x0"] + rng.normal(size=80) > 0).to_numpy()
    found, own = (
        dar.select(X, y[groups], groups=groups, family=family),
        dar.select(means, y, family=family),
    )
    assert found.selected == ["x0"] and found.sets["between"].all()
    np.testing.assert_allclose(found.inclusion, own.inclusion, atol=0.06)
    np.testing.assert_allclose(found.coef["x0"], own.coef["x0"], rtol=0.1)


def test_few_clusters_make_no_trait_of_theirs_certain_unless_it_is_strong():
    rng = np.random.default_rng(0)
    X, groups = clustered(rng, 7, 30, 100)
    trait, other = np.linalg.qr(np.c_[np.ones(7), rng.normal(size=(7, 2))])[0].T[1:]
    X[:, 0] = trait[groups]
    # Its t is 12, on 5 degrees of freedom. That is a p-value of 7e-5, among 100 covariates.
    y = 20 * (12 / 5**0.5 * trait + other)[groups] + rng.normal(size=210)
    assert 0.1 < dar.select(X, y, groups=groups).inclusion["x0"] < 0.9
    X, groups = clustered(rng, 12, 15, 20)
    X[:, 0] = rng.normal(size=12)[groups]
    y = 5 * X[:, 0] + rng.normal(size=12)[groups] + rng.normal(size=180)
    assert dar.select(X, y, groups=groups).selected == ["x0"]


@pytest.mark.parametrize("is_crossed", [False, True])
def test_several_traits_of_few_levels_do_not_hide_each_other(is_crossed):
    rng = np.random.default_rng(0)
    X, levels = clustered(rng, 24, 20, 30)
    X[:, :6] = rng.normal(size=(24, 6))[levels]
    y = X[:, :4].sum(axis=1) + 0.5 * rng.normal(size=24)[levels] + rng.normal(size=480)
    options = {"random": [np.arange(480) % 40, levels]} if is_crossed else {"groups": levels}
    found = dar.select(X, y, **options)
    assert sorted(found.selected) == ["x0", "x1", "x2", "x3"] and found.sets["between"].all()


def test_a_few_weak_effects_are_no_dense_part():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.normal(size=(500, 13)))[0]
    found = dar.select(X[:, :12], 2.3 * X[:, :12].sum(axis=1) + np.sqrt(500) * X[:, 12])
    assert found.parts.empty and "no signal" not in repr(found)
