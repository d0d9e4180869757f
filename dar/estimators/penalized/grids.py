"""The values of λ1, λ2 and λ3 that are searched."""

import math
from typing import NamedTuple

import numpy as np

from dar.design.options import Ratio, TuningOptions
from dar.design.problem import FoldProblem, Problem
from dar.errors import InputError
from dar.linalg.symmetric import Symmetric
from dar.solver.objectives import RowObjective
from dar.solver.path import solve
from dar.solver.regularizer import Lambdas

POINTS = 100
# An automatic grid may grow down to this fraction of λmax.
_SMALLEST = 1e-7
# At 1, the K term curves as much as the loss does: with k="cov" that halves least squares.
_K_STRENGTHS = (0.001, 0.01, 0.1, 1.0)
# λ3 over λ1 under the plug-in penalty. A false feature does little harm, but what is shrunk off a
# true one goes to covariates that stand in for it.
_PLUGIN_RATIO = 0.7
_RIDGE_STRENGTHS = (0.1, 1.0, 10.0, 100.0)


class LambdaRule(NamedTuple):
    """How λ2 and λ3 follow λ1 along one path."""

    lambda2: float | Ratio
    lambda3: float | Ratio
    is_ridge: bool = False  # Whether λ3 weighs a ridge, which sets no coefficient to zero.

    def at(self, lambda1: float) -> Lambdas:
        return Lambdas(lambda1, _tied(self.lambda2, lambda1), _tied(self.lambda3, lambda1))

    def null(self, lambda_max: float) -> Lambdas:
        """Where every coefficient that is tied to λ1 is zero. It agrees with `at(lambda_max)`."""
        lambda3 = _tied(self.lambda3, lambda_max if self.is_ridge else math.inf)
        return Lambdas(math.inf, _tied(self.lambda2, lambda_max), lambda3)


def lambda_rules(full: FoldProblem, options: TuningOptions) -> list[LambdaRule]:
    problem = full.problem
    default_ratio = math.sqrt(math.log(max(problem.q, 2)) / math.log(max(problem.p, 2)))
    is_ridge, lambda3 = full.regularizer.ridge is not None, options.lambda3
    if lambda3 is None and full.regularizer.ridge is not None:
        lambda3 = _automatic_weights(full, full.regularizer.ridge, _RIDGE_STRENGTHS, options)
    elif lambda3 is None:
        ratio = _PLUGIN_RATIO if options.tune == "plugin" else default_ratio
        lambda3 = (Ratio(ratio if problem.q else 0.0),)
    lambda2 = options.lambda2 or _automatic_weights(full, full.regularizer.k, _K_STRENGTHS, options)
    if options.tune is None and len(lambda2) * len(lambda3) > 1:
        raise InputError(
            "A path has one lambda2 and one lambda3, each a number or a dar.Ratio. To search "
            "several, use dar.fit."
        )
    return [LambdaRule(second, third, is_ridge) for second in lambda2 for third in lambda3]


def find_lambda_max(full: FoldProblem, rule: LambdaRule) -> float:
    """The least λ1 at which every coefficient tied to it is zero, from the fitted null model."""
    path, regularizer = full.start_path(), full.regularizer
    ratio = rule.lambda3.ratio if isinstance(rule.lambda3, Ratio) else 0.0
    per_unit = regularizer.thresholds(Lambdas(1.0, 0.0, ratio))
    tied, everything = regularizer.is_penalized & (per_unit > 0), np.arange(len(per_unit))
    found, state = 0.0, None
    # A λ2 that is tied to λ1, or a smoothed loss, makes the null model depend on the answer.
    for _ in range(50):
        solve([path], rule.null(found))
        if path.state is state:
            break
        state = path.state
        gradient = path.newton.gradient(path.newton.point.coef, state, everything)
        norms = np.maximum(regularizer.norms(gradient), path.rounding)
        last, found = found, float((norms[tied] / per_unit[tied]).max(initial=0))
        if abs(found - last) <= 1e-10 * found:
            break
    if not math.isfinite(found):
        raise InputError(
            f"The {full.problem.family.name} loss overflows before any covariate has entered. Look "
            "for extreme values in y, offset and the unpenalized columns."
        )
    return found


def automatic_grid(problem: Problem, rows: int, lambda_max: float) -> list[float]:
    """The usual `POINTS` values, then those by which the grid may grow."""
    if lambda_max == 0:  # Nothing is penalized.
        return [0.0]
    step = (0.01 if rows < problem.p + problem.q else 1e-4) ** (1 / (POINTS - 1))
    return (lambda_max * step ** np.arange(math.log(_SMALLEST, step))).tolist()


def _tied(value: float | Ratio, lambda1: float) -> float:
    return (value.ratio and value.ratio * lambda1) if isinstance(value, Ratio) else value


def _automatic_weights(
    full: FoldProblem,
    quadratic: Symmetric | None,
    strengths: tuple[float, ...],
    options: TuningOptions,
) -> tuple[float, ...]:
    """The λ at which a quadratic curves so many times as much as the loss."""
    regularizer, problem = full.regularizer, full.problem
    is_ridge = quadratic is regularizer.ridge
    own = np.isfinite(regularizer.factor) & (regularizer.is_nuisance == is_ridge)
    own[problem.intercept_column :] = False
    if quadratic is None or not own.any() or (stiffness := quadratic.diagonal()[own].mean()) <= 0:
        return (0.0,)
    curvature = _null_curvature(full)
    if problem.has_effects:  # Effects have taken a part of each column's variance.
        curvature *= full.second_moments()[0][own].mean()
    strengths = strengths[1:2] if options.tune in (None, "plugin") else strengths
    return tuple(float(f"{strength * curvature / stiffness:.3g}") for strength in strengths)


def _null_curvature(full: FoldProblem) -> float:
    """How much the loss curves along a standardized column, at the intercept-only fit."""
    if not isinstance(objective := full.objective, RowObjective):
        return 1.0
    predictor = full.start_path().state.predictor
    hessian = objective.loss.adapted(predictor).hessian(predictor)
    diagonal = objective.loss.row_information(predictor) if callable(hessian) else hessian
    return float(diagonal.sum())
