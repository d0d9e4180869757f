"""Proximal Newton for a loss whose curvature can vanish, as a robust loss's does far from y.

Once plain steps have stalled, a multiple of the Gram matrix is added to the Hessian (Levenberg and
Marquardt), and each step ends near the minimum along its line. That puts a row into the zone where
its loss curves, so the next Hessian sees it.
"""

import numpy as np

from dar.arrays import Floats
from dar.linalg.symmetric import Sum, Symmetric
from dar.runtime import raise_if_cancelled
from dar.solver.loss import hessian_times
from dar.solver.newton import Newton, Point
from dar.solver.objectives import RowObjective

_MOST_STEPS, _MOST_IDLE_STEPS, _MOST_TRIALS = 5000, 30, 80


class DampedNewton(Newton):
    most_steps = 100
    _damping = 0.0

    def hessian(self) -> Symmetric:
        if not self._damping:
            return super().hessian()
        return Sum((1.0, super().hessian()), (self._damping, self.objective.moments))

    def descend(self) -> None:
        if not self._damping:
            super().descend()
        else:
            self._extrapolation_step, self._previous = 0.0, None
        best, idle_steps = self.violation(self.point), 0
        if 1 < best < np.inf:
            # At first a step is about as long as the coefficients are large.
            self._damping = np.abs(self.point.gradient).max() / (np.abs(self.point.coef).max() or 1)
        for _ in range(_MOST_STEPS):
            if not self.violation(self.point) > 1 or idle_steps > _MOST_IDLE_STEPS:
                break
            raise_if_cancelled()
            self._renew_hessian()
            before = self.point
            self.slack = np.maximum(self.slack, self._gradient_noise())
            length, self.point = self._search(self._minimize(before.coef, before.gradient))
            self._is_hessian_current = False
            self._damping *= 0.1 if length == 1 else min(0.1 / max(length, 1e-4), 100) ** 0.5
            value, worst = self._value(before), self.violation(self.point)
            progress = self._value(self.point) < value - self._noise(value) or worst < best
            idle_steps, best = 0 if progress else idle_steps + 1, min(best, worst)

    def _gradient_noise(self) -> float:
        """What the rounding of a huge predictor leaves in the gradient."""
        objective, predictor = self.objective, self.point.state.predictor
        assert isinstance(objective, RowObjective)
        curved = hessian_times(objective.loss.hessian(predictor), np.abs(predictor)[None])
        return 4e-15 * float(np.abs(curved).sum())

    def _search(self, target: Floats) -> tuple[float, Point]:
        """Bisection on the slope, from the present point to the model's minimum."""
        start, step = self.point, target - self.point.coef
        thresholds = self.regularizer.slopes(self.working_set, start.coef, self._thresholds)
        moving = step != 0

        def slope(point: Point, side: float) -> float:
            norms = self.regularizer.norms(point.coef, self.working_set)
            direction = np.where(norms > 0, point.coef, side * step)
            direction = direction / self.regularizer.norms(direction, self.working_set)
            return float(step[moving] @ (point.gradient + thresholds * direction)[moving])

        first, end = slope(start, 1), self._evaluate(target)
        if slope(end, -1) <= 0 or self.violation(end) <= 1:
            return 1.0, end
        low, high, found = 0.0, 1.0, start
        crossings = np.where(start.coef * target < 0, -start.coef / step, np.nan)
        for _ in range(_MOST_TRIALS):
            # The minimum is often where a coefficient is zero, which bisection would never hit.
            inside = crossings[(crossings > low) & (crossings < high)]
            length = inside[0] if len(inside) else (low + high) / 2
            point = self._evaluate(np.where(crossings == length, 0.0, start.coef + length * step))
            before, after = slope(point, -1), slope(point, 1)
            if before <= -0.02 * first and after >= 0.02 * first:
                return length, point
            low, high, found = (length, high, point) if after < 0 else (low, length, found)
        return low, found
