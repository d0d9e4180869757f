"""Dask collections as lazy partitions of checked rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.utils import key_split
from pandas.api import types

from dar.errors import InputError, suggestion
from dar.inputs.dataset import Dataset, RawData, Schema, read_new_rows, settle_missing
from dar.inputs.rows import RowReader
from dar.inputs.tables import Coding, as_pandas_or_array, as_table, is_dask


class Partition(NamedTuple):
    given: int
    data: Dataset | None  # None if no row is left.


def lazy_partitions(raw: RawData, *, drop_missing: bool) -> tuple[list[Any], Schema]:
    X = raw.X
    if X.ndim != 2:
        raise InputError("X must have rows and columns, but this Dask collection has one axis.")
    raw = raw._replace(X=X.rechunk({1: -1}) if _is_array(X) else X, absorb=None, random=None)
    given = raw
    if (joined := _in_one_frame(raw)) is not None:
        raw, own = joined, joined.X.to_delayed()
    else:
        own = _pieces(raw.X, "X", raw.X)
    pieces = [own]
    for what, value in list(raw._asdict().items())[1:]:
        if _is_constant(value):
            pieces.append([value] * len(own))
            continue
        pieces.append(_pieces(value, what, raw.X))
        if _shuffles(own) != _shuffles(pieces[-1]):
            raise InputError(
                f"{what} cannot be shown to line up with X's rows, because a merge or a shuffle "
                "may order each in its own way. "
                f"Keep it in X, and pass its column's name as {what}."
            )
    read, schema = dask.delayed(_read), _schema(given)
    return [read(schema, drop_missing, *each) for each in zip(*pieces, strict=True)], schema


def _in_one_frame(raw: RawData) -> RawData | None:
    """With every column in X, if that moves no row, so that Dask reads only those in use."""
    apart = {what: v for what, v in list(raw._asdict().items())[1:] if not _is_constant(v)}
    if _is_array(X := raw.X) or not apart:
        return None if _is_array(X) else raw
    for value in apart.values():
        is_series = is_dask(value) and not _is_array(value) and value.ndim == 1
        if not is_series or value.divisions != X.divisions:
            return None
    names = {what: f"<{what}>" for what in apart}
    joined = X.assign(**{names[what]: value for what, value in apart.items()})
    return None if _shuffles([joined.optimize()]) else raw._replace(X=joined, **names)


def _shuffles(pieces: Sequence[Any]) -> set[object]:
    """The tasks behind a collection that move rows between partitions, in no fixed order."""
    graph = pieces[0].__dask_graph__() if is_dask(pieces[0]) else ()
    return {key for key in graph if re.search("shuffle|p2p", key_split(key), re.IGNORECASE)}


def _is_constant(value: object) -> bool:
    return value is None or isinstance(value, str | Real)


def _is_array(value: Any) -> bool:
    return hasattr(value, "rechunk")


def _pieces(value: Any, what: str, X: Any) -> list[Any]:
    if _is_array(X) and not np.isnan(X.shape[0]):
        if not is_dask(value):
            value = as_pandas_or_array(value, what)
            if len(value) != len(X):
                raise InputError(f"{what} has {len(value)} rows, but X has {len(X)}.")
            rows, ends = getattr(value, "iloc", value), np.cumsum([0, *X.chunks[0]])
            return [dask.delayed(rows[a:b], traverse=False) for a, b in pairwise(ends)]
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
    if raw.y is None or isinstance(raw.y, Real):
        raise InputError(f"y must hold the outcome of each row, not {raw.y!r}.")
    named = {what: name for what, name in raw._asdict().items() if isinstance(name, str)}
    columns = getattr(raw.X, "columns", ())
    index_name = None if _is_array(raw.X) else raw.X.index.name
    for what, name in named.items():
        if name not in (*columns, index_name):
            raise InputError(f"{what}={name!r} is no column of X. {suggestion(name, columns)}")
    if _is_array(raw.X):
        if raw.X.dtype.kind not in "iufb":
            raise InputError(f"X must hold real numbers, but its type is {raw.X.dtype}.")
        coding = Coding.learn(np.empty((0, raw.X.shape[1])), "X")
        return Schema(coding, coding.sources, {}, ())
    kinds = raw.X.dtypes.drop(list(named.values()), errors="ignore")
    levels = {}
    for name, kind in kinds.items():
        if isinstance(kind, pd.CategoricalDtype) and raw.X[name].cat.known:
            levels[name] = tuple(kind.categories)
        elif not types.is_numeric_dtype(kind):
            raise InputError(
                f"X's column {name!r} is of type {kind}. In a Dask DataFrame a column must hold "
                f"numbers or known categories. Convert it, or call .categorize([{name!r}])."
            )
    # As in memory, a level with no rows gets no dummy and is never the reference.
    present = dask.compute(*(raw.X[name].dropna().unique() for name in levels))
    in_use = {}
    for (name, declared), found in zip(levels.items(), map(set, present), strict=True):
        used = tuple(level for level in declared if level in found)
        in_use[name] = used, tuple(level for level in declared if level not in found)
    return Schema(Coding(tuple(kinds.index), in_use, True), tuple(raw.X.columns), named, ())


def _read(schema: Schema, drop: bool, *pieces: Any) -> Partition:
    raw = RawData(*pieces)
    if not len(raw.X):
        return Partition(0, None)
    y = RowReader(as_table(raw.X, "X")).numbers(raw.y, "y")
    data = replace(read_new_rows(raw, [], schema), y=y)
    complete = settle_missing(data, schema, drop=drop)
    return Partition(len(data), complete if len(complete) else None)
