"""`dar.table`, and the plot of the same results."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import dar

EVENT = "C(year, contr.treatment(base=2003)):treated"


@pytest.fixture(scope="module")
def panel():
    rng, unit = np.random.default_rng(0), np.arange(240) // 6
    table = pd.DataFrame(rng.normal(size=(240, 3)), columns=["y", "x", "z"])
    year = np.tile([2010, 1999, 2001, 2002, 2003, 2004], 40)
    sick = np.where(table.y + table.x > 0, "yes", "no")
    return table.assign(
        unit=unit, year=year, treated=unit % 2, sick=sick, k=np.resize([*"abcde"], 240)
    )


def drawn(result, **options):
    ax = dar.plot.coefficients(result, ax=Figure().subplots(), **options)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    return ax


def texts(labels):
    return [each.get_text() for each in labels]


def test_an_interaction_has_one_row_whatever_the_order_of_its_factors(panel):
    reports = [dar.regress(f"y ~ x + {term}", panel) for term in ("x:k", "k:x")]
    cells = dar.table(reports).estimates
    assert len(cells) == 10 and cells["(1)"].tolist() == cells["(2)"].tolist()
    assert dar.table(reports, terms={"k:x": "Slope"}).estimates.index[0] == "Slope[T.b]"
    assert len(drawn(reports).get_yticks()) == 5


def test_a_colon_in_a_level_or_in_plain_names_joins_nothing(panel):
    table = panel[["y", "x", "z"]].set_axis(["y", "a:b", "b:a"], axis=1)
    report = dar.report(dar.fit(table, "y", lambda1=0))
    assert dar.table(report).estimates.index[::2].tolist() == ["a:b", "b:a"]


def test_the_event_is_named_and_counted_and_the_statistics_are_shown(panel):
    reports = [dar.regress("sick ~ x", panel, family="binomial"), dar.regress("y ~ x", panel)]
    notes, peer = dar.table(reports).notes, smf.ols("y ~ x", panel).fit()
    assert notes["(1)"][["Event", "Events"]].tolist() == ["yes", str((panel.sick == "yes").sum())]
    assert notes["(2)"][["R²", "Log-likelihood"]].tolist() == [
        f"{peer.rsquared:.3f}",
        f"{peer.llf:.1f}",
    ]
    assert {"R²", "AIC"} & set(dar.table(reports, statistics="aic").notes.index) == {"AIC"}


def test_treatment_effects_stand_beside_reports(panel):
    X = panel[["treated", "x", "z"]]
    effects = [
        dar.treatment_effect(X, panel.y, treatment="treated", z="z", method=method)
        for method in ("debiased", "raw_proxy")
    ]
    table = dar.table([dar.regress("y ~ treated + x + z", panel), *effects], terms="treated")
    assert table.estimates["(1)"].tolist() == table.estimates["(2)"].tolist()
    assert table.estimates["(3)"].tolist() == [f"{effects[1].estimate:.3f}", ""]
    assert table.notes.loc["Method"].tolist() == ["", "debiased", "raw_proxy"]
    assert drawn(effects).lines[1].get_xdata() == [effects[1].estimate]


def test_an_unbounded_interval_is_shown_in_place_of_its_error(panel):
    with pytest.warns(dar.DarWarning, match="weak"):
        report = dar.regress("y ~ x", panel, instruments={"x": "z"})
    assert dar.table(report).estimates.iloc[1, 0] == "[-inf, inf]"
    bar, *arrows = drawn(report).collections
    assert np.isfinite(bar.get_segments()[0]).all() and len(arrows) == 2


def test_rows_of_the_users_own(panel):
    reports = dict.fromkeys("AB", dar.regress("y ~ x", panel))
    rows = {"Sample": "all", "Mean": [0.12345, 1000], "Trend": {"B": True}, "Errors": ["a", None]}
    frame = dar.table(reports, rows=rows).to_frame()
    assert frame.loc[list(rows)].to_numpy().tolist() == [
        ["all", "all"],
        ["0.123", "1,000"],
        ["", "True"],
        ["a", ""],
    ]
    for bad, message in (({"a": [1]}, "1 values for 2"), ({"a": {"C": 1}}, "'C'"), ([1], "dict")):
        with pytest.raises(dar.InputError, match=message):
            dar.table(reports, rows=bad)


def test_labels_stay_text_in_latex_and_markdown(panel):
    table = dar.table(dar.regress("y ~ x", panel), terms={"x": "[Δ CO₂] √a | *b* $c_1 [d](e)"})
    latex = table.to_latex()
    assert (
        latex.isascii()
        and r"{[}\ensuremath{\Delta} CO\ensuremath{_2}{]} \ensuremath{\sqrt" in latex
    )
    assert table.to_markdown().splitlines()[2].startswith(r"| [Δ CO₂] √a \| \*b\* \$c_1 [d\](e) | ")


def test_ratios_are_drawn_on_a_log_axis_with_the_users_labels(panel):
    report = dar.regress("sick ~ x + z", panel, family="binomial")
    ax = drawn(report, terms={"z": "Dose", "x": "Age"})
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("odds ratio")
    assert texts(ax.get_yticklabels()) == ["Dose", "Age"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(report.table["estimate"][::-1]))
    assert drawn(report, show="estimate").get_xscale() == "linear"
    assert drawn([report, dar.regress("y ~ x", panel)]).get_xscale() == "linear"


def test_an_event_study_runs_in_time_order_through_its_reference(panel):
    report = dar.regress(f"y ~ {EVENT} + x", panel, absorb=["unit", "year"])
    estimates = report.table["estimate"].drop("x").to_numpy()
    ax = drawn(report, terms=EVENT, most=2)
    assert ax.lines[0].get_xdata().tolist() == [1999, 2001, 2002, 2003, 2004, 2010]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.insert(estimates, 3, 0))
    labels = texts(drawn(report, terms={EVENT: "Law in", "x": "x"}).get_yticklabels())
    assert labels[2:4] == ["Law in 2002", "Law in 2003"] and len(labels) == 7


def test_long_names_get_distinct_labels(panel):
    names = [f"{'a' * 30}_{k}_{'b' * 30}_{j}_{'c' * 30}" for k in ("pm10", "pm25") for j in "xy"]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 4)), columns=names)
    labels = texts(drawn(dar.fit(X, panel.y, lambda1=0)).get_yticklabels())
    assert len(set(labels)) == 4 and max(map(len, labels)) < 50 and "pm25" in labels[2]
