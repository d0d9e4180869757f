"""Coefficient vectors, of which most entries are zero."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints


class SparseVector(NamedTuple):
    """A vector that is zero outside `support`. In a batch of them, `values` has a row for each."""

    support: Ints
    values: Floats

    def dense(self, length: int) -> Floats:
        out = np.zeros(length)
        out[self.support] = self.values
        return out

    def trimmed(self) -> "SparseVector":
        nonzero = np.nonzero(self.values if self.values.ndim == 1 else self.values.any(axis=0))[0]
        return SparseVector(self.support[nonzero], self.values.take(nonzero, axis=-1))

    def within(self, start: int, end: int) -> "SparseVector":
        inside = (self.support >= start) & (self.support < end)
        return SparseVector(self.support[inside], self.values[inside])


def unit_vector(position: int) -> SparseVector:
    return SparseVector(np.array([position]), np.ones(1))
