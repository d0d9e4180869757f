"""The formulas, against regressions that do control for the confounder."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from models import TABLES
from scipy import stats

import dar


@pytest.fixture(scope="module")
def roads():
    return TABLES["Fatalities"]()[["rate", "beertax", "unemp", "spirits", "dry", "state"]]


def effect(table, **options):
    options = {"absorb": "state", "cluster": False} | options
    return dar.treatment_effect(table, "rate", treatment="beertax", **options)


def partial_r2(model, name):
    return model.tvalues[name] ** 2 / (model.tvalues[name] ** 2 + model.df_resid)


def test_the_adjustment_is_that_of_controlling_for_a_confounder(roads):
    full = smf.ols("rate ~ beertax + unemp + dry + spirits + state", roads).fit()
    first = smf.ols("beertax ~ unemp + dry + spirits + state", roads).fit()
    result = dar.sensitivity(effect(roads.drop(columns="unemp")))
    row = result.adjusted(partial_r2(first, "unemp"), partial_r2(full, "unemp")).iloc[0]
    assert abs(row["estimate"] - result.estimate) == pytest.approx(
        abs(full.params["beertax"] - result.estimate)
    )
    assert row["std_error"] == pytest.approx(full.bse["beertax"])


@pytest.mark.parametrize("options", [{}, {"cluster": "state", "errors": "cr1", "level": 0.8}])
def test_the_robustness_values_remove_the_effect_and_its_significance(roads, options):
    result = dar.sensitivity(effect(roads, **options))
    strengths = [result.robustness_value, result.significance_value]
    table = result.adjusted(strengths, strengths)
    assert table["estimate"][0] == pytest.approx(0, abs=1e-12)
    assert table["p_value"][1] == pytest.approx(1 - result.level, rel=1e-3)


def test_the_robustness_values_are_those_of_sensemakr(roads):
    # PySensemakr 0.0.8: robustness_value(model, "beertax"), and the same with alpha=0.05, for
    # the model rate ~ beertax + unemp + spirits + dry + state.
    result = dar.sensitivity(effect(roads))
    found = [result.robustness_value, result.significance_value]
    np.testing.assert_allclose(found, [0.17847749173, 0.07677591511], rtol=1e-8)


def test_a_benchmark_bounds_a_confounder_that_is_as_strong(roads):
    result = dar.sensitivity(effect(roads), benchmark="spirits", multiples=1)
    formula = " ~ unemp + dry + spirits + state"
    with_term = partial_r2(smf.ols("beertax" + formula, roads).fit(), "spirits")
    with_y = partial_r2(smf.ols("rate" + formula + " + beertax", roads).fit(), "spirits")
    odds = with_term / (1 - with_term)
    expected = [odds, (1 + odds) / (1 - odds) * with_y / (1 - with_y)]
    np.testing.assert_allclose(result.bounds[["r2_term", "r2_outcome"]].iloc[0], expected)


def test_what_has_no_meaning_is_refused(roads):
    fit = dar.fit(roads, "rate", absorb="state", lambda1=0)
    counts = dar.fit(roads, "rate", family="poisson", absorb="state", lambda1=0)
    for result, options, message in [
        (fit, {}, r"dar.report\(fit\)"),
        (dar.report(fit), {}, "term must name"),
        (dar.report(counts), {"term": "dry"}, "least-squares"),
        (dar.report(fit), {"term": "dry", "benchmark": "dry"}, "the term itself"),
        (effect(roads), {"benchmark": "spirits", "multiples": 1e4}, "No confounder can be"),
    ]:
        with pytest.raises(dar.InputError, match=message):
            dar.sensitivity(result, **options)


def test_with_clusters_a_confounder_scales_the_robust_error_as_it_would_the_classical(roads):
    clustered = effect(roads, cluster="state")
    robust, classical = dar.sensitivity(clustered), dar.sensitivity(effect(roads))
    assert robust.std_error == pytest.approx(clustered.std_error) != classical.std_error
    ratios = [
        each.adjusted(0.2, 0.3)["std_error"][0] / each.std_error for each in (robust, classical)
    ]
    assert ratios[0] == pytest.approx(ratios[1])


@pytest.mark.parametrize("absorb", [None, "state"])
def test_a_term_of_a_report_has_the_partial_r2_of_its_own_refit(roads, absorb):
    wide = roads.assign(**{f"n{j}": np.sin(np.arange(336.0) ** 2 * (j + 1)) for j in range(150)})
    wide = wide if absorb else wide.drop(columns="state")
    fit = dar.fit(wide, "rate", absorb=absorb, lambda1=0.05)
    report = dar.report(fit, ["beertax", "unemp"], cluster=False)
    terms = " + ".join(["beertax", *report.controls["beertax"], *filter(None, [absorb])])
    model, result = smf.ols(f"rate ~ {terms}", wide).fit(), dar.sensitivity(report, "beertax")
    expected = partial_r2(model, "beertax"), model.bse["beertax"]
    assert (result.partial_r2, result.std_error) == pytest.approx(expected)


def test_the_significance_value_is_the_least_strength_that_can_reach_zero():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(12, 2)), columns=["d", "e"]).eval("y = 3 * d + e")
    result = dar.sensitivity(dar.regress("y ~ d", table))
    # With so strong a term, a confounder does more harm if it leaves y alone in part.
    shares = np.linspace(0, result.significance_value, 2001)
    rows = result.adjusted(result.significance_value, shares)
    assert (rows["estimate"] / rows["std_error"]).min() == pytest.approx(
        stats.t(9).ppf(0.975), rel=1e-4
    )


def test_no_confounder_explains_more_than_all_of_y(roads):
    table = roads.assign(rate=roads.rate + 5 * roads.spirits)
    assert (
        dar.sensitivity(effect(table), benchmark="spirits", multiples=2).bounds["r2_outcome"].item()
        == 1
    )
