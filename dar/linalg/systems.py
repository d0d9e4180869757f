"""Three ways to solve a symmetric positive definite system. Right sides come one per column."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.errors import ConvergenceWarning, warn
from dar.memory import require_memory
from dar.moments import dense
from dar.runtime import raise_if_cancelled

_MOST_ITERATIONS = 20_000


class System(ABC):
    """A + diag(ridge). If it is factored as LLᵀ, a `shifted` solve uses L + diag(√ridge)."""

    log_determinant: float

    def solve(self, right: Floats, size: Floats) -> Floats:
        """`size` is that of the terms that `right` was reduced from, which sets its rounding."""
        return self.backward(self.forward(right))

    @abstractmethod
    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """L⁻¹ @ right."""

    @abstractmethod
    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """L⁻ᵀ @ right."""


class DenseCholesky(System):
    def __init__(self, matrix: Matrix, ridge: Floats) -> None:
        require_memory(
            "The effects' equations", len(ridge), len(ridge), "Use factors with fewer levels."
        )
        self.lower = np.linalg.cholesky(dense(matrix) + np.diag(ridge))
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
        from scipy.linalg import solve_triangular

        if not right.size:
            return right
        lower = self.lower + np.diag(self.shift) if shifted else self.lower
        return solve_triangular(lower, right, transposed, lower=True, check_finite=False)


class SparseCholesky(System):
    """From SuperLU without pivoting. L is triangular in an order that keeps it sparse."""

    def __init__(self, matrix: Matrix, ridge: Floats) -> None:
        from scipy.sparse.linalg import splu

        whole = sparse.csc_array(matrix + sparse.diags_array(ridge))
        factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pivots = factors.U.diagonal()
        self.places, self.order = factors.perm_c.copy(), np.argsort(factors.perm_c)
        self.lower = sparse.csr_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))
        self.shifted = sparse.csr_array(self.lower + sparse.diags_array(np.sqrt(ridge[self.order])))
        self.log_determinant = float(np.log(pivots).sum())

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        lower = self.shifted if shifted else self.lower
        return spsolve_triangular(lower, right[self.order])[self.places]

    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        upper = sparse.csr_array((self.shifted if shifted else self.lower).T)
        return spsolve_triangular(upper, right[self.order], lower=False)[self.places]


class Iterative(System):
    """corner − linkᵀlink, which is never formed. It may be singular, and it has no factor."""

    def __init__(self, corner: Matrix, link: Matrix) -> None:
        self.corner, self.link = corner, link
        self.transposed = link.T.tocsr() if sparse.issparse(link) else link.T
        self.inverse = 1 / np.where(corner.diagonal() > 0, corner.diagonal(), np.inf)[:, None]

    def solve(self, right: Floats, size: Floats) -> Floats:
        return conjugate_gradients(
            lambda vectors: self.corner @ vectors - self.transposed @ (self.link @ vectors),
            lambda vectors: self.inverse * vectors,
            right.reshape(len(right), -1),
            floor=1e-13 * size,
        ).reshape(right.shape)

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        raise TypeError("Only free effects are solved by iteration, and they need no factor.")

    backward = forward


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    *,
    tol: float = 1e-11,
    floor: Floats | float = 0.0,
) -> Floats:
    """For all columns at once, which SciPy's cannot do. Errors are in the preconditioner's norm."""
    solution, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual)
    square = np.einsum("ij,ij->j", residual, direction)
    goal = np.maximum(tol**2 * square, np.square(floor))
    for _ in range(_MOST_ITERATIONS):
        if not (is_open := square > goal).any():
            return solution
        raise_if_cancelled()
        image = product(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        is_open &= curvature > 1e-14 * square  # Else what is left lies in the null space.
        length = np.where(is_open, square, 0) / np.where(is_open, curvature, 1)
        solution += length * direction
        residual -= length * image
        scaled, last = precondition(residual), np.where(is_open, square, 1)
        square = np.einsum("ij,ij->j", residual, scaled) * is_open
        direction = scaled + square / last * direction
    warn(
        "The effects did not converge. Their factors are linked by very few rows.",
        ConvergenceWarning,
    )
    return solution


def independent_columns(gram: Floats, least: float) -> Ints:
    """A basis of the columns, each of which adds at least so much to the others' squared length."""
    from scipy.linalg import lapack

    if not len(gram) or not gram.diagonal().max() > least:
        return np.empty(0, np.int64)
    _, pivots, rank, _ = lapack.dpstrf(gram, tol=least)
    return np.sort(pivots[:rank] - 1).astype(np.int64)
