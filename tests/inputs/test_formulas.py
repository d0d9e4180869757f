"""Formulas as people type them."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import dar
from dar.inputs.formulas import Formula

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": RNG.normal(size=120),
        "b": RNG.uniform(20, 70, 120),
        "g": RNG.choice(["low", "mid", "high"], 120),
        "flag": RNG.random(120) < 0.5,
        "unit": np.arange(120) // 4,
        "year": 2008 + np.arange(120) % 4,
    }
).assign(treated=lambda t: t.unit % 2, y=lambda t: t.a + t.b / 20 + RNG.normal(size=120))
TERMS = [
    "{a}",
    "{g}",
    "{flag}:{g}",
    "scale({a}):scale({b})",
    "I(center({a}) * center({a}) + center({b}))",
    "bs({b}, df=4)",
    "cr({b}, df=3, constraints='center')",
    "poly(np.abs({a}), 2):{flag}",
    "C({b} // 20, contr.sum)",
    "C({g}, contr.treatment(base='mid')):np.log({b})",
    "I(({g} == 'low') * {a}**3)",
]
NAMES = ["a b", "a-b", "a_b", "a.b", "class", "C", "I", "np", "Intercept", "scale", "1st", "µg"]
NAMES += ["μg", "a:b", "it's", "(x)", "_dar_0_", "x[T.1.0]", "abs", "#n"]


def columns(text, table=TABLE):
    return Formula.learn(text, table, {"pd": pd})[1]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    st.permutations(NAMES),
    st.integers(0, 100),
)
def test_names_row_order_and_the_other_new_rows_change_nothing(terms, names, seed):
    text, renamed = " + ".join(terms), dict(zip(["a", "b", "g", "flag"], names, strict=False))
    expected = columns(text.format(**{name: name for name in renamed}))
    table = TABLE.sample(frac=1, random_state=seed).rename(columns=renamed)
    quoted = {old: f"`{new}`" for old, new in renamed.items()}
    formula, found = Formula.learn(text.format(**quoted), table, {})
    np.testing.assert_allclose(found.sort_index(), expected, atol=1e-9)
    for row in table.index[:3]:
        alone = formula.expand(table.loc[[row]])[found.columns]
        np.testing.assert_allclose(alone, found.loc[[row]], atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "a * g * flag",
        "0 + g + g:a",
        "(a + b + g)**2 - a:b",
        "g / a + 2:b",
        "bs(b, df=4):g + {a + 1}",
        "C(g, contr.helmert) + C(year, contr.poly) + C(unit % 3, contr.diff)",
        "C(g, levels=['mid', 'low', 'high']) + C(year, contr.SAS)",
        "C(g, {'up': [1, -1, 0], 'down': [0, 1, -1]})",
    ],
)
def test_the_columns_and_their_names_are_those_of_formulaic(text):
    expected = pd.DataFrame(model_matrix(text, TABLE)).drop(columns="Intercept", errors="ignore")
    pd.testing.assert_frame_equal(columns(text), expected.astype(float))


def test_awkward_names_need_no_backticks():
    table = TABLE.rename(columns={"a": "µg", "b": "C", "g": "class", "y": "net income"})
    found = dar.regress("net income ~ scale(µg) + C + C(class)", table).table.estimate
    assert list(found.index) == ["scale(µg)", "C", "C(class)[T.low]", "C(class)[T.mid]"]
    np.testing.assert_allclose(found, dar.regress("y ~ scale(a) + b + g", TABLE).table.estimate)


def test_every_level_keeps_its_spelling_and_its_column():
    levels = ["0.5", "2.0", "__other__", "O`ahu", "_dar_0_1"]
    found = columns("s", pd.DataFrame({"s": pd.Categorical(levels * 4, levels)}))
    assert list(found) == [f"s[T.{level}]" for level in levels[1:]]


def test_new_rows_are_compared_as_the_fitted_ones_were():
    table = TABLE.assign(g=pd.Categorical(TABLE.g, ["low", "mid", "high"], ordered=True))
    formula, found = Formula.learn("I(g > 'low') + I(g == 'mid')", table, {})
    np.testing.assert_array_equal(found, np.c_[TABLE.g != "low", TABLE.g == "mid"])
    np.testing.assert_array_equal(
        formula.expand(TABLE.assign(g=TABLE.g + " "))[found.columns], found
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(pd.cut(b, [30, 50, 70]))", r"undefined in \d+ of 120"),
        ("g.map({'low': 'L', 'mid': 'M'})", r"undefined in \d+ of 120"),
        ("C(g, levels=['low', 'mid'])", "leaves 'high' out"),
        ("a + a^2", r"write I\(a\*\*2\)"),
        ("a + np.log(b)**0.5", r"write I\(np.log\(b\)\*\*0.5\)"),
        ("a + a:a", r"write I\(a \* a\)"),
        ("a - b", r"write I\(a - b\)"),
        ("a / 100", r"inside I\(\)"),
        ("C(year, base=2010)", "contr.treatment"),
        ("exp10(a)", r"I\(10\*\*x\)"),
        (f"({' + '.join(f'I(a * {j})' for j in range(12))})**5", "50,000 products"),
        (":".join(f"I(a * {j})" for j in range(9)), "8 factors in one"),
        ("(a + b)**99999999999", "50,000 products"),
        ("poly(a, 10**6)", "degree may be 30"),
        ("I(a * 9**9**9)", "too large"),
        (f"I({' + '.join(['a'] * 3000)})", "too large"),
    ],
    ids=lambda text: text[:30],
)
def test_what_would_be_misread_or_take_long_is_refused(terms, message):
    with pytest.raises(dar.InputError, match=message):
        dar.regress(f"y ~ {terms}", TABLE)


def test_dummies_beyond_memory_are_refused(monkeypatch):
    monkeypatch.setattr("dar.memory.memory_limit", lambda: 1e9)
    table = pd.DataFrame({"id": np.arange(20_000) // 2, "y": np.arange(20_000) % 7})
    with pytest.raises(dar.InputError, match=r"20,000 × 10,000.*Absorb"):
        dar.regress("y ~ C(id)", table)


def test_a_dot_takes_in_no_identifier():
    table = pd.concat([TABLE] * 3).assign(patient=[f"P{row // 5}" for row in range(360)])
    with pytest.raises(dar.InputError, match=r'72 levels.*select="\. - patient"'):
        dar.regress("y ~ a", table, select=".")


@pytest.mark.parametrize("treated", ["treated", "C(treated)"])
@pytest.mark.parametrize("effects", ["", " + C(unit) + C(year)"])
def test_an_event_study_is_measured_against_its_base_year(treated, effects):
    term = f"C(year, contr.treatment(base=2010)):{treated}"
    report = dar.regress(
        f"y ~ {term}{effects}", TABLE, absorb=None if effects else ["unit", "year"]
    )
    gaps = TABLE.pivot_table("y", "year", "treated").diff(axis=1)[1]
    found = report.table.estimate.filter(like=":")
    np.testing.assert_allclose(found, (gaps - gaps[2010]).drop(2010))


def test_a_formula_knows_its_terms_levels_and_variables():
    term = "C(year, contr.treatment(base=2010)):treated"
    formula, found = Formula.learn(f"{term} + g:bs(b, df=3)", TABLE, {}, fixed=[TABLE.unit])
    first, second, last = found.columns[:3]
    assert formula.by_level(term) == {2008: first, 2009: second, 2010: None, 2011: last}
    assert formula.by_level("g:bs(b, df=3)") is None
    assert formula.uses == {term: ("year", "treated"), "g:bs(b, df=3)": ("g", "b")}
    assert formula.levels_of("year") == [2010, 2008, 2009, 2011] and formula.levels_of("b") is None
    np.testing.assert_array_equal(formula.expand(TABLE[5:6])[found.columns], found[5:6])


def test_slopes_that_the_fixed_effects_do_not_hold_are_all_kept():
    assert len(dar.regress("y ~ C(year):a", TABLE, absorb=["unit", "year"]).table) == 4


def test_threads_leave_the_warning_filters_alone_and_refuse_a_new_level():
    def refuses(_):
        with pytest.raises(dar.InputError, match="never saw"):
            formula.expand(TABLE[:1].assign(g="other"))

    formula, filters = Formula.learn("g", TABLE, {})[0], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(refuses, range(100)))
    assert warnings.filters == filters


def test_a_seasonal_term_is_saved(tmp_path):
    fit = dar.regress("y ~ np.sin(2 * np.pi * b / 12)", TABLE).fit
    fit.save(tmp_path / "model.dar")
    np.testing.assert_array_equal(
        dar.load(tmp_path / "model.dar").predict(TABLE), fit.predict(TABLE)
    )


def test_a_file_of_format_1_keeps_the_states_and_levels_of_quoted_names():
    """The release that wrote format 1 saved the fit of this formula to this table."""
    table = TABLE.rename(columns={"a": "1st dose", "b": "age.years", "g": "risk group"})
    text = "y ~ poly(`1st dose`, 2) + bs(age.years, df=4) + C(`risk group`):scale(`1st dose`**3)"
    saved = dar.load(Path(__file__).parent / "quoted_names.dar")
    expected = dar.regress(text, table).fit.predict(table)
    np.testing.assert_allclose(saved.predict(table[:2]), expected[:2])


def test_a_level_with_no_weight_is_not_the_reference():
    is_in = TABLE.year > 2008
    report = dar.regress("y ~ a + C(year)", TABLE, weights=1.0 * is_in)
    expected = dar.regress("y ~ a + C(year)", TABLE[is_in]).table.estimate
    pd.testing.assert_series_equal(report.table.estimate, expected)
    with pytest.raises(dar.InputError, match=r"2008.*never saw"):
        report.fit.predict(TABLE)


def test_declared_labels_that_differ_in_case_can_cluster_the_errors():
    table = TABLE.assign(site=pd.Categorical(np.array(list("aAbBcCdDeEfF"))[TABLE.unit % 12]))
    found, expected = (dar.regress("y ~ a", table, cluster=c) for c in ("site", TABLE.unit % 12))
    pd.testing.assert_frame_equal(found.table, expected.table)
