"""Following a path several levels at a time.

A lane solves them all on one working set, which is chosen for the last, while its columns and its
factor are in the cache. Then every column is checked at every level.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from dar.arrays import Floats
from dar.solver import chord
from dar.solver.kernels import descent
from dar.solver.models import PackedModel
from dar.solver.newton import Point
from dar.solver.path import Lane, Solution, Status, solve, survey
from dar.solver.regularizer import Level
from dar.solver.sprinter import Sprint, Sprinter
from dar.solver.symmetric import SparseVector

# The levels in a usual leap. With more, the working set is chosen from too far away.
BLOCK = 6
# Up to this many columns the working set hardly matters, and a leap may go much further.
_FEW_COLUMNS = 128
# Up to this many members, a leap on the Gram route costs about the same whatever its length.
_FEW_MEMBERS = 48
# Under this many entries of [X, H], reading all at every level costs less than bounding gradients.
_LEAST_FOR_CHORD = 10**6


class Landing(NamedTuple):
    solution: Solution
    state: Any  # The objective's, there.
    level: Level


class _Run(NamedTuple):
    """Points that may be optimal, each with its members' thresholds."""

    levels: Sequence[Level]
    points: Sequence[Point]
    thresholds: Floats
    clear: int  # How many come before the first at which a non-member may leave zero.
    last_gradient: tuple[Floats, float]  # Of all columns, with a bound on its error.


def follow(
    lanes: Sequence[Lane], levels: Sequence[Level], budget: float
) -> Iterator[dict[Lane, list[Landing]]]:
    """For each level, the landings from there on of each lane that has not leapt past it.

    `budget` limits how far a lane runs ahead: its levels, times the entries in the columns of its
    nonzero coefficients.
    """
    crew, is_gram = lanes[0].newton.settings.crew, lanes[0].newton.objective.is_gram
    begin, finish = (_aim, _gram_runs) if is_gram else (_sprint, _row_runs)
    reached = dict.fromkeys(lanes, 0)
    begun: dict[Lane, tuple[list[Level], Any]] = {}

    def leap(lane: Lane) -> None:
        if lane not in begun and len(near := _plan(lane, levels, reached[lane], budget)) > 1:
            begun[lane] = near, begin(lane, near)

    for index, level in enumerate(levels):
        if not (due := [lane for lane in lanes if reached[lane] == index]):
            yield {}
            continue
        for lane in due:
            leap(lane)
        landings: dict[Lane, list[Landing]] = {}
        leaping = [(lane, begun.pop(lane)) for lane in due if lane in begun]
        # With helpers the lanes land in two halves, so that one runs while the other is checked.
        half = (len(leaping) + 1) // 2 if crew.size > 1 else 0
        for lane, run in chain(finish(dict(leaping[:half])), finish(dict(leaping[half:]))):
            landings[lane] = _checked(lane, run)
            reached[lane] += len(landings[lane])
            if crew.size > 1 and landings[lane]:  # Helpers go on while the landings are read.
                leap(lane)
        if left := [lane for lane in due if not landings.get(lane)]:
            for lane, solution in zip(left, solve(left, level), strict=True):
                landings[lane] = [Landing(solution, lane.state, level)]
                reached[lane] += 1
        yield landings


