"""What a point of a path is scored by: held-out error, or an information criterion."""

import math

import numpy as np

from dar.arrays import Floats
from dar.assembly.problem import Split
from dar.families import Quantile
from dar.solver.newton import Newton


def mean_and_error(errors: Floats, weights: Floats) -> tuple[float, float]:
    """The weighted mean of the folds' errors, and its standard error."""
    if not np.isfinite(errors).all():
        return math.inf, math.inf
    shares, size = weights / weights.sum(), np.abs(errors).max() or 1.0
    mean = float(shares @ errors)
    variance = shares @ ((errors - mean) / size) ** 2 / max(len(errors) - 1, 1)
    return mean, float(size * math.sqrt(variance))


def information(criterion: str, split: Split, newton: Newton) -> tuple[float, float]:
    """The criterion and the degrees of freedom, at the solver's present point."""
    problem, regularizer = split.problem, split.regularizer
    state, support = newton.point.state, newton.coef.trimmed().support
    if isinstance(problem.family, Quantile):  # Scored by the check loss, not the smoothed one.
        everyone = np.arange(problem.rows.columns.height)
        errors = problem.family._held_out(problem.rows.outcome, everyone, everyone)
        loss = errors(state.predictor[None]).item()
    else:
        loss = newton.objective.value(state)
    misfit, count = problem.sample.misfit(problem.family, loss)
    support = np.union1d(support, (regularizer.factor == 0).nonzero()[0])
    curvature = newton.objective.hessian(state).block(support, support)
    if regularizer.k is not None and newton.target.lambda2:
        total = curvature + newton.target.lambda2 * regularizer.k.block(support, support)
        freedom = float(np.sum(np.linalg.pinv(total, 1e-10, hermitian=True) * curvature))
    else:
        freedom = float(np.linalg.matrix_rank(curvature, hermitian=True)) if len(support) else 0.0
    if freedom > count / 2 + 1:
        # Near saturation the misfit falls without bound, and no criterion holds.
        return math.inf, freedom
    score = misfit + freedom * (2 if criterion == "aic" else math.log(count))
    if criterion == "ebic":  # Chen and Chen (2008), with γ = 1.
        score += 2 * _log_choose(regularizer.penalized.sum(), regularizer.penalized[support].sum())
    return score, freedom


def _log_choose(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)
