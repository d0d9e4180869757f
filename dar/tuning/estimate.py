"""From a prepared problem to its tuning curves, and from a point on them to the reported fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dar.assembly.prepare import Prepared
from dar.assembly.problem import Problem, Split
from dar.errors import ConvergenceWarning, InputError, warn
from dar.families import NegativeBinomial, Quantile
from dar.families.negative_binomial import estimate_theta
from dar.inputs.options import Tuning
from dar.solver.columns import DenseColumns, StackedColumns
from dar.solver.interior_point import QuantileProblem, exact_quantile
from dar.solver.path import Solution, Status
from dar.solver.regularizer import Level
from dar.solver.symmetric import SparseVector
from dar.tuning.grids import make_slices, new_lane
from dar.tuning.iteration import Round, iterate
from dar.tuning.search import DIVERGED, Curve, choose
from dar.tuning.tracing import Course, refit_of, trace


@dataclass(frozen=True)
class Tuned:
    prepared: Prepared
    tuning: Tuning
    full: Split
    curves: list[Curve]
    rounds: list[Round]
    folds: Any

    @property
    def is_scored(self) -> bool:
        return any(record.scores for record in self.curves[0].points[0])


class Estimate(NamedTuple):
    """The fit to report. Its coefficients are of the problem's own columns."""

    level: Level
    coef: SparseVector
    kkt: float
    status: Status
    relaxed: bool


def tune(
    prepared: Prepared,
    tuning: Tuning,
    make_folds: Callable[[], tuple[Any, Any]],
    rebuild: Callable[[Any], Problem] | None = None,
) -> Tuned:
    """Trace the curves. A negative binomial's unknown θ is estimated in turns with them."""
    problem = prepared.problem
    has_k = problem.k is not None
    folds, report = make_folds() if is_cross_validated(tuning, has_k=has_k) else ((), None)

    def with_problem(problem: Problem) -> Tuned:
        splits = problem.splits(folds, rebuild)
        slices = make_slices(splits[0], tuning)
        full, curves, rounds = iterate(splits, slices, tuning, prepared.labels.used)
        return Tuned(replace(prepared, problem=problem), tuning, full, curves, rounds, report)

    if problem.family != NegativeBinomial():
        return with_problem(problem)
    if tuning.tune is None:
        raise InputError("A path needs θ. Pass family=dar.families.NegativeBinomial(theta).")
    # A tuned λ can jump between neighbours, so there θ need only settle roughly.
    closeness, turns = (0.02, 5) if _is_searched(tuning, has_k) else (1e-8, 100)
    theta = estimate_theta(problem.rows.outcome, None)
    for _ in range(turns):
        tuned = with_problem(replace(problem, family=NegativeBinomial(theta)))
        curve, index = choose(tuned.curves, tuning.rule)
        coef = finish(tuned, curve, curve.lambdas[index]).coef
        last, theta = theta, estimate_theta(problem.rows.outcome, problem.rows.predictor(coef))
        if abs(math.log(theta / last)) < closeness:
            break
    return tuned


def is_cross_validated(tuning: Tuning, *, has_k: bool) -> bool:
    return tuning.tune == "cv" and _is_searched(tuning, has_k)


def _is_searched(tuning: Tuning, has_k: bool) -> bool:
    return (
        tuning.lambda1 is None
        or (tuning.lambda2 is None and has_k)
        or any(len(values or ()) > 1 for values in tuning[:3])
    )


def _solve_at(tuned: Tuned, curve: Curve, lambda1: float) -> Solution:
    """The full fit at any λ1, reached along the curve's own path."""
    if lambda1 in curve.lambdas:
        return curve.points[curve.lambdas.index(lambda1)][0].solution
    on_the_way = [] if tuned.full.regularizer.convex else curve.lambdas
    lambdas = [each for each in on_the_way if each > lambda1] + [lambda1]
    *_, (record,) = trace([tuned.full], Course(curve.along, curve.top, lambdas))
    return record.solution


def finish(tuned: Tuned, curve: Curve, lambda1: float) -> Estimate:
    """The fit at λ1: made exact if it is a quantile fit, and refitted if that was asked for."""
    full, level, refit = tuned.full, curve.along.at(lambda1), None
    solution = _solve_at(tuned, curve, lambda1)
    is_quantile = isinstance(full.problem.family, Quantile)
    if is_quantile:
        solution = _exact(full, level, full.regularizer.thresholds(level), solution.coef)
    if tuned.tuning.relax and is_quantile:
        thresholds = np.where(full.regularizer.factor == 0, 0, np.inf)
        thresholds[solution.coef.support] = 0
        refit = _exact(full, level, thresholds, solution.coef)
    elif tuned.tuning.relax:
        refit = refit_of(full, level, solution.coef)
    reported = refit or solution
    status = reported.status if solution.status is Status.SOLVED else solution.status
    return Estimate(
        level, full.folded(reported.coef), max(solution.kkt, reported.kkt), status, bool(refit)
    )


def warn_of_trouble(tuned: Tuned, curve: Curve, estimate: Estimate | None) -> None:
    """`estimate` is the reported fit, or None when it is the whole path that is reported."""
    statuses = {record.solution.status for point in curve.points for record in point[:1]}
    stalled = any(r.solution.status is Status.STALLED for point in curve.points for r in point)
    if Status.DIVERGED in ({estimate.status} if estimate else statuses):
        message = (
            "The fit diverges: unpenalized columns separate the outcome, so some coefficients "
            "have no finite value, and those reported are arbitrary. Penalize or drop the columns."
        )
    elif estimate and estimate.status is Status.STALLED:
        message = (
            f"The fit stopped short of its tolerance, with a KKT violation of {estimate.kkt:.1e}. "
            "Look for nearly collinear columns or extreme values, or raise lambda1."
        )
    elif stalled:
        message = "Some points of the path stopped short of the tolerance. See the path's kkt."
    elif estimate and tuned.tuning.relax and not estimate.relaxed:
        message = (
            "The selected columns separate the outcome, so they have no refit, and the penalized "
            "fit is reported."
        )
    elif curve.ended.startswith(DIVERGED) and (
        estimate is None or tuned.tuning.lambda1 or np.argmin(curve.scores) == len(curve.scores) - 1
    ):
        message = f"The path ends at λ1 = {curve.lambdas[-1]:.4g}: {curve.ended}."
    else:
        return
    warn(message, ConvergenceWarning)


def _exact(full: Split, level: Level, thresholds: Any, start: SparseVector) -> Solution:
    rows, family = full.problem.rows, full.problem.family
    assert isinstance(family, Quantile)
    columns = rows.columns
    if full.direction is not None:
        columns = StackedColumns([columns, DenseColumns(columns.combine(*full.direction)[None])])
    weights = rows.outcome.weights / rows.outcome.weights.sum()
    problem = QuantileProblem(
        columns, rows.outcome.y, weights, family.tau, full.regularizer, level.lambda2
    )
    return exact_quantile(problem, thresholds, start, level.lambda1 or new_lane(full).null_gradient)
