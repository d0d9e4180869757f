"""Principal components of the standardized covariates, dense or sparse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.contract import Design
from dar.inputs.checks import check_count
from dar.inputs.types import Names
from dar.memory import require_memory
from dar.moments import shifted, sparse_shift

_MOST_LEADING = 20
# With fewer columns, the eigenvalues of noise have no sharp edge.
_LEAST_FOR_EDGE = 50
_FEW_FACTORS = 3
# Up to this many rows or columns, an exact decomposition takes a fraction of a second.
_LARGEST_EXACT = 1200


class Projection(NamedTuple):
    """Scores (X − mean) @ loadings, with the loadings in X's own units.

    Examples
    --------
    >>> dar.toolkit.Projection(np.ones(2), np.ones((2, 1))).scores(np.array([[2.0, 3.0]]))
    array([[3.]])
    """

    mean: Floats
    loadings: Floats

    def scores(self, X: Matrix) -> Floats:
        """A row for each of X, and a column for each of the loadings."""
        if sparse.issparse(X):
            return X @ self.loadings - self.mean @ self.loadings
        step = max(1, 2**20 // max(X.shape[1], 1))
        strips = (X[top : top + step] for top in range(0, len(X), step))
        return np.vstack([(strip - self.mean) @ self.loadings for strip in strips])

    def condensed(self, coef: Floats) -> tuple["Projection", Floats]:
        """The one score that equals `scores(X) @ coef`, as a `FeatureMap`'s `condense` gives it."""
        return Projection(self.mean, self.loadings @ coef[:, None]), np.ones(1)