def _plan(lane: Lane, levels: Sequence[Level], index: int, budget: float) -> list[Level]:
    """The levels from `index` on that one leap may take."""
    newton, is_narrow = lane.newton, len(lane.gradient) <= _FEW_COLUMNS
    nonzeros = max(int(np.count_nonzero(newton.point.coef)), 1)
    # A chord starts from the lane's whole gradient, so that must be up to date.
    if isinstance(newton, Sprinter) and lane.known_at is lane.state:
        longest = 2 * BLOCK if is_narrow else BLOCK  # Its Hessian goes stale meanwhile.
        most = min(budget / nonzeros / newton.columns.height, newton.reach)
        length = next((each for each in (longest, BLOCK, BLOCK // 2, 2) if each <= most), 1)
        length -= index % length  # Lanes end their leaps in step, and share a survey.
    elif newton.objective.is_gram and budget:
        longest = BLOCK * (4 if is_narrow else 2 if len(newton.members) <= _FEW_MEMBERS else 1)
        # Two cost little more than one.
        length = int(min(max(budget / nonzeros / len(lane.gradient), 2), longest))
    else:
        return []
    # Below half, `Lane.aim` admits every column.
    lowest = lane.levels[-1].lambda1 * (0.1 if is_narrow else 0.5)
    near = [level for level in levels[index : index + length] if level.lambda1 > lowest]
    # λ2 and λ3 are fixed or tied to λ1, so the last level speaks for all.
    is_plain = near and near[-1].lambda2 == newton.target.lambda2 and not lane.may_diverge(near[-1])
    return near if is_plain else []


def _gram_runs(begun: dict[Lane, tuple[list[Level], Floats]]) -> Iterator[tuple[Lane, _Run]]:
    """On the Gram route the model is the objective itself, and whole gradients are exact."""
    for lane, (near, strides) in begun.items():
        newton, members = lane.newton, lane.newton.members
        if not isinstance(model := newton.covering_model(), PackedModel):
            continue
        thresholds = lane.regularizer.thresholds_along(near, members)
        coefs = model.follow(*newton.point[:2], thresholds, newton.slack, strides)
        used = coefs.any(axis=0)
        gradients = model.hessian.products(members[used], coefs.compress(used, axis=1))
        gradients += lane.gradient_at_zero
        points = [
            Point(coef, own, newton.objective.at(SparseVector(members, coef)))
            for coef, own in zip(coefs, gradients.take(members, axis=1), strict=True)
        ]
        clear = lane.regularizer.count_clear(near, gradients, np.zeros(len(near)), members)
        yield lane, _Run(near, points, thresholds, clear, (gradients[-1], 0.0))


def _row_runs(begun: dict[Lane, tuple[list[Level], Sprint]]) -> Iterator[tuple[Lane, _Run]]:
    """On the residual route compiled steps solve the levels, and the lanes share one survey."""
    sprints = {lane: found for lane, (_, collect) in begun.items() if (found := collect())[0]}
    surveyed = {
        lane: points[-1:] if _takes_chord(lane, len(points)) else points
        for lane, (points, _) in sprints.items()
    }
    for lane, (gradients, errors) in survey(surveyed).items():
        points, thresholds = sprints[lane]
        levels, last = begun[lane][0][: len(points)], (gradients[-1], errors[-1])
        if len(gradients) < len(points):
            clear = chord.count_clear(lane, [lane.levels[0], *levels], points, *last)
        else:
            clear = lane.regularizer.count_clear(levels, gradients, errors, lane.newton.members)
        yield lane, _Run(levels, points, thresholds, clear, last)


def _takes_chord(lane: Lane, length: int) -> bool:
    is_large = cast(Sprinter, lane.newton).columns.height * len(lane.gradient) >= _LEAST_FOR_CHORD
    return is_large and length > BLOCK // 2 and not lane.has_all


def _sprint(lane: Lane, near: list[Level]) -> Sprint:
    newton = cast(Sprinter, lane.newton)
    strides = _aim(lane, near)
    if not (near := near[: newton.reach]):  # The working set has grown.
        return lambda: ([], np.empty((0, 0)))
    thresholds = lane.regularizer.thresholds_along(near, newton.members)
    return newton.sprint(thresholds, strides[: len(near)], newton.settings.crew)


def _aim(lane: Lane, near: list[Level]) -> Floats:
    """Choose the working set. Returns the step to each level, in units of the step before."""
    lambdas = [level.lambda1 for level in (lane.levels[-1], *near)]
    lane.aim(near[-1])
    # The step before the first is taken to have had the same ratio.
    gaps = [a - b for a, b in pairwise([lambdas[0] ** 2 / lambdas[1], *lambdas])]
    return np.array([min(gap / last, 2.0) if last > 0 else 0.0 for last, gap in pairwise(gaps)])


def _checked(lane: Lane, run: _Run) -> list[Landing]:
    """The points before the first that is not optimal. The lane goes on from the last one seen."""
    members, unit, landings = lane.newton.members, lane.newton.unit, []
    for level, point, thresholds in zip(
        run.levels[: run.clear], run.points, run.thresholds, strict=False
    ):
        kkt = descent.worst_violation(point.coef, point.gradient, thresholds, unit) / level.lambda1
        if kkt > lane.tol:
            break
        coef = SparseVector(members, point.coef).trimmed()
        landings.append(Landing(Solution(coef, kkt, Status.SOLVED), point.state, level))
    last = min(len(landings), len(run.points) - 1)
    gradient, error = run.last_gradient
    if last < len(run.points) - 1:
        (gradient,), (error,) = survey({lane: [run.points[last]]})[lane]
    lane.land(run.levels[last], run.points[: last + 1], gradient, error)
    return landings
