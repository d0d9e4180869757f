"""The exact inner solver, which stores the Gram matrix and updates its Cholesky factor."""

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.kernels import acceleration, descent
from dar.kernels.descent import FACTORED, STORED, FactoredGram
from dar.linalg.symmetric import Symmetric
from dar.memory import aligned
from dar.solver.inner.base import InnerSolver

_NO_EXTRAPOLATION = np.zeros(1)
_MOST_RAISES = 4


class CholeskySolver(InnerSolver):
    stores_hessian = True

    def __init__(self, hessian: Symmetric) -> None:
        order, sizes = np.empty(0, np.int64), np.zeros(2, np.int64)
        self.system = FactoredGram(np.empty((0, 0)), np.empty(0), order, sizes, np.empty(1))
        super().__init__(hessian)

    def reset(self, hessian: Symmetric) -> None:
        super().reset(hessian)
        self.system.sizes[:], self.system.ridge[:] = 0, 1e-300

    def cover(self, working_set: Ints) -> None:
        super().cover(working_set)
        self.reserve(len(working_set))
        for start in range(self.system.sizes[STORED], len(working_set), descent.STRIP):
            columns = working_set[: start + descent.STRIP]
            strip = np.ascontiguousarray(self.hessian.block(columns[start:], columns))
            descent.store_rows(self.system, strip, descent.RIDGE)

    def keep(self, wanted: Bools) -> Ints:
        gram, _, order, sizes, _ = self.system
        factored = order[: sizes[FACTORED]]
        wanted[factored] = True
        kept = wanted.nonzero()[0]
        stored = kept[kept < sizes[STORED]]
        descent.compact(gram, stored)
        factored[:], sizes[STORED] = np.searchsorted(kept, factored), len(stored)
        return kept

    def extrapolate(
        self, now: tuple[Floats, Floats], before: tuple[Floats, Floats], by: float
    ) -> tuple[Floats, Floats]:
        return acceleration.extrapolate(self.system.gram, *now, *before, float(by))

    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        found = self.follow(coef, gradient, threshold[None], slack, _NO_EXTRAPOLATION)[0]
        # An approximate Hessian of collinear columns can be indefinite, so that its factor
        # overflows. A larger ridge mends that, and lasts until the next `reset`.
        for _ in range(_MOST_RAISES):
            if np.isfinite(found).all() or not np.isfinite(gradient).all():
                break
            self.system.sizes[FACTORED], self.system.ridge[0] = 0, 100 * self.system.ridge[0]
            found = self.follow(coef, gradient, threshold[None], slack, _NO_EXTRAPOLATION)[0]
        return found

    def follow(
        self, coef: Floats, gradient: Floats, thresholds: Floats, slack: Floats, steps: Floats
    ) -> Floats:
        """The minimum for each row of `thresholds`, from the line through the two before it."""
        return descent.follow(self.system, coef, gradient, thresholds, slack, steps)

    def reserve(self, count: int) -> None:
        """Make room for so many columns."""
        old_gram, old_factor, order, sizes, ridge = self.system
        if count <= len(order):
            return
        # Pages cost nothing until they are touched, and copying to fresh ones costs much.
        room = 128 if count <= 128 else max(count * 3 // 2, 1024)
        # An odd multiple of a cache line, so that a column does not map to one cache set.
        capacity = (min(room, self.hessian.size) + 15) // 16 * 16 + 8
        gram, factor = aligned((capacity, capacity)), np.empty(capacity * (capacity + 1) // 2)
        stored, filled = sizes[STORED], sizes[FACTORED] * (sizes[FACTORED] + 1) // 2
        gram[:stored, :stored], factor[:filled] = old_gram[:stored, :stored], old_factor[:filled]
        self.system = FactoredGram(gram, factor, np.resize(order, capacity), sizes, ridge)