class Standardized:
    """The matrix Z for which ZᵀZ is the weighted correlation matrix. Sparse X stays sparse.

    With `columns`, Z is zero in all others. `whole` is Z itself, or None if X is sparse.

    Examples
    --------
    >>> design = dar.Design(np.array([[0.0, 1.0], [2.0, 1.0]]))
    >>> dar.toolkit.Standardized(design).eigen(1)[0].round(9)
    array([1.])
    """

    def __init__(self, design: Design, columns: Names | None = None) -> None:
        self._design = design
        used = design.spread > 0
        if columns is not None:
            used &= np.isin(np.arange(len(used)), design.positions(columns))
        self._inverse_spread = 1 / np.where(used, design.spread, np.inf)
        self._roots = np.sqrt(design.weights / design.weights.sum())[:, None]
        self.whole = None
        if sparse.issparse(design.X):
            self._sparse, self._sparse_mean = recentred(design)
        else:
            self.whole = design.X - design.mean
            self.whole *= self._inverse_spread
            self.whole *= self._roots

    def projection(self, directions: Floats) -> Projection:
        """The scores along some directions of Z's row space."""
        return Projection(np.array(self._design.mean), directions * self._inverse_spread[:, None])

    def times(self, directions: Floats) -> Floats:
        """Z @ directions."""
        if self.whole is not None:
            return self.whole @ directions
        loadings = directions * self._inverse_spread[:, None]
        return self._roots * Projection(self._sparse_mean, loadings).scores(self._sparse)

    def transposed_times(self, vectors: Floats) -> Floats:
        """Zᵀ @ vectors."""
        if self.whole is not None:
            return self.whole.T @ vectors
        weighted = self._roots * vectors
        centred = self._sparse.T @ weighted - np.outer(self._sparse_mean, weighted.sum(axis=0))
        return centred * self._inverse_spread[:, None]

    def eigen(self, count: int) -> tuple[Floats, Floats]:
        """The largest positive eigenvalues of the correlation matrix, and their eigenvectors."""
        rows, width = self._design.X.shape
        count = min(count, rows, width)
        if min(rows, width) <= max(_LARGEST_EXACT, 2 * count):
            from scipy.linalg import eigh

            size = min(rows, width)
            basis = eigh(self.smaller_gram(), subset_by_index=(size - count, size - 1))[1]
            basis = basis if width <= rows else self.transposed_times(basis)
        elif self.whole is not None:
            from sklearn.utils.extmath import randomized_svd

            seed = self._design.random_state
            basis = randomized_svd(self.whole, count, n_iter=8, random_state=seed)[2].T
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            def product(vector: Floats) -> Floats:
                return self.transposed_times(self.times(vector.reshape(width, -1)))

            start = np.random.default_rng(self._design.random_state).normal(size=width)
            correlation = LinearOperator((width, width), product, dtype=float)
            basis = eigsh(correlation, count, v0=start, tol=1e-3)[1]
        basis = np.linalg.qr(basis[:, ::-1])[0]
        image = self.times(basis)
        values, rotation = np.linalg.eigh(image.T @ image)
        kept = np.flatnonzero(values > 1e-10)[::-1][:count]
        vectors = basis @ rotation[:, kept]
        return values[kept], _with_signs_fixed(vectors)

    def whole_spectrum(self) -> tuple[Floats, Floats]:
        """`eigen` for all the components."""
        rows, width = self._design.X.shape
        size = min(rows, width)
        require_memory(
            "The components", 2 * size, max(rows, width), "Use fewer columns, or pca with a count."
        )
        values, vectors = np.linalg.eigh(self.smaller_gram())
        kept = np.flatnonzero(values > 1e-10 * max(values[-1], 1))[::-1]
        values, vectors = values[kept], vectors[:, kept]
        if width > rows:
            vectors = self.transposed_times(vectors / np.sqrt(values))
        return values, _with_signs_fixed(vectors)

    def smaller_gram(self) -> Floats:
        """ZᵀZ, or ZZᵀ if X has more columns than rows."""
        rows, width = self._design.X.shape
        if self.whole is not None:
            return self.whole.T @ self.whole if width <= rows else self.whole @ self.whole.T
        # Z is the sparse `scaled` less roots·meanᵀ.
        scaled = sparse.csr_array(self._sparse * self._roots * self._inverse_spread)
        mean, roots = self._sparse_mean * self._inverse_spread, self._roots[:, 0]
        if width <= rows:
            return (scaled.T @ scaled).toarray() - np.outer(mean, mean)
        mixed = np.outer(scaled @ mean - roots * (mean @ mean) / 2, roots)
        return (scaled @ scaled.T).toarray() - mixed - mixed.T

    def leading(self, count: int | None) -> tuple[Floats, Floats]:
        """`eigen`, by default down to the last clear gap above the noise, from 1 to 20."""
        if count is not None:
            return self.eigen(check_count("count", count))
        values, vectors = self.eigen(_MOST_LEADING + 1)
        count = self._count_to_gap(values)
        return values[:count], vectors[:, :count]

    def above_noise(self) -> tuple[Floats, Floats, bool]:
        """`eigen` down to the last clear gap, or if it is later to twice the noise's edge.

        Also returns whether they are many factors that a clear gap sets apart. A lasso on those
        would let columns of X stand in for them, so they are best left unpenalized. Without a gap
        they may be mere correlation between neighbouring columns, and hold the effects themselves.
        """
        width = int(np.count_nonzero(self._inverse_spread))
        most = min(int(np.count_nonzero(self._design.weights)), width) // 2
        asked = _MOST_LEADING + 1
        while True:
            values, vectors = self.eigen(asked)
            is_strong = (values > 2 * self._edges(values))[:most] & (width >= _LEAST_FOR_EDGE)
            to_gap = self._count_to_gap(values[: most + 1])
            count = max(to_gap, int(np.cumprod(is_strong).sum()))
            # Many components of one size hide each other, so the last must be near the noise.
            is_near_noise = count < asked and not (values[-1:] > self._edges(values)[-1:]).any()
            if is_near_noise or len(values) < asked or asked > most:
                are_factors = width >= _LEAST_FOR_EDGE and count == to_gap > _FEW_FACTORS
                return values[:count], vectors[:, :count], are_factors
            asked = min(4 * asked, most + 1)

    def _edges(self, values: Floats) -> Floats:
        """The Marchenko–Pastur edge, for the variance that each component and the larger leave."""
        rows, width = self._design.weights.sum(), np.count_nonzero(self._inverse_spread)
        remaining = np.maximum(width - 1 - np.arange(len(values)), 1)
        left = np.maximum(width - np.cumsum(values), 0) / remaining
        return left * (1 + np.sqrt(width / rows)) ** 2

    def _count_to_gap(self, values: Floats) -> int:
        clear = (values[:-1] > 1.25 * values[1:]) & (values > self._edges(values))[:-1]
        most = np.count_nonzero(self._inverse_spread) // 2
        return int(np.flatnonzero(clear[:most]).max(initial=0)) + 1


def recentred(design: Design) -> tuple[Matrix, Floats]:
    """A sparse X and its means, less any mean that dwarfs its spread and so would cost digits.

    Examples
    --------
    >>> from scipy import sparse
    >>> dar.toolkit.recentred(dar.Design(sparse.csc_array([[0, 99.0], [2, 101]])))[1]
    array([1., 0.])
    """
    shift = sparse_shift(design.mean, design.spread)
    return shifted(design.X, shift), design.mean - shift


def _with_signs_fixed(vectors: Floats) -> Floats:
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
