import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference import public_data
from scipy import sparse

import dar

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.integers(20, 80, 60),
        "dose": RNG.normal(size=60).round(2),
        "smokes": RNG.uniform(size=60) < 0.4,
        "ward": RNG.choice(["east", "north", "west"], 60),
    }
)
CODED = pd.get_dummies(TABLE, drop_first=True).to_numpy(float)
Y = CODED @ [0.05, 1, 1, -1, 2] + RNG.normal(size=60)
EXPECTED = np.linalg.lstsq(np.c_[CODED, np.ones(60)], Y, rcond=None)[0][:-1]


def fit(X=TABLE, y=Y, **options):
    return dar.fit(X, y, **{"lambda1": 0} | options)


@pytest.mark.parametrize(
    "X",
    [
        TABLE,
        TABLE.convert_dtypes(),
        TABLE.convert_dtypes(dtype_backend="pyarrow"),
        TABLE.astype(object),
        TABLE.astype({"ward": "category"}),
        pl.from_pandas(TABLE),
        pl.from_pandas(TABLE).cast({"ward": pl.Categorical}),
        pa.Table.from_pandas(TABLE),
        pa.Table.from_pandas(TABLE.astype({"ward": "category"})),
        TABLE.to_records(index=False),
    ],
)
def test_every_kind_of_table(X):
    result = fit(X)
    assert list(result.coef.index) == ["age", "dose", "smokes", "ward[north]", "ward[west]"]
    np.testing.assert_allclose(result.coef, EXPECTED)
    np.testing.assert_allclose(result.predict(X), result.predict(TABLE))


@pytest.mark.parametrize(
    "X",
    [
        CODED.tolist(),
        TABLE.to_numpy().tolist(),
        np.asfortranarray(CODED),
        np.repeat(CODED, 2, axis=1)[:, ::2],
        CODED.astype(">f8"),
        CODED.astype(np.longdouble),
        CODED.astype(np.float32),
        sparse.coo_matrix(CODED),
    ],
)
@pytest.mark.parametrize("y", [Y[:, None], Y.tolist(), pl.Series(Y), pa.array(Y), pd.DataFrame(Y)])
def test_every_kind_of_array(X, y):
    np.testing.assert_allclose(fit(X, y).coef, EXPECTED, rtol=1e-5)


def test_predict_reuses_the_coding_and_aligns_by_name():
    result, west = fit(), (TABLE["ward"] == "west").to_numpy()
    shuffled = TABLE[west].iloc[:, ::-1].assign(note="unused")
    np.testing.assert_allclose(result.predict(shuffled), result.intercept + CODED[west] @ EXPECTED)
    with pytest.raises(dar.InputError, match="lacks the column 'dose'"):
        result.predict(TABLE.drop(columns="dose"))
    with pytest.raises(dar.InputError, match="'ward' holds 'south', which the fit never saw"):
        result.predict(TABLE.assign(ward="south"))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([" 3.5", " 4.5"], "numbers as text, such as ' 3.5'"),
        (["3,5", "4,5"], "numbers as text, such as '3,5'"),
        (["1,234", "999"], "numbers as text, such as '1,234'"),
        (["1.5", "2.5", "n/a"], "numbers as text, such as 'n/a'"),
        (["$5", "12%"], "numbers as text"),
        (["2024-01-31", "2024-02-01"], "dates or times, such as '2024-01-31'"),
        (["31/01/2024", "1 Feb 2024"], "dates or times"),
        (pd.date_range("2024", periods=3).to_numpy(), "dates or times"),
        ([f"P{row}" for row in range(60)], "such as 'P0', so it looks like an identifier"),
        ([1.0, np.inf], "infinite"),
    ],
)
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_what_is_not_a_category_never_becomes_dummies(values, message, convert):
    with pytest.raises(dar.InputError, match=f"column 'odd'.*{message}"):
        fit(convert(TABLE.assign(odd=np.resize(values, 60))))


def test_a_semicolon_file_read_with_the_wrong_decimal_is_refused():
    text = TABLE.to_csv(sep=";", decimal=",", index=False)
    with pytest.raises(dar.InputError, match="'dose' holds numbers as text"):
        fit(pd.read_csv(io.StringIO(text), sep=";"))


