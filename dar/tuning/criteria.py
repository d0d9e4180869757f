"""What a point of a path is scored by: held-out error, or an information criterion."""

import math

import numpy as np

from dar.arrays import Floats
from dar.model.problem import FoldProblem
from dar.solver.objectives import Objective, RowObjective
from dar.solver.path import PathPoint


def mean_and_error(errors: Floats, null_errors: Floats, weights: Floats) -> tuple[float, float]:
    """The folds' mean error, and the standard error of its excess over the null errors."""
    if not np.isfinite(excess := errors - null_errors).all():
        return math.inf, math.inf
    shares, size = weights / weights.sum(), np.abs(excess).max() or 1.0
    variance = shares @ ((excess - shares @ excess) / size) ** 2 / max(len(errors) - 1, 1)
    return float(shares @ errors), float(size * math.sqrt(variance))


def information_criterion(
    criterion: str, full: FoldProblem, objective: Objective, point: PathPoint
) -> tuple[float, float]:
    """The criterion and the degrees of freedom."""
    problem, regularizer, (solution, state, lambdas) = full.problem, full.regularizer, point
    exact = isinstance(objective, RowObjective) and problem.family.finishing_loss(
        problem.rows.outcome
    )
    mean_loss = exact.value(state.predictor) if exact else objective.value(state)
    deviance, count = problem.sample.criterion_terms(problem.family, mean_loss)
    support = np.union1d(solution.coef.support, (regularizer.factor == 0).nonzero()[0])
    curvature = objective.hessian(state).block(support, support)
    if not np.isfinite(curvature).all():  # The fit has all but diverged.
        return math.inf, float(len(support))
    if terms := regularizer.quadratic_terms(lambdas):
        total = curvature + sum(multiple * k.block(support, support) for multiple, k in terms)
        df = float(np.sum(np.linalg.pinv(total, 1e-10, hermitian=True) * curvature))
    else:
        df = float(np.linalg.matrix_rank(curvature, hermitian=True)) if len(support) else 0.0
    if df > count / 2 + 1 or not math.isfinite(deviance):
        return (
            math.inf,
            df,
        )  # Near saturation the deviance falls without bound, and no criterion holds.
    value = deviance + df * (2 if criterion == "aic" else math.log(count))
    if criterion == "ebic":  # Chen and Chen (2008), with γ = 1.
        value += 2 * _log_choose(
            regularizer.is_penalized.sum(), regularizer.is_penalized[support].sum()
        )
    return value, df


def _log_choose(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)
