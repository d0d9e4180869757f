"""The path driver: warm starts, screening, and the check of every column's optimality."""

import math
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.solver.kernels import screening
from dar.solver.newton import Newton, Point, Settings, Target
from dar.solver.objectives import Objective
from dar.solver.regularizer import Level, Regularizer
from dar.solver.sprinter import newton_for
from dar.solver.symmetric import SparseVector

# No gradient is asked to be smaller than this, relative to the terms that it sums.
_ROUNDING = 2e-14
# A solve that stalls within this multiple of that floor has met the limit of the arithmetic.
_STALL_ALLOWANCE = 1e3
# A member stays while its gradient is within this fraction of what would admit it.
_KEEP = 0.95


class Status(Enum):
    SOLVED = "solved"
    STALLED = "stalled"
    DIVERGED = "diverged"


class Solution(NamedTuple):
    coef: SparseVector
    kkt: float
    status: Status


class Lane:
    """One set of training rows on its way along a path. `start` makes them."""

    def __init__(self, objective: Objective, regularizer: Regularizer, settings: Settings) -> None:
        self.regularizer, self.tol = regularizer, settings.tol
        self.newton = newton_for(objective, regularizer, settings)
        self.levels: list[Level] = []  # The last two that were solved.
        self._fit_intercept()

    def begin(self, gradient: Floats, error: float) -> None:
        """`learn` at the intercept-only fit, whose gradient is the scale where no λ1 gives one."""
        self.learn(gradient, error)
        self._earlier_gradient = gradient
        usable = np.isfinite(self.regularizer.factor) & np.isfinite(gradient)
        largest = np.abs(gradient / self.regularizer.unit)[usable].max(initial=0)
        self.null_gradient = max(float(largest), self.floor)

    @property
    def state(self) -> Any:
        return self.newton.point.state

    @property
    def has_all(self) -> bool:
        """Whether no column is left that could join the working set."""
        return len(self.newton.members) == self.regularizer.usable_count

    @cached_property
    def gradient_at_zero(self) -> Floats:
        objective, everything = self.newton.objective, np.arange(len(self.regularizer.factor))
        origin = objective.at(SparseVector(everything[:0], np.empty(0)))
        return objective.gradient(origin, everything)

    def exact_gradient(self) -> Floats:
        everything = np.arange(len(self.regularizer.factor))
        return self.newton.gradient(self.newton.point.coef, self.state, everything)

    def aim(self, level: Level) -> None:
        """Set the next level, and admit the columns that are likely to enter there."""
        finite = 0 < level.lambda1 < math.inf
        # λmax is read off the fit at λ1 = inf, which must be tighter than the path that follows.
        tol = self.tol * (1e-4 if level.lambda1 == math.inf else 1)
        target = self.target(self.regularizer.thresholds(level), level, tol)
        lambdas = [each.lambda1 for each in (*self.levels, level)]
        stride, fraction, expected = 0.0, 1.0, self.gradient
        if finite and len(lambdas) > 1 and level.lambda1 < lambdas[-2] < math.inf:
            ratio = lambdas[-2] / level.lambda1
            # From further away, nothing can be told of which columns enter.
            fraction = max(1 - self.newton.stray * (ratio - 1), 0.5) if ratio < 2 else 0.0
            if len(lambdas) > 2 and lambdas[0] > lambdas[1]:
                stride = min((lambdas[1] - lambdas[2]) / (lambdas[0] - lambdas[1]), 2.0) + 1e-9
                expected = self.gradient + stride * (self.gradient - self._earlier_gradient)
        self.levels, self._earlier_gradient = [*self.levels[-1:], level], self.gradient
        self.newton.retarget(target, stride)
        self.newton.prune(expected[self.newton.members], _KEEP * fraction)
        self.admit(expected, fraction)

    def land(self, level: Level, points: Sequence[Point], gradient: Floats, error: float) -> None:
        """Take up the last of some points that were found outside, with its whole gradient."""
        self.newton.land(points)
        self.levels[-1] = level
        self.learn(gradient, error)

    def learn(self, gradient: Floats, error: float) -> None:
        """Note every column's gradient at the present point, and a bound on its error."""
        self.gradient, self.error, self.known_at = gradient, error, self.state

    def reference(self, level: Level) -> float:
        """What a violation is measured against."""
        return level.lambda1 if 0 < level.lambda1 < math.inf else self.null_gradient

    def target(self, thresholds: Floats, level: Level, tol: float) -> Target:
        return Target(thresholds, level.lambda2, tol * self.reference(level), self.floor)

    def may_diverge(self, level: Level) -> bool:
        """Under a lasso, a fit exists at every level that sets no further coefficient free."""
        frees_nuisance = level.lambda3 == 0 and self.regularizer.has_nuisance
        return not self.regularizer.convex or level.lambda1 in (0, math.inf) or frees_nuisance

    def admit(self, gradient: Floats, fraction: float = 1.0) -> bool:
        """Admit columns whose gradient may pass a fraction of their threshold. Were there any?"""
        thresholds, members = self.newton.target.thresholds, self.newton.members
        found = screening.exceeding(gradient, self.error, thresholds, fraction, members)
        most = 100 + len(members)
        if len(found) > most:  # Far from the optimum most violators are false, so grow by stages.
            urgency = np.abs(gradient[found]) / (thresholds[found] + self.floor)
            found = found[np.argsort(-urgency, kind="stable")[:most]]
        is_exact = self.error == 0 and self.known_at is self.state
        self.newton.admit(found, self.gradient[found] if is_exact else None)
        return len(found) > 0

    def solution(self, newton: Newton, level: Level, *, polish: bool) -> Solution:
        """The point as it stands. Only with `polish` is divergence looked for."""
        status = Status.DIVERGED if polish and not newton.polish() else Status.SOLVED
        kkt = newton.violation(newton.unit) / self.reference(level)
        if status is Status.SOLVED and not kkt <= self.tol:
            attainable = np.maximum(newton.slack, _STALL_ALLOWANCE * self.floor)
            status = Status.SOLVED if newton.violation(attainable) <= 1 else Status.STALLED
        return Solution(newton.coef.trimmed(), kkt, status)

    def _fit_intercept(self) -> None:
        ones, size = self.regularizer.ones, len(self.regularizer.factor)
        thresholds = np.full(size, np.inf)
        thresholds[ones] = self.regularizer.factor[ones]
        # The rounding floor depends on the fit, so the first pass finds it for the second.
        for _ in range(2):
            self.floor = _ROUNDING * self.newton.objective.magnitude(self.state) + 1e-300
            self.newton.retarget(Target(thresholds, 0.0, 0.0, 10 * self.floor))
            if thresholds[ones] == 0 and not len(self.newton.members):
                self.newton.admit(np.array([ones]))
            self.newton.descend()


