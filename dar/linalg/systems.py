"""Three ways to solve a symmetric positive definite system. Right sides come one per column."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.memory import require_memory
from dar.moments import dense
from dar.plan import iterations_before_factoring
from dar.runtime import raise_if_cancelled

# Iterations that are tried before the cost of a factorization is even looked into.
_FIRST_ITERATIONS = 150
_FEWER_LEVELS = "Use factors with fewer levels."


class System(ABC):
    """A + diag(ridge). If it is factored as LLᵀ, a `shifted` solve uses L + diag(√ridge)."""

    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        return self.backward(self.forward(right))

    def solve_roughly(self, right: Floats, floor: float) -> Floats:
        """Well enough for a step of Newton's method, which has no use for gains under `floor`."""
        return self.solve(right)

    @abstractmethod
    def inverse(self) -> Matrix: ...

    @abstractmethod
    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """L⁻¹ @ right."""

    @abstractmethod
    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """L⁻ᵀ @ right."""


class DenseCholesky(System):
    def __init__(self, matrix: Matrix, ridge: Floats) -> None:
        require_memory("The effects' equations", len(ridge), len(ridge), _FEWER_LEVELS)
        from scipy.linalg import lapack

        whole = np.array(dense(matrix), order="C")
        whole.flat[:: len(ridge) + 1] += ridge
        # The transposes keep LAPACK from copying.
        upper, fault = lapack.dpotrf(whole.T, overwrite_a=True) if len(whole) else (whole, 0)
        if fault:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.lower = upper.T
        self.shift = np.sqrt(ridge)
        self.log_determinant = 2 * float(np.log(self.lower.diagonal()).sum())

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        return self._triangular(right, shifted, 0)

    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        return self._triangular(right, shifted, 1)

    def inverse(self) -> Floats:
        from scipy.linalg import lapack

        if not self.lower.size:
            return self.lower
        triangle = lapack.dpotri(self.lower.T)[0]
        return triangle + triangle.T - np.diag(triangle.diagonal())

    def _triangular(self, right: Floats, shifted: bool, transposed: int) -> Floats:
        from scipy.linalg import lapack

        if not right.size:
            return right
        lower = self.lower + np.diag(self.shift) if shifted else self.lower
        return lapack.dtrtrs(lower.T, right, trans=1 - transposed)[0]


class SparseCholesky(System):
    """From SuperLU without pivoting. L is triangular in an order that keeps it sparse."""

    def __init__(self, matrix: Matrix, ridge: Floats) -> None:
        from scipy.sparse.linalg import splu

        whole = sparse.csc_array(matrix + sparse.diags_array(ridge))
        factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pivots = factors.U.diagonal()
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._whole, self._factors = whole, factors
        self.places, self.order = factors.perm_c.copy(), np.argsort(factors.perm_c)
        self.lower = sparse.csr_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))
        self.shifted = sparse.csr_array(self.lower + sparse.diags_array(np.sqrt(ridge[self.order])))
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, right: Floats) -> Floats:
        return self._factors.solve(right)

    def inverse(self) -> sparse.csr_array:
        """It is zero between unconnected sets of columns, so one solve serves a column of each."""
        from scipy.sparse.csgraph import connected_components

        sets = connected_components(self._whole, directed=False)[1]
        order, sizes = np.argsort(sets, kind="stable"), np.bincount(sets)
        require_memory("The effects' inverse", len(sets), sizes.max(), _FEWER_LEVELS)
        firsts, probes = np.cumsum(sizes) - sizes, np.zeros((len(sets), sizes.max()))
        probes[order, np.arange(len(sets)) - firsts[sets[order]]] = 1
        rows, places = (np.arange(sizes.max()) < sizes[sets, None]).nonzero()
        entries = self.solve(probes)[rows, places], (rows, order[firsts[sets[rows]] + places])
        return sparse.csr_array(entries, self._whole.shape)

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        lower = self.shifted if shifted else self.lower
        return spsolve_triangular(lower, right[self.order])[self.places]

    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        upper = sparse.csr_array((self.shifted if shifted else self.lower).T)
        return spsolve_triangular(upper, right[self.order], lower=False)[self.places]


