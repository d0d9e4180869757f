"""A design matrix as the solver sees it: dense, sparse, stored by cluster, or side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.kernels import products, sparse_products
from dar.memory import aligned
from dar.plan import rounds_products
from dar.runtime import map_pieces

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_TILE_ENTRIES = 2**15  # A tile and its square stay in the L2 cache.
_BAND_ENTRIES = 2**18  # For a pass that reads each entry once.
# The most entries that dense or by-cluster columns may take in a sparse copy.
_MOST_EXPANDED = 2**22


class Columns(ABC):
    """A matrix of `height` rows and `width` columns. Batches of vectors come one per row."""

    height: int
    width: int

    def __getstate__(self) -> dict[str, object]:
        copies = ("rounded", "compressed", "by_row")
        return {name: value for name, value in vars(self).items() if name not in copies}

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
    def power_sums(self, weights: Floats) -> Floats:
        """weights @ Z and weights @ Z², stacked, for a batch of weights."""

    @abstractmethod
    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        """vectors @ Z[:, chosen]."""

    @abstractmethod
    def sparse_copy(self, chosen: Ints) -> sparse.csc_array | None:
        """Z[:, chosen] for a rising `chosen`, unless that would take much more room than Z does."""

    def combine(self, chosen: Ints, coef: Floats) -> Floats:
        out = np.zeros(self.height)
        self.add_combination(chosen, coef, out)
        return out

    def combinations(self, chosen: Ints, batch: Floats) -> Floats:
        """`combine` for each row of `batch`."""
        return np.array([self.combine(chosen, coef.copy()) for coef in batch])

    def gram_block(self, left: Ints, right: Ints, weights: Floats) -> Floats:
        """Z[:, left]ᵀ W Z[:, right], for a diagonal W. It is cheapest with few on the left."""
        vectors = self.take(left)
        vectors *= weights
        return self.cross(right, vectors)

    def approximate_cross(self, vectors: Floats) -> tuple[Floats, Floats]:
        """vectors @ Z, perhaps roughly, and for each vector a bound on the error."""
        return self.cross(np.arange(self.width), vectors), np.zeros(len(vectors))

    @cached_property
    def compressed(self) -> "SparseColumns | None":
        """All columns as one sparse matrix, unless that would take much more room."""
        matrix = self.sparse_copy(np.arange(self.width))
        return None if matrix is None else SparseColumns(matrix)

    def focused(self, chosen: Ints) -> "Columns":
        """A matrix that agrees with this one in the chosen columns, and may read them faster."""
        return self


class DenseColumns(Columns):
    """Held transposed, so that each column is contiguous."""

    def __init__(self, transposed: Floats) -> None:
        self.values = transposed
        self.width, self.height = transposed.shape

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        products.combine(self.values, chosen, coef, out, products.TOP)

    def combinations(self, chosen: Ints, batch: Floats) -> Floats:
        out = np.zeros((len(batch) + 2, self.height))
        products.combine_batch(self.values, chosen, np.ascontiguousarray(batch), out)
        return out[: len(batch)]

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return products.correlate(self.values, chosen, vector, products.TOP)

    def take(self, chosen: Ints) -> Floats:
        return self.values.take(chosen, axis=0)

    def power_sums(self, weights: Floats) -> Floats:
        sums = np.empty((2, len(weights), self.width))

        def write(band: slice) -> None:
            tile = self.values[band]
            for out, power in zip(sums, (tile, tile * tile), strict=True):
                out[:, band] = _cross(power, np.arange(len(tile)), weights)

        self._by_band(write, _TILE_ENTRIES)
        return sums

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return _cross(self.values, chosen, vectors)

    def sparse_copy(self, chosen: Ints) -> sparse.csc_array | None:
        is_small = len(chosen) * self.height <= _MOST_EXPANDED
        return sparse.csr_array(self.take(chosen)).T if is_small else None

    def approximate_cross(self, vectors: Floats) -> tuple[Floats, Floats]:
        if not rounds_products(self.values.size):
            return super().approximate_cross(vectors)
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-300
        units, out = _single_room(*vectors.shape), np.zeros((len(vectors), self.width))
        units[:, self.height :] = 0
        np.multiply(vectors, 1 / norms, out=units[:, : self.height], casting="same_kind")
        products.cross_single(self.rounded, np.arange(self.width), units, out)
        out *= norms
        relative_error = _SINGLE_PRECISION * (4 + self.height**0.5)
        return out, relative_error * self.largest_norm * norms[:, 0]

    def squared_norms(self) -> Floats:
        values, norms = self.values, np.empty(self.width)
        self._by_band(lambda b: np.einsum("ij,ij->i", values[b], values[b], out=norms[b]))
        return norms

    def gram(self, weights: Floats) -> Floats:
        """ZᵀWZ for a diagonal W ≥ 0."""
        weighted = self.values * np.sqrt(weights)
        return weighted @ weighted.T

    @cached_property
    def rounded(self) -> Floats:
        """`values` in single precision, for products that need not be exact, at half the cost."""
        room = _single_room(self.width, self.height)
        self._by_band(lambda band: _round_into(room[band], self.values[band]))
        return room

    @cached_property
    def largest_norm(self) -> float:
        return self.squared_norms().max(initial=0) ** 0.5

    def _by_band(self, write: Callable[[slice], object], entries: int = _BAND_ENTRIES) -> None:
        """Call `write` with slices that cut the columns into bands of about so many entries."""
        step = max(entries // max(self.height, 1), 4)
        bands = (slice(left, left + step) for left in range(0, self.width, step))
        map_pieces(write, bands, self.values.size)


def _cross(values: Floats, chosen: Ints, vectors: Floats) -> Floats:
    out = np.zeros((len(vectors), len(chosen)))
    products.cross(values, chosen, vectors, out)
    return out


def _single_room(count: int, length: int) -> Floats:
    """Empty single-precision rows. Each starts a cache line, and is padded to whole ones."""
    return aligned((count, -(-length // 16) * 16), np.float32)


def _round_into(room: Floats, vectors: Floats) -> None:
    room[:, : vectors.shape[1]], room[:, vectors.shape[1] :] = vectors, 0


class SparseColumns(Columns):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csc_array(matrix)
        self.height, self.width = matrix.shape
        starts, rows = self.matrix.indptr, self.matrix.indices.astype(np.int32, copy=False)
        if starts[-1] < 2**31:  # Wide indices would spread to every copy.
            self.matrix.indptr, self.matrix.indices = starts.astype(np.int32, copy=False), rows
        # Unsigned, so that the kernels skip the check for a negative index.
        self.arrays = starts.astype(np.uint64), rows.view(np.uint32), self.matrix.data

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        sparse_products.combine(self.arrays, chosen, coef, out, products.TOP)

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return sparse_products.correlate(self.arrays, chosen, vector, products.TOP)

    def take(self, chosen: Ints) -> Floats:
        return self.matrix[:, chosen].T.toarray(order="C")

    def power_sums(self, weights: Floats) -> Floats:
        # SciPy's `power` would sort the matrix in place, under the kernels' arrays.
        (starts, rows, values), everything = self.arrays, np.arange(self.width)
        powers = ((starts, rows, power) for power in (values, values**2))
        return np.array([sparse_products.cross(each, everything, weights) for each in powers])

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return sparse_products.cross(self.arrays, chosen, vectors)

    def gram_block(self, left: Ints, right: Ints, weights: Floats) -> Floats:
        # Columns that were not asked for go to a spare place at the end.
        places, out = np.full(self.width, len(right)), np.zeros((len(left), len(right) + 1))
        places[right] = np.arange(len(right))
        sparse_products.gram_block(self.arrays, self.by_row, weights, left, places, out)
        return out.take(places[right], axis=1)

    @cached_property
    def by_row(self) -> sparse_products.Compressed:
        return SparseColumns(self.matrix.T).arrays

    def sparse_copy(self, chosen: Ints) -> sparse.csc_array:
        return self.matrix[:, chosen]

    def focused(self, chosen: Ints) -> Columns:
        # Short columns are read several times as fast side by side as when they lie scattered.
        chosen = np.sort(chosen)
        packed = self.matrix[:, chosen]
        starts = np.repeat(packed.indptr, np.diff(chosen, prepend=-1, append=self.width))
        return SparseColumns(
            sparse.csc_array((packed.data, packed.indices, starts), self.matrix.shape)
        )


class RepeatedColumns(Columns):
    """Row i is row `rows[i]` of a shorter table, such as one of cluster means."""

    def __init__(self, table: Columns, rows: Ints) -> None:
        self.table, self.rows = table, rows
        self.height, self.width = len(rows), table.width

    def add_combination(self, chosen: Ints, coef: Floats, out: Floats) -> None:
        out += self.table.combine(chosen, coef)[self.rows]

    def correlate(self, chosen: Ints, vector: Floats) -> Floats:
        return self.table.correlate(chosen, self._cluster_sums(vector))

    def take(self, chosen: Ints) -> Floats:
        return self.table.take(chosen).take(self.rows, axis=1)

    def power_sums(self, weights: Floats) -> Floats:
        return self.table.power_sums(self._cluster_sums(weights))

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        return self.table.cross(chosen, self._cluster_sums(vectors))

    def approximate_cross(self, vectors: Floats) -> tuple[Floats, Floats]:
        return self.table.approximate_cross(self._cluster_sums(vectors))

    def sparse_copy(self, chosen: Ints) -> sparse.csc_array | None:
        table, repeats = self.table.sparse_copy(chosen), self._cluster_sums(np.ones(self.height))
        if table is None or repeats[table.indices].sum() > _MOST_EXPANDED:
            return None
        return table[self.rows]

    def focused(self, chosen: Ints) -> Columns:
        return RepeatedColumns(self.table.focused(chosen), self.rows)

    def _cluster_sums(self, vectors: Floats) -> Floats:
        """A vector's sum for each row of the table, or those of a batch."""
        if vectors.ndim == 1:
            return np.bincount(self.rows, vectors, self.table.height)
        sums = [self._cluster_sums(vector) for vector in vectors]
        return np.reshape(sums, (*vectors.shape[:-1], self.table.height))


