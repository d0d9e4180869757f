"""The inner solver for a working set too large to store: conjugate gradients, then clipping."""

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.symmetric import Symmetric
from dar.linalg.vectors import SparseVector
from dar.solver.inner.base import InnerSolver


class ConjugateGradients(InnerSolver):
    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        active = ((coef != 0) | (np.abs(gradient) > threshold + slack)).nonzero()[0]
        active = active[np.argsort(self.working_set[active])]  # In their order in memory.
        start, chosen = coef[active], self.working_set[active]
        hessian = self.hessian.focused(chosen)
        signs = np.where(start != 0, np.sign(start), -np.sign(gradient[active]))
        descent = -gradient[active] - signs * threshold[active]
        step, out = _solve_roughly(hessian, chosen, descent), coef.copy()
        for _ in range(60):
            end = start + step
            end[(end * signs < 0) & (threshold[active] > 0)] = 0
            if hessian.form(SparseVector(chosen, end - start)) < 2 * descent @ (end - start):
                out[active] = end
                break
            step /= 2
        return out


def _solve_roughly(hessian: Symmetric, chosen: Ints, right: Floats) -> Floats:
    from scipy.sparse.linalg import LinearOperator, cg

    def product(vector: Floats) -> Floats:
        return hessian.product(SparseVector(chosen, vector), chosen) + damping * vector

    if not right.any():
        return right
    damping = 1e-8 * hessian.form(SparseVector(chosen, right)) / (right @ right) + 1e-300
    operator = LinearOperator((len(chosen),) * 2, product, dtype=float)
    return cg(operator, right, rtol=1e-2, maxiter=100)[0]
