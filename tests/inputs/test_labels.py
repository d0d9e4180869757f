"""Labels are matched where they have one reading, and refused where they have more."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dar
from dar.inputs.labels import match_labels

RNG = np.random.default_rng(0)
UNIT = np.arange(120) // 10
X = pd.DataFrame({"x": RNG.normal(size=120)})
Y = X.x + UNIT + RNG.normal(size=120)
EVENT = (X.x + RNG.logistic(size=120) > 0).to_numpy()
NAMES = np.array([f"Bad Köln {letter}" for letter in "abcdefghijkl"], object)[UNIT]


def log_odds_ratio(y):
    return dar.fit(X, y, family="binomial", lambda1=0).coef["x"]


def categorical(labels, order, **options):
    return pd.Series(pd.Categorical(np.array(labels, object)[1 * EVENT], order, **options))


@pytest.mark.parametrize(
    "y",
    [
        np.where(EVENT, "YES", "no"),
        np.where(EVENT, "1", "0"),
        np.where(EVENT, np.resize(["Y", "Y "], 120), "N"),
        categorical(["control", "case"], ["control", "case"]),
        categorical(["control", "treated"], None),
        categorical(["a", "b"], ["a", "b"], ordered=True),
        categorical([2, 1], [2, 1]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(categorical(["b", "a"], ["b", "a"])))),
    ],
)
def test_an_event_with_one_reading_is_read(y):
    assert log_odds_ratio(y) == log_odds_ratio(EVENT)


@pytest.mark.parametrize(
    "y",
    [
        np.where(EVENT, "case", "control"),
        np.where(EVENT, 1, 2),
        categorical(["control", "case"], None),
        categorical(["no", "yes"], ["yes", "no"]),
    ],
)
def test_an_event_is_never_guessed(y):
    with pytest.raises(dar.InputError, match=r"either could be the event.* y == "):
        log_odds_ratio(y)


def test_the_advised_comparison_works_in_a_formula():
    table = X.assign(status=np.where(EVENT, "case", "control"))
    report = dar.regress("status == 'case' ~ x", table, family="binomial")
    assert report.table.estimate["x"] == pytest.approx(log_odds_ratio(EVENT))


def test_a_survival_event_can_be_yes_or_no():
    events = (EVENT, np.where(EVENT, "yes", "no"))
    first, second = (dar.fit(X, (np.exp(Y), e), family="cox", lambda1=0).coef for e in events)
    assert first.equals(second)


@pytest.mark.parametrize("option", ["absorb", "random", "covariate", "declared"])
@pytest.mark.parametrize(
    ("old", "new"), [("B", " B"), (" ", "\xa0"), ("K", "\u200bK"), ("ö", "o\u0308"), (" ", " \t")]
)
def test_labels_that_look_the_same_are_one(option, old, new):
    typed = pd.Series(NAMES).mask(np.arange(120) % 3 == 0, pd.Series(NAMES).str.replace(old, new))
    typed = typed.astype("category") if option == "declared" else typed
    options = {option: "g"} if option in ("absorb", "random") else {}
    clean, found = (dar.fit(X.assign(g=g), Y, lambda1=0, **options) for g in (NAMES, typed))
    expected = clean.predict(X.assign(g=NAMES))
    np.testing.assert_allclose(found.predict(X.assign(g=NAMES)), expected)
    np.testing.assert_allclose(clean.predict(X.assign(g=typed)), expected)


@pytest.mark.parametrize("twin", ["leeds ", "LEEDS", "Leeds.", "Le eds", "\uff2ceeds"])
def test_a_possible_slip_is_refused_unless_it_is_declared(twin):
    labels = pd.Series(np.resize(["Leeds", "York", twin], 120))
    with pytest.raises(dar.InputError, match=r"absorb has the labels .*'Leeds'"):
        dar.fit(X, Y, absorb=labels, lambda1=0)
    assert len(dar.fit(X, Y, absorb=labels.astype("category"), lambda1=0).effects["groups"]) == 3


def test_codes_that_only_resemble_each_other_stay_apart():
    labels = np.resize(["1 11", "11 1", "01", "1", "aB3x", "aB3X"], 120)
    assert len(dar.fit(X, Y, absorb=labels, lambda1=0).effects["groups"]) == 6


def test_a_column_that_is_partly_read_as_text_keeps_its_clusters():
    mixed = np.array([str(unit) if row % 2 else unit for row, unit in enumerate(UNIT)], object)
    first, second = (dar.fit(X, Y, absorb=labels, lambda1=0).coef for labels in (mixed, UNIT))
    assert first.equals(second)


@pytest.mark.parametrize(
    ("known", "label"),
    [
        ([6, 7], "7.0"),
        (["06", "07"], 7),
        ([0.2, 0.1], np.float32(0.1)),
        ([False, True], "True"),
        (["no", "yes"], b"yes "),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "2020-01-02"),
        (["2020-01-01", "2020-01-02"], datetime.date(2020, 1, 2)),
        (pd.period_range("2020Q1", periods=2, freq="Q"), "2020Q2"),
        ([("a", 1), ("a", 2)], ("a ", "2")),
    ],
)
def test_a_label_of_another_type_is_matched(known, label):
    assert match_labels(known, pd.Series([label]), "groups").tolist() == [1]


@pytest.mark.parametrize(
    ("known", "labels", "message"),
    [
        (["1", "01"], [1], "could stand for"),
        (["Leeds", "York"], [0], "fitted labels are text"),
        ([0, 1], ["Leeds", "York"], "fitted labels are numbers"),
        (["Leeds", "York"], ["york"], "where the fit has 'York'"),
        (pd.date_range("2020", periods=2, tz="UTC"), [pd.Timestamp("2020")], "with a zone"),
    ],
)
def test_a_label_that_may_or_may_not_be_new_is_refused(known, labels, message):
    with pytest.raises(dar.InputError, match=message):
        match_labels(known, pd.Series(labels), "groups")


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.integers(-(2**62), 2**62), min_size=2, unique=True))
def test_whole_numbers_match_their_text_both_ways(ids):
    texts, expected = [str(each) for each in ids], [-1, *range(len(ids) - 1)]
    assert match_labels(ids[1:], np.array(texts, object), "groups").tolist() == expected
    assert match_labels(texts[1:], np.array(ids), "groups").tolist() == expected


def test_a_declared_level_with_no_rows_cannot_be_predicted():
    table = X.assign(arm=pd.Categorical(["u", "v"] * 60, ["u", "v", "w"]))
    with pytest.raises(dar.InputError, match="'w', which the fit never saw"):
        dar.fit(table, Y, lambda1=0).predict(X.assign(arm="w"))


def test_blank_bytes_are_missing():
    table = X.assign(smokes=np.resize([b"no", b"yes", b" "], 120).astype(object))
    assert len(dar.fit(table, Y, lambda1=0, missing="drop").coef) == 2


@pytest.mark.parametrize("empty", [["u"], ["v"], ["u", "w"]])
@pytest.mark.parametrize("how", ["missing", "weights"])
def test_a_level_whose_rows_are_not_fitted_is_no_level(empty, how):
    table = X.assign(arm=["u", "v", "w"] * 40)
    is_out = table.arm.isin(empty)
    if how == "missing":
        fit = dar.fit(table, Y.mask(is_out), lambda1=0, missing="drop")
    else:
        fit = dar.fit(table, Y, lambda1=0, weights=1.0 * ~is_out)
    pd.testing.assert_series_equal(fit.coef, dar.fit(table[~is_out], Y[~is_out], lambda1=0).coef)
    with pytest.raises(dar.InputError, match="never saw"):
        fit.predict(table[is_out])


def test_no_rows_get_no_predictions():
    table = X.assign(g=NAMES, arm=["u", "v"] * 60)
    fit = dar.fit(table, Y, groups="g", h="cluster_means", random=True, lambda1=0.1)
    assert fit.predict(table[:0]).shape == (0,)
