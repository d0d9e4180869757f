"""`report` and `discover`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from models import TABLES
from statsmodels.stats.multitest import multipletests

import dar


@pytest.fixture(scope="module")
def women():
    return TABLES["Contraception"]()


def logistic(women, **options):
    X = women[["age", "urban", "livch", "district"]]
    return dar.fit(X, women.use, family="binomial", groups="district", lambda1=0, **options)


def test_covariances_tests_and_ratios_are_those_of_statsmodels(women):
    report = dar.report(logistic(women), errors="cr1")
    peer = smf.logit("use ~ age + urban + livch", women).fit(
        cov_type="cluster", cov_kwds={"groups": women.district}, use_t=True, disp=False
    )
    names = [name.replace("[", "[T.") for name in report.table.index]
    np.testing.assert_allclose(report.cov, peer.cov_params().loc[names, names], rtol=1e-5)
    np.testing.assert_allclose(report.ratios["odds ratio"], np.exp(peer.params[names]), rtol=1e-6)
    joint = peer.f_test([f"{name} = 0" for name in names[2:]])
    assert report.test("livch")["p_value"] == pytest.approx(joint.pvalue, rel=1e-4)
    single, expected = report.test("urban[Y] + 2*age = 1"), peer.t_test("urban[T.Y] + 2*age = 1")
    assert single["std_error"] == pytest.approx(expected.sd.item(), rel=1e-5)
    assert single["p_value"] == pytest.approx(expected.pvalue.item(), rel=1e-4)


def test_it_says_on_which_scale_an_odds_ratio_is(women):
    assert "marginal" in str(dar.report(logistic(women)))
    assert "conditional on" in str(dar.report(logistic(women, random=True)))


def test_it_marks_a_term_that_is_compared_between_clusters():
    table = TABLES["epil"]()
    X = table[["lbase", "trt", "period"]]
    report = dar.report(dar.fit(X, np.log1p(table.y), groups=table.subject, lambda1=0))
    assert report.table["compared"].tolist() == ["between", "between", "both"]
    assert report.controls["period"] == ["lbase", "trt[progabide]"]


@pytest.mark.parametrize("hypothesis", ["height = 0", "age * age = 1", [], "age = 0, age = 0", 3])
def test_bad_hypotheses_are_refused(hypothesis, women):
    with pytest.raises(dar.InputError, match="hypothesis"):
        dar.report(logistic(women)).test(hypothesis)


def test_a_categorical_of_two_levels_goes_by_its_bare_name(women):
    report = dar.report(logistic(women))
    pd.testing.assert_series_equal(
        report.test("urban + age = 1"), report.test("urban[Y] + age = 1")
    )


def test_the_printout_tests_a_categorical_jointly(women):
    report = dar.report(logistic(women), errors="cr1")
    assert f"livch: p = {report.test('livch')['p_value']:.2g}, by F(3, 59)" in str(report)


def test_a_rare_level_does_not_take_over_a_joint_test():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.repeat(list("abcde"), [100, 100, 95, 3, 2])})
    reports = [dar.report(dar.fit(X, rng.normal(size=300), lambda1=0)) for _ in range(100)]
    p_values = np.array([report.test("arm")["p_value"] for report in reports])
    assert np.mean(p_values < 0.05) <= 0.1


def test_many_restrictions_on_few_clusters_hold_their_size():
    rng, groups = np.random.default_rng(0), np.arange(400) // 10
    X = pd.DataFrame(rng.normal(size=(400, 10))).add_prefix("x")
    fits = [dar.fit(X, rng.normal(size=400), groups=groups, lambda1=0) for _ in range(100)]
    assert np.mean([dar.report(fit).test(list(X))["p_value"] < 0.05 for fit in fits]) <= 0.1


def test_the_wild_bootstrap_gives_no_wald_test_in_its_place(women):
    with pytest.raises(dar.InputError, match="one term at a time"):
        dar.report(logistic(women), "age", errors="wild").test("age = 0")


def test_discoveries_are_benjamini_and_hochbergs():
    data = dar.simulate.clustered(m=100, p=60)
    found = dar.discover(dar.fit(data.X, data.y, groups=data.groups, absorb=True), fdr=0.05)
    rejected, q_values, *_ = multipletests(found["p_value"], 0.05, "fdr_bh")
    np.testing.assert_allclose(found["q_value"], q_values)
    assert (found["discovered"] == rejected).all() and found["discovered"][data.support].all()


def test_near_copies_are_discovered_as_a_group():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.3, (400, 30)).astype(float)).add_prefix("snp")
    X["twin"] = np.where(np.arange(400) < 2, 1, 2 - X.snp0)
    found = dar.discover(dar.fit(X, 0.5 * X.snp0 + rng.normal(size=400)), fdr=0.01)
    assert found.query("discovered").index.tolist() == ["snp0", "twin"]
    assert found["group"]["twin"] == found["group"]["snp0"]
    assert found["estimate"]["twin"] == pytest.approx(-found["estimate"]["snp0"], rel=0.05)


def test_near_copies_have_a_squared_correlation_above_four_fifths():
    base = np.linalg.qr(np.c_[np.ones(100), np.random.default_rng(0).normal(size=(100, 5))])[0].T
    X = pd.DataFrame({"a": base[1], "b": base[1] + 0.48 * base[2], "c": base[3]})
    found = dar.discover(dar.fit(X.assign(d=base[3] + 0.52 * base[4]), base[5], lambda1=0.01))
    assert found["group"].tolist() == ["a", "a", "c", "d"]


def test_a_block_is_discovered_as_a_whole(women):
    fit = logistic(women, blocks="terms")
    found = dar.discover(fit).query("group == 'livch'")
    assert len(found) == 3 and found["discovered"].all() and found["p_value"].nunique() == 1


@pytest.mark.parametrize(
    "options", [{"absorb": True}, {"random": True}, {"h": "spectral"}, {"h": "kinship"}]
)
def test_everything_works_after_an_eliminated_block(options):
    data = dar.simulate.clustered("independent", m=80, p=100)
    fit = dar.fit(data.X, data.y, groups=data.groups, **options)
    table = dar.report(fit, data.support).table
    assert ((table["estimate"] - data.coef[data.support]).abs() < 3.5 * table["std_error"]).all()
    assert dar.discover(fit)["discovered"][data.support].all()
    comparison = dar.distortion(fit)
    assert 0 < comparison.latent_share < 1
    assert comparison.p_value < 0.01 or "h" in options