def start(problems: Sequence[tuple[Objective, Regularizer]], settings: Settings) -> list[Lane]:
    """Lanes at their intercept-only fits. They share columns, or are one on the Gram route."""
    lanes = [Lane(*problem, settings) for problem in problems]
    for lane, gradient, error in _survey_present(lanes):
        lane.begin(gradient, error)
    return lanes


def solve(lanes: Sequence[Lane], level: Level) -> list[Solution]:
    """Solve lanes that share their columns, by way of unreported levels if the jump is long."""
    for stop in (*_waypoints(lanes[0], level), level):
        for lane in lanes:
            lane.aim(stop)
        _converge(lanes)
    return [lane.solution(lane.newton, level, polish=lane.may_diverge(level)) for lane in lanes]


def survey(points: Mapping[Lane, Sequence[Point]]) -> dict[Lane, tuple[Floats, Floats]]:
    """Whole gradients at each lane's points, and bounds on their errors, from one product."""
    unknown = [
        (SparseVector(lane.newton.members, point.coef), point.state)
        for lane, own in points.items()
        if not lane.has_all
        for point in own
    ]
    if unknown:
        gradients, errors = next(iter(points)).newton.survey(unknown)
    found, end = {}, 0
    for lane, own in points.items():
        if lane.has_all:
            known = np.zeros((len(own), len(lane.regularizer.factor)))
            known[:, lane.newton.members] = [point.gradient for point in own]
            found[lane] = known, np.zeros(len(own))
        else:
            rows = slice(end, end := end + len(own))
            found[lane] = gradients[rows], errors[rows]
    return found


def _converge(lanes: Sequence[Lane]) -> None:
    """Alternate between solving the working sets and checking all columns, in one product."""
    while lanes:
        lanes[0].newton.settings.crew.map(lambda lane: lane.newton.descend(), lanes)
        moved = [lane for lane in lanes if lane.known_at is not lane.state]
        for lane, gradient, error in _survey_present(moved):
            lane.learn(gradient, error)
        lanes = [lane for lane in lanes if lane.admit(lane.gradient)]


def _survey_present(lanes: Sequence[Lane]) -> Iterator[tuple[Lane, Floats, float]]:
    found = survey({lane: [lane.newton.point] for lane in lanes})
    return ((lane, gradients[0], errors[0]) for lane, (gradients, errors) in found.items())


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
