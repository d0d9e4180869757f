"""Following the full fit and its folds along one path, and scoring each point."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dar.linalg.vectors import SparseVector
from dar.model.problem import FoldProblem, start_paths
from dar.runtime import raise_if_cancelled
from dar.solver.objectives import State
from dar.solver.path import PathPoint, PathState, Solution, Status, follow, solve
from dar.solver.refit import Refitter
from dar.solver.regularizer import Lambdas
from dar.tuning.criteria import information_criterion
from dar.tuning.grids import LambdaRule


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
    """One fold at one λ1."""

    solution: Solution
    scored: SparseVector  # The refit if there is one, and else the solution.
    scores: Sequence[
        float
    ]  # The errors of the fold's tests, or a criterion and its degrees of freedom.
    null_scores: Sequence[float]  # The part of each error that says nothing about λ.
    ends_path: bool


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
        for path, points in found.items():
            recorders[path].add(points)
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
        self.fold, self.path, self.criterion = fold, path, spec.criterion
        is_scored = fold.data.tests or spec.criterion
        self.refitter = Refitter(path) if spec.relax and is_scored else None
        self.null_scores = [0.0] * len(fold.data.tests)
        if not fold.problem.family.is_deviance:
            (self.null_scores,) = self._errors([path.state])
        self.ahead: deque[Record] = deque()

    def add(self, points: Sequence[PathPoint]) -> None:
        scored = [self._refitted(point) for point in points]
        if self.criterion:
            objective = self.path.newton.objective
            scores = [
                list(information_criterion(self.criterion, self.fold, objective, each))
                for each in scored
            ]
        else:
            scores = self._errors([each.state for each in scored])
        # Where free columns separate the outcome from the start, no later λ is to blame for it.
        is_separated = self.null.status is Status.DIVERGED
        for (solution, _, _), judged, own in zip(points, scored, scores, strict=True):
            ends_path = solution.status is Status.DIVERGED and not is_separated
            if is_separated:
                solution = solution._replace(
                    status=Status.DIVERGED, separating=self.null.separating
                )
            self.ahead.append(
                Record(solution, judged.solution.coef, own, self.null_scores, ends_path)
            )

    def _refitted(self, point: PathPoint) -> PathPoint:
        if self.refitter is not None:
            refit = self.refitter.refit(point.solution.coef, point.lambdas)
            if refit.status is Status.SOLVED:
                return PathPoint(refit, self.refitter.newton.point.state, point.lambdas)
        return point

    def _errors(self, states: Sequence[State]) -> list[list[float]]:
        errors = np.empty((len(states), len(self.fold.data.tests)))
        for i, test in enumerate(self.fold.data.tests):
            errors[:, i] = test.errors(states)
        return np.where(np.isfinite(errors), errors, np.inf).tolist()
