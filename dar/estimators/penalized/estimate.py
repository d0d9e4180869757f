"""From a point on the tuning curves to the reported fit, and what went wrong on the way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dar.design.model import Model
from dar.design.options import TuningOptions
from dar.design.problem import FoldProblem, Problem
from dar.errors import ConvergenceWarning, warn
from dar.estimators.certificate import (
    certified,
    name_separating,
    piecewise_problem,
    warn_if_unsolved,
)
from dar.estimators.penalized.iteration import Round
from dar.estimators.penalized.search import Curve
from dar.estimators.penalized.tracing import PathSpec, refit_of, trace
from dar.inputs.types import RuleLike
from dar.latent.variances import Components
from dar.linalg.vectors import SparseVector
from dar.solver.interior_point import solve_piecewise
from dar.solver.path import Solution, Status
from dar.solver.regularizer import Lambdas


@dataclass(frozen=True)
class Tuned:
    model: Model
    problem: Problem  # The model's, with its effects eliminated.
    options: TuningOptions
    full: FoldProblem
    curves: list[Curve]
    rounds: list[Round]
    folds: Any = None  # As `Fit.folds` reports them.
    components: Components | None = None

    @property
    def is_scored(self) -> bool:
        return any(record.scores for record in self.curves[0].points[0])


class Estimate(NamedTuple):
    """The fit to report."""

    lambdas: Lambdas
    coef: SparseVector  # Of the problem's own columns.
    kkt: float
    status: Status
    penalized: Solution
    refit: Solution | None  # If one was asked for, whether or not it exists.

    @property
    def is_relaxed(self) -> bool:
        return self.refit is not None and self.refit.status is Status.SOLVED


class Tuning(NamedTuple):
    """The curves, and the point on them that was chosen."""

    tuned: Tuned
    curve: Curve
    estimate: Estimate
    rule: RuleLike | None  # None if λ1 was given.


def finish(tuned: Tuned, curve: Curve, lambda1: float) -> Estimate:
    """The fit at λ1: made exact if its loss was smoothed, and refitted if that was asked for."""
    full, lambdas, refit = tuned.full, curve.rule.at(lambda1), None
    solution = certified(full, lambdas, _solve_at(tuned, curve, lambda1))
    if tuned.options.relax and (piecewise := piecewise_problem(full, lambdas)):
        thresholds = np.where(full.regularizer.factor == 0, 0, np.inf)
        thresholds[solution.coef.support] = 0
        refit = solve_piecewise(piecewise, thresholds, solution.coef, solution.reference)
    elif tuned.options.relax:
        refit = refit_of(full, lambdas, solution.coef)
    reported = refit if refit and refit.status is Status.SOLVED else solution
    kkt = max(solution.kkt, reported.kkt)
    return Estimate(lambdas, full.own_coef(reported.coef), kkt, solution.status, solution, refit)


def warn_of_trouble(tuned: Tuned, curve: Curve, estimate: Estimate | None) -> None:
    """`estimate` is the reported fit, or None when it is the whole path that is reported."""
    reported = [estimate.penalized] if estimate else [point[0].solution for point in curve.points]
    # Beyond the end of the path the curve might have gone on falling.
    is_falling = np.isfinite(curve.scores[-1]) and min(curve.scores[-3:]) == min(curve.scores)
    is_cut_short = is_falling or tuned.options.lambda1
    diverged = next((each for each in reported if each.status is Status.DIVERGED), None)
    if unsolved := diverged or (estimate and estimate.status is Status.STALLED and reported[0]):
        return warn_if_unsolved(tuned.problem, unsolved)
    if any(r.segment.status is Status.STALLED for point in curve.points for r in point):
        message = "Some points of the path stopped short of the tolerance. See the path's kkt."
    elif estimate and estimate.refit and not estimate.is_relaxed:
        cause = "separate the outcome" if len(estimate.refit.separating) else "are nearly collinear"
        message = (
            f"The selected columns{name_separating(tuned.problem, estimate.refit)} {cause}, so "
            "they have no refit, and the penalized fit is reported."
        )
    elif curve.has_diverged and (estimate is None or is_cut_short or not _selects(tuned, estimate)):
        message = f"The path ends at λ1 = {curve.lambda1[-1]:.4g}: {curve.ended}."
    else:
        return
    warn(message, ConvergenceWarning)


def _selects(tuned: Tuned, estimate: Estimate) -> bool:
    return bool(tuned.full.regularizer.is_penalized[estimate.penalized.coef.support].any())


def _solve_at(tuned: Tuned, curve: Curve, lambda1: float) -> Solution:
    """The full fit at any λ1, reached along the curve's own path."""
    if lambda1 in curve.lambda1:
        return curve.points[curve.lambda1.index(lambda1)][0].solution
    on_the_way = [] if tuned.full.regularizer.is_convex else curve.lambda1
    grid = [each for each in on_the_way if each > lambda1] + [lambda1]
    *_, (record,) = trace([tuned.full], PathSpec(curve.rule, curve.lambda_max, grid))
    return record.solution
