"""Principal components of the standardized covariates, dense or sparse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.contract import Design
from dar.errors import warn
from dar.inputs.checks import check_count
from dar.inputs.types import Names
from dar.memory import require_memory
from dar.moments import shifted, sparse_shift

MOST_AUTOMATIC = 20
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
        self.whole, self._found = None, np.empty(0)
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
        else:  # Subspace iteration (Halko, Martinsson and Tropp, 2011).
            rng = np.random.default_rng(self._design.random_state)
            basis = rng.normal(size=(width, min(count + 10, width)))
            for _ in range(8):
                basis = self.transposed_times(self.times(np.linalg.qr(basis)[0]))
        basis = np.linalg.qr(basis[:, ::-1])[0]
        image = self.times(basis)
        values, rotation = np.linalg.eigh(image.T @ image)
        kept = np.flatnonzero(values > 1e-10)[::-1][:count]
        vectors = basis @ rotation[:, kept]
        self._found = values[kept]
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

    def warn_if_more_are_strong(self, count: int) -> None:
        """Warn if the next component is far above the Marchenko–Pastur edge of what is left."""
        rows, width = self._design.weights.sum(), np.count_nonzero(self._inverse_spread)
        values = self._found if len(self._found) > count else self.eigen(count + 1)[0]
        if width < 50 or len(values) <= count:
            return
        left = (width - values[: count + 1].sum()) / max(width - count - 1, 1)
        if values[count] > 2.5 * left * (1 + np.sqrt(width / rows)) ** 2:
            warn(
                f"{count} components leave strong directions of X behind, so confounding along "
                'them remains. Raise count, or use h="spectral", which needs no count.'
            )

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
        """`eigen`, by default down to the last clear gap above the noise, and at least one."""
        if count is not None:
            check_count("count", count)
        values, vectors = self.eigen(count or MOST_AUTOMATIC + 1)
        if count is None:
            rows, width = self._design.weights.sum(), np.count_nonzero(self._inverse_spread)
            # The Marchenko–Pastur edge, for the variance that the larger components leave.
            remaining = np.maximum(width - 1 - np.arange(len(values)), 1)
            left = np.maximum(width - np.cumsum(values), 0) / remaining
            edge = left * (1 + np.sqrt(width / rows)) ** 2
            clear = (values[:-1] > 1.25 * values[1:]) & (values > edge)[:-1]
            count = int(np.flatnonzero(clear[: width // 2]).max(initial=0)) + 1
        return values[:count], vectors[:, :count]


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
