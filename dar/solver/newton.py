"""Proximal Newton (IRLS) on a working set of columns.

Each step minimizes a quadratic model plus the penalty's tangent, a weighted ℓ1 norm. Gradients
are always exact, but the model's Hessian is kept across steps and across λ until rebuilding it is
cheaper than the extra steps that it causes. Least squares with a lasso takes one step.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.crew import SOLO, Crew
from dar.solver.kernels import acceleration, descent, screening
from dar.solver.models import MatrixFreeModel, PackedModel
from dar.solver.objectives import Objective, RowObjective
from dar.solver.regularizer import Regularizer
from dar.solver.sweeps import SweptModel, most_unswept
from dar.solver.symmetric import SparseVector, Sum, Symmetric

_MOST_STEPS = 2000
_MOST_IDLE_STEPS = 10
_ANDERSON_DEPTH = 12
# What a solve takes with a new Hessian. Steps beyond these are charged to the old one.
FREE_STEPS = 3
# Rebuilding costs about one step for each this many members.
_MEMBERS_PER_STEP = 16
_MOST_STALE_STEPS = 12
# The largest working sets whose Gram matrix is stored. Products with sparse columns are cheap.
MOST_PACKED, _MOST_PACKED_SPARSE = 4096, 768


class Settings(NamedTuple):
    tol: float
    is_sparse: bool = False
    crew: Crew = SOLO


class Target(NamedTuple):
    """One problem to solve. Column j may keep a violation of max(tolerance·unit_j, floor)."""

    thresholds: Floats  # Of all columns, at zero.
    lambda2: float
    tolerance: float
    floor: float


class Point(NamedTuple):
    """Coefficients of the members, with the gradient of the loss and of the K term."""

    coef: Floats
    gradient: Floats
    state: Any


class Newton:
    """The changing state of one fit: its working set, its point and its model."""

    # Screening continues each gradient in a straight line, and allows it to stray this fast with
    # λ1. The strong rule is a flat line and 1.
    stray = 0.3

    def __init__(self, objective: Objective, regularizer: Regularizer, settings: Settings) -> None:
        self.objective, self.regularizer, self.settings = objective, regularizer, settings
        size = len(regularizer.factor)
        self.target = Target(np.full(size, np.inf), 0.0, 0.0, 1.0)
        self.members: Ints = np.empty(0, np.int64)
        self.point = self._evaluate(np.empty(0))
        self.model: PackedModel | MatrixFreeModel = PackedModel(self.hessian())
        self._previous: Point | None = None  # The solution before last, along a path.
        self._stride, self._extrapolates = 0.0, regularizer.convex and not objective.is_gram
        self._fresh, self._debt = True, 0
        self._most_unswept = math.inf
        # SCAD and MCP take many steps on one Hessian, which repays a stored one.
        if settings.is_sparse and regularizer.convex and isinstance(objective, RowObjective):
            self._most_unswept = min(most_unswept(objective.columns.height), _MOST_PACKED_SPARSE)
        self._select()
        self._start_value = abs(objective.value(self.point.state))

    @property
    def coef(self) -> SparseVector:
        return SparseVector(self.members, self.point.coef)

    def hessian(self) -> Symmetric:
        hessian, k = self.objective.hessian(self.point.state), self.regularizer.k
        if k is None or not self.target.lambda2:
            return hessian
        return Sum((1.0, hessian), (self.target.lambda2, k))

    def gradient(self, coef: Floats, state: Any, chosen: Ints) -> Floats:
        gradient, k = self.objective.gradient(state, chosen), self.regularizer.k
        if k is not None and self.target.lambda2:
            gradient += self.target.lambda2 * k.product(SparseVector(self.members, coef), chosen)
        return gradient

    def survey(self, points: Sequence[tuple[SparseVector, Any]]) -> tuple[Floats, Floats]:
        """Whole gradients, perhaps rough, and a bound on the error of each.

        A point is coefficients and their state, of any fit with these columns and this λ2.
        """
        coefs, states = zip(*points, strict=True)
        gradients, errors = self._survey_loss(states)
        if self.regularizer.k is not None and self.target.lambda2:
            products, k_errors = self.regularizer.k.survey(coefs)
            gradients += self.target.lambda2 * products
            errors += self.target.lambda2 * k_errors
        return gradients, errors

    def violation(self, scale: Floats) -> float:
        """The members' worst violation, each divided by its entry of `scale`."""
        coef, gradient, _ = self.point
        return descent.worst_violation(coef, gradient, self._slopes(coef), scale)

    def retarget(self, target: Target, stride: float = 0.0) -> None:
        """Set the next problem. `stride` is its distance along a path, in units of the last."""
        objective = self.objective.adapted(self.point.state)
        changed = target.lambda2 != self.target.lambda2 or objective is not self.objective
        self.objective, self.target = objective, target
        self._select()
        if changed:
            self.point = self._evaluate(self.point.coef)
            self._fresh = False
            if self.objective.quadratic:
                self._refresh()
        if changed or not self._extrapolates:
            stride, self._previous = 0.0, None
        self._stride = stride

    def move_to(self, coef: SparseVector) -> None:
        self.admit(np.setdiff1d(coef.support, self.members))
        self.point = self._evaluate(coef.dense(len(self.target.thresholds))[self.members])
        self._previous = None
        self._fresh &= self.objective.quadratic

    def admit(self, columns: Ints, known: Floats | None = None) -> None:
        """`known` is the columns' exact gradient at the present point."""
        if not len(columns):
            return

        def widened(point: Point, gradient: Floats | None = None) -> Point:
            if gradient is None:
                gradient = self.gradient(point.coef, point.state, columns)
            coef = np.concatenate([point.coef, np.zeros(len(columns))])
            return Point(coef, np.concatenate([point.gradient, gradient]), point.state)

        self.point = widened(self.point, known)
        self._previous = self._previous and widened(self._previous)
        self.members = np.concatenate([self.members, columns])
        self._select()

    def prune(self, gradient: Floats, fraction: float = 1.0) -> None:
        """Let go of zeros whose gradient is under a fraction of their threshold, if enough are."""
        wanted = (self.point.coef != 0) | (np.abs(gradient) >= fraction * self._thresholds)
        if len(wanted) - np.count_nonzero(wanted) < 16 + 0.1 * len(wanted):
            return
        kept = self.model.keep(wanted)

        def narrowed(point: Point) -> Point:
            return Point(point.coef[kept], point.gradient[kept], point.state)

        self.point = narrowed(self.point)
        self._previous = self._previous and narrowed(self._previous)
        self.members = self.members[kept]
        self._select()

    def descend(self) -> None:
        """Step until the members are optimal, or until rounding stops all progress."""
        best = self._worst(self.point)
        if best <= 1:
            return
        history = np.empty((2, _ANDERSON_DEPTH, len(self.members)))
        steps = stale_steps = idle_steps = 0
        while best > 1 and steps < _MOST_STEPS and idle_steps < _MOST_IDLE_STEPS:
            self.settings.crew.heed_dismissal()
            if not self._fresh and (self._is_hessian_due or stale_steps >= _MOST_STALE_STEPS):
                self._refresh()
                stale_steps = 0
            before, progress = self.point, False
            for coef, is_guess in self._proposals(history, stale_steps % _ANDERSON_DEPTH):
                trial = self._evaluate(coef)
                worst = self._worst(trial)
                if self.regularizer.convex and worst < 0.9 * best:
                    progress = True
                else:
                    fall, noise = self._fall(before, trial)
                    if not (fall >= -noise and np.isfinite(worst)):
                        continue
                    progress = fall > noise or worst < (0.9 if is_guess else 1) * best
                    if is_guess and not progress:
                        continue
                self.point, best = trial, min(best, worst)
                break
            steps += 1
            idle_steps = 0 if progress else idle_steps + 1
            self._debt += steps > FREE_STEPS
            if self._stride:
                self._previous, self._stride = before, 0.0
            else:
                stale_steps += 1
            if self.point is before:
                stale_steps = _MOST_STALE_STEPS
            else:
                self._fresh &= self.objective.quadratic

    def land(self, points: Sequence[Point]) -> None:
        """Take up the last of some points that follow the present one along a path."""
        *_, previous, self.point = self.point, *points
        self._previous, self._stride = previous if self._extrapolates else None, 0.0

    def polish(self) -> bool:
        """Take full Newton steps from an optimum. Returns False if they run away from it."""
        if self.settings.is_sparse and isinstance(model := self.covering_model(), SweptModel):
            model.given_up = True  # Sweeps stop short wherever the gradient is small.
        for _ in range(3):
            if not self._fresh:
                self._refresh()
            before = self.point
            trial = self._evaluate(self._minimize(before.coef, before.gradient))
            self._fresh = self.objective.quadratic
            if not self.objective.runs_away(before.state, trial.state):
                self.point = min(trial, before, key=self._worst)
                return True
            if not np.isfinite(self._worst(trial)):
                break
            self.point = trial
        return False

    def covering_model(self) -> PackedModel | MatrixFreeModel:
        """The model that suits the working set, brought up to date with it."""
        model, count = self.model, len(self.members)
        if isinstance(model, SweptModel) and model.given_up:
            model = PackedModel(model.hessian)
        if isinstance(model, PackedModel):
            if count > self._most_unswept:
                is_exact, self._most_unswept = self.objective.quadratic, math.inf
                model = SweptModel(model.hessian, self.regularizer.ones, is_exact=is_exact)
            elif count > (_MOST_PACKED_SPARSE if self.settings.is_sparse else MOST_PACKED):
                model = MatrixFreeModel(model.hessian)
        self.model = model
        self.model.cover(self.members)
        return self.model

    @property
    def _is_hessian_due(self) -> bool:
        is_free = isinstance(self.model, MatrixFreeModel)  # Then there is nothing to rebuild.
        return is_free or self._debt > 1 + len(self.members) / _MEMBERS_PER_STEP

    def _proposals(self, history: Floats, count: int) -> Iterator[tuple[Floats, bool]]:
        """Candidates for the next point, from the boldest to the safest, and which are guesses."""
        now = self.point[:2]
        if self._stride and self._previous:
            ahead = self.covering_model().extrapolate(now, self._previous[:2], self._stride)
            yield self._minimize(*ahead), True
            return
        target = self._minimize(*now)
        guess = acceleration.anderson(history[0], history[1], count, now[0], target)
        if count:
            yield guess, True
        if count and not self.regularizer.convex:
            # Near a saddle the tangent's steps are tiny, and Anderson's lead back to it.
            for stretch in (64.0, 8.0):
                far = now[0] + stretch * (target - now[0])
                yield np.where(far * target > 0, far, 0.0), True
        yield target, False
        if self._fresh:
            for halvings in range(1, 60):
                yield now[0] + (target - now[0]) / 2**halvings, False

    def _minimize(self, coef: Floats, gradient: Floats) -> Floats:
        return self.covering_model().minimize(coef, gradient, self._slopes(coef), self.slack)

    def _survey_loss(self, states: Sequence[Any]) -> tuple[Floats, Floats]:
        return self.objective.survey(states)

    def _refresh(self) -> None:
        self.model.reset(self.hessian())
        self._fresh, self._debt = True, 0

    def _select(self) -> None:
        thresholds, _, tolerance, floor = self.target
        self._thresholds, self.unit, self.slack = screening.select(
            self.members, thresholds, self.regularizer.unit, tolerance, floor
        )

    def _evaluate(self, coef: Floats) -> Point:
        state = self.objective.at(SparseVector(self.members, coef))
        return Point(coef, self.gradient(coef, state, self.members), state)

    def _slopes(self, coef: Floats) -> Floats:
        return self.regularizer.slopes(self.members, coef, self._thresholds)

    def _worst(self, point: Point) -> float:
        slopes = self._slopes(point.coef)
        return descent.worst_violation(point.coef, point.gradient, slopes, self.slack)

    def _fall(self, before: Point, after: Point) -> tuple[float, float]:
        """How much lower the whole objective is, and the rounding error of that."""
        start = self._value(before)
        return start - self._value(after), 1e-14 * max(abs(start), self._start_value)

    def _value(self, point: Point) -> float:
        value = self.objective.value(point.state)
        if self.regularizer.k is not None and self.target.lambda2:
            form = self.regularizer.k.form(SparseVector(self.members, point.coef))
            value += self.target.lambda2 * form / 2
        return value + self.regularizer.value(self.members, point.coef, self._thresholds)
