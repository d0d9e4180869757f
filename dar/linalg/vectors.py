"""Coefficient vectors, of which most entries are zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints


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

    def within(self, start: int, end: int) -> "SparseVector":
        inside = (self.support >= start) & (self.support < end)
        return SparseVector(self.support[inside], self.values[inside])


def unit_vector(position: int) -> SparseVector:
    return SparseVector(np.array([position]), np.ones(1))


def stacked(vectors: Sequence[SparseVector], length: int) -> tuple[Ints, Floats]:
    """Where any of the vectors is nonzero, and a row of values there for each."""
    support = vectors[0].support
    if all(vector.support is support for vector in vectors):
        batch = np.array([vector.values for vector in vectors])
    else:
        support, batch = np.arange(length), np.array([vector.dense(length) for vector in vectors])
    used = np.flatnonzero(batch.any(axis=0))
    return support[used], batch.take(used, axis=1)
