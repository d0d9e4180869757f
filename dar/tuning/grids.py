"""The values of λ1, λ2 and λ3 that are searched."""

import math
from typing import NamedTuple

import numpy as np

from dar.errors import InputError
from dar.inputs.options import Ratio, TuningOptions
from dar.model.problem import FoldProblem, Problem
from dar.solver.objectives import RowObjective
from dar.solver.path import solve
from dar.solver.regularizer import Lambdas

POINTS = 100
# An automatic grid may grow down to this fraction of λmax.
_SMALLEST = 1e-7
# At 1, the K term curves as much as the loss does: with k="cov" that halves least squares.
_K_STRENGTHS = (0.001, 0.01, 0.1, 1.0)
_PATH_K_STRENGTH = 0.01


class LambdaRule(NamedTuple):
    """How λ2 and λ3 follow λ1 along one path."""

    lambda2: float | Ratio
    lambda3: float | Ratio

    def at(self, lambda1: float) -> Lambdas:
        return Lambdas(lambda1, _tied(self.lambda2, lambda1), _tied(self.lambda3, lambda1))

    def null(self, lambda_max: float) -> Lambdas:
        """Where every coefficient that is tied to λ1 is zero. It agrees with `at(lambda_max)`."""
        return Lambdas(math.inf, _tied(self.lambda2, lambda_max), _tied(self.lambda3, math.inf))


def lambda_rules(full: FoldProblem, options: TuningOptions) -> list[LambdaRule]:
    problem = full.problem
    default_ratio = math.sqrt(math.log(max(problem.q, 2)) / math.log(max(problem.p, 2)))
    lambda3 = options.lambda3 or (Ratio(default_ratio if problem.q else 0.0),)
    lambda2 = options.lambda2 or _automatic_lambda2(full, options)
    if options.tune is None and len(lambda2) * len(lambda3) > 1:
        raise InputError(
            "A path has one lambda2 and one lambda3, each a number or a dar.Ratio. To search "
            "several, use dar.fit."
        )
    return [LambdaRule(second, third) for second in lambda2 for third in lambda3]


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


def _automatic_lambda2(full: FoldProblem, options: TuningOptions) -> tuple[float, ...]:
    k, usable = (
        full.problem.covariates.quadratic,
        np.isfinite(full.regularizer.factor[: full.problem.p]),
    )
    stiffness = k.diagonal()[usable].mean() if k and usable.any() else 0.0
    if stiffness <= 0:
        return (0.0,)
    strengths, curvature = (
        _K_STRENGTHS if options.tune else (_PATH_K_STRENGTH,),
        _null_curvature(full),
    )
    return tuple(float(f"{strength * curvature / stiffness:.3g}") for strength in strengths)


def _null_curvature(full: FoldProblem) -> float:
    """How much the loss curves along a standardized column, at the intercept-only fit."""
    if not isinstance(objective := full.objective, RowObjective):
        return 1.0
    predictor = full.start_path().state.predictor
    hessian = objective.loss.adapted(predictor).hessian(predictor)
    return float(
        (objective.loss.row_information(predictor) if callable(hessian) else hessian).sum()
    )
