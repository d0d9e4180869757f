"""The last check of a fit that is to be reported."""

import numpy as np

from dar.arrays import Floats
from dar.design.problem import FoldProblem, Problem
from dar.errors import ConvergenceWarning, InputError, listing, warn
from dar.solver.interior_point import PiecewiseProblem, solve_piecewise
from dar.solver.objectives import RowObjective
from dar.solver.path import Solution, Status
from dar.solver.regularizer import Lambdas

# A fit that stalls with a larger violation may be wrong in the digits that are printed.
_REPORTABLE = 1e-4


def certified(full: FoldProblem, lambdas: Lambdas, solution: Solution) -> Solution:
    """The solution made exact if its loss was smoothed, and else checked once more."""
    thresholds = full.regularizer.thresholds(lambdas)
    if piecewise := piecewise_problem(full, lambdas):
        return solve_piecewise(piecewise, thresholds, solution.coef, solution.reference)
    return _rechecked(full, lambdas, thresholds, solution)


def warn_if_unsolved(problem: Problem, solution: Solution) -> None:
    if solution.status is Status.DIVERGED:
        warn(
            f"The fit diverges: unpenalized columns{name_separating(problem, solution)} "
            "separate the outcome, so some coefficients have no finite value, and those reported "
            "are arbitrary. Penalize or drop the columns.",
            ConvergenceWarning,
        )
    elif solution.status is Status.STALLED:
        message = (
            f"The fit stopped short of its tolerance, with a KKT violation of {solution.kkt:.1e}. "
            "Look for nearly collinear columns or extreme values, or raise lambda1."
        )
        if not solution.kkt <= _REPORTABLE:
            raise InputError(message)
        warn(message, ConvergenceWarning)


def name_separating(problem: Problem, solution: Solution) -> str:
    """The columns of a diverging fit, in brackets, unless it is the intercept alone."""
    columns = np.sort(solution.separating[solution.separating < problem.intercept_column])
    return f" ({listing(problem.names[j] for j in columns)})" if len(columns) else ""


def _rechecked(
    full: FoldProblem, lambdas: Lambdas, thresholds: Floats, solution: Solution
) -> Solution:
    """With `kkt` computed anew from the coefficients, over all columns, in double precision."""
    regularizer, everything = full.regularizer, np.arange(len(thresholds))
    state = full.objective.at(solution.coef)
    if full.objective.adapted(state) is not full.objective:  # The path's loss is no longer at hand.
        return solution
    gradient = full.objective.gradient(state, everything)
    for multiple, matrix in regularizer.quadratic_terms(lambdas):
        gradient += multiple * matrix.product(solution.coef)
    coef, scale = solution.coef.dense(len(thresholds)), regularizer.unit * solution.reference
    kkt = regularizer.violation(everything, coef, gradient, thresholds, scale)
    rounding = 1e-10 * full.objective.magnitude(state) / scale.min()
    allowed = 10 * max(solution.kkt, full.problem.tol, rounding)
    is_refuted = solution.status is Status.SOLVED and not kkt <= allowed
    return solution._replace(kkt=kkt, status=Status.STALLED if is_refuted else solution.status)


def piecewise_problem(full: FoldProblem, lambdas: Lambdas) -> PiecewiseProblem | None:
    if not isinstance(objective := full.objective, RowObjective):
        return None
    if (loss := full.problem.family.finishing_loss(full.problem.rows.outcome)) is None:
        return None
    loss = loss._replace(kinks=loss.kinks - objective.offset)
    return PiecewiseProblem(objective.columns, loss, full.regularizer, lambdas)
