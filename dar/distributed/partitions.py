"""Dask collections as lazy partitions of checked rows."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from pandas.api import types

from dar.errors import InputError
from dar.inputs.dataset import Dataset, RawData, Schema, read_new_rows, settle_missing
from dar.inputs.rows import RowReader
from dar.inputs.tables import Coding, as_table, is_dask


class Partition(NamedTuple):
    given: int
    data: Dataset | None  # None if no row is left.


def lazy_partitions(raw: RawData, *, drop_missing: bool) -> tuple[list[Any], Schema]:
    X = raw.X
    if X.ndim != 2:
        raise InputError("X must have rows and columns, but this Dask collection has one axis.")
    X = X.rechunk({1: -1}) if _is_array(X) else X
    raw = raw._replace(X=X)
    schema = _schema(raw)
    pieces = (_pieces(value, what, X) for what, value in raw._asdict().items())
    read = dask.delayed(_read)
    return [read(schema, drop_missing, *each) for each in zip(*pieces, strict=True)], schema


def _is_array(value: Any) -> bool:
    return hasattr(value, "rechunk")


def _pieces(value: Any, what: str, X: Any) -> list[Any]:
    if value is None or isinstance(value, str | Real):
        return [value] * X.npartitions
    if _is_array(X) and not np.isnan(X.shape[0]):
        import dask.array

        value = value if is_dask(value) else dask.array.from_array(np.asarray(value))
        if _is_array(value) and not np.isnan(value.shape[0]):
            if len(value) != len(X):
                raise InputError(f"{what} has {len(value)} rows, but X has {len(X)}.")
            value = value.rechunk((X.chunks[0], *value.shape[1:]))
    if not is_dask(value) or value.npartitions != X.npartitions:
        raise InputError(
            f"{what} must be a Dask collection that is partitioned as X is, such as a column of "
            "the same Dask DataFrame."
        )
    # The optimizer would merge the partitions of a narrow column, and not those of X.
    pieces = value.to_delayed(optimize_graph=False)
    return list(pieces.ravel() if _is_array(value) else pieces)


def _schema(raw: RawData) -> Schema:
    """From the column types alone, since no partition need hold every level."""
    if raw.y is None or isinstance(raw.y, str | Real):
        raise InputError(f"y must hold the outcome of each row, not {raw.y!r}.")
    if _is_array(raw.X):
        if raw.X.dtype.kind not in "iufb":
            raise InputError(f"X must hold real numbers, but its type is {raw.X.dtype}.")
        coding = Coding.learn(np.empty((0, raw.X.shape[1])), "X")
        return Schema(coding, coding.sources, {}, ())
    named = {what: name for what, name in raw._asdict().items() if isinstance(name, str)}
    kinds = raw.X.dtypes.drop(list(named.values()), errors="ignore")
    levels = {}
    for name, kind in kinds.items():
        if isinstance(kind, pd.CategoricalDtype) and raw.X[name].cat.known:
            levels[name] = (tuple(kind.categories), ())
        elif not types.is_numeric_dtype(kind):
            raise InputError(
                f"X's column {name!r} is of type {kind}. In a Dask DataFrame a column must hold "
                f"numbers or known categories. Convert it, or call .categorize([{name!r}])."
            )
    return Schema(Coding(tuple(kinds.index), levels, True), tuple(raw.X.columns), named, ())


def _read(schema: Schema, drop: bool, *pieces: Any) -> Partition:
    raw = RawData(*pieces)
    if not len(raw.X):
        return Partition(0, None)
    y = RowReader(as_table(raw.X, "X")).numbers(raw.y, "y")
    data = replace(read_new_rows(raw, [], schema), y=y)
    complete = settle_missing(data, schema, drop=drop)
    return Partition(len(data), complete if len(complete) else None)
