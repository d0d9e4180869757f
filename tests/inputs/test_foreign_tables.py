"""Arrow and Polars inputs give the fit of the same table in pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dar

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["x", "z"])
Y = X.x.to_numpy() + RNG.normal(size=200)


def assert_same(found, expected):
    pd.testing.assert_series_equal(found.coef, expected.coef, atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        pa.array,
        lambda v: pa.chunked_array([v]),
        pl.Series,
        lambda v: pd.Series(v, dtype="int64[pyarrow]"),
        lambda v: pd.array(v, "Int64"),
    ],
)
def test_long_ids_beside_a_null_stay_apart(make):
    ids = [None] + [2**62 + k // 4 for k in range(1, 200)]
    fit = dar.fit(X, Y, groups=make(ids), absorb=True, missing="drop", lambda1=0)
    assert fit.effects["groups"].index.tolist() == [2**62 + k for k in range(50)]


@pytest.mark.parametrize("name", [None, "id"])
def test_a_stored_index_is_no_covariate(name):
    table = X.set_axis(pd.Index(RNG.permutation(200), name=name))
    assert_same(*(dar.fit(t, Y, lambda1=0.02) for t in (pa.Table.from_pandas(table), table)))


def test_a_category_keeps_its_order_and_a_batch_its_names():
    table = X.assign(arm=pd.Categorical(["b", "a"] * 100, ["b", "a"]))
    fit = dar.fit(pa.RecordBatch.from_pandas(table), Y, lambda1=0)
    assert_same(fit, dar.fit(table, Y, lambda1=0))
    np.testing.assert_allclose(
        fit.predict(pa.record_batch(table.iloc[:, ::-1])), fit.predict(table)
    )
    status = pd.Series(pd.Categorical(np.where(Y > 0, "dead", "well"), ["well", "dead"], True))
    assert_same(*(dar.fit(X, y, family="binomial", lambda1=0) for y in (pa.array(status), Y > 0)))


def test_repeated_arrow_names_are_refused():
    with pytest.raises(dar.InputError, match="more than one column 'x'"):
        dar.fit(pa.table([X.x, X.z], names=["x", "x"]), Y)


def test_polars_wide_integers_survival_outcomes_and_k():
    table = X.assign(count=np.arange(200) % 7)
    wide = pl.from_pandas(table).with_columns(pl.col("count").cast(pl.Int128))
    outcome = pl.DataFrame({"event": Y < 1, "time": np.exp(Y)})
    K = pd.DataFrame(np.diag([1.0, 0, 50]), *[["z", "count", "x"]] * 2)
    options = {"family": "cox", "lambda1": 0.02, "lambda2": 0.1}
    expected = dar.fit(table, (np.exp(Y), Y < 1), k=K, **options)
    assert_same(dar.fit(wide, outcome, k=pl.from_pandas(K), **options), expected)


def test_a_numpy_integer_names_a_column():
    table = X.assign(g=np.arange(200) // 4).set_axis(np.arange(3), axis=1)
    assert dar.fit(table, Y, groups=table.columns[2], lambda1=0).coef.index.tolist() == [0, 1]


def test_a_declared_order_names_the_event_and_an_encoders_order_does_not():
    status = np.where(Y > 0, "case", "well")
    expected = dar.fit(X, Y > 0, family="binomial", lambda1=0)
    enum = pl.Series(np.where(Y > 0, "b", "a"), dtype=pl.Enum(["a", "b"]))
    for y in (pa.array(pd.Categorical(status, ["well", "case", "unknown"])), enum):
        assert_same(dar.fit(X, y, family="binomial", lambda1=0), expected)
    for y in (pa.array(status).dictionary_encode(), pl.Series(status, dtype=pl.Categorical)):
        with pytest.raises(dar.InputError, match="either could be the event"):
            dar.fit(X, y, family="binomial")
