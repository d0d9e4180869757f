"""What a point of a path is scored by: held-out error, or an information criterion."""

import math
from collections.abc import Sequence
from operator import mul, sub

import numpy as np

from dar.design.problem import FoldProblem
from dar.linalg.vectors import SparseVector
from dar.solver.objectives import Objective, RowObjective, State
from dar.solver.regularizer import Lambdas


def mean_and_error(
    errors: Sequence[float], null_errors: Sequence[float], shares: Sequence[float]
) -> tuple[float, float]:
    """The folds' mean error, and the standard error of its excess over the null errors."""
    excess = list(map(sub, errors, null_errors))
    if not math.isfinite(mean := sum(map(mul, shares, excess))):
        return math.inf, math.inf
    deviations = (
        math.sqrt(share) * (each - mean) for share, each in zip(shares, excess, strict=True)
    )
    spread = math.hypot(*deviations)  # Which cannot overflow.
    return sum(map(mul, shares, errors)), spread / math.sqrt(max(len(errors) - 1, 1))


def information_criterion(
    criterion: str,
    full: FoldProblem,
    objective: Objective,
    coef: SparseVector,
    state: State,
    lambdas: Lambdas,
) -> tuple[float, float]:
    """The criterion and the degrees of freedom, in which a column counts as its design effect."""
    problem, regularizer = full.problem, full.regularizer
    has_rows = isinstance(objective, RowObjective)
    exact = problem.family.finishing_loss(problem.rows.outcome) if has_rows else None
    mean_loss = exact.value(state.predictor) if exact else objective.value(state)
    deviance, count = problem.sample.criterion_terms(problem.family, mean_loss)
    support = np.union1d(coef.support, (regularizer.factor == 0).nonzero()[0])
    curvature = objective.hessian(state).block(support, support)
    if not np.isfinite(curvature).all():  # The fit has all but diverged.
        return math.inf, float(len(support))
    if terms := regularizer.quadratic_terms(lambdas):
        total = curvature + sum(multiple * k.block(support, support) for multiple, k in terms)
        df = float(np.sum(np.linalg.pinv(total, 1e-10, hermitian=True) * curvature))
    else:
        df = float(np.linalg.matrix_rank(curvature, hermitian=True)) if len(support) else 0.0
    # Near saturation the deviance falls without bound, and no criterion holds.
    if df > count / 2 + 1 or not math.isfinite(deviance):
        return math.inf, df
    inflation = 1.0
    if full.design_effects is not None and (is_own := regularizer.is_penalized[support]).any():
        inflation = float(full.design_effects[support[is_own]].mean())
        df += (inflation - 1) * min(df, is_own.sum())
    value = deviance + df * (2 if criterion == "aic" else math.log(count))
    if criterion == "ebic":  # Chen and Chen (2008), with γ = 1.
        is_penalized = regularizer.is_penalized
        value += 2 * inflation * _log_choose(is_penalized.sum(), is_penalized[support].sum())
    return value, df


def _log_choose(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)
