"""Weighted means and spreads of dense or sparse columns, without a copy of the matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.runtime import map_pieces

_TILE_ENTRIES = 2**16  # A tile that stays in the L2 cache.


def tiles(X: Floats) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of small tiles of X, which are long in its contiguous direction."""
    along = int(not X.flags.f_contiguous)
    shape = [0, 0]
    # A tile of a row-major X stays tall enough to be written out transposed in long runs.
    shape[along] = max(min(X.shape[along], 1024 if along else 8192), 1)
    shape[1 - along] = _TILE_ENTRIES // shape[along]
    for top in range(0, X.shape[0], shape[0]):
        for left in range(0, X.shape[1], shape[1]):
            yield slice(top, top + shape[0]), slice(left, left + shape[1])


def mean_and_spread(X: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted means and standard deviations (divisor n). A constant's is exactly 0.

    Examples
    --------
    >>> dar.toolkit.mean_and_spread(np.array([[0.0], [4.0]]), np.ones(2))
    (array([2.]), array([2.]))
    """
    shares = weights / weights.sum()
    if sparse.issparse(X):
        return _sparse_moments(sparse.csc_array(X), shares)
    # Sums about one row lose no digits to a large mean.
    origin = X[np.argmax(shares)]

    def sums(tile: tuple[slice, slice]) -> tuple[slice, Floats, Floats]:
        rows, columns = tile
        centred = X[tile] - origin[columns]
        centred[shares[rows] == 0] = 0  # Whatever stands there must not overflow.
        return columns, shares[rows] @ centred, shares[rows] @ np.square(centred, out=centred)

    shift, square = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    for columns, first, second in map_pieces(sums, tiles(X), X.size):
        shift[columns] += first
        square[columns] += second
    mean, spread = origin + shift, np.sqrt(np.maximum(square - shift**2, 0))
    return mean, np.where(spread > 1e-14 * np.abs(mean), spread, 0)


def _sparse_moments(X: Matrix, shares: Floats) -> tuple[Floats, Floats]:
    width, weights = X.shape[1], shares[X.indices]
    columns = np.repeat(np.arange(width), np.diff(X.indptr))
    values = np.where(weights > 0, X.data, 0)
    mean = np.bincount(columns, weights * values, width)
    is_full = np.bincount(columns, weights > 0, width) == np.count_nonzero(shares)
    zeros = np.where(is_full, 0, np.maximum(1 - np.bincount(columns, weights, width), 0))
    deviations = values - mean[columns]
    error = np.bincount(columns, weights * deviations, width) - zeros * mean  # Of the mean.
    variance = np.bincount(columns, weights * deviations**2, width) + zeros * mean**2 - error**2
    spread = np.sqrt(np.maximum(variance, 0))
    return mean + error, np.where(spread > 1e-14 * np.abs(mean), spread, 0)


def sparse_shift(mean: Floats, spread: Floats) -> Floats:
    """What to take off each sparse column: its mean if that dwarfs its spread, and else nothing.

    Such a column is at least four fifths full, so centring it costs little memory.
    """
    return np.where(np.abs(mean) > 2 * spread, mean, 0.0)


def shifted(X: Matrix, shift: Floats) -> Matrix:
    """X − shift for a sparse X, of which only the shifted columns fill up."""
    if not shift.any():
        return sparse.csc_array(X)
    return sparse.csc_array(
        X - sparse.csc_array(np.ones((X.shape[0], 1))) @ sparse.csc_array(shift[None])
    )


def group_means(X: Matrix, codes: Ints, weights: Floats) -> tuple[Matrix, Floats]:
    """Each group's weighted means, sparse if X is, and its total weight.

    A group with no weight at all gets its plain means.

    Examples
    --------
    >>> dar.toolkit.group_means(np.array([[0.0], [4.0]]), np.zeros(2, int), np.ones(2))
    (array([[2.]]), array([2.]))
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
    """A sparse matrix as an array, and anything else as it is.

    Examples
    --------
    >>> dar.toolkit.dense(np.ones(2))
    array([1., 1.])
    """
    return X.toarray() if sparse.issparse(X) else X
