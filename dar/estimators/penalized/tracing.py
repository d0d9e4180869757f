"""Following the full fit and its folds along one path, and scoring each point."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dar.design.problem import FoldProblem, start_paths
from dar.estimators.penalized.criteria import information_criterion
from dar.estimators.penalized.grids import LambdaRule
from dar.linalg.vectors import SparseVector
from dar.runtime import raise_if_cancelled
from dar.solver.objectives import State
from dar.solver.path import PathState, Segment, Solution, Status, follow, solve
from dar.solver.refit import Refitter
from dar.solver.regularizer import Lambdas


@dataclass(frozen=True)
class PathSpec:
    """A path to follow, and what to measure on it."""

    rule: LambdaRule
    lambda_max: float
    lambda1: Sequence[float]
    relax: bool = False
    criterion: str | None = None
    may_stop: bool = False

    @cached_property
    def grid(self) -> list[Lambdas]:
        return [self.rule.at(lambda1) for lambda1 in self.lambda1]


class Record(NamedTuple):
    """One fold at one λ1, which is the `place`th of a segment."""

    segment: Segment
    place: int
    scores: Sequence[float]  # The errors of its tests, or a criterion and its degrees of freedom.
    null_scores: Sequence[float]  # The part of each error that says nothing about λ.
    ends_path: bool
    refit: SparseVector | None

    @property
    def solution(self) -> Solution:
        return self.segment.solution(self.place)

    @property
    def scored(self) -> SparseVector:
        """The coefficients that the scores are of."""
        return self.refit or self.solution.coef


def trace(folds: Sequence[FoldProblem], spec: PathSpec) -> Iterator[list[Record]]:
    """For each λ1, a record of each fold. If there are several, they must share their columns."""
    paths = start_paths(folds)
    recorders = {path: _Recorder(fold, path, spec) for fold, path in zip(folds, paths, strict=True)}
    for path, null in zip(paths, solve(paths, spec.rule.null(spec.lambda_max)), strict=True):
        recorders[path].null = null
    if 0 < spec.lambda1[0] < spec.lambda_max:
        solve(paths, spec.rule.at(spec.lambda_max))
    for found in follow(paths, spec.grid, may_stop=spec.may_stop):
        raise_if_cancelled()
        for path, (segment, states) in found.items():
            recorders[path].add(segment, states)
        records = [recorder.ahead.popleft() for recorder in recorders.values()]
        yield records
        if any(record.ends_path for record in records):
            return


def refit_of(fold: FoldProblem, lambdas: Lambdas, selection: SparseVector) -> Solution:
    """The refit of a selection that is already known."""
    return Refitter(fold.start_path()).refit(selection, lambdas)


class _Recorder:
    """Scores a path's points, and keeps their records until the other paths have caught up."""

    null: Solution  # The fit of the free columns alone.

    def __init__(self, fold: FoldProblem, path: PathState, spec: PathSpec) -> None:
        self.fold, self.path, self.spec, self.count = fold, path, spec, 0
        is_scored = fold.data.tests or spec.criterion
        self.refits = spec.relax and bool(is_scored)
        self.null_scores = [0.0] * len(fold.data.tests)
        if not fold.problem.family.is_deviance:
            (self.null_scores,) = self._errors(path.state.select(None), 1)
        self.ahead: deque[Record] = deque()

    @cached_property
    def refitter(self) -> Refitter:
        return Refitter(self.path)

    def add(self, segment: Segment, states: State) -> None:
        places = range(len(segment.kkt))
        refits: Sequence[SparseVector | None] = [None] * len(places)
        if not self.refits and not self.spec.criterion:
            scores: Sequence[list[float]] = self._errors(states, len(places))
        elif not self.spec.criterion and (batch := self.path.newton.least_squares(segment.coef)):
            scores = self._errors(self.path.newton.objective.at(batch), len(places))
            refits = [SparseVector(batch.support, values) for values in batch.values]
        else:
            found = (
                self._score(segment.solution(k), states.select(k), self.count + k) for k in places
            )
            scores, refits = zip(*found, strict=True)
        ends_path = segment.status is Status.DIVERGED
        # Where free columns separate the outcome from the start, no later λ is to blame for it.
        if self.null.status is Status.DIVERGED:
            segment = segment._replace(status=Status.DIVERGED, separating=self.null.separating)
            ends_path = False
        self.ahead += (
            Record(segment, k, scores[k], self.null_scores, ends_path, refits[k]) for k in places
        )
        self.count += len(places)

    def _score(
        self, solution: Solution, state: State, index: int
    ) -> tuple[list[float], SparseVector | None]:
        """The scores of one point, or of its refit, which then comes too."""
        coef, lambdas, refit = solution.coef, self.spec.grid[index], None
        if self.refits:
            found = self.refitter.refit(coef, lambdas)
            if found.status is Status.SOLVED:
                coef, state, refit = found.coef, self.refitter.newton.point.state, found.coef
        if criterion := self.spec.criterion:
            objective = self.path.newton.objective
            scores = information_criterion(criterion, self.fold, objective, coef, state, lambdas)
            return list(scores), refit
        return self._errors(state.select(None), 1)[0], refit

    def _errors(self, states: State, count: int) -> list[list[float]]:
        errors = np.empty((count, len(self.fold.data.tests)))
        for i, test in enumerate(self.fold.data.tests):
            errors[:, i] = test.errors(states)
        return np.where(np.isfinite(errors), errors, np.inf).tolist()
