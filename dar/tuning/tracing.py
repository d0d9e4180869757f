"""Following the full fit and its folds along one path, and scoring each point."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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


@dataclass(frozen=True)
class Course:
    """A path to follow, and what to measure on it."""

    along: Slice
    top: float
    lambdas: Sequence[float]
    relax: bool = False
    criterion: str | None = None
    may_stop: bool = False

    @cached_property
    def levels(self) -> list[Level]:
        return [self.along.at(lambda1) for lambda1 in self.lambdas]


class Record(NamedTuple):
    """One split at one λ1."""

    solution: Solution
    scored: SparseVector  # The refit if there is one, and else the solution.
    scores: Sequence[float]  # The errors of the split's tests, or a criterion and its freedom.
    ends_path: bool


def trace(splits: Sequence[Split], course: Course, crew: Crew = SOLO) -> Iterator[list[Record]]:
    """For each λ1, a record of each split. They share columns, or are one on the Gram route."""
    lanes = new_lanes(splits, crew)
    nulls = solve(lanes, course.along.null(course.top))
    recorders = {
        lane: _Recorder(split, lane, course, is_doomed=null.status is Status.DIVERGED)
        for split, lane, null in zip(splits, lanes, nulls, strict=True)
    }
    if 0 < course.lambdas[0] < course.top:
        solve(lanes, course.along.at(course.top))
    # A criterion reads the solver at each point, so there it must not run ahead.
    budget = 0 if course.criterion else _BUDGET if course.may_stop else math.inf
    refitting = crew if course.relax else SOLO  # Scoring alone is too brief to hand out.
    for landings in follow(lanes, course.levels, budget):
        if landings:
            crew.heed_dismissal()
            refitting.map(lambda item: recorders[item[0]].add(item[1]), landings.items())
        records = [recorder.ahead.popleft() for recorder in recorders.values()]
        yield records
        if any(record.ends_path for record in records):
            return


def refit_of(split: Split, level: Level, selection: SparseVector) -> Solution | None:
    """The refit of a selection that is already known."""
    return Refitter(new_lane(split)).refit(selection, level)


class _Recorder:
    """Scores a lane's landings, and keeps their records until the other lanes have caught up."""

    def __init__(self, split: Split, lane: Lane, course: Course, *, is_doomed: bool) -> None:
        self.split, self.lane, self.criterion = split, lane, course.criterion
        is_scored = split.trial.tests or course.criterion
        self.refitter = Refitter(lane) if course.relax and is_scored else None
        # Where free columns separate the outcome from the start, no later λ is to blame for it.
        self.is_doomed = is_doomed
        self.ahead: deque[Record] = deque()

    def add(self, landings: Sequence[Landing]) -> None:
        newton, scored = self.lane.newton, list(landings)
        for i, (solution, _, level) in enumerate(landings):
            if self.refitter and (refit := self.refitter.refit(solution.coef, level)):
                newton = self.refitter.newton
                scored[i] = Landing(refit, newton.point.state, level)
        if self.criterion:
            scores: Sequence[Sequence[float]] = [information(self.criterion, self.split, newton)]
        else:
            scores = self._errors([each.state for each in scored])
        for (solution, _, _), judged, own in zip(landings, scored, scores, strict=True):
            ends_path = solution.status is Status.DIVERGED and not self.is_doomed
            if self.is_doomed:
                solution = solution._replace(status=Status.DIVERGED)
            self.ahead.append(Record(solution, judged.solution.coef, own, ends_path))

    def _errors(self, states: Sequence[Any]) -> list[list[float]]:
        errors = np.empty((len(states), len(self.split.trial.tests)))
        for i, test in enumerate(self.split.trial.tests):
            errors[:, i] = test.errors(states)
        return np.where(np.isfinite(errors), errors, np.inf).tolist()
