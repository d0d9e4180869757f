"""X as a float matrix, and the coding that turns new rows into the same columns."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Matrix
from dar.errors import InputError, listing
from dar.inputs.columns import as_codes, as_numbers, holds_numbers, levels_of
from dar.memory import require_memory


def is_dask(value: Any) -> bool:
    if not hasattr(type(value), "__dask_graph__"):  # Dask's protocol for collections.
        return False
    return hasattr(value, "npartitions") or value.__dask_graph__() is not None


def as_table(value: Any, what: str) -> Matrix:
    """A pandas DataFrame, a numeric 2-D array or a sparse matrix. Nothing large is copied."""
    value = as_pandas_or_array(value, what)
    if isinstance(value, pd.Series):
        value = value.to_frame("x0" if value.name is None else value.name)
    if value.ndim != 2:
        raise InputError(
            f"{what} must have rows and columns, but its shape is {value.shape}. "
            "For one covariate use .reshape(-1, 1), and for one row .reshape(1, -1)."
        )
    if isinstance(value, pd.DataFrame):
        if twice := [name for name, count in Counter(value.columns).items() if count > 1]:
            raise InputError(f"{what} has more than one column {listing(twice)}. Rename them.")
    elif value.dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Use its real part, or its modulus.")
    return value


def as_pandas_or_array(value: Any, what: str) -> Matrix:
    if is_dask(value):
        raise InputError(
            f"{what} is a Dask collection, which cannot be used here. Call .compute() on it if "
            "it fits in memory."
        )
    if isinstance(value, pd.DataFrame | pd.Series):
        return _with_pandas_categories(value)
    if sparse.issparse(value):  # The other formats cannot be indexed.
        return value if value.format == "csr" or value.ndim != 2 else value.tocsc()
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(value.to_flat_index() if isinstance(value, pd.Index) else value)
        return unindexed(_with_pandas_categories(column))
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float if value.dtype.kind in "iufb" else object), np.nan)
    if isinstance(value, Mapping):
        raise InputError(f"{what} is a dict. Make a table of it first, with pd.DataFrame.")
    is_plain = isinstance(value, np.ndarray | list | tuple)
    if not is_plain and (foreign := _from_other_library(value, what)) is not None:
        return foreign
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths.") from None
    if array.dtype.names:
        return unindexed(pd.DataFrame(array))
    # NumPy turns the numbers of a mixed list into text.
    return np.array(value, dtype=object) if array.dtype.kind in "US" else array


def _with_pandas_categories(value: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Columns that pandas keeps as Arrow dictionaries become categoricals, in the same order."""

    def is_dictionary(dtype: object) -> bool:
        return isinstance(dtype, pd.ArrowDtype) and dtype.type is pd.CategoricalDtype.type

    def converted(column: pd.Series) -> pd.Categorical:
        import pyarrow as pa

        return pa.array(column).to_pandas().array

    if isinstance(value, pd.Series):
        is_plain = not is_dictionary(value.dtype)
        return value if is_plain else pd.Series(converted(value), value.index, name=value.name)
    if places := [j for j, dtype in enumerate(value.dtypes) if is_dictionary(dtype)]:
        value = value.copy(deep=False)
        for j in places:
            value.isetitem(j, converted(value.iloc[:, j]))
    return value


class _Positions:
    """The name of an index that was made up here, and so says nothing about the rows."""


def unindexed(value: Any) -> Any:
    value.index = pd.RangeIndex(len(value), name=_Positions)
    return value


def index_of(value: Any) -> pd.Index | None:
    """The row labels that the user gave, if any."""
    index = value.index if isinstance(value, pd.DataFrame | pd.Series) else None
    return None if index is None or index.name is _Positions else index


