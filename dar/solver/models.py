"""The quadratic model of the objective on a working set, and its ℓ1-penalized minimum."""

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.memory import aligned
from dar.solver.kernels import acceleration, descent
from dar.solver.symmetric import SparseVector, Symmetric

# The first two sizes of a model's arrays.
_SMALL, _LARGE = 128, 1024


class PackedModel:
    """Holds the working set's Gram matrix, and the Cholesky factor of its nonzero part."""

    def __init__(self, hessian: Symmetric) -> None:
        self.gram, self.factor, self.order = np.empty((0, 0)), np.empty(0), np.empty(0, np.int64)
        self.reset(hessian)

    @property
    def arrays(self) -> descent.Model:
        return self.gram, self.factor, self.order, self.factored, self.ridge

    def reset(self, hessian: Symmetric) -> None:
        self.hessian = hessian
        self.count = self.factored = 0
        self.ridge = 1e-300

    def cover(self, members: Ints) -> None:
        """Catch up with a working set that has grown at its end."""
        if len(members) == self.count:
            return
        self.reserve(len(members))
        for start in range(self.count, len(members), descent.STRIP):
            end = min(start + descent.STRIP, len(members))
            strip = self.hessian.block(members[start:end], members[:end])
            largest = descent.store_rows(self.gram, np.ascontiguousarray(strip), start, end)
            self.ridge = max(self.ridge, descent.RIDGE * largest)
        self.count = len(members)

    def keep(self, wanted: Bools) -> Ints:
        """Shrink the working set to the wanted members and those in the factor."""
        wanted[self.order[: self.factored]] = True
        kept = wanted.nonzero()[0]
        covered = kept[kept < self.count]
        descent.compact(self.gram, covered)
        self.order[: self.factored] = np.searchsorted(kept, self.order[: self.factored])
        self.count = len(covered)
        return kept

    def extrapolate(
        self, now: tuple[Floats, Floats], before: tuple[Floats, Floats], by: float
    ) -> tuple[Floats, Floats]:
        return acceleration.extrapolate(self.gram, *now, *before, by)

    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        """The model's minimum, or at least a lower point. `gradient` is taken at `coef`."""
        coef = coef.copy()
        self.factored = descent.minimize(
            self.arrays, coef, gradient.copy(), threshold, slack, False
        )
        return coef

    def follow(
        self, coef: Floats, gradient: Floats, thresholds: Floats, slack: Floats, strides: Floats
    ) -> Floats:
        """`minimize` for each row of `thresholds`."""
        self.factored, coefs = descent.follow(
            self.arrays, coef, gradient, thresholds, slack, strides
        )
        return coefs

    def reserve(self, count: int) -> None:
        if count <= len(self.order):
            return
        # Pages cost nothing until they are touched, and copying to fresh ones costs much.
        room = _SMALL if count <= _SMALL else max(count * 3 // 2, _LARGE)
        # An odd multiple of a cache line, so that a column does not map to one cache set.
        capacity = (min(room, self.hessian.size) + 15) // 16 * 16 + 8
        gram, factor = aligned((capacity, capacity)), np.empty(capacity * (capacity + 1) // 2)
        gram[: self.count, : self.count] = self.gram[: self.count, : self.count]
        filled = self.factored * (self.factored + 1) // 2
        factor[:filled] = self.factor[:filled]
        self.gram, self.factor, self.order = gram, factor, np.resize(self.order, capacity)


class MatrixFreeModel:
    """For a working set too large to pack: conjugate gradients on each face, then clipping."""

    def __init__(self, hessian: Symmetric) -> None:
        self.reset(hessian)

    def reset(self, hessian: Symmetric) -> None:
        self.hessian = hessian

    def cover(self, members: Ints) -> None:
        self.members = members

    def keep(self, wanted: Bools) -> Ints:
        return wanted.nonzero()[0]

    def extrapolate(
        self, now: tuple[Floats, Floats], before: tuple[Floats, Floats], by: float
    ) -> tuple[Floats, Floats]:
        """Continue a path in a straight line, holding at zero whatever reaches it."""
        coef, gradient = (new + by * (new - old) for new, old in zip(now, before, strict=True))
        overshoot = np.where(coef * now[0] > 0, 0.0, coef)
        gradient -= self.hessian.product(SparseVector(self.members, overshoot), self.members)
        return coef - overshoot, gradient

    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        """A lower point of the model. The caller's loop does the rest."""
        face = ((coef != 0) | (np.abs(gradient) > threshold + slack)).nonzero()[0]
        face = face[np.argsort(self.members[face])]  # In the order of the columns in memory.
        start, chosen = coef[face], self.members[face]
        hessian = self.hessian.focused(chosen)
        signs = np.where(start != 0, np.sign(start), -np.sign(gradient[face]))
        pull = -gradient[face] - signs * threshold[face]
        step = _conjugate_gradients(hessian, chosen, pull)
        out = coef.copy()
        for _ in range(60):
            end = start + step
            end[(end * signs < 0) & (threshold[face] > 0)] = 0
            if hessian.form(SparseVector(chosen, end - start)) < 2 * pull @ (end - start):
                out[face] = end
                break
            step /= 2
        return out


def _conjugate_gradients(hessian: Symmetric, chosen: Ints, pull: Floats) -> Floats:
    from scipy.sparse.linalg import LinearOperator, cg

    def product(vector: Floats) -> Floats:
        return hessian.product(SparseVector(chosen, vector), chosen) + damping * vector

    if not pull.any():
        return pull
    damping = 1e-8 * hessian.form(SparseVector(chosen, pull)) / (pull @ pull) + 1e-300
    operator = LinearOperator((len(chosen),) * 2, product, dtype=float)
    return cg(operator, pull, rtol=1e-2, maxiter=100)[0]
