"""The path driver: warm starts, screening, and the check of every column's optimality."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.solver.kernels import acceleration
from dar.solver.newton import Newton, Settings, Target
from dar.solver.objectives import Objective
from dar.solver.regularizer import Level, Regularizer
from dar.solver.symmetric import SparseVector

# No gradient is asked to be smaller than this, relative to the terms that it sums.
_ROUNDING = 2e-14
# A solve that stalls within this multiple of that floor has met the limit of the arithmetic.
_STALL_ALLOWANCE = 1e3


class Status(Enum):
    SOLVED = "solved"
    STALLED = "stalled"
    DIVERGED = "diverged"


class Solution(NamedTuple):
    coef: SparseVector
    kkt: float
    status: Status


class Lane:
    """One set of training rows on its way along a path. It starts at the intercept-only fit."""

    def __init__(self, objective: Objective, regularizer: Regularizer, settings: Settings) -> None:
        self.regularizer, self.tol = regularizer, settings.tol
        self.newton = Newton(objective, regularizer, settings)
        self.levels: list[Level] = []  # The last two that were solved.
        self._fit_intercept()
        self.null_value = self.newton.objective.value(self.state)
        # The last known gradient of every column, and a bound on its error.
        self.gradient, self.error = self.exact_gradient(), 0.0
        usable = np.isfinite(regularizer.factor)
        largest = np.abs(self.gradient / regularizer.unit)[usable].max(initial=0)
        self.null_gradient = max(float(largest), self.floor)
        self.reference = self.null_gradient

    @property
    def state(self) -> Any:
        return self.newton.point.state

    def exact_gradient(self) -> Floats:
        everything = np.arange(len(self.regularizer.factor))
        return self.newton.gradient(self.newton.point.coef, self.state, everything)

    def aim(self, level: Level) -> None:
        """Set the next level, and admit the columns that are likely to enter there."""
        finite = 0 < level.lambda1 < math.inf
        self.reference = level.lambda1 if finite else self.null_gradient
        # λmax is read off the fit at λ1 = inf, which must be tighter than the path that follows.
        tol = self.tol * (1e-4 if level.lambda1 == math.inf else 1)
        target = self.target(self.regularizer.thresholds(level), level.lambda2, tol)
        lambdas = [each.lambda1 for each in (*self.levels, level)]
        stride, fraction = 0.0, 1.0
        if finite and len(lambdas) > 1 and level.lambda1 < lambdas[-2] < math.inf:
            fraction = max(2 - lambdas[-2] / level.lambda1, 0.5)  # The sequential strong rule.
            if len(lambdas) > 2 and lambdas[0] > lambdas[1]:
                stride = min((lambdas[1] - lambdas[2]) / (lambdas[0] - lambdas[1]), 2.0) + 1e-9
        self.levels = [*self.levels[-1:], level]
        self.newton.retarget(target, stride)
        self.newton.prune()
        self.admit(fraction)

    def target(self, thresholds: Floats, lambda2: float, tol: float) -> Target:
        slack = np.maximum(tol * self.reference * self.regularizer.unit, self.floor)
        return Target(thresholds, lambda2, slack)

    def admit(self, fraction: float = 1.0) -> bool:
        """Admit columns whose gradient may pass a fraction of their threshold. Were there any?"""
        thresholds, members = self.newton.target.thresholds, self.newton.members
        found = acceleration.exceeding(self.gradient, self.error, thresholds, fraction, members)
        most = 100 + len(members)
        if len(found) > most:  # Far from the optimum most violators are false, so grow by stages.
            urgency = np.abs(self.gradient[found]) / (thresholds[found] + self.floor)
            found = found[np.argsort(-urgency, kind="stable")[:most]]
        self.newton.admit(found)
        return len(found) > 0

    def solution(self, *, polish: bool) -> Solution:
        """The point as it stands. Only with `polish` is divergence looked for."""
        newton = self.newton
        if polish and not newton.polish():
            status = Status.DIVERGED
        else:
            status = Status.SOLVED if self.is_solved(newton) else Status.STALLED
        kkt = newton.violation(self.regularizer.unit) / self.reference
        return Solution(newton.coef.trimmed(), kkt, status)

    def is_solved(self, newton: Newton) -> bool:
        slack = newton.target.slack
        return (
            newton.violation(slack) <= 1
            or newton.violation(np.maximum(slack, _STALL_ALLOWANCE * self.floor)) <= 1
        )

    def _fit_intercept(self) -> None:
        ones, size = self.regularizer.ones, len(self.regularizer.factor)
        thresholds = np.full(size, np.inf)
        thresholds[ones] = self.regularizer.factor[ones]
        # The rounding floor depends on the fit, so the first pass finds it for the second.
        for _ in range(2):
            self.floor = _ROUNDING * self.newton.objective.magnitude(self.state) + 1e-300
            self.newton.retarget(Target(thresholds, 0.0, np.full(size, 10 * self.floor)))
            if thresholds[ones] == 0 and not len(self.newton.members):
                self.newton.admit(np.array([ones]))
            self.newton.descend()


def solve(lanes: Sequence[Lane], level: Level) -> list[Solution]:
    """Solve lanes that share their columns, by way of unreported levels if the jump is long."""
    for stop in (*_waypoints(lanes[0], level), level):
        for lane in lanes:
            lane.aim(stop)
        _converge(lanes)
    # Under a lasso, a fit exists at every level at which no further coefficient is set free.
    regularizer = lanes[0].regularizer
    frees_nuisance = level.lambda3 == 0 and (regularizer.penalized & ~regularizer.structural).any()
    polish = not regularizer.convex or level.lambda1 in (0, math.inf) or frees_nuisance
    return [lane.solution(polish=polish) for lane in lanes]


def _converge(lanes: Sequence[Lane]) -> None:
    """Alternate between solving the working sets and checking all columns, in one product."""
    surveyed: dict[Lane, Any] = {}
    while lanes:
        for lane in lanes:
            lane.newton.descend()
        moved = [lane for lane in lanes if surveyed.get(lane) is not lane.state]
        if moved:
            _survey(moved)
            surveyed.update((lane, lane.state) for lane in moved)
        lanes = [lane for lane in lanes if lane.admit()]


def _survey(lanes: Sequence[Lane]) -> None:
    first = lanes[0].newton
    gradients, errors = first.objective.survey([lane.state for lane in lanes])
    if first.regularizer.k is not None and first.target.lambda2:
        products, k_errors = first.regularizer.k.survey([lane.newton.coef for lane in lanes])
        gradients += first.target.lambda2 * products
        errors += first.target.lambda2 * k_errors
    for lane, gradient, error in zip(lanes, gradients, errors, strict=True):
        lane.gradient, lane.error = gradient, error


def _waypoints(lane: Lane, level: Level) -> Iterator[Level]:
    """Levels between the last and the next. A nonconvex fit is defined by taking short steps."""
    last = lane.levels[-1] if lane.levels else level
    if not 0 < level.lambda1 < last.lambda1 < math.inf:
        return
    longest = 0.7 if lane.regularizer.convex else 0.9
    count = min(math.ceil(math.log(level.lambda1 / last.lambda1, longest)), 60)
    for step in range(1, count):
        yield Level(
            *(
                start * (end / start) ** (step / count) if start else end
                for start, end in zip(last, level, strict=True)
            )
        )
