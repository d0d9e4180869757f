"""A design matrix as the solver sees it: dense, sparse, stored by cluster, or side by side."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.solver.kernels import products


class Columns(ABC):
    """A matrix of `height` rows and `width` columns. Batches of vectors come one per row."""

    height: int
    width: int

    @abstractmethod
    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        """Add Z[:, chosen] @ coef to `out`."""

    @abstractmethod
    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        """Z[:, chosen]ᵀ @ vector."""

    @abstractmethod
    def take(self, chosen: Ints) -> Floats:
        """A dense copy of Z[:, chosen]ᵀ."""

    @abstractmethod
    def squares(self, weights: Floats) -> Floats:
        """The weighted sum of squares of every column."""

    def combine(self, chosen: Ints, coef: Floats) -> Floats:
        out = np.zeros(self.height)
        self.add_combination(chosen, coef, out)
        return out

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        """vectors @ Z[:, chosen]."""
        return np.array([self.correlate(chosen, vector) for vector in vectors])

    def survey(self, vectors: Floats) -> tuple[Floats, Floats]:
        """vectors @ Z, perhaps roughly, and for each vector a bound on the error."""
        return self.cross(np.arange(self.width), vectors), np.zeros(len(vectors))


class DenseColumns(Columns):
    """Held transposed, so that each column is contiguous."""

    def __init__(self, transposed: Floats) -> None:
        self.values = transposed
        self.width, self.height = transposed.shape

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rounded"}

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        products.combine(self.values, chosen, coef, out)

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return products.correlate(self.values, chosen, vector)

    def take(self, chosen: Ints) -> Floats:
        return self.values[chosen]

    def squares(self, weights: Floats) -> Floats:
        return products.weighted_squares(self.values, weights)

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return _cross(self.values, chosen, vectors)

    def survey(self, vectors: Floats) -> tuple[Floats, Floats]:
        # Single precision halves the cost, and a survey only names columns to look at exactly.
        rounded, largest_norm = self._rounded
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-300
        rough = _cross(rounded, np.arange(self.width), (vectors / norms).astype(np.float32))
        relative_error = np.finfo(np.float32).eps * (4 + np.sqrt(self.height))
        return rough * norms, relative_error * largest_norm * norms[:, 0]

    @cached_property
    def _rounded(self) -> tuple[Floats, float]:
        largest_square = self.squares(np.ones(self.height)).max(initial=0)
        return self.values.astype(np.float32), np.sqrt(largest_square)


def _cross(values: Floats, chosen: Ints, vectors: Floats) -> Floats:
    padded = np.zeros((len(vectors) + 2, len(chosen) + 3))
    products.cross(values, chosen, vectors, padded)
    return padded[: len(vectors), : len(chosen)]


class SparseColumns(Columns):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csc_array(matrix)
        self.height, self.width = matrix.shape
        self._arrays = (
            self.matrix.indptr.astype(np.int64),
            self.matrix.indices.astype(np.int32, copy=False),
            self.matrix.data,
        )

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        products.combine_sparse(*self._arrays, chosen, coef, out)

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return products.correlate_sparse(*self._arrays, chosen, vector)

    def take(self, chosen: Ints) -> Floats:
        return self.matrix[:, chosen].T.toarray(order="C")

    def squares(self, weights: Floats) -> Floats:
        starts, rows, values = self._arrays
        return products.correlate_sparse(starts, rows, values**2, np.arange(self.width), weights)


class RepeatedColumns(Columns):
    """Row i is row `rows[i]` of a shorter table, such as one of cluster means."""

    def __init__(self, table: Columns, rows: Ints) -> None:
        self.table, self.rows = table, rows
        self.height, self.width = len(rows), table.width

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        out += self.table.combine(chosen, coef)[self.rows]

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return self.table.correlate(chosen, self._pooled(vector))

    def take(self, chosen: Ints) -> Floats:
        return self.table.take(chosen).take(self.rows, axis=1)

    def squares(self, weights: Floats) -> Floats:
        return self.table.squares(self._pooled(weights))

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return self.table.cross(chosen, np.array([self._pooled(vector) for vector in vectors]))

    def survey(self, vectors: Floats) -> tuple[Floats, Floats]:
        return self.table.survey(np.array([self._pooled(vector) for vector in vectors]))

    def _pooled(self, vector: Floats) -> Floats:
        return np.bincount(self.rows, vector, self.table.height)


class StackedColumns(Columns):
    """Blocks side by side."""

    def __init__(self, blocks: Sequence[Columns]) -> None:
        self.blocks = blocks
        self.starts = np.cumsum([0] + [block.width for block in blocks])
        self.height, self.width = blocks[0].height, int(self.starts[-1])

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        for block, where, local in self._by_block(chosen):
            block.add_combination(local, coef[where], out)

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        out = np.empty(len(chosen))
        for block, where, local in self._by_block(chosen):
            out[where] = block.correlate(local, vector)
        return out

    def take(self, chosen: Ints) -> Floats:
        out = np.empty((len(chosen), self.height))
        for block, where, local in self._by_block(chosen):
            out[where] = block.take(local)
        return out

    def squares(self, weights: Floats) -> Floats:
        return np.concatenate([block.squares(weights) for block in self.blocks])

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        out = np.empty((len(vectors), len(chosen)))
        for block, where, local in self._by_block(chosen):
            out[:, where] = block.cross(local, vectors)
        return out

    def survey(self, vectors: Floats) -> tuple[Floats, Floats]:
        values, errors = zip(*(block.survey(vectors) for block in self.blocks), strict=True)
        return np.hstack(values), np.max(errors, axis=0)

    def _by_block(self, chosen: Ints) -> Iterator[tuple[Columns, Ints, Ints]]:
        for block, start in zip(self.blocks, self.starts, strict=False):
            where = ((chosen >= start) & (chosen < start + block.width)).nonzero()[0]
            if len(where):
                yield block, where, chosen[where] - start


def as_columns(matrix: Matrix) -> Columns:
    """A private copy of a dense or sparse matrix."""
    if sparse.issparse(matrix):
        return SparseColumns(matrix.astype(float))
    return DenseColumns(np.array(matrix.T, dtype=float, order="C"))