@pytest.mark.parametrize("labels", [(False, True), ("No", "Yes"), (-1, 1), (0.0, 1.0)])
def test_two_labels_with_one_reading_are_a_binary_outcome(labels):
    event = np.sin(np.arange(60)) + TABLE["dose"].to_numpy() > 0
    result = fit(y=np.array(labels)[event.astype(int)], family="binomial")
    pd.testing.assert_series_equal(result.coef, fit(y=1 * event, family="binomial").coef)
    assert f"y = {labels[1]!r}, against {labels[0]!r}" in result.summary()


def test_event_codes_1_and_2_are_not_guessed_at():
    codes = 1 + np.arange(60) % 2
    with pytest.raises(dar.InputError, match="status == 2"):
        fit(y=np.c_[np.exp(Y), codes], family="cox")
    with pytest.raises(dar.InputError, match="y == 1 or y == 2"):
        fit(y=codes, family="binomial")


@pytest.mark.parametrize("name", ["y", "weights", "offset", "groups", "h", "cv"])
def test_a_series_is_aligned_by_its_index_or_refused(name):
    values = pd.Series(np.arange(60) // 7 + 1)
    options = {"lambda1": [0.3, 0.1], "cv": 3}
    expected = fit(**options | {name: values})
    result = fit(**options | {name: values.sample(frac=1, random_state=0)})
    pd.testing.assert_frame_equal(result.cv, expected.cv)
    with pytest.raises(dar.InputError, match=f"{name} has an index that cannot be matched"):
        fit(**options | {name: values.set_axis(range(1, 61))})


def test_missing_values_are_named_or_dropped_from_every_input():
    X = TABLE.convert_dtypes()
    X.loc[0, "age"] = X.loc[1, "ward"] = pd.NA
    extras = {"y": Y.copy(), "weights": np.ones(60), "offset": Y / 9, "h": np.sin(Y)}
    extras["groups"] = np.arange(60.0) // 3
    for row, values in enumerate(extras.values(), start=2):
        values[row] = np.nan
    with pytest.raises(dar.InputError, match=r"'age' \(1\), X's column 'ward' \(1\), h's"):
        fit(X, **extras)
    result = fit(X, missing="drop", **extras)
    expected = fit(TABLE[7:], **{name: values[7:] for name, values in extras.items()})
    pd.testing.assert_series_equal(result.coef, expected.coef)
    assert "7 of 60 rows" in repr(result) and list(result.latent.index) == list(range(7, 60))


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_the_fix_for_an_empty_column_is_to_drop_the_column(missing):
    with pytest.raises(dar.InputError, match=r"'empty'.*No row is complete.*drop the columns"):
        fit(TABLE.assign(empty=np.nan), missing=missing)


def test_the_catheterization_file_as_it_comes():
    table = pd.read_csv(public_data("rhc.csv"))
    X = table[["swang1", "age", "sex", "race", "income", "ninsclas", "cat1", "ca", "meanbp1"]]
    result = dar.fit(X, table["dth30"], family="binomial", unpenalized="swang1")
    assert result.coef["swang1[RHC]"] > 0 and "y = 'Yes'" in repr(result)
    with pytest.raises(dar.InputError, match="missing in X's column 'cat2'"):
        dar.fit(X.join(table["cat2"]), table["dth30"], family="binomial")


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("y;x\n1;2", "with the separator ';'"),
        ("Title,,\ny,x,z\n1,2,3", "above the header"),
        ("Y,X\n1,2", "Did you mean 'Y'"),
    ],
)
def test_a_file_that_was_read_in_the_wrong_way_is_named_as_the_cause(text, advice):
    with pytest.raises(dar.InputError, match=advice):
        dar.fit(pd.read_csv(io.StringIO(text)), "y")


def test_any_sparse_format_gives_an_effect_its_slope():
    X, effect = TABLE[["dose"]].to_numpy(), dar.Effect(np.arange(60) // 10, slopes=["x0"])
    fits = (dar.fit(each, Y, absorb=effect, lambda1=0) for each in (sparse.coo_matrix(X), X))
    pd.testing.assert_frame_equal(*(pd.DataFrame(each.effects["groups"]) for each in fits))
