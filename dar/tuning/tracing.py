"""Following the full fit and its folds along one path, and scoring each point."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from dar.assembly.problem import Split
from dar.solver.crew import SOLO, Crew
from dar.solver.leap import Landing, follow
from dar.solver.path import Lane, Solution, Status, solve
from dar.solver.refit import Refitter
from dar.solver.regularizer import Level
from dar.solver.symmetric import SparseVector
from dar.tuning.criteria import information
from dar.tuning.grids import Slice, new_lane, new_lanes

# What a leap may cost on a course that may stop, where it can turn out to be wasted.
_BUDGET = 500_000


class Course(NamedTuple):
    """A path to follow, and what to measure on it."""

    along: Slice
    top: float
    lambdas: Sequence[float]
    relax: bool = False
    criterion: str | None = None
    may_stop: bool = False


class Record(NamedTuple):
    """One split at one λ1."""

    solution: Solution
    scored: SparseVector  # The refit if there is one, and else the solution.
    scores: Sequence[float]  # The errors of the split's tests, or a criterion and its freedom.
    ends_path: bool


def trace(splits: Sequence[Split], course: Course, crew: Crew = SOLO) -> Iterator[list[Record]]:
    """For each λ1, a record of each split. They share columns, or are one on the Gram route."""
    lanes = new_lanes(splits, crew)
    refitters = [
        Refitter(lane) if course.relax and (split.trial.tests or course.criterion) else None
        for split, lane in zip(splits, lanes, strict=True)
    ]
    # Where free columns separate the outcome from the start, no later λ is to blame for it.
    doomed = [
        each.status is Status.DIVERGED for each in solve(lanes, course.along.null(course.top))
    ]
    if 0 < course.lambdas[0] < course.top:
        solve(lanes, course.along.at(course.top))
    levels = [course.along.at(lambda1) for lambda1 in course.lambdas]
    # A criterion reads the solver at each point, so there it must not run ahead.
    budget = 0 if course.criterion else _BUDGET if course.may_stop else math.inf
    ahead: list[deque[Record]] = [deque() for _ in splits]

    def record(arrival: tuple[int, list[Landing]]) -> None:
        i, landings = arrival
        ahead[i] += _records(
            splits[i], lanes[i], refitters[i], landings, doomed[i], course.criterion
        )

    for arrivals in follow(lanes, levels, budget):
        crew.heed_dismissal()
        # Scoring alone is too brief to hand out.
        (crew if course.relax else SOLO).map(record, filter(itemgetter(1), enumerate(arrivals)))
        records = [queue.popleft() for queue in ahead]
        yield records
        if any(record.ends_path for record in records):
            return


def refit_of(split: Split, level: Level, selection: SparseVector) -> Solution | None:
    """The refit of a selection that is already known."""
    return Refitter(new_lane(split)).refit(selection, level)


def _records(
    split: Split,
    lane: Lane,
    refitter: Refitter | None,
    landings: Sequence[Landing],
    doomed: bool,
    criterion: str | None,
) -> Iterator[Record]:
    newton, scored = lane.newton, list(landings)
    for i, (solution, _, level) in enumerate(landings):
        if refitter and (refit := refitter.refit(solution.coef, level)):
            newton, scored[i] = refitter.newton, Landing(refit, refitter.newton.point.state, level)
    if criterion:
        scores: list[Sequence[float]] = [information(criterion, split, newton)]
    else:
        states = [each.state for each in scored]
        errors = np.empty((len(states), len(split.trial.tests)))
        for i, test in enumerate(split.trial.tests):
            errors[:, i] = test.errors(states)
        scores = np.where(np.isfinite(errors), errors, np.inf).tolist()
    for (solution, _, _), (judged, _, _), own in zip(landings, scored, scores, strict=True):
        diverged = solution.status is Status.DIVERGED
        if doomed and not diverged:
            solution = solution._replace(status=Status.DIVERGED)
        yield Record(solution, judged.coef, own, diverged and not doomed)