class StackedColumns(Columns):
    """Blocks side by side."""

    def __init__(self, blocks: Sequence[Columns]) -> None:
        self.blocks = blocks
        widths = [block.width for block in blocks]
        self.height, self.width = blocks[0].height, sum(widths)
        self._owners = np.repeat(np.arange(len(blocks)), widths)
        self._places = np.concatenate([np.arange(width) for width in widths])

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

    def power_sums(self, weights: Floats) -> Floats:
        return np.concatenate([block.power_sums(weights) for block in self.blocks], axis=2)

    def cross(self, chosen: Ints, vectors: Floats) -> Floats:
        out = np.empty((len(vectors), len(chosen)))
        for block, where, local in self._by_block(chosen):
            out[:, where] = block.cross(local, vectors)
        return out

    def gram_block(self, left: Ints, right: Ints, weights: Floats) -> Floats:
        out = np.empty((len(left), len(right)))
        for block, down, own in self._by_block(left):
            for other, across, others in self._by_block(right):
                if other is block:
                    part = block.gram_block(own, others, weights)
                elif len(others) < len(own):  # The narrower side is made dense.
                    part = block.cross(own, other.take(others) * weights).T
                else:
                    part = other.cross(others, block.take(own) * weights)
                out[down[:, None], across] = part
        return out

    def approximate_cross(self, vectors: Floats) -> tuple[Floats, Floats]:
        parts = [block.approximate_cross(vectors) for block in self.blocks]
        values, errors = zip(*parts, strict=True)
        return np.hstack(values), np.max(errors, axis=0)

    def sparse_copy(self, chosen: Ints) -> sparse.csc_array | None:
        copies = [block.sparse_copy(local) for block, _, local in self._by_block(chosen)]
        if not copies or any(copy is None for copy in copies):
            return None
        return sparse.hstack(copies, "csc") if len(copies) > 1 else copies[0]

    def focused(self, chosen: Ints) -> Columns:
        own = {block: block.focused(local) for block, _, local in self._by_block(chosen)}
        return StackedColumns([own.get(block, block) for block in self.blocks])

    def _by_block(self, chosen: Ints) -> Iterator[tuple[Columns, Ints, Ints]]:
        owners = self._owners[chosen]
        for k, block in enumerate(self.blocks):
            if len(where := (owners == k).nonzero()[0]):
                yield block, where, self._places[chosen[where]]
