"""Symmetric matrices that are read in pieces: Gram matrices, Hessians and K."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Matrix
from dar.kernels import products
from dar.linalg.columns import Columns, DenseColumns, SparseColumns
from dar.linalg.vectors import SparseVector

# The most entries of dense columns that a block is built from at one time.
_SCRATCH_ENTRIES = 2**21


class Root(NamedTuple):
    """AᵀWA for a sparse A and a diagonal W, which may have negative entries."""

    matrix: sparse.csc_array
    weights: Floats


class Symmetric(ABC):
    size: int

    @abstractmethod
    def block(self, rows: Ints, columns: Ints) -> Floats:
        """A new array M[rows][:, columns]. It is cheapest with few rows."""

    @abstractmethod
    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        """A new array (M @ vector)[rows], by default for all rows."""

    @abstractmethod
    def diagonal(self) -> Floats: ...

    @abstractmethod
    def products(self, support: Ints, batch: Floats) -> Floats:
        """`product` for each row of `batch`, which holds the values on `support`."""

    @cached_property
    def entries(self) -> Floats:
        """The whole matrix, dense."""
        everything = np.arange(self.size)
        return np.ascontiguousarray(self.block(everything, everything))

    def form(self, vector: SparseVector) -> float:
        """vectorᵀ M vector."""
        return float(vector.values @ self.product(vector, vector.support))

    def forms(self, support: Ints, batch: Floats) -> Floats:
        """`form` for each row of `batch`, which holds the values on `support`."""
        return (self.products(support, batch).take(support, axis=1) * batch).sum(axis=1)

    def approximate_products(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        """M @ each vector, perhaps roughly, and for each a bound on the error."""
        return np.array([self.product(vector) for vector in vectors]), np.zeros(len(vectors))

    def focused(self, chosen: Ints) -> "Symmetric":
        """A matrix that agrees with this one in the chosen block, and may multiply by it faster."""
        return self

    def root(self, chosen: Ints) -> Root | None:
        """The block of a rising `chosen`, if it can be had in that form."""
        return None


class Explicit(Symmetric):
    """A matrix that is stored entry by entry, dense or sparse."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
        self.columns = SparseColumns(matrix) if sparse.issparse(matrix) else DenseColumns(matrix)
        self.size = matrix.shape[0]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        if sparse.issparse(self.matrix):
            return self.matrix[rows][:, columns].toarray()
        return products.submatrix(self.matrix, rows, columns)

    @cached_property
    def entries(self) -> Floats:
        return self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        whole = self.columns.combine(*vector)
        return whole if rows is None else whole[rows]

    def products(self, support: Ints, batch: Floats) -> Floats:
        if sparse.issparse(self.matrix):
            return batch @ self.matrix[support]
        return self.columns.combinations(support, batch)

    def diagonal(self) -> Floats:
        return np.array(self.matrix.diagonal())

    def root(self, chosen: Ints) -> Root | None:
        diagonal = self.diagonal()
        if not sparse.issparse(self.matrix) or self.matrix.nnz > np.count_nonzero(diagonal):
            return None
        return Root(sparse.eye_array(len(chosen), format="csc"), diagonal[chosen])


