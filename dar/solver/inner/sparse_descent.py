"""The inner solver for sparse columns: coordinate descent on their entries, as in glmnet."""

import numpy as np

from dar.arrays import Floats
from dar.kernels import acceleration, sparse_products
from dar.kernels.descent import RIDGE
from dar.linalg.columns import SparseColumns
from dar.linalg.symmetric import Root, Symmetric
from dar.linalg.vectors import unit_vector
from dar.solver.inner.base import InnerSolver

_MOST_SWEEPS = 120
# Anderson's guess costs most of a sweep, so it comes after every second one.
_SWEEPS_PER_GUESS = 2
_ANDERSON_DEPTH = 16
# Where the quadratic only approximates the loss, it is enough to cut its violation to this share.
_ROUGHLY = 5e-3
# A sweep can meet smaller violations than it leaves, so they are cut even if within their slack.
_LEAST_REDUCTION = 0.05


class SparseDescent(InnerSolver):
    """It gives up if the Hessian has no sparse root, or is too ill-conditioned for sweeps."""

    def __init__(self, hessian: Symmetric, intercept: int, *, is_exact: bool) -> None:
        super().__init__(hessian)
        self.intercept, self.has_given_up = intercept, False
        self._reduction = 0.0 if is_exact else _ROUGHLY

    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        is_intercept = (self.working_set == self.intercept) & (threshold == 0)
        rest = (~is_intercept).nonzero()[0]
        rest = rest[np.argsort(self.working_set[rest])]
        chosen, out = self.working_set[rest], coef.copy()
        if (root := self.hessian.root(chosen)) is None:
            self.has_given_up = True
            return out
        # Sparse columns are not centred. Solving out the intercept has the same effect, and halves
        # the sweeps. It moves by −(pull + coupling @ the others' change) / unit.
        coupling, pull, unit = np.zeros(len(rest)), 0.0, 1.0
        if is_intercept.any():
            row = self.hessian.product(
                unit_vector(self.intercept), np.append(chosen, self.intercept)
            )
            unit = np.sqrt(row[-1]) + 1e-150
            coupling, pull = row[:-1] / unit, gradient[is_intercept].item() / unit
        reduced = gradient[rest] - pull * coupling
        out[rest] = self._descend(root, coupling, coef[rest], reduced, threshold[rest], slack[rest])
        out[is_intercept] -= (pull + coupling @ (out - coef)[rest]) / unit
        self.has_given_up |= not np.isfinite(out).all()
        return out

    def _descend(
        self,
        root: Root,
        coupling: Floats,
        coef: Floats,
        gradient: Floats,
        threshold: Floats,
        slack: Floats,
    ) -> Floats:
        """Sweep, and now and then go as far towards Anderson's guess as lowers the objective."""
        columns, everything = SparseColumns(root.matrix), np.arange(len(coef))
        weighted, squares = sparse_products.weigh(columns.arrays, root.weights)
        diagonal = np.maximum(squares - coupling**2, RIDGE * np.abs(squares).max() + 1e-300)
        quadratic, weights = (weighted, coupling, diagonal, gradient), np.append(root.weights, -1.0)
        steps, targets = np.empty((2, _ANDERSON_DEPTH, len(coef)))
        image, goal = np.zeros(len(weights)), 0.0
        for count in range(_MOST_SWEEPS // _SWEEPS_PER_GUESS):
            before, coef = coef, coef.copy()
            for _ in range(_SWEEPS_PER_GUESS):
                worst = sparse_products.sweep(
                    columns.arrays, quadratic, coef, image, threshold, slack
                )
                goal = goal or max(self._reduction * worst, min(_LEAST_REDUCTION * worst, 0.5))
                if not worst > goal:
                    return coef
            step = acceleration.anderson(steps, targets, count % len(steps), before, coef) - coef
            moved = np.append(columns.combine(everything, step), coupling @ step)
            pulled = weights * moved
            # The guess keeps every sign, so the objective is a parabola on the way to it.
            slope = (gradient + np.copysign(threshold, coef)) @ step + pulled @ image
            if slope < 0 < (curvature := pulled @ moved):
                length = min(-slope / curvature, 1.0)
                coef += length * step
                image += length * moved
        self.has_given_up = True
        return coef
