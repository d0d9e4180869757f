"""Dask collections as lazy partitions of checked rows."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.core import get_deps
from dask.typing import Key
from pandas.api import types

from dar.arrays import Ints
from dar.errors import InputError, suggestion
from dar.inputs.columns import levels_in_use
from dar.inputs.dataset import (
    Dataset,
    RawData,
    Schema,
    read_new_rows,
    rows_by_level,
    settle_missing,
    without_empty_levels,
)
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
        of_x, of_value = _shuffles(given.X), _shuffles(value)
        if of_x - of_value and of_value - of_x:
            raise InputError(
                f"{what} cannot be shown to line up with X's rows, because a merge or a shuffle "
                "may order each in its own way. "
                f"Keep it in X, and pass its column's name as {what}."
            )
    read, schema = dask.delayed(_read), _schema(given)
    partitions = [read(schema, drop_missing, *each) for each in zip(*pieces, strict=True)]
    if not schema.coding.levels:
        return partitions, schema
    # As in memory, a level with no fitted rows gets no dummy.
    found = dask.compute(*(dask.delayed(_rows_by_level)(schema, each) for each in partitions))
    counts = {name: np.sum([each[name] for each in found], 0) for name in schema.coding.levels}
    recoded = partial(_without_empty_levels, schema=schema, counts=counts)
    coding = schema.coding.without_empty_levels(counts)[0]
    return [dask.delayed(recoded)(each) for each in partitions], replace(schema, coding=coding)


def _without_empty_levels(
    partition: Partition, schema: Schema, counts: Mapping[Hashable, Ints]
) -> Partition:
    if partition.data is None:
        return partition
    return partition._replace(data=without_empty_levels(partition.data, schema, counts)[0])


def _rows_by_level(schema: Schema, partition: Partition) -> dict[Hashable, Ints]:
    if partition.data is None:
        return {name: np.zeros(len(own), int) for name, own in schema.coding.levels.items()}
    return rows_by_level(partition.data, schema)


def _in_one_frame(raw: RawData) -> RawData | None:
    """With every column in X, if that moves no row, so that Dask reads only those in use."""
    apart = {what: v for what, v in list(raw._asdict().items())[1:] if not _is_constant(v)}
    if _is_array(X := raw.X) or not apart:
        return None if _is_array(X) else raw
    sources = _sources(X)
    for value in apart.values():
        is_series = is_dask(value) and not _is_array(value) and value.ndim == 1
        if not is_series or value.npartitions != X.npartitions or _sources(value) != sources:
            return None
    if any(map(_shuffles, [X, *apart.values()])):
        return None  # The optimizer could shuffle each set of columns on its own.
    from dask.dataframe.utils import make_meta  # Users of arrays may lack dask.dataframe.

    names = {what: f"<{what}>" for what in apart}
    meta = make_meta(X).assign(**{names[what]: make_meta(each) for what, each in apart.items()})
    joined = X.map_partitions(
        _side_by_side, *apart.values(), names=names, meta=meta, align_dataframes=False
    )
    return raw._replace(X=joined, **names)


def _side_by_side(X: pd.DataFrame, *columns: pd.Series, names: Mapping[str, str]) -> pd.DataFrame:
    """Unlike Dask's `assign`, this refuses a column whose rows are not those of X."""
    reader, pairs = RowReader(X), zip(names.items(), columns, strict=True)
    return X.assign(**{name: _lined_up(reader, each, what).array for (what, name), each in pairs})


def _lined_up(reader: RowReader, piece: Any, what: str) -> Any:
    if len(piece) != reader.count:
        raise InputError(
            f"{what} does not line up with X: a partition has {len(piece):,} of its rows and "
            f"{reader.count:,} of X's. Keep it in X, and pass its column's name as {what}."
        )
    return reader.aligned(piece, what)


def _dependencies(value: Any) -> dict[Key, set[Key]]:
    return get_deps(dict(value.__dask_graph__()))[0] if is_dask(value) else {}


def _sources(value: Any) -> set[Key]:
    return {key for key, own in _dependencies(value).items() if not own}


def _shuffles(value: Any) -> set[Key]:
    """The tasks that gather partitions, and from which alone several others are then made.

    The rows come out of such a task in no fixed order, so two of them need not agree.
    """
    dependencies = _dependencies(value)
    inputs = Counter(map(frozenset, dependencies.values()))
    shared = (key for keys, count in inputs.items() if count > 1 for key in keys)
    return {key for key in shared if len(dependencies[key]) > 1}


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
            declared = pd.Series(pd.Categorical(list(kind.categories), list(kind.categories)))
            levels[name] = levels_in_use(declared, f"X's column {name!r}")
        elif not types.is_numeric_dtype(kind):
            raise InputError(
                f"X's column {name!r} is of type {kind}. In a Dask DataFrame a column must hold "
                f"numbers or known categories. Convert it, or call .categorize([{name!r}])."
            )
    return Schema(Coding(tuple(kinds.index), levels, True), tuple(raw.X.columns), named, ())


def _read(schema: Schema, drop: bool, *pieces: Any) -> Partition:
    raw = RawData(*pieces)
    reader = RowReader(as_table(raw.X, "X"))
    for what, piece in list(raw._asdict().items())[1:]:
        if not _is_constant(piece):
            _lined_up(reader, piece, what)
    if not reader.count:
        return Partition(0, None)
    y = reader.numbers(raw.y, "y")
    data = replace(read_new_rows(raw, [], schema), y=y)
    complete = settle_missing(data, schema, drop=drop)
    return Partition(len(data), complete if len(complete) else None)
