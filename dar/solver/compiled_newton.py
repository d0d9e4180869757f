"""Proximal Newton that first tries compiled steps, which can follow a path on their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.kernels import newton as kernel
from dar.kernels.descent import RIDGE, STORED, worst_violation
from dar.linalg.columns import DenseColumns
from dar.linalg.symmetric import Embedded
from dar.plan import Plan, stores_k, strip_rows
from dar.runtime import raise_if_cancelled
from dar.solver.damped_newton import DampedNewton
from dar.solver.inner.cholesky import CholeskySolver
from dar.solver.loss import CompiledLoss
from dar.solver.newton import Newton, Point
from dar.solver.objectives import Objective, RowObjective, RowState
from dar.solver.regularizer import Lambdas, Regularizer

# Along a path, the Gram matrix stores a column whose gradient is this near to its threshold.
_NEARNESS = 0.98
_SINGLE_PRECISION_RIDGE = 2e-6


def make_newton(objective: Objective, regularizer: Regularizer, plan: Plan) -> Newton:
    """The compiled steps serve a lasso with a compiled loss."""
    k = regularizer.k
    if (
        plan.compiles_newton
        and regularizer.is_lasso
        and regularizer.ridge is None
        and isinstance(objective, RowObjective)
        and (loss := objective.loss.compiled) is not None
        and (k is None or (isinstance(k, Embedded) and stores_k(k.inner.size)))
        and (stored := _stored(objective, loss))
    ):
        entries = np.empty((0, 0)) if k is None else k.inner.entries
        return CompiledNewton(objective, regularizer, plan, loss, stored, entries)
    may_flatten = isinstance(objective, RowObjective) and objective.loss.may_flatten
    return (DampedNewton if may_flatten else Newton)(objective, regularizer, plan)


class _Stored(NamedTuple):
    """The first fields of `kernel.Problem`."""

    columns: kernel.Storage
    rounded: kernel.Storage
    by_row: kernel.Storage
    ridge: float
    offset: Floats


def _stored(objective: RowObjective, loss: CompiledLoss) -> _Stored | None:
    if isinstance(columns := objective.columns, DenseColumns):
        if objective.is_quadratic:
            return _Stored(columns.values, columns.values, columns.values, RIDGE, objective.offset)
        rounded = columns.rounded
        return _Stored(columns.values, rounded, rounded, _SINGLE_PRECISION_RIDGE, objective.offset)
    if loss.slots is not None or (whole := columns.compressed) is None:
        return None
    return _Stored(whole.arrays, whole.arrays, whole.by_row, RIDGE, objective.offset)


class CompiledNewton(Newton):
    def __init__(
        self,
        objective: Objective,
        regularizer: Regularizer,
        plan: Plan,
        loss: CompiledLoss,
        stored: _Stored,
        k: Floats,
    ) -> None:
        super().__init__(objective, regularizer, plan)
        self._loss, self._stored, self._k, self._last_steps = loss, stored, k, 0
        self._renew_hessian()

    @property
    def proposes_blocks(self) -> bool:
        return isinstance(self.inner, CholeskySolver)

    @property
    def screening_margin(self) -> float:  # type: ignore[override]
        """A column of the working set costs little until the Gram matrix has it."""
        return 0.5 if self.proposes_blocks else Newton.screening_margin

    def descend(self) -> None:
        if self.violation(self.point) > 1 and self.target.tolerance > 0:
            step = self._extrapolation_step
            # Without a guess, any column may enter.
            found = self._run(self._thresholds[None], np.array([step]), _NEARNESS if step else 0.0)
            if found is not None:
                self._previous = self.point if step else self._previous
                self.point, self._extrapolation_step = found.select(0), 0.0
        super().descend()

    def propose(self, path: Sequence[Lambdas], extrapolation_steps: Floats) -> Point | None:
        thresholds = self.regularizer.thresholds_along(path, self.working_set)
        return self._run(thresholds, extrapolation_steps, _NEARNESS)

    def _run(self, thresholds: Floats, steps: Floats, nearness: float) -> Point | None:
        """Points for the rows of `thresholds`, of which the last may be only an improvement."""
        raise_if_cancelled()
        size, inner = len(self.working_set), self.inner
        count = min(len(steps), self.plan.compiled_points(size))
        if not count or not isinstance(inner, CholeskySolver):
            return None
        if self._is_hessian_due and not self._is_hessian_current:
            self._renew_hessian()
        present = max(inner.system.sizes[STORED], int(np.count_nonzero(self.point.coef)))
        inner.reserve(min(present * 5 // 4 + 64, size) if nearness else size)

        known = self._previous or self.point, self.point
        points = np.empty((count + 2, 3, size))
        states = np.empty((count + 2, 2, len(self.point.state.predictor)))
        for k, point in enumerate(known):
            points[k, :2], states[k] = point[:2], point.state
        points[2:, kernel.THRESHOLD], taken = thresholds[:count], np.zeros(count + 1, np.int64)
        taken[0] = self._last_steps
        block = kernel.Block(
            self.working_set.copy(), self.slack, points, states, steps[:count], taken, *self._room()
        )
        problem = kernel.Problem(
            *self._stored, self._k, self._lambda2, self._loss.data, *self._gram_origin
        )
        end = 2 + kernel.propose(problem, self._loss.slots, inner.system, block, nearness)

        self._set_working_set(block.working_set)  # The kernel has reordered it.
        self._is_hessian_current &= self.objective.is_quadratic
        self._stale_steps += int(np.maximum(taken[1:] - self._expected_steps, 0).sum())
        self._last_steps = int(taken[end - 2])
        coef, gradient, threshold = points.swapaxes(0, 1)
        self._previous = self._previous and Point(coef[0], gradient[0], known[0].state)
        self.point = Point(coef[1], gradient[1], known[1].state)
        before, after = (
            worst_violation(coef[k], gradient[k], threshold[end - 1], self.slack)
            for k in (end - 2, end - 1)
        )
        kept = slice(2, end if after <= 1 or after < before else end - 1)
        batch = Point(
            coef[kept].copy(), gradient[kept].copy(), RowState(*states[kept].swapaxes(0, 1))
        )
        return batch if len(batch.coef) else None

    def _room(self) -> tuple[Floats, Floats]:
        """For a strip of rows. Risk sets and sparse columns are read whole."""
        rows, rounded = len(self._stored.offset), self._stored.rounded
        if isinstance(rounded, tuple):
            return (room := np.empty(rows)), room
        if self._loss.slots is None:
            rows = strip_rows(rows, len(self.working_set))
        return np.empty(rows), np.empty(rows, rounded.dtype)

    @property
    def _lambda2(self) -> float:
        return 0.0 if self.quadratic is None else float(self.target.lambdas.lambda2)

    def _renew_hessian(self) -> None:
        super()._renew_hessian()
        self._gram_origin = self._loss.curvature(self.point.state.predictor), self._lambda2
