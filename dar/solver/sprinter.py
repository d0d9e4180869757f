"""A Newton solver that first tries compiled steps, which can follow a path on their own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.clustered import AnyDense, ClusteredColumns
from dar.solver.crew import SOLO, Crew
from dar.solver.kernels import sprint
from dar.solver.kernels.descent import worst_violation
from dar.solver.models import PackedModel
from dar.solver.newton import FREE_STEPS, MOST_PACKED, Newton, Point, Settings
from dar.solver.objectives import Loss, Objective, RowObjective, RowState
from dar.solver.regularizer import Regularizer

# A compiled call cannot be interrupted, so it must be short. Larger steps gain nothing from it.
_MOST_ENTRIES = 2**26
# It returns a predictor and a score for each point, which every fold holds at once.
_MOST_STATE_ROWS = 2**19
# The kernels read K entry by entry.
_MOST_K_COLUMNS = 2048
# Along a path, the Hessian covers a member whose gradient is this near to its threshold.
_NEARNESS = 0.98
_NO_K = np.empty((0, 0))

# Collects optima, of which the last may be only an improvement. None of them is taken up. The
# members are reordered, so their thresholds come back too.
Sprint: TypeAlias = Callable[[], tuple[list[Point], Floats]]


def can_sprint(objective: Objective, regularizer: Regularizer) -> bool:
    """Whether this is a lasso with a compiled loss on dense columns."""
    return (
        isinstance(objective, RowObjective)
        and objective.loss.compiled is not None
        and isinstance(objective.columns, AnyDense)
        and regularizer.convex
        and (regularizer.k is None or regularizer.k.corner.size <= _MOST_K_COLUMNS)
    )


def newton_for(objective: Objective, regularizer: Regularizer, settings: Settings) -> Newton:
    solver = Sprinter if can_sprint(objective, regularizer) else Newton
    return solver(objective, regularizer, settings)


class Sprinter(Newton):
    stray = 0.5  # A member costs little until the Hessian covers it.

    def __init__(self, objective: Objective, regularizer: Regularizer, settings: Settings) -> None:
        super().__init__(objective, regularizer, settings)
        rows = cast(Any, objective)
        k = _NO_K if regularizer.k is None else regularizer.k.corner.entries
        self.columns: AnyDense = rows.columns
        blocks, self._clusters = (rows.columns, rows.columns), None  # The second is then not read.
        if isinstance(own := self.columns, ClusteredColumns):
            blocks, self._clusters = (own.by_row, own.table), own.clusters
        exact = tuple(block.values for block in blocks)
        stepping = exact if objective.quadratic else tuple(block.rounded for block in blocks)
        self._design = exact, stepping, rows.offset, k
        self._loss: Loss = rows.loss
        self._refresh()

    @property
    def reach(self) -> int:
        """How many points one compiled call may solve."""
        count, height = len(self.members), self.columns.height
        is_packed = isinstance(self.model, PackedModel) and count <= MOST_PACKED
        brief = _MOST_ENTRIES // max(count * height, 1)
        return min(brief, max(_MOST_STATE_ROWS // height, 1)) if is_packed else 0

    def descend(self) -> None:
        if self._worst(self.point) > 1 and self.reach and self.target.tolerance > 0:
            nearness = _NEARNESS if self._stride else 0.0  # Without a guess, any member may enter.
            trials, _ = self.sprint(
                self._thresholds[None], np.array([self._stride]), nearness=nearness
            )()
            if self._stride:
                self._previous, self._stride = self.point, 0.0
            self.point = trials[0] if trials else self.point
        if not self._worst(self.point) <= 1:
            super().descend()

    def sprint(
        self, thresholds: Floats, strides: Floats, crew: Crew = SOLO, nearness: float = _NEARNESS
    ) -> Sprint:
        """Start on the optima for rows of the members' thresholds.

        The solver must be left alone until they are collected.
        """
        self.settings.crew.heed_dismissal()
        model, earlier = self._roomy_model(nearness), self._previous or self.point
        self.members, (rows, slots) = self.members.copy(), self._loss.compiled
        trail = np.empty((len(strides) + 2, 3, len(self.members)))
        trail[0, :2], trail[1, :2], trail[2:, 2] = earlier[:2], self.point[:2], thresholds
        states = np.empty((len(strides), 2, self.columns.height))
        steps = np.zeros(len(strides), np.int64)
        job = partial(
            sprint.sprint,
            (*self._design, float(self.target.lambda2)),
            self._clusters,
            rows,
            slots,
            self._anchor,
            model.arrays,
            model.count,
            (self.members, self.slack, trail, states),
            (*earlier.state, *self.point.state),
            strides,
            nearness,
            steps,
        )
        return partial(self._collect, crew.start(job), trail, states, steps)

    def _collect(
        self,
        outcome: Callable[[], tuple[int, int, float, int]],
        trail: Floats,
        states: Floats,
        steps: Ints,
    ) -> tuple[list[Point], Floats]:
        model, earlier = cast(PackedModel, self.model), self._previous or self.point
        model.count, model.factored, model.ridge, reached = outcome()
        self._select()
        self._fresh &= self.objective.quadratic
        self._debt += sum(max(each - FREE_STEPS, 0) for each in steps.tolist())
        new = map(RowState, states[:reached, 0], states[:, 1])
        coefs, gradients = trail[:, sprint.COEF], trail[:, sprint.GRADIENT]
        points = list(map(Point, coefs, gradients, (earlier.state, self.point.state, *new)))
        self._previous, self.point = self._previous and points[0], points[1]
        thresholds = trail[2:, sprint.THRESHOLD]
        last = thresholds[reached - 1]
        worst = worst_violation(*points[-1][:2], last, self.slack)
        if not (worst <= 1 or worst < worst_violation(*points[-2][:2], last, self.slack)):
            points.pop()
        return points[2:], thresholds

    def _survey_loss(self, states: Sequence[Any]) -> tuple[Floats, Floats]:
        scores = np.array([state.score for state in states])
        return self.columns.survey(scores, crew=self.settings.crew)

    def _roomy_model(self, nearness: float) -> PackedModel:
        """The model, with room for the members that it is likely to cover."""
        if self._is_hessian_due and not self._fresh:
            self._refresh()
        model = cast(PackedModel, self.model)
        present = max(model.count, int(np.count_nonzero(self.point.coef)))
        likely = present * 5 // 4 + 64 if nearness else len(self.members)
        model.reserve(min(likely, len(self.members)))
        return model

    def _refresh(self) -> None:
        super()._refresh()
        self._anchor = self._loss.curvature(self.point.state.predictor), float(self.target.lambda2)