class Iterative(System):
    """corner − linkᵀlink + diag(ridge), by conjugate gradients for as long as they are cheaper.

    They are slow where few rows link the levels, or the weights span many orders of magnitude. The
    matrix is then formed and factored after all, so no solution is ever left unfinished.
    """

    def __init__(
        self, corner: Matrix, link: Matrix, ridge: Floats, factor: Callable[[Matrix], System]
    ) -> None:
        self.corner, self.link, self.ridge, self._factor = corner, link, ridge[:, None], factor
        self.transposed = link.T
        self.whole_diagonal = corner.diagonal()[:, None]
        squares = link.power(2) if sparse.issparse(link) else link**2
        self.diagonal = np.maximum(self.whole_diagonal - squares.sum(axis=0)[:, None], 0)
        self._direct: System | None = None

    def solve(self, right: Floats) -> Floats:
        return self._iterated(right, self.ridge, 1e-11, 0.0)

    def solve_roughly(self, right: Floats, floor: float) -> Floats:
        # Each pin slows the iterations, and so few of them do not mind a singular matrix.
        needs_pin = self.diagonal <= 1e-8 * self.whole_diagonal
        return self._iterated(right, self.ridge * needs_pin, 3e-3, floor)

    def _iterated(self, right: Floats, ridge: Floats, tol: float, floor: float) -> Floats:
        def product(vectors: Floats) -> Floats:
            return self.corner @ vectors - self.transposed @ (self.link @ vectors) + ridge * vectors

        if self._direct is None:
            batch, diagonal = right.reshape(len(right), -1), self.diagonal + ridge
            steps = conjugate_gradients(product, lambda each: each / diagonal, batch, tol, floor)
            for count, (solution, is_done) in enumerate(steps):
                if is_done:
                    return solution.reshape(right.shape)
                if count >= _FIRST_ITERATIONS and count * batch.shape[1] >= self._patience:
                    break
        return self._factored.solve(right)

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        return self._factored.forward(right, shifted=shifted)

    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        return self._factored.backward(right, shifted=shifted)

    def inverse(self) -> Matrix:
        return self._factored.inverse()

    @property
    def _factored(self) -> System:
        self._direct = self._direct or self._factor(self._matrix)
        return self._direct

    @cached_property
    def _matrix(self) -> Matrix:
        return self.corner - self.transposed @ self.link

    @cached_property
    def _patience(self) -> float:
        """From the band of the matrix in the Cuthill-McKee order, which bounds a factor's fill."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = sparse.csr_array(self._matrix) + sparse.eye_array(len(self.ridge))
        places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        bands = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
        return iterations_before_factoring(np.square(bands, dtype=float).sum(), self.link.size)


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tol: float,
    floor: float = 0.0,
) -> Iterator[tuple[Floats, bool]]:
    """The iterates, and whether each residual is within `tol` of the first, or its square `floor`.

    Residuals are in the preconditioner's norm. It takes all columns at once, which SciPy's cannot
    do, and ends early if rounding has left the matrix no curvature.
    """
    solution, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual)
    square = np.einsum("ij,ij->j", residual, direction)
    goal = np.maximum(tol**2 * square, floor)
    while (is_open := square > goal).any():
        yield solution, False
        raise_if_cancelled()
        image = product(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        if not (curvature > 1e-14 * square)[is_open].all():
            return
        length = np.where(is_open, square, 0) / np.where(is_open, curvature, 1)
        solution += length * direction
        residual -= length * image
        scaled, last = precondition(residual), np.where(is_open, square, 1)
        square = np.einsum("ij,ij->j", residual, scaled) * is_open
        direction = scaled + square / last * direction
    yield solution, True


def independent_columns(gram: Floats, least: float) -> Ints:
    """A basis of the columns, each of which adds at least so much to the others' squared length."""
    from scipy.linalg import lapack

    if not len(gram) or not gram.diagonal().max() > least:
        return np.empty(0, np.int64)
    _, pivots, rank, _ = lapack.dpstrf(gram, tol=least)
    return np.sort(pivots[:rank] - 1).astype(np.int64)
