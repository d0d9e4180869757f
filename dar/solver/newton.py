"""Proximal Newton (Lee, Sun and Saunders, 2014) on a working set of columns.

Each step minimizes a quadratic approximation plus the penalty's tangent. Gradients are always
exact, but the Hessian is kept across steps and across λ until rebuilding it is cheaper than the
extra steps that it causes. Least squares with a lasso takes one step.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import acceleration, descent
from dar.linalg.symmetric import Sum, Symmetric
from dar.linalg.vectors import SparseVector
from dar.plan import Plan
from dar.runtime import raise_if_cancelled
from dar.solver.inner.base import InnerSolver
from dar.solver.inner.block_descent import BlockDescent
from dar.solver.inner.cholesky import CholeskySolver
from dar.solver.inner.conjugate_gradients import ConjugateGradients
from dar.solver.inner.sparse_descent import SparseDescent
from dar.solver.objectives import GramObjective, GramState, Objective, Selection, State
from dar.solver.regularizer import Lambdas, Regularizer

_MOST_IDLE_STEPS = 10
_ANDERSON_DEPTH = 12
# A new Hessian costs about one step for each this many columns.
_COLUMNS_PER_STEP = 16


class Target(NamedTuple):
    """One problem to solve. Column j may keep a violation of max(tolerance·unit_j, rounding)."""

    thresholds: Floats  # Of all columns, at zero.
    lambdas: Lambdas
    tolerance: float
    rounding: float


class Point(NamedTuple):
    """Coefficients of the working set, with the gradient of the loss and the quadratics there.

    In a batch of points each array has a row for each.
    """

    coef: Floats
    gradient: Floats
    state: State
    whole_gradient: Floats | None = None  # Of all columns, if it is known exactly.

    def select(self, which: Selection) -> "Point":
        whole = None if self.whole_gradient is None else self.whole_gradient[which]
        return Point(self.coef[which], self.gradient[which], self.state.select(which), whole)


class _Step(NamedTuple):
    point: Point
    violation: float
    value: float | None  # Of the whole objective, if it was needed.
    is_progress: bool  # Whether it gained more than rounding could explain.


def _moving(columns: Ints, direction: Floats) -> Ints:
    return columns[~(np.abs(direction) < 0.1 * np.abs(direction).max())]


class Newton:
    """The changing state of one fit: its working set, its point and its inner solver."""

    # Screening continues each gradient in a straight line, and allows it to depart this fast with
    # λ1. The strong rule (Tibshirani et al., 2012) is a flat line and 1.
    screening_margin = 0.3
    most_steps = 2000

    def __init__(self, objective: Objective, regularizer: Regularizer, plan: Plan) -> None:
        self.objective, self.regularizer, self.plan = objective, regularizer, plan
        self.target = Target(np.full(len(regularizer.factor), np.inf), Lambdas(0.0), 0.0, 1.0)
        self.quadratic: Symmetric | None = None
        self._set_working_set(np.empty(0, np.int64))
        self.point = self._evaluate(np.empty(0))
        hessian, groups = self.hessian(), regularizer.groups
        self.inner: InnerSolver = (
            CholeskySolver(hessian) if groups is None else BlockDescent(hessian, groups)
        )
        self._previous: Point | None = None  # The solution before last, along a path.
        self._extrapolation_step = 0.0
        self._extrapolates = regularizer.is_convex and not (plan.uses_gram and groups is None)
        self._is_hessian_current, self._stale_steps = True, 0
        self._start_value = abs(objective.value(self.point.state))
        # SCAD and MCP take many steps on one Hessian, which repays a stored one.
        self._may_sweep = regularizer.is_convex

    @property
    def coef(self) -> SparseVector:
        return SparseVector(self.working_set, self.point.coef)

    @property
    def proposes_blocks(self) -> bool:
        return isinstance(self.objective, GramObjective) and self.regularizer.is_convex

    def hessian(self) -> Symmetric:
        hessian = self.objective.hessian(self.point.state)
        return hessian if self.quadratic is None else Sum((1.0, hessian), (1.0, self.quadratic))

    def gradient(self, coef: Floats, state: State, chosen: Ints) -> Floats:
        gradient = self.objective.gradient(state, chosen)
        if self.quadratic is not None:
            gradient += self.quadratic.product(SparseVector(self.working_set, coef), chosen)
        return gradient

    def violation(self, point: Point, scale: Floats | None = None) -> float:
        """The working set's worst violation, by default as a multiple of what is allowed."""
        scale = self.slack if scale is None else scale
        return self.regularizer.violation(self.working_set, *point[:2], self._thresholds, scale)

    def retarget(self, target: Target, extrapolation_step: float = 0.0) -> None:
        """Set the next problem, and its distance along a path in units of the last step."""
        objective = self.objective.adapted(self.point.state)
        old = self.regularizer.quadratic_terms(self.target.lambdas)
        new = self.regularizer.quadratic_terms(target.lambdas)
        changed = old != new or objective is not self.objective
        self.objective, self.target = objective, target
        self._set_working_set(self.working_set)
        if changed:
            self.quadratic = Sum(*new) if new else None
            self.point, self._is_hessian_current = self._evaluate(self.point.coef), False
            if objective.is_quadratic:
                self._renew_hessian()
        if changed or not self._extrapolates:
            extrapolation_step, self._previous = 0.0, None
        self._extrapolation_step = extrapolation_step

    def move_to(self, coef: SparseVector) -> None:
        self.add(np.setdiff1d(coef.support, self.working_set))
        self.point = self._evaluate(coef.dense(len(self.target.thresholds))[self.working_set])
        self._previous = None
        self._is_hessian_current &= self.objective.is_quadratic
        if self.inner.stores_hessian and not self.inner.working_set.size:
            self._renew_hessian()  # None is stored yet, so it may as well be taken here.

    def advance(self, batch: Point, index: int) -> None:
        """Take up one of some points that follow the present one along a path."""
        previous = batch.select(index - 1) if index else self.point
        self.point, self._extrapolation_step = batch.select(index), 0.0
        self._previous = previous if self._extrapolates else None

    def add(self, columns: Ints, known_gradient: Floats | None = None) -> None:
        """Put columns into the working set, at zero."""

        def widened(point: Point, gradient: Floats | None = None) -> Point:
            if gradient is None:
                gradient = self.gradient(point.coef, point.state, columns)
            coef = np.concatenate([point.coef, np.zeros(len(columns))])
            return Point(coef, np.concatenate([point.gradient, gradient]), point.state)

        if len(columns):
            self.point = widened(self.point, known_gradient)
            self._previous = self._previous and widened(self._previous)
            self._set_working_set(np.concatenate([self.working_set, columns]))

    def prune(self, gradient: Floats, fraction: float = 1.0) -> None:
        """Drop the zeros whose gradient is under a fraction of their threshold, if enough are."""
        norms = (self.regularizer.norms(v, self.working_set) for v in (self.point.coef, gradient))
        wanted = (next(norms) > 0) | ~(next(norms) < fraction * self._thresholds)
        if len(wanted) - np.count_nonzero(wanted) < 16 + 0.1 * len(wanted):
            return
        kept = self.inner.keep(wanted)

        def narrowed(point: Point) -> Point:
            return Point(point.coef[kept], point.gradient[kept], point.state)

        self.point = narrowed(self.point)
        self._previous = self._previous and narrowed(self._previous)
        self._set_working_set(self.working_set[kept])

    def descend(self) -> None:
        """Step until the working set is optimal, or until rounding stops all progress."""
        best = self.violation(self.point)
        history = np.empty((2, _ANDERSON_DEPTH, len(self.working_set)))
        steps = steps_on_hessian = idle_steps = 0
        value = None
        while best > 1 and steps < self.most_steps and idle_steps < _MOST_IDLE_STEPS:
            raise_if_cancelled()
            is_due = self._is_hessian_due or steps_on_hessian >= _ANDERSON_DEPTH
            if is_due and not self._is_hessian_current:
                self._renew_hessian()
                steps_on_hessian = 0
            before = self.point
            candidates = self._candidates(history, steps_on_hessian % _ANDERSON_DEPTH)
            self.point, worst, value, is_progress = self._step(candidates, best, value)
            best, steps = min(best, worst), steps + 1
            idle_steps = 0 if is_progress else idle_steps + 1
            self._stale_steps += steps > self._expected_steps
            if self._extrapolation_step:
                self._previous, self._extrapolation_step = before, 0.0
            else:
                steps_on_hessian += 1
            if self.point is before:
                steps_on_hessian = _ANDERSON_DEPTH
            else:
                self._is_hessian_current &= self.objective.is_quadratic

    def propose(self, path: Sequence[Lambdas], extrapolation_steps: Floats) -> Point | None:
        """A batch of likely optima for the first few λ of a path, on the present working set.

        With a Gram matrix the quadratic approximation is the objective itself.
        """
        objective, inner, columns = self.objective, self._inner_solver(), self.working_set
        if not isinstance(objective, GramObjective) or not isinstance(inner, CholeskySolver):
            return None
        thresholds = self.regularizer.thresholds_along(path, columns)
        start = self.point[:2]
        coefs = inner.follow(*start, thresholds, self.slack, extrapolation_steps)
        states = GramState(SparseVector(columns, coefs))
        whole = objective.whole_gradient(states)
        if self.quadratic is not None:
            whole = whole + self.quadratic.products(*states.coef.trimmed())
        return Point(coefs, whole.take(columns, axis=1), states, whole)

    def least_squares(self, batch: SparseVector) -> SparseVector | None:
        """The minimum over each row's nonzero and free columns, if the stored Gram matrix gives it.

        The rows must lie in the working set, as recent points of the path do.
        """
        if not isinstance(objective := self.objective, GramObjective):
            return None
        if type(inner := self._inner_solver()) is not CholeskySolver:
            return None
        columns = self.working_set
        coefs = np.zeros((len(batch.values), objective.moments.size))
        coefs[:, batch.support] = batch.values
        coefs = coefs.take(columns, axis=1)
        gram, products = (
            inner.system.gram[: len(columns), : len(columns)],
            objective.products[columns],
        )
        is_chosen = (coefs != 0) | (self.regularizer.factor[columns] == 0)
        thresholds, gradients = np.where(is_chosen, 0.0, np.inf), coefs @ gram - products
        is_new = np.append(True, (is_chosen[1:] != is_chosen[:-1]).any(axis=1))
        for k in np.flatnonzero(is_new):
            coefs[k] = inner.minimize(coefs[k], gradients[k], thresholds[k], self.slack)
        coefs = coefs[np.flatnonzero(is_new)[is_new.cumsum() - 1]]
        worst = descent.worst_violations(coefs, coefs @ gram - products, thresholds, self.slack)
        return SparseVector(columns, coefs).trimmed() if worst.max() <= 1 else None

    def separating_columns(self) -> Ints:
        """The columns along which full Newton steps run away from an apparent optimum, if any.

        If there are none, the step is kept, which gives an unpenalized fit several more digits.
        """
        # Sparse descent stops short wherever the gradient is small.
        if isinstance(inner := self._inner_solver(), SparseDescent):
            inner.has_given_up = True
        for _ in range(3):
            if not self._is_hessian_current:
                self._renew_hessian()
            before = self.point
            trial = self._evaluate(self._minimize(before.coef, before.gradient))
            self._is_hessian_current = self.objective.is_quadratic
            if not self.objective.diverges(before.state, trial.state):
                self.point = min(trial, before, key=self.violation)
                return self._saturating_columns()
            if not np.isfinite(self.violation(trial)):
                break
            self.point = trial
        return _moving(self.working_set, trial.coef - before.coef)

    def _saturating_columns(self) -> Ints:
        """Those of a separation that an accelerated step has followed until no curvature is left.

        Along such a direction the objective rises on the way back, and never on the way on.
        """
        point, none = self.point, self.working_set[:0]
        if not self.objective.is_saturated(point.state):
            return none
        slopes = self.regularizer.slopes(self.working_set, point.coef, self._thresholds)
        if not 0 < len(free := np.flatnonzero(slopes == 0)) <= self.plan.most_cholesky:
            return none
        columns, along = self.working_set[free], np.zeros(len(slopes))
        sizes, axes = np.linalg.eigh(self.inner.hessian.block(columns, columns))
        flat = axes[:, sizes < max(1e-11 * sizes[-1], self.target.rounding)]
        if not flat.size:
            return none
        along[free] = flat @ (point.coef[free] @ flat)
        back, on = (self._value(self._evaluate(point.coef + way * along)) for way in (-1, 1))
        level = self._value(point) + 1e-7 * self._start_value
        return _moving(self.working_set, along) if on <= level < back else none

    @property
    def _expected_steps(self) -> int:
        """What a solve takes with a new Hessian. Steps beyond these are blamed on a stale one."""
        return 2 if self.target.tolerance > 1e-5 * self.target.lambdas.lambda1 > 0 else 3

    @property
    def _is_hessian_due(self) -> bool:
        cost = 1 + len(self.working_set) / _COLUMNS_PER_STEP
        return not self.inner.stores_hessian or self._stale_steps > cost

    def _inner_solver(self) -> InnerSolver:
        """The one that suits the working set, brought up to date with it."""
        inner, size = self.inner, len(self.working_set)
        if isinstance(inner, SparseDescent) and inner.has_given_up:
            inner = CholeskySolver(inner.hessian)
        if type(inner) is CholeskySolver:
            if self._may_sweep and size > self.plan.sparse_descent_from:
                is_exact, self._may_sweep = self.objective.is_quadratic, False
                inner = SparseDescent(inner.hessian, self.regularizer.intercept, is_exact=is_exact)
            elif size > self.plan.most_cholesky:
                inner = ConjugateGradients(inner.hessian)
        self.inner = inner
        inner.cover(self.working_set)
        return inner

    def _candidates(self, history: Floats, count: int) -> Iterator[tuple[Floats, bool]]:
        """Candidates for the next point, from the boldest to the safest, and which are guesses."""
        coef, gradient = now = self.point[:2]
        if self._extrapolation_step and self._previous:
            before, step = self._previous[:2], self._extrapolation_step
            yield self._minimize(*self._inner_solver().extrapolate(now, before, step)), True
            return
        target = self._minimize(coef, gradient)
        if count:
            yield acceleration.anderson(history[0], history[1], count, coef, target), True
        else:  # Least squares takes one step, and so never compiles the acceleration.
            history[:, 0] = target - coef, target
        if count and not self.regularizer.is_convex:
            # Near a saddle the tangent's steps are tiny, and Anderson's lead back to it.
            for stretch in (64.0, 8.0):
                far = coef + stretch * (target - coef)
                yield np.where(far * target > 0, far, 0.0), True
        yield target, False
        for halvings in range(1, 60 if self._is_hessian_current else 0):
            yield coef + (target - coef) / 2**halvings, False

    def _step(
        self, candidates: Iterator[tuple[Floats, bool]], best: float, value: float | None
    ) -> _Step:
        """The first candidate that does no harm, or else the present point. A guess must help.

        `best` is the least violation so far, and `value` the present objective if it is known.
        """
        for coef, is_guess in candidates:
            trial = self._evaluate(coef)
            worst = self.violation(trial) if self.regularizer.is_convex else None
            # A bounded gradient can fall where the loss has soared, so a leap must show its value.
            is_near = (
                self.objective.is_quadratic or np.abs(coef - self.point.coef).max(initial=0) < 10
            )
            if worst is not None and worst < 0.9 * best and is_near:
                return _Step(trial, worst, None, True)
            value = self._value(self.point) if value is None else value
            new_value, noise = self._value(trial), self._noise(value)
            if new_value <= value + noise:
                worst = self.violation(trial) if worst is None else worst
                is_progress = new_value < value - noise or worst < (0.9 if is_guess else 1) * best
                if worst < np.inf and (is_progress or not is_guess):
                    return _Step(trial, worst, new_value, is_progress)
        return _Step(self.point, best, value, False)

    def _minimize(self, coef: Floats, gradient: Floats) -> Floats:
        slopes = self.regularizer.slopes(self.working_set, coef, self._thresholds)
        return self._inner_solver().minimize(coef, gradient, slopes, self.slack)

    def _renew_hessian(self) -> None:
        self.inner.reset(self.hessian())
        self._is_hessian_current, self._stale_steps = True, 0

    def _set_working_set(self, columns: Ints) -> None:
        self.working_set, self.unit = columns, self.regularizer.unit[columns]
        self._thresholds = self.target.thresholds[columns]
        self.slack = np.maximum(self.target.tolerance * self.unit, self.target.rounding)

    def _evaluate(self, coef: Floats) -> Point:
        state = self.objective.at(SparseVector(self.working_set, coef))
        return Point(coef, self.gradient(coef, state, self.working_set), state)

    def _noise(self, value: float) -> float:
        """The rounding error of a value of the whole objective."""
        return 1e-14 * max(abs(value), self._start_value)

    def _value(self, point: Point) -> float:
        value = self.objective.value(point.state)
        if self.quadratic is not None:
            value += self.quadratic.form(SparseVector(self.working_set, point.coef)) / 2
        return value + self.regularizer.value(self.working_set, point.coef, self._thresholds)
