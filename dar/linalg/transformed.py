"""Columns with a linear map applied to them, which is carried out only when they are read."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints
from dar.linalg.columns import Columns, DenseColumns, RepeatedColumns, SparseColumns, StackedColumns
from dar.memory import aligned
from dar.runtime import map_pieces

_STRIP_ENTRIES = 2**20


class RowMap(Protocol):
    """An n × n matrix T, which multiplies each row of a batch of vectors."""

    def times(self, vectors: Floats) -> Floats: ...
    def transposed_times(self, vectors: Floats) -> Floats: ...


def with_rows_mapped(columns: Columns, by: RowMap, *, lazy: bool = False) -> Columns:
    """T Z. Only a dense Z is computed, so that a sparse one stays sparse."""
    mapped = _RowsMapped(columns, by)
    return mapped if lazy else _computed_if_dense(mapped, columns)


def with_basis(columns: Columns, basis: sparse.csc_array) -> Columns:
    """Z M, for a sparse square M."""
    return _computed_if_dense(_InBasis(columns, basis), columns)


def by_strip(columns: Columns, function: Callable[[Ints], Floats]) -> list[Floats]:
    """`function` of runs of the columns that are small enough to be made dense."""
    count = -(-columns.width // max(_STRIP_ENTRIES // columns.height, 8))
    strips = np.array_split(np.arange(columns.width), max(count, 1))
    return map_pieces(function, strips, columns.width * columns.height)


def pooled_squares(columns: Columns, pooling: sparse.csr_array) -> Floats:
    """The squared norm of each column of pooling @ Z."""
    if isinstance(columns, StackedColumns):
        return np.concatenate([pooled_squares(block, pooling) for block in columns.blocks])
    if isinstance(columns, RepeatedColumns):
        entries = (np.ones(columns.height), (np.arange(columns.height), columns.rows))
        spreading = sparse.csr_array(entries, (columns.height, columns.table.height))
        return pooled_squares(columns.table, pooling @ spreading)
    if isinstance(columns, SparseColumns):
        return (pooling @ columns.matrix).power(2).sum(axis=0)
    return np.concatenate(
        by_strip(columns, lambda strip: ((pooling @ columns.take(strip).T) ** 2).sum(axis=0))
    )


def _computed_if_dense(lazy: Columns, source: Columns) -> Columns:
    if not isinstance(source, DenseColumns):
        return lazy
    values = aligned((lazy.width, lazy.height))

    def write(strip: Ints) -> Floats:
        values[strip] = lazy.take(strip)
        return strip

    by_strip(lazy, write)
    return DenseColumns(values)


class _Lazy(Columns):
    def __init__(self, source: Columns) -> None:
        self.source, self.height, self.width = source, source.height, source.width

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return self.cross(chosen, vector[None])[0]

    def power_sums(self, weights: Floats) -> Floats:
        parts = by_strip(self, lambda strip: DenseColumns(self.take(strip)).power_sums(weights))
        return np.concatenate(parts, axis=2)

    def sparse_copy(self, chosen: Ints) -> None:
        return None


class _RowsMapped(_Lazy):
    def __init__(self, source: Columns, by: RowMap) -> None:
        super().__init__(source)
        self.by = by

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        out += self.by.times(self.source.combine(chosen, coef)[None])[0]

    def take(self, chosen: Ints) -> Floats:
        return np.ascontiguousarray(self.by.times(self.source.take(chosen)))

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return self.source.cross(chosen, np.ascontiguousarray(self.by.transposed_times(vectors)))


class _InBasis(_Lazy):
    def __init__(self, source: Columns, basis: sparse.csc_array) -> None:
        super().__init__(source)
        self.basis = basis

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        used, mixing = mixing_of(self.basis, chosen)
        self.source.add_combination(used, mixing @ coef, out)

    def take(self, chosen: Ints) -> Floats:
        used, mixing = mixing_of(self.basis, chosen)
        return np.ascontiguousarray(mixing.T @ self.source.take(used))

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        used, mixing = mixing_of(self.basis, chosen)
        return np.ascontiguousarray(self.source.cross(used, vectors) @ mixing)


def mixing_of(basis: sparse.csc_array, chosen: Ints) -> tuple[Ints, sparse.csc_array]:
    """The rows in which the chosen columns of a basis have entries, and that part of it."""
    part = basis[:, chosen]
    used = np.unique(part.indices).astype(np.int64)
    return used, part[used]
