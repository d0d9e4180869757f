"""Average effects, contrasts and the statistics of a report."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import TABLES
from scipy import integrate, special, stats

import dar

FIGURES = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def women():
    return TABLES["Contraception"]()


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_average_effects_are_statsmodels(family, women):
    report = dar.regress("use ~ age + u", women, family=family, groups="district", errors="cr1")
    model = {"binomial": smf.logit, "probit": smf.probit, "poisson": smf.poisson}[family]
    peer = model("use ~ age + u", women).fit(
        disp=False, tol=1e-12, cov_type="cluster", cov_kwds={"groups": women.district}
    )
    expected = peer.get_margeff(dummy=True).summary_frame().iloc[:, :2]
    found = report.average_effects()
    assert list(found) == list(report.table) and list(found.index) == ["age", "u"]
    np.testing.assert_allclose(found[FIGURES], expected, rtol=1e-4 if family != "probit" else 1e-2)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_average_effect_runs_through_every_term(family, women):
    options = {"family": family, "weights": 1 + women.district % 3, "errors": "cr1"}
    report = dar.regress("use ~ age * livch + I(age**2) + bs(district, df=3)", women, **options)
    found, predict = report.average_effects(["age", "livch"]), report.fit.predict
    pairs = [(women.assign(age=women.age + 1e-4), women.assign(age=women.age - 1e-4), 2e-4)]
    pairs += [(women.assign(livch=k), women.assign(livch="n0"), 1) for k in ("n1", "n2", "n3+")]
    expected = [
        np.average(predict(a) - predict(b), weights=options["weights"]) / h for a, b, h in pairs
    ]
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-5)
    assert list(found.index) == ["age", "livch[n1]", "livch[n2]", "livch[n3+]"]


def test_the_delta_method_counts_the_controls(women):
    report = dar.regress("use ~ u", women, select="age + u:age", family="poisson", errors="cr1")
    peer = smf.poisson("use ~ u * age", women).fit(disp=False, cov_type="HC0")
    states = [
        np.c_[np.ones(len(women)), np.full(len(women), u), women.age, u * women.age] for u in (1, 0)
    ]
    high, low = (np.exp(X @ peer.params) @ X / len(X) for X in states)
    error = np.sqrt((high - low) @ peer.cov_params() @ (high - low) * len(women) / (len(women) - 4))
    np.testing.assert_allclose(
        report.average_effects()[FIGURES], [[high[0] - low[0], error]], rtol=1e-5
    )


def test_a_report_of_a_fit_has_the_same_effects(women):
    fit = dar.fit(women[["age", "urban", "livch"]], women.use, family="binomial", lambda1=0)
    expected = dar.regress("use ~ age + urban + livch", women, family="binomial")
    pd.testing.assert_frame_equal(
        dar.report(fit).average_effects(), expected.average_effects(), rtol=1e-5
    )
    pair = {"livch": "n2", "age": 3}, {"livch": "n1", "age": 0}
    pd.testing.assert_frame_equal(
        dar.report(fit).contrast(*pair), expected.contrast(*pair), rtol=1e-5
    )


def test_random_effects_are_averaged_over_and_fixed_ones_refused(women):
    report = dar.regress("use ~ u", women, family="binomial", random="district")
    fit, spread = report.fit, np.sqrt(report.fit.variances.item())

    def risk(eta):
        return integrate.quad(lambda z: special.expit(eta + spread * z) * stats.norm.pdf(z), -9, 9)[
            0
        ]

    expected = risk(fit.intercept + fit.coef.item()) - risk(fit.intercept)
    assert report.average_effects()["estimate"].item() == pytest.approx(expected)
    with pytest.raises(dar.InputError, match="depends on the effects of 'district'"):
        dar.regress("use ~ u", women, family="binomial", absorb="district").average_effects()
    linear = dar.regress("use ~ u", women, absorb="district")
    pd.testing.assert_frame_equal(linear.average_effects(), linear.table)


def test_a_step_has_no_slope(women):
    with pytest.warns(dar.DarWarning, match="'age' has no slope"):
        assert list(dar.regress("use ~ I(age > 0) + u", women).average_effects().index) == ["u"]


def test_a_contrast_is_a_t_test_of_two_rows(women):
    formula = "use ~ bs(age, df=4) * u + livch"
    report, peer = (
        dar.regress(formula, women, errors="cr1"),
        smf.ols(formula, women).fit(cov_type="HC1"),
    )
    rows = pd.DataFrame({"age": [-5.0, 10.0, 0.0], "u": 1, "livch": "n1"}, list("abc"))
    found = report.contrast(rows[["age", "u"]], {"age": 0})
    expected = peer.predict(rows) - peer.predict(rows.assign(age=0.0))
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-9)
    assert list(found.index) == list("abc") and found["std_error"]["c"] == 0
    with pytest.raises(dar.InputError, match="depends on 'u'"):
        report.contrast({"age": 5}, {"age": 0})


def test_a_contrast_of_a_parabola_has_the_error_of_its_hypothesis(women):
    report = dar.regress(
        "use ~ age + I(age**2)", women, family="binomial", groups="district", errors="cr1"
    )
    peer = smf.logit("use ~ age + I(age**2)", women).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": women.district}
    )
    expected = peer.t_test([0, 10 - 2, 100 - 4])
    found = report.contrast({"age": 10}, {"age": 2})
    np.testing.assert_allclose(
        found[FIGURES], [[expected.effect.item(), expected.sd.item()]], rtol=1e-5
    )


def test_a_curve_draws_the_contrasts_as_ratios():
    from matplotlib.figure import Figure

    lung = TABLES["cancer"]()
    report = dar.regress("Surv(time, status) ~ bs(age, df=3) + sex", lung)
    ax = dar.plot.curve(report, "age", reference=50, ax=Figure().subplots())
    ages, ratios = ax.lines[0].get_data()
    hazards = report.fit.predict(pd.DataFrame({"age": [*ages, 50], "sex": 1}))
    np.testing.assert_allclose(ratios, hazards[:-1] / hazards[-1])
    assert ax.get_yscale() == "log" and len(ax.collections) == 1
    with pytest.raises(dar.InputError, match="no outcome to average"):
        report.average_effects()


def test_statistics_are_those_of_least_squares_and_likelihood(women):
    found = dar.regress("use ~ age", women, absorb="district").statistics
    peer = smf.ols("use ~ age + C(district)", women).fit()
    effects = smf.ols("use ~ C(district)", women).fit()
    # R counts the residual variance as a parameter, and statsmodels does not.
    expected = [1934, 60, peer.rsquared, 1 - peer.ssr / effects.ssr, peer.llf, peer.aic + 2]
    np.testing.assert_allclose(found[:6], expected)
    found = dar.regress("use ~ age + livch", women, family="binomial").statistics
    peer = sm.Logit.from_formula("use ~ age + livch", women).fit(disp=False)
    assert found.to_dict() == pytest.approx(
        {
            "rows": 1934,
            "events": women.use.sum(),
            "loglik": peer.llf,
            "aic": peer.aic,
            "bic": peer.bic,
        }
    )


def test_the_criteria_of_a_mixed_model_are_lme4s():
    random = dar.Effect("Subject", slopes=["Days"])
    found = dar.regress("Reaction ~ Days", TABLES["sleepstudy"](), random=random).statistics
    np.testing.assert_allclose(found[["aic", "bic"]], [1755.628, 1774.786], atol=1e-3)
