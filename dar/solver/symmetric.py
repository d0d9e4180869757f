"""Symmetric matrices that are read in pieces: Gram matrices, Hessians and K."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.solver.columns import Columns, DenseColumns, SparseColumns
from dar.solver.kernels import products

# The most entries of dense columns that a block is built from at one time.
_SCRATCH_ENTRIES = 2**21


class SparseVector(NamedTuple):
    """A vector that is zero outside `support`."""

    support: Ints
    values: Floats

    def dense(self, length: int) -> Floats:
        out = np.zeros(length)
        out[self.support] = self.values
        return out

    def trimmed(self) -> "SparseVector":
        nonzero = self.values.nonzero()[0]
        return SparseVector(self.support[nonzero], self.values[nonzero])


def stacked(vectors: Sequence[SparseVector], length: int) -> tuple[Ints, Floats]:
    """Where any of the vectors is nonzero, and a row of values there for each."""
    support = vectors[0].support
    if all(vector.support is support for vector in vectors):
        batch = np.array([vector.values for vector in vectors])
    else:
        support, batch = np.arange(length), np.array([vector.dense(length) for vector in vectors])
    used = np.flatnonzero(batch.any(axis=0))
    return support[used], batch.take(used, axis=1)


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

    def survey(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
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

    def survey(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        images = np.array([self.columns.combine(*vector) for vector in vectors])
        return self.columns.survey(self._weigh(images))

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

    def survey(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        values, errors = np.zeros((len(vectors), self.size)), np.zeros(len(vectors))
        for multiple, term in self.terms:
            value, error = term.survey(vectors)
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


class Padded(Symmetric):
    """A matrix in the top left corner of a larger one of zeros: K acts on β alone."""

    def __init__(self, corner: Symmetric, size: int) -> None:
        self.corner, self.size = corner, size

    def block(self, rows: Ints, columns: Ints) -> Floats:
        out = np.zeros((len(rows), len(columns)))
        down, across = rows < self.corner.size, columns < self.corner.size
        if down.any() and across.any():
            inner = self.corner.block(rows[down], columns[across])
            out[down] = inner.take(across.cumsum() - 1, axis=1) * across  # Faster than np.ix_.
        return out

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        rows = np.arange(self.size) if rows is None else rows
        out, inside = np.zeros(len(rows)), rows < self.corner.size
        out[inside] = self.corner.product(self._cropped(vector), rows[inside])
        return out

    def products(self, support: Ints, batch: Floats) -> Floats:
        out, inside = np.zeros((len(batch), self.size)), support < self.corner.size
        out[:, : self.corner.size] = self.corner.products(support[inside], batch[:, inside])
        return out

    def diagonal(self) -> Floats:
        return np.pad(self.corner.diagonal(), (0, self.size - self.corner.size))

    def survey(self, vectors: Sequence[SparseVector]) -> tuple[Floats, Floats]:
        values = np.zeros((len(vectors), self.size))
        cropped = [self._cropped(vector) for vector in vectors]
        values[:, : self.corner.size], errors = self.corner.survey(cropped)
        return values, errors

    def focused(self, chosen: Ints) -> Symmetric:
        return Padded(self.corner.focused(chosen[chosen < self.corner.size]), self.size)

    def root(self, chosen: Ints) -> Root | None:
        if (root := self.corner.root(chosen[chosen < self.corner.size])) is not None:
            root.matrix.resize((len(root.weights), len(chosen)))
        return root

    def _cropped(self, vector: SparseVector) -> SparseVector:
        inside = vector.support < self.corner.size
        return SparseVector(vector.support[inside], vector.values[inside])
