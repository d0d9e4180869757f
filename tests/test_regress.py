"""`regress` and `table`."""

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import pytest
from models import TABLES, fitted

import dar


@pytest.fixture(scope="module")
def roads():
    return TABLES["Fatalities"]()


@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
@pytest.mark.parametrize(
    "formula",
    [
        "rate ~ beertax * jail + np.log(income)",
        "np.log(fatal) ~ poly(unemp, 2) + C(year) + I(dry > 0)",
    ],
)
def test_it_equals_pyfixest(formula, roads):
    roads = roads.assign(people=roads["pop"].round())
    options = {"absorb": "state", "cluster": "state", "weights": "people", "missing": "drop"}
    table = dar.regress(formula, roads, errors="cr1", **options).table
    peer = pyfixest.feols(f"{formula} | state", roads, {"CRV1": "state"}, weights="people")
    np.testing.assert_allclose(table["estimate"], peer.coef()[table.index], rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.se()[table.index], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("slopes", "Reaction ~ Days", {"random": dar.Effect("Subject", slopes=["Days"])}),
        ("logistic", "use ~ age + urban + livch", {"random": "district", "family": "binomial"}),
        (
            "trials",
            "incidence / size ~ period",
            {"random": "herd", "family": "binomial", "weights": "size"},
        ),
        ("strata", "Surv(time, status == 1) ~ age + C(sex)", {"strata": "inst"}),
    ],
)
def test_it_equals_lme4_and_coxph(name, formula, options):
    data, _, expected = fitted(name)
    table, first = (
        dar.regress(formula, data, errors="model", **options).table,
        int("link" in expected),
    )
    np.testing.assert_allclose(table["estimate"], expected["coef"][first:], rtol=1e-4)
    np.testing.assert_allclose(table["std_error"], expected["errors"][first:], rtol=2e-3)
    assert name != "slopes" or table["df"].item() == 17  # As by lmerTest.


def test_transforms_and_levels_are_kept_for_prediction(roads):
    def doubled(values):
        return 2 * values

    formula = "rate ~ bs(unemp, df=4) + center(beertax):breath + doubled(dry)"
    fit = dar.regress(formula, roads, select="scale(income) + C(year)", absorb="state").fit
    some = roads.iloc[[200, 3]].drop(columns="rate")
    for each in (some, pl.from_pandas(some)):
        np.testing.assert_allclose(fit.at(fit.lambda1).predict(each), fit.predict(roads)[[200, 3]])
    for changed, message in [
        (some.assign(breath="maybe"), "'maybe'.*never saw"),
        (some.drop(columns="dry"), "lacks the column 'dry'"),
        (some.assign(breath=None), "missing in X's column 'breath'"),
    ]:
        with pytest.raises(dar.InputError, match=message):
            fit.predict(changed)


def test_rows_are_dropped_from_every_input_alike(roads):
    gaps = roads.assign(
        w=1.0 + roads.index % 3,
        region=roads.index % 20,
        arm=np.where(roads.index == 5, "a", roads.breath),
    )
    names = ["rate", "unemp", "spirits", "w", "state", "region"]
    for row, name in enumerate(names):
        gaps[name] = gaps[name].mask(gaps.index == row)
    options = {"select": ["spirits"], "weights": gaps.w, "absorb": "state", "cluster": "region"}
    with pytest.raises(dar.InputError, match="missing"):
        dar.regress("rate ~ bs(unemp, df=4) + arm", gaps, **options)
    report = dar.regress("rate ~ bs(unemp, df=4) + arm", gaps, missing="drop", **options)
    expected = dar.regress("rate ~ bs(unemp, df=4) + arm", gaps[6:], **options | {"weights": "w"})
    pd.testing.assert_frame_equal(report.table, expected.table)
    assert "6 of 336 rows" in str(report)