def _from_other_library(value: Any, what: str) -> pd.Series | pd.DataFrame | None:
    """A column or table of PyArrow, of Polars, or of another library that Narwhals knows."""
    import narwhals.stable.v2 as nw

    if nw.dependencies.get_pyarrow() and (read := _from_arrow(value, what)) is not None:
        return read
    foreign = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(foreign, nw.LazyFrame):
        raise InputError(f"{what} is a lazy table. Collect it first.")
    if isinstance(foreign, nw.Series):
        return unindexed(_from_narwhals(foreign))
    if isinstance(foreign, nw.DataFrame):
        return unindexed(pd.DataFrame({c.name: _from_narwhals(c) for c in foreign.iter_columns()}))
    return None


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals.stable.v2 as nw

    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
    if column.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(column.to_list()))
    is_plain = column.dtype.is_numeric() and column.dtype not in (nw.Int128, nw.UInt128)
    if (is_plain or column.dtype == nw.Boolean) and not column.null_count():
        return pd.Series(column.to_numpy(), name=column.name)
    # As objects, whole numbers beside a null keep all their digits.
    dtype = "boolean" if column.dtype == nw.Boolean else object
    return pd.Series(column.to_list(), dtype=dtype, name=column.name)


def _from_arrow(value: Any, what: str) -> pd.Series | pd.DataFrame | None:
    """With the order of its categories and the index that pandas stored in it, if any."""
    import narwhals.stable.v2 as nw
    import pyarrow as pa

    def series(column: pa.ChunkedArray, *, is_ordered: bool = False) -> pd.Series:
        if pa.types.is_dictionary(column.type):
            found = column.to_pandas()
            # Arrow encodes text in the order of its first rows, which nobody declared.
            is_chosen = list(found.dropna().unique()) != list(found.cat.categories)
            if is_ordered or column.type.ordered or is_chosen:
                return found
        return _from_narwhals(nw.from_native(column, series_only=True))

    if isinstance(value, pa.Array | pa.ChunkedArray):
        chunked = pa.chunked_array([value]) if isinstance(value, pa.Array) else value
        return unindexed(series(chunked))
    if not isinstance(value, pa.Table | pa.RecordBatch):
        return None
    table, stored = pa.table(value), value.schema.pandas_metadata or {}
    if twice := [name for name, count in Counter(table.column_names).items() if count > 1]:
        raise InputError(f"{what} has more than one column {listing(twice)}. Rename them.")
    frame = pd.DataFrame({n: series(table[n], is_ordered=bool(stored)) for n in table.column_names})
    levels = [n for n in stored.get("index_columns", ()) if n in table.column_names]
    if not levels:
        return unindexed(frame)
    frame = frame.set_index(levels)
    return frame.rename_axis([None if n.startswith("__index_level_") else n for n in levels])