class Factored(Symmetric):
    """ZᵀWZ. W is the identity, a vector of weights, or a function of a batch of vectors."""

    def __init__(
        self, columns: Columns, middle: Floats | Callable[[Floats], Floats] | None = None
    ) -> None:
        self.columns, self.middle = columns, middle
        self.size = columns.width

    def block(self, rows: Ints, columns: Ints) -> Floats:
        at_once = max(3, _SCRATCH_ENTRIES // max(self.columns.height, 1))
        if len(rows) > at_once:
            return np.vstack(
                [self.block(rows[i : i + at_once], columns) for i in range(0, len(rows), at_once)]
            )
        if not len(rows):
            return np.empty((0, len(columns)))
        if isinstance(self.middle, np.ndarray):
            return self.columns.gram_block(rows, columns, self.middle)
        return self.columns.cross(columns, self._weigh(self.columns.take(rows)))

    def products(self, support: Ints, batch: Floats) -> Floats:
        images = self.columns.combinations(support, batch)
        return self.columns.cross(np.arange(self.size), self._weigh(images))

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        rows = np.arange(self.size) if rows is None else rows
        if not vector.values.any():
            return np.zeros(len(rows))
        return self.columns.correlate(rows, self._weigh(self.columns.combine(*vector)[None])[0])

    def diagonal(self) -> Floats:
        assert not callable(self.middle), "the diagonal is asked only of Gram matrices and K"
        if self.middle is None and isinstance(self.columns, DenseColumns):
            return self.columns.squared_norms()
        weights = np.ones(self.columns.height) if self.middle is None else self.middle
        return self.columns.power_sums(weights[None])[1, 0]

    def form(self, vector: SparseVector) -> float:
        image = self.columns.combine(*vector)
        weighted = image if self.middle is None else self._weigh(image[None].copy())[0]
        return float(image @ weighted)

    def forms(self, support: Ints, batch: Floats) -> Floats:
        images = self.columns.combinations(support, batch)
        return (images * self._weigh(images.copy())).sum(axis=1)

    def approximate_products(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        images = np.array([self.columns.combine(*vector) for vector in vectors])
        return self.columns.approximate_cross(self._weigh(images))

    def focused(self, chosen: Ints) -> Symmetric:
        return Factored(self.columns.focused(chosen), self.middle)

    def root(self, chosen: Ints) -> Root | None:
        if callable(self.middle) or (matrix := self.columns.sparse_copy(chosen)) is None:
            return None
        return Root(matrix, np.ones(self.columns.height) if self.middle is None else self.middle)

    def _weigh(self, scratch: Floats) -> Floats:
        if callable(self.middle):
            return self.middle(scratch)
        if self.middle is not None:
            scratch *= self.middle
        return scratch


class Sum(Symmetric):
    """A linear combination, given as (multiple, matrix) pairs."""

    def __init__(self, *terms: tuple[float, Symmetric]) -> None:
        self.size = terms[0][1].size
        self.terms: list[tuple[float, Symmetric]] = []
        for multiple, term in terms:
            inner = term.terms if isinstance(term, Sum) else [(1.0, term)]
            self.terms += [(multiple * own, matrix) for own, matrix in inner]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self._total(lambda term: term.block(rows, columns))

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        return self._total(lambda term: term.product(vector, rows))

    def products(self, support: Ints, batch: Floats) -> Floats:
        return self._total(lambda term: term.products(support, batch))

    def diagonal(self) -> Floats:
        return self._total(lambda term: term.diagonal())

    def approximate_products(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        values, errors = np.zeros((len(vectors), self.size)), np.zeros(len(vectors))
        for multiple, term in self.terms:
            value, error = term.approximate_products(vectors)
            values += multiple * value
            errors += abs(multiple) * error
        return values, errors

    def focused(self, chosen: Ints) -> Symmetric:
        return Sum(*((multiple, term.focused(chosen)) for multiple, term in self.terms))

    def root(self, chosen: Ints) -> Root | None:
        matrices, weights = [], []
        for multiple, term in self.terms:
            if (root := term.root(chosen)) is None:
                return None
            matrices.append(root.matrix)
            weights.append(multiple * root.weights)
        return Root(sparse.vstack(matrices, "csc"), np.concatenate(weights))

    def _total(self, piece: Callable[[Symmetric], Floats]) -> Floats:
        (multiple, term), *others = self.terms
        total = piece(term)
        total *= multiple
        for multiple, term in others:
            addend = piece(term)
            addend *= multiple
            total += addend
        return total


class Embedded(Symmetric):
    """A matrix on the diagonal of a larger one of zeros, as K is, which acts on β alone."""

    def __init__(self, inner: Symmetric, start: int, size: int) -> None:
        self.inner, self.start, self.end, self.size = inner, start, start + inner.size, size

    def block(self, rows: Ints, columns: Ints) -> Floats:
        out = np.zeros((len(rows), len(columns)))
        (down, own_rows), (across, own_columns) = self._inside(rows), self._inside(columns)
        if len(own_rows) and len(own_columns):
            inner = self.inner.block(own_rows, own_columns)
            out[down] = inner.take(across.cumsum() - 1, axis=1) * across  # Faster than np.ix_.
        return out

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        inside, own_rows = self._inside(np.arange(self.size) if rows is None else rows)
        out = np.zeros(len(inside))
        out[inside] = self.inner.product(self._cropped(vector), own_rows)
        return out

    def products(self, support: Ints, batch: Floats) -> Floats:
        out, (inside, own) = np.zeros((len(batch), self.size)), self._inside(support)
        out[:, self.start : self.end] = self.inner.products(own, batch[:, inside])
        return out

    def diagonal(self) -> Floats:
        return np.pad(self.inner.diagonal(), (self.start, self.size - self.end))

    def approximate_products(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        values, errors = self.inner.approximate_products([self._cropped(v) for v in vectors])
        out = np.zeros((len(vectors), self.size))
        out[:, self.start : self.end] = values
        return out, errors

    def focused(self, chosen: Ints) -> Symmetric:
        return Embedded(self.inner.focused(self._inside(chosen)[1]), self.start, self.size)

    def root(self, chosen: Ints) -> Root | None:
        inside, own = self._inside(chosen)
        if (root := self.inner.root(own)) is None:
            return None
        placing = sparse.eye_array(len(chosen), format="csr")[inside]
        return Root(sparse.csc_array(root.matrix @ placing), root.weights)

    def _inside(self, positions: Ints) -> tuple[Bools, Ints]:
        inside = (positions >= self.start) & (positions < self.end)
        return inside, positions[inside] - self.start

    def _cropped(self, vector: SparseVector) -> SparseVector:
        inside, own = self._inside(vector.support)
        return SparseVector(own, vector.values[inside])


class Bordered(Symmetric):
    """The Gram matrix of Z with one more column, Z @ direction, from that of Z."""

    def __init__(self, inner: Symmetric, direction: SparseVector) -> None:
        self.inner, self.size = inner, inner.size + 1
        self.border = np.append(inner.product(direction), inner.form(direction))

    def block(self, rows: Ints, columns: Ints) -> Floats:
        last = self.inner.size
        out = self.inner.block(np.minimum(rows, last - 1), np.minimum(columns, last - 1))
        out[rows == last], out[:, columns == last] = self.border[columns], self.border[rows, None]
        return out

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        whole = self.products(vector.support, vector.values[None])[0]
        return whole if rows is None else whole[rows]

    def products(self, support: Ints, batch: Floats) -> Floats:
        old = support < self.inner.size
        out = self.inner.products(support[old], batch[:, old])
        out += np.outer(batch[:, ~old].sum(axis=1), self.border[:-1])
        return np.column_stack([out, batch @ self.border[support]])

    def diagonal(self) -> Floats:
        return np.append(self.inner.diagonal(), self.border[-1])
