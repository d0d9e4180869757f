"""The combinations of free effects that change no row, which cost no degrees of freedom."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from dar.linalg.elimination import Block, Elimination

# A column is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-11


class NullSpace:
    """That of some factors' intercepts and slopes, on the rows in use.

    Most of it is read off the labels: a level with too few rows for its slopes, a factor that is
    coarser than another, and each connected set of two factors' levels (Abowd, Creecy and Kramarz,
    2002). What is left, with three factors or with slopes, is found from random vectors.
    """

    def __init__(self, elimination: "Elimination", used: Bools) -> None:
        self.elimination, self._weights = elimination, used.astype(float)
        blocks = [elimination.blocks[k] for k in elimination.order]
        starts = np.cumsum([0] + [block.size for block in blocks])
        self._always = np.concatenate([_unsupported(block, self._weights) for block in blocks])
        columns, sets, kept = [np.empty(0, int)], [np.empty(0, int)], blocks[:1]
        for k in sorted(range(1, len(blocks)), key=lambda k: -blocks[k].size):
            block, start = blocks[k], starts[k]
            if block.width == 1 and any(_is_coarser(block, other, used) for other in kept):
                self._always[start : start + block.size] = True
                continue
            intercepts = np.arange(start, start + block.size, block.width)
            is_present = ~self._always[intercepts]
            columns.append(intercepts[is_present])
            sets.append(k * starts[-1] + _connected_sets(block, blocks[0], used)[is_present])
            kept.append(block)
        self._columns = np.concatenate(columns)
        self._sets = np.unique(np.concatenate(sets), return_inverse=True)[1]
        self._basis = np.empty((starts[-1], 0))
        if len(kept) > 2 or (len(kept) == 2 and any(block.width > 1 for block in kept)):
            self._basis = self._probed(blocks[0].size)

    @property
    def rank(self) -> int:
        """That of the effects' columns."""
        return int((~self.pinned(np.ones(len(self._always)))).sum())

    def pinned(self, diagonal: Floats) -> Bools:
        """Columns that the others can stand in for. They are the heaviest, which keeps digits."""
        from scipy.linalg import qr

        order = np.lexsort((-diagonal[self._columns], self._sets))
        heaviest = self._columns[order[np.flatnonzero(np.diff(self._sets[order], prepend=-1))]]
        pinned = self._always.copy()
        pinned[heaviest] = True
        if count := self._basis.shape[1]:
            basis = self._basis.copy()
            basis[self._columns] -= basis[heaviest[self._sets]]
            rows = np.flatnonzero(np.abs(basis).max(axis=1) > 1e-6 * np.abs(basis).max())
            # The floor keeps the basis's own rounding from choosing a column.
            sizes = np.sqrt(np.maximum(diagonal[rows] / diagonal[rows].max(), 1e-8))
            pinned[rows[qr(basis[rows].T * sizes, mode="r", pivoting=True)[1][:count]]] = True
        return pinned

    def sample(self) -> Floats:
        """A random member. A new row has an estimate only if this leaves it unchanged too."""
        elimination = self.elimination
        start = np.random.default_rng(0).normal(size=(len(self._always), 1))
        return (start - elimination.factor(self._weights, self).solve(self._product(start)))[:, 0]

    def _product(self, effects: Floats) -> Floats:
        return self.elimination.pool(self._weights[:, None] * self.elimination.spread(effects))

    def _probed(self, lead: int) -> Floats:
        """A basis of the members that are zero at the columns pinned so far, without the lead's."""
        elimination, rng = self.elimination, np.random.default_rng(0)
        gram = elimination.gram(self._weights)
        sizes = np.sqrt(np.maximum(gram.diagonal(), 1))[:, None]
        is_open = ~self.pinned(sizes[:, 0])[:, None]
        # The open columns get a faint pin, which lets a singular matrix factor.
        factors = gram.factor(elimination.ridge, np.where(is_open[:, 0], 1e-10, 1.0))
        found = np.empty((len(sizes), 0))
        while True:
            start = rng.normal(size=(len(sizes), found.shape[1] + 6)) * is_open / sizes
            found = np.hstack([found, (start - factors.solve(self._product(start))) * sizes])
            axes, lengths, _ = np.linalg.svd(found, full_matrices=False)
            span = axes[:, lengths > 1e-5] / sizes
            shares, mixing = np.linalg.eigh(span.T @ self._product(span))
            if span.shape[1] < found.shape[1] - 1:
                basis = span @ mixing[:, shares < _REDUNDANT] * is_open
                basis[:lead] = 0
                return basis


def _unsupported(block: "Block", weights: Floats) -> Bools:
    """Within each level, the columns that the earlier ones reproduce."""
    grams = block.level_grams(weights)
    squares, found = np.einsum("kii->ki", grams).copy(), np.zeros(grams.shape[:2], bool)
    for a in range(block.width):
        found[:, a] = grams[:, a, a] <= _REDUNDANT * np.maximum(squares[:, a], squares[:, 0])
        pivots = np.where(found[:, a], np.inf, grams[:, a, a])
        grams = grams - grams[:, a, :, None] * grams[:, a, None, :] / pivots[:, None, None]
    return found.ravel()


def _is_coarser(block: "Block", other: "Block", used: Bools) -> bool:
    assert block.codes is not None and other.codes is not None
    return is_constant_within(block.codes[used], other.codes[used])


def _connected_sets(block: "Block", other: "Block", used: Bools) -> Ints:
    """A label for each level of the first, shared by those that a chain of rows links."""
    from scipy.sparse.csgraph import connected_components

    assert block.codes is not None and other.codes is not None
    count, ends = block.size // block.width, (block.codes[used], other.codes[used])
    size = count + other.size // other.width
    links = sparse.csr_array((np.ones(len(ends[0])), (ends[0], count + ends[1])), (size, size))
    return connected_components(links, directed=False)[1][:count]


def is_constant_within(values: Floats | Ints, codes: Ints) -> bool:
    some_value = np.zeros(codes.max() + 1, values.dtype)
    some_value[codes] = values
    return bool((some_value[codes] == values).all())