def test_the_three_forms_of_select_agree_and_a_term_is_tested_as_a_whole(roads):
    data = roads[["rate", "beertax", "year", "spirits", "breath", "state"]]
    reports = [
        dar.regress("rate ~ beertax + C(year)", data, select=select, groups="state", blocks="terms")
        for select in (".", "spirits + breath", ["spirits", "breath", "beertax"])
    ]
    for report in reports:
        pd.testing.assert_frame_equal(report.table, reports[0].table)
    within = pyfixest.feols("rate ~ beertax + C(year) + spirits + breath | state", data)
    assert report.table["estimate"]["beertax"] == pytest.approx(within.coef()["beertax"])
    assert report.test("C(year)")["df_numerator"] == 6


def test_a_slope_need_not_be_a_term(roads):
    report = dar.regress("rate ~ beertax", roads, absorb=dar.Effect("state", slopes=["year"]))
    peer = pyfixest.feols("rate ~ beertax + state:I(year - 1985) | state", roads)
    assert report.table["estimate"].item() == pytest.approx(peer.coef()["beertax"])
    np.testing.assert_allclose(report.fit.predict(roads), roads.rate - peer.resid())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("rate", {}, "must have the form"),
        ("rate ~ beertx", {}, "Did you mean 'beertax'"),
        ("rat ~ beertax", {}, "Did you mean 'rate'"),
        ("rate ~ beertax | state", {}, "absorb="),
        ("rate ~ beertax + (1 | state)", {}, "random="),
        ("rate ~ beertax + offset(dry)", {}, "option offset="),
        ("rate ~ .", {}, 'select="."'),
        ("rate ~ 1", {}, "no term to report"),
        ("rate ~ np.log(dry)", {}, r"'np.log\(dry\)' holds an infinite value"),
        ("rate ~ beertax + (", {}, "formula cannot be used"),
        ("rate ~ nothing(dry)", {}, "formula cannot be used"),
        ("rate ~ beertax", {"family": "cox"}, "Surv"),
        ("rate ~ beertax", {"absorbs": "state"}, "Did you mean 'absorb'"),
        ("rate ~ beertax", {"groups": "stat"}, "Did you mean 'state'"),
        ("rate ~ beertax", {"select": ["rate"]}, "part of the outcome"),
        ("rate ~ beertax", {"select": "rate + dry"}, "part of the outcome"),
        ("rate ~ text", {}, "numbers as text"),
    ],
)
def test_bad_arguments_are_refused(formula, options, message, roads):
    with pytest.raises(dar.InputError, match=message):
        dar.regress(formula, roads.assign(text=roads.dry.astype(str)), **options)


def test_a_table_shows_each_report_and_keeps_text_as_text(roads):
    data = roads.rename(columns={"beertax": "tax_$ <b>&"})
    pooled = dar.regress("rate ~ `tax_$ <b>&`", data, groups="state")
    within = dar.regress(
        "rate ~ `tax_$ <b>&` + income", data, select=["dry"], groups="state", absorb=True
    )
    table = dar.table({"50% pooled": pooled, "within": within})
    assert table.estimates.iloc[0, 0] == f"{pooled.table['estimate'].item():.3f}"
    assert float(table.estimates.iloc[3, 1].strip("()")) == pytest.approx(
        within.table["std_error"]["income"], rel=0.05
    )
    assert table.notes["within"][["Rows", "Clusters", "Fixed effects", "Controls"]].tolist() == [
        "336",
        "48",
        "state",
        "1 of 1",
    ]
    assert "tax_$ <b>&" in str(table) and "<b>" not in table.to_html()
    assert (
        r"tax\_\$ \textless{}b\textgreater{}\&" in table.to_latex()
        and r"50\% pooled" in table.to_latex()
    )
    assert len(dar.table([pooled, within], terms="income", show="interval").estimates) == 2
    with pytest.raises(dar.InputError, match=r"dar.report\(fit\)"):
        dar.table([pooled.fit])


def test_a_report_works_in_maketables(roads):
    report = dar.regress("rate ~ beertax", roads, groups="state", absorb=True)
    text = maketables.ETable([report]).make(type="tex")
    assert f"{report.table['estimate'].item():.3f}" in text and "336" in text
