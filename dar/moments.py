"""Weighted means and spreads of dense or sparse columns, without a copy of the matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.passes import map_pieces

_BLOCK_ENTRIES = 2**16  # A block that stays in the L2 cache.


def blocks(X: Floats) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of small tiles of X, which are long in its contiguous direction."""
    along = int(not X.flags.f_contiguous)
    shape = [0, 0]
    # A tile of a row-major X stays tall enough to be written out transposed in long runs.
    shape[along] = max(min(X.shape[along], 1024 if along else 8192), 1)
    shape[1 - along] = _BLOCK_ENTRIES // shape[along]
    for top in range(0, X.shape[0], shape[0]):
        for left in range(0, X.shape[1], shape[1]):
            yield slice(top, top + shape[0]), slice(left, left + shape[1])


def mean_and_spread(X: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted means and standard deviations (divisor n). A constant's is exactly 0."""
    shares = weights / weights.sum()
    if sparse.issparse(X):
        mean, square = shares @ X, shares @ X.power(2)
        return mean, np.sqrt(np.where(square - mean**2 > 1e-12 * square, square - mean**2, 0))
    # Sums about one row lose no digits to a large mean.
    origin = X[np.argmax(shares)]

    def sums(block: tuple[slice, slice]) -> tuple[slice, Floats, Floats]:
        rows, columns = block
        centred = X[block] - origin[columns]
        return columns, shares[rows] @ centred, shares[rows] @ np.square(centred, out=centred)

    shift, square = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    for columns, first, second in map_pieces(sums, blocks(X), X.size):
        shift[columns] += first
        square[columns] += second
    mean, spread = origin + shift, np.sqrt(np.maximum(square - shift**2, 0))
    return mean, np.where(spread > 1e-14 * np.abs(mean), spread, 0)


def group_means(X: Matrix, codes: Ints, weights: Floats) -> tuple[Matrix, Floats]:
    """Each group's weighted means, sparse if X is, and its total weight.

    A group with no weight at all gets its plain means.
    """
    totals = np.bincount(codes, weights)
    weights = np.where(totals[codes] > 0, weights, 1.0)
    shares = weights / np.bincount(codes, weights)[codes]
    averager = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
    if sparse.issparse(X) or X.flags.c_contiguous:
        return averager @ X, totals
    means = np.empty((len(totals), X.shape[1]))
    width = max(1, 2**20 // len(X))  # SciPy would copy the whole of X into C order.
    for left in range(0, X.shape[1], width):
        means[:, left : left + width] = averager @ X[:, left : left + width]
    return means, totals


def dense(X: Matrix) -> Floats:
    return X.toarray() if sparse.issparse(X) else X
