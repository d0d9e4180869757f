"""The working regression with its effects and free columns taken out: rows that are independent."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dar import plan
from dar.arrays import Floats, Ints
from dar.estimators.posterior.rows import summing
from dar.estimators.posterior.working import Working
from dar.latent.terms import Ridge, absorbed_rank, of_kind
from dar.linalg.elimination import Whitening


class Whitened:
    """`y` is a combination of the columns that `take` gives, plus noise of one variance.

    Batches of vectors come one per row.
    """

    def __init__(self, working: Working) -> None:
        self.working, self.rows, weights = working, working.rows, working.weights
        terms = [term for term in working.terms if term.root.any()]
        self._rank = sum(term.values.shape[1] for term in of_kind(terms, Ridge))
        self._whitening = Whitening([term.block() for term in terms], weights)
        self._root = np.sqrt(weights)
        free = working.take(self.rows.free)
        self.free = basis_of(self._whitening.times(free) * self._root, 1e-10 * weights.sum())
        self.y = self.apply(working.response[None])[0]
        self.df = self.rows.copies @ (weights > 0) - len(self.free) - absorbed_rank(terms, weights)

    def apply(self, vectors: Floats, *, among: int = 0) -> Floats:
        """The vectors whitened. `among` says how many are to be, in this call and in others."""
        if plan.forms_whitening(len(self._root), self._rank, among):
            return vectors @ self._matrix
        return self.without_free(self._whitening.times(vectors) * self._root)

    def take(self, columns: Ints, *, among: int = 0) -> Floats:
        return self.apply(self.working.take(columns), among=among)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of `y` with no effect of any candidate, and a dispersion of 1."""
        draws = rng.normal(size=(count, len(self._root))) * (self._root > 0)
        draws /= self._root + 1e-150
        for block in (term.block() for term in self.working.terms):
            if not block.is_free:
                draws += (block.matrix() @ rng.normal(size=(block.size, count))).T
        return self.apply(draws)

    def without_free(self, vectors: Floats) -> Floats:
        return vectors - vectors @ self.free.T @ self.free if len(self.free) else vectors

    def pulled_back(self, vectors: Floats) -> Floats:
        """What has the same product with any column as these have with it whitened."""
        return self._whitening.transposed_times(self.without_free(vectors) * self._root)

    def between_shares(self, vectors: Floats, codes: Ints) -> Floats:
        """For whitened vectors of length 1, the share of each that lies between these levels."""
        sums = summing(codes)
        totals = np.maximum(sums @ self.working.weights, 1e-300)
        return (1 / totals) @ ((sums * self._root) @ vectors.T) ** 2

    def cross(self, columns: Ints, vectors: Floats) -> Floats:
        """vectors @ take(columns)ᵀ, without whitening the columns."""
        back, within = self.pulled_back(vectors), self.working.is_within[columns]
        out = np.empty((len(vectors), len(columns)))
        out[:, ~within] = self.rows.columns.cross(columns[~within], np.ascontiguousarray(back))
        if within.any():
            weights = self.working.centring
            back = back - weights * self.rows.cluster_means(back / (weights + 1e-300), weights)
            out[:, within] = self.rows.columns.cross(columns[within], np.ascontiguousarray(back))
        return out

    @cached_property
    def _matrix(self) -> Floats:
        return self.apply(np.eye(len(self._root)))


def basis_of(vectors: Floats, least: float) -> Floats:
    """Orthonormal rows that span these, but for directions with a squared length below `least`."""
    values, axes = np.linalg.eigh(vectors @ vectors.T)
    return (axes[:, values > least] / np.sqrt(values[values > least])).T @ vectors


def orthonormalizing(vectors: Floats, starts: Ints) -> sparse.csr_array:
    """The block diagonal matrix that makes each run of rows orthonormal, and changes them least."""
    squares, widths = np.einsum("ij,ij->i", vectors, vectors), np.diff(starts)
    alone = starts[:-1][widths == 1]
    entries = [(np.maximum(squares[alone], 1e-300) ** -0.5, alone, alone)]
    for first, width in zip(starts[:-1][widths > 1], widths[widths > 1], strict=True):
        own = first + np.arange(width)
        values, axes = np.linalg.eigh(vectors[own] @ vectors[own].T)
        kept = values > 1e-9 * values[-1]
        root = axes[:, kept] / np.sqrt(values[kept]) @ axes[:, kept].T
        entries.append((root.ravel(), own.repeat(width), np.tile(own, width)))
    data, down, across = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((data, (down, across)), (len(vectors),) * 2)
