"""The inner solver for group penalties: block coordinate descent, helped by Newton steps."""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import blocks, products
from dar.linalg.symmetric import Symmetric
from dar.solver.inner.cholesky import CholeskySolver


class BlockDescent(CholeskySolver):
    """It shares the stored Gram matrix with its parent, and leaves the factor empty."""

    def __init__(self, hessian: Symmetric, groups: Ints) -> None:
        super().__init__(hessian)
        self.groups = groups

    def extrapolate(
        self, now: tuple[Floats, Floats], before: tuple[Floats, Floats], by: float
    ) -> tuple[Floats, Floats]:
        """A group's members may change sign, and only the group as a whole is held at zero."""
        coef, gradient = (new + by * (new - old) for new, old in zip(now, before, strict=True))
        groups = self.groups[self.working_set]
        overshoot = np.where(np.bincount(groups, coef * now[0])[groups] > 0, 0.0, coef)
        products.combine(self.system.gram, np.arange(len(coef)), -overshoot, gradient, products.TOP)
        return coef - overshoot, gradient

    def follow(
        self, coef: Floats, gradient: Floats, thresholds: Floats, slack: Floats, steps: Floats
    ) -> Floats:
        groups = self.groups[self.working_set]
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))
        solutions, now = np.empty(thresholds.shape), (coef, gradient)
        before = now
        for k, step in enumerate(steps):
            before, now = now, self.extrapolate(now, before, step)
            blocks.minimize(self.system.gram, (order, starts), *now, thresholds[k], slack)
            solutions[k] = now[0]
        return solutions
