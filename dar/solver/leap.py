"""Following a path several levels at a time.

A lane solves them all on one working set, which is chosen for the last, while its columns and its
factor are in the cache. Then one matrix product checks every column at every level.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from dar.arrays import Floats
from dar.solver.kernels import descent, screening
from dar.solver.models import PackedModel
from dar.solver.newton import Point
from dar.solver.path import Lane, Solution, Status, solve, survey
from dar.solver.regularizer import Level
from dar.solver.sprinter import Sprinter
from dar.solver.symmetric import SparseVector

# The most levels in one leap. With more, the working set is chosen from too far away.
BLOCK = 6


class Landing(NamedTuple):
    solution: Solution
    state: Any  # The objective's, there.


class _Trial(NamedTuple):
    """A point that may be optimal, with the gradient of all columns and a bound on its error."""

    level: Level
    point: Point
    gradient: Floats
    error: float


def follow(
    lanes: Sequence[Lane], levels: Sequence[Level], budget: float
) -> Iterator[list[Landing]]:
    """For each level, where each lane lands.

    `budget` limits how far a lane runs ahead: its levels, times the entries in the columns of its
    nonzero coefficients.
    """
    ahead: dict[Lane, deque[Landing]] = {lane: deque() for lane in lanes}
    leap = _gram_leaps if lanes[0].newton.objective.is_gram else _row_leaps
    for index, level in enumerate(levels):
        waiting = [lane for lane in lanes if not ahead[lane]]
        plans = {lane: _plan(lane, levels, index, budget) for lane in waiting}
        for lane, trials in leap({lane: plan for lane, plan in plans.items() if len(plan) > 1}):
            ahead[lane].extend(_checked(lane, trials))
        if waiting := [lane for lane in waiting if not ahead[lane]]:
            for lane, solution in zip(waiting, solve(waiting, level), strict=True):
                ahead[lane].append(Landing(solution, lane.state))
        yield [ahead[lane].popleft() for lane in lanes]


def _plan(lane: Lane, levels: Sequence[Level], index: int, budget: float) -> list[Level]:
    """The levels from `index` on that one leap may take. Lanes end theirs in step."""
    newton = lane.newton
    affordable = budget / max(int(np.count_nonzero(newton.point.coef)), 1)
    if isinstance(newton, Sprinter):
        most = min(affordable / newton.height, newton.reach)
    elif newton.objective.is_gram and budget:
        most = max(affordable / len(lane.gradient), 2)  # Two cost little more than one.
    else:
        return []
    length = next((each for each in (BLOCK, BLOCK // 2, 2) if each <= most), 1)
    return [
        level
        for level in levels[index : index + length - index % length]
        if level.lambda2 == lane.newton.target.lambda2
        and 0.5 * lane.levels[-1].lambda1 < level.lambda1
        and not lane.may_diverge(level)
    ]


def _gram_leaps(plans: dict[Lane, list[Level]]) -> Iterator[tuple[Lane, list[_Trial]]]:
    """On the Gram route the model is the objective itself, and whole gradients are exact."""
    for lane, near in plans.items():
        lane.aim(near[-1])
        newton, members = lane.newton, lane.newton.members
        if not isinstance(model := newton.covering_model(), PackedModel):
            continue
        thresholds = lane.regularizer.thresholds_along(near, members)
        coefs = model.follow(newton.point.coef, newton.point.gradient, thresholds, newton.slack)
        used = coefs.any(axis=0)
        gradients = newton.hessian().products(members[used], coefs[:, used]) + lane.gradient_at_zero
        trials = []
        for level, coef, gradient in zip(near, coefs, gradients, strict=True):
            state = newton.objective.at(SparseVector(members, coef))
            trials.append(_Trial(level, Point(coef, gradient[members], state), gradient, 0.0))
        yield lane, trials


def _row_leaps(plans: dict[Lane, list[Level]]) -> Iterator[tuple[Lane, list[_Trial]]]:
    """On the residual route compiled steps solve the levels, and the lanes share one survey."""
    runs = {lane: run for lane, plan in plans.items() if (run := _sprint(lane, plan))}
    points = [
        (SparseVector(lane.newton.members, point.coef), point.state)
        for lane, run in runs.items()
        for _, point in run
    ]
    if points:
        found = zip(*survey(next(iter(runs)).newton, points), strict=True)
        for lane, run in runs.items():
            pairs = zip(run, islice(found, len(run)), strict=True)
            yield lane, [_Trial(*stop, *surveyed) for stop, surveyed in pairs]


def _sprint(lane: Lane, near: list[Level]) -> list[tuple[Level, Point]]:
    newton = cast(Sprinter, lane.newton)
    lambdas = [level.lambda1 for level in (lane.levels[-1], *near)]
    lane.aim(near[-1])
    if not (near := near[: newton.reach]):  # The working set has grown.
        return []
    # The step before the first is taken to have had the same ratio.
    gaps = [a - b for a, b in pairwise([lambdas[0] ** 2 / lambdas[1], *lambdas[: len(near) + 1]])]
    strides = [min(gap / last, 2.0) if last > 0 else 0.0 for last, gap in pairwise(gaps)]
    points = newton.sprint(lane.regularizer.thresholds_along(near, newton.members), strides)
    return list(zip(near, points, strict=False))


def _checked(lane: Lane, trials: Sequence[_Trial]) -> list[Landing]:
    """The trials before the first that is not optimal. The lane goes on from the last one seen."""
    members, unit, landings = lane.newton.members, lane.newton.unit, []
    for level, point, gradient, error in trials:
        thresholds = lane.regularizer.thresholds(level)
        worst = descent.worst_violation(point.coef, point.gradient, thresholds[members], unit)
        thresholds[members] = np.inf
        kkt = worst / level.lambda1
        if kkt > lane.tol or screening.count_exceeding(gradient, error, thresholds):
            break
        coef = SparseVector(members, point.coef).trimmed()
        landings.append(Landing(Solution(coef, kkt, Status.SOLVED), point.state))
    lane.land(level, [trial.point for trial in trials[: len(landings) + 1]], gradient, error)
    return landings
