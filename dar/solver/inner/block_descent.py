"""The inner solver for group penalties: block coordinate descent, helped by Newton steps."""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import acceleration, blocks, products
from dar.linalg.symmetric import Symmetric
from dar.solver.inner.cholesky import CholeskySolver

_SWEEPS_PER_GUESS = 3
_ANDERSON_DEPTH = 12


class BlockDescent(CholeskySolver):
    """It shares the stored Gram matrix with its parent, and leaves the factor empty."""

    def __init__(self, hessian: Symmetric, groups: Ints) -> None:
        super().__init__(hessian)
        self.groups = groups

    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        gram, groups = self.system.gram, self.groups[self.working_set]
        order, everything = np.argsort(groups, kind="stable"), np.arange(len(coef))
        layout = order, np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))
        coef, gradient = coef.copy(), gradient.copy()

        def norms(values: Floats) -> Floats:
            return np.sqrt(np.bincount(groups, values**2))[groups]

        def try_step(step: Floats) -> bool:
            change = np.zeros(len(coef))
            products.combine(gram, everything, step, change)
            # Each group's norm rises by this, in a form that keeps its digits for a small step.
            rises = step * (2 * coef + step) / (norms(coef + step) + norms(coef) + 1e-300)
            is_lower = step @ (gradient + change / 2) + threshold[step != 0] @ rises[step != 0] < 0
            if is_lower:
                coef[:], gradient[:] = coef + step, gradient + change
            return bool(is_lower)

        history = np.empty((2, _ANDERSON_DEPTH, len(coef)))
        for count in range(8 * _ANDERSON_DEPTH):
            before = coef.copy()
            for _ in range(_SWEEPS_PER_GUESS):
                if not blocks.sweep(gram, layout, coef, gradient, threshold, slack) > 0.2:
                    return coef
            depth = count % _ANDERSON_DEPTH
            try_step(acceleration.anderson(history[0], history[1], depth, before, coef) - coef)
            if depth == _ANDERSON_DEPTH - 1:  # Sweeps are slow here, as among collinear columns.
                step = _newton_step(gram, groups, coef, gradient, threshold, norms(coef))
                for length in 0.25 ** np.arange(12):
                    flips = np.bincount(groups, coef * (coef + length * step))[groups] < 0
                    if try_step(np.where(flips & (threshold > 0), -coef, length * step)):
                        break
        return coef


def _newton_step(
    gram: Floats, groups: Ints, coef: Floats, gradient: Floats, threshold: Floats, norms: Floats
) -> Floats:
    """On the nonzero groups, where t‖b‖ has the Hessian t(I − uuᵀ)/‖b‖ for u = b/‖b‖."""
    active, step = norms.nonzero()[0], np.zeros(len(coef))
    direction, bend = coef[active] / norms[active], threshold[active] / norms[active]
    hessian = gram[np.ix_(active, active)]
    hessian += np.diag(bend + 1e-10 * hessian.diagonal().max(initial=0))
    hessian -= np.outer(bend * direction, direction) * (groups[active, None] == groups[active])
    step[active] = np.linalg.solve(hessian, -gradient[active] - threshold[active] * direction)
    return step
