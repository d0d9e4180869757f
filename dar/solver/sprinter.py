"""A Newton solver that first tries compiled steps, with a Hessian in single precision."""

from typing import Any, cast

import numpy as np

from dar.solver.columns import DenseColumns
from dar.solver.kernels import sprint
from dar.solver.models import PackedModel
from dar.solver.newton import FREE_STEPS, Newton, Point, Settings
from dar.solver.objectives import Objective, RowObjective, RowState
from dar.solver.regularizer import Regularizer

# A compiled call cannot be interrupted, so it must be short. Larger steps gain nothing from it.
_MOST_ENTRIES = 2**26
# The kernels read K entry by entry.
_MOST_K_COLUMNS = 2048
_NO_K = np.empty((0, 0))


def newton_for(objective: Objective, regularizer: Regularizer, settings: Settings) -> Newton:
    """A `Sprinter` for a lasso with a compiled loss on dense columns, and else the general one."""
    can_sprint = (
        isinstance(objective, RowObjective)
        and objective.loss.compiled is not None
        and isinstance(objective.columns, DenseColumns)
        and regularizer.convex
        and (regularizer.k is None or regularizer.k.corner.size <= _MOST_K_COLUMNS)
    )
    return (Sprinter if can_sprint else Newton)(objective, regularizer, settings)


class Sprinter(Newton):
    def __init__(self, objective: Objective, regularizer: Regularizer, settings: Settings) -> None:
        super().__init__(objective, regularizer, settings)
        rows = cast(Any, objective)
        self._design = rows.columns.values, rows.columns.rounded, rows.offset
        self._loss: tuple[Any, Any] = rows.loss.compiled
        self._k = _NO_K if regularizer.k is None else regularizer.k.corner.entries
        self._most_members = min(settings.most_packed, _MOST_ENTRIES // rows.columns.height)
        self._anchor = self.point.state.predictor, 0.0  # Where the model's Hessian was taken.

    def descend(self) -> None:
        worst = self._worst(self.point)
        for _ in range(2):
            if worst > 1 and self._is_within_reach:
                worst = self._sprint(worst)
        if not worst <= 1:
            super().descend()

    @property
    def _is_within_reach(self) -> bool:
        is_small = isinstance(self.model, PackedModel) and len(self.members) <= self._most_members
        return is_small and self.target.tolerance > 0

    def _sprint(self, worst: float) -> float:
        """Take the compiled steps, and keep their result if its violation, returned, is less."""
        if self._is_hessian_due:
            self._refresh()
        model, before, self._fresh = self._roughly_covering_model(), self.point, False
        guess = before[:2]
        if self._stride and self._previous:
            guess = model.extrapolate(guess, self._previous[:2], self._stride)
        model.factored, steps, coef, gradient, *state = sprint.sprint(
            (*self._design, self.members),
            (self._thresholds, self.slack, self._k, float(self.target.lambda2)),
            *self._loss,
            model.arrays,
            (before.coef, before.gradient, before.state.predictor, before.state.score),
            guess,
        )
        if self._stride:
            self._previous, self._stride = before, 0.0
        self._debt += max(steps - FREE_STEPS, 0)
        trial = Point(coef, gradient, RowState(*state))
        if not (after := self._worst(trial)) < worst:
            return worst
        self.point = trial
        return after

    def _roughly_covering_model(self) -> PackedModel:
        model = cast(PackedModel, self.model)
        if model.count < len(self.members):
            model.reserve(len(self.members))
            problem = self._design[1], self._k, *self._loss, self._anchor
            ridge = sprint.cover(*problem, self.members, model.gram, model.count)
            model.count, model.ridge = len(self.members), max(model.ridge, ridge)
        return model

    def _refresh(self) -> None:
        super()._refresh()
        self._anchor = self.point.state.predictor, float(self.target.lambda2)