@dataclass(frozen=True)
class Coding:
    """How the user's columns become numbers. A categorical gets a dummy per level but the first."""

    sources: tuple[Hashable, ...]
    levels: dict[Hashable, tuple[Hashable, ...]]  # The first is the reference.
    named: bool

    @classmethod
    def learn(cls, table: Matrix, what: str) -> "Coding":
        if not isinstance(table, pd.DataFrame):
            sources = tuple(f"x{j}" for j in range(table.shape[1]))
            if table.dtype.kind in "iufb":
                return cls(sources, {}, False)
            return cls(sources, cls.learn(pd.DataFrame(table, columns=sources), what).levels, False)
        levels = {}
        for name in _unusual_columns(table):
            label = f"{what}'s column {name!r}"
            if not holds_numbers(table[name], label):
                levels[name] = levels_of(table[name], label)
        coding = cls(tuple(table.columns), levels, True)
        if twice := [name for name, count in Counter(coding.names).items() if count > 1]:
            raise InputError(f"{what}'s column {twice[0]!r} has the name of a dummy. Rename it.")
        return coding

    @property
    def names(self) -> tuple[Hashable, ...]:
        if not self.levels:
            return self.sources
        return tuple(name for source in self.sources for name in self.names_of(source))

    def names_of(self, source: Hashable) -> list[Hashable]:
        if source not in self.levels:
            return [source]
        levels = self.levels[source]
        # A single level keeps one column of zeros, which can carry its missing values.
        return [f"{source}[{level}]" for level in levels[1:] or levels or ("",)]

    def apply(self, table: Matrix, what: str) -> Matrix:
        """The coded matrix, with NaN for missing values. It may share the user's memory."""
        if self.named and isinstance(table, pd.DataFrame):
            if absent := [name for name in self.sources if name not in table.columns]:
                raise InputError(f"{what} lacks the column {listing(absent)}, which the fit uses.")
            if tuple(table.columns) != self.sources:
                table = table[list(self.sources)]
        elif table.shape[1] != len(self.sources):
            raise InputError(
                f"{what} has {table.shape[1]} columns, but the fit has {len(self.sources)}."
            )
        if sparse.issparse(table) and not self.levels:
            matrix = sparse.csc_array(table, dtype=float, copy=True)
            matrix.sum_duplicates()
            return matrix
        require_memory(
            what, table.shape[0], len(self.names), "Use a sparse matrix or fewer columns."
        )
        if isinstance(table, np.ndarray) and table.dtype.kind in "iufb" and not self.levels:
            return np.asarray(table, dtype=float)
        frame = pd.DataFrame(table).set_axis(self.sources, axis=1)
        if not self.levels and not _unusual_columns(frame):
            return frame.to_numpy(dtype=float)
        return self._with_dummies(frame, what)

    def rows_by_level(self, coded: Floats, used: Bools) -> dict[Hashable, Ints]:
        """How many of the used rows of a coded matrix each level has."""
        counts = {}
        for source, levels in self.levels.items():
            dummies = coded[:, self._places[source]][used]
            found = np.append((dummies == 0).all(axis=1).sum(), (dummies == 1).sum(axis=0))
            counts[source] = found[: len(levels)]
        return counts

    def without_empty_levels(self, counts: Mapping[Hashable, Ints]) -> "tuple[Coding, Bools]":
        """Also which of the coded columns stay. The first level that is left is the reference."""
        levels, stays = dict(self.levels), np.ones(len(self.names), bool)
        for source, own in self.levels.items():
            if 0 < len(found := np.flatnonzero(counts[source])) < len(own):
                levels[source] = tuple(own[j] for j in found)
                columns = found[1:] if len(found) > 1 else 1  # One level keeps a constant column.
                stays[self._places[source]] = np.isin(np.arange(1, len(own)), columns)
        return replace(self, levels=levels), stays

    def _with_dummies(self, frame: pd.DataFrame, what: str) -> Matrix:
        matrix = np.empty((len(frame), len(self.names)), order="F")
        unusual = {*_unusual_columns(frame), *self.levels}
        is_plain = np.array([source not in unusual for source in self.sources], bool)
        plain = [self._places[source][0] for source in self.sources if source not in unusual]
        matrix[:, plain] = frame.iloc[:, is_plain].to_numpy(dtype=float)
        for j in np.flatnonzero(~is_plain):
            source, column = self.sources[j], frame.iloc[:, j]
            label, places = f"{what}'s column {source!r}", self._places[source]
            if source in self.levels:
                codes = as_codes(column, self.levels[source], label)[:, None]
                dummies = codes == np.arange(1, len(places) + 1)
                matrix[:, places] = np.where(codes < 0, np.nan, dummies)
            else:
                matrix[:, places[0]] = as_numbers(column, label)
        return matrix

    @cached_property
    def _places(self) -> dict[Hashable, range]:
        """Of each source's coded columns."""
        ends = accumulate((len(self.names_of(source)) for source in self.sources), initial=0)
        return dict(zip(self.sources, starmap(range, pairwise(ends)), strict=True))

    @cached_property
    def owners(self) -> pd.Index:
        """For each coded column, the column of the table that it came from."""
        return pd.Index([s for s in self.sources for _ in self.names_of(s)], tupleize_cols=False)

    def source_of(self, position: int) -> Hashable:
        return self.owners[position]


def _unusual_columns(frame: pd.DataFrame) -> list[Hashable]:
    return [
        name
        for name, dtype in frame.dtypes.items()
        if not (isinstance(dtype, np.dtype) and dtype.kind in "iufb")
    ]
