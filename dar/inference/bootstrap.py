"""Standard errors of a quantile fit, whose sandwich would need the residuals' density."""

import numpy as np

from dar.arrays import Floats
from dar.inference.refit import Refit
from dar.inference.subject import Setting
from dar.linalg.columns import DenseColumns
from dar.linalg.vectors import SparseVector
from dar.solver.interior_point import PiecewiseProblem, solve_piecewise
from dar.solver.regularizer import Lambdas, Regularizer


def bootstrapped(setting: Setting, start: Refit, draws: int) -> tuple[Floats, Floats]:
    """The exact unpenalized fit of the start's columns, and a row of coefficients for each draw.

    Each cluster gets an exponential weight in place of a count (Rubin, 1981), so no draw loses a
    rare category. Every refit uses the same draws, which gives the covariances between terms.
    """
    subject, outcome, free = setting.subject, setting.rows.outcome, np.zeros(len(start.values))
    columns = DenseColumns(start.values)
    regularizer = Regularizer(free, free + 1, free > 0, intercept=-1)
    zero = SparseVector(np.arange(len(free)), free)

    def solved(weights: Floats) -> Floats:
        loss = subject.fit.family.finishing_loss(outcome._replace(weights=weights))
        assert loss is not None
        loss = loss._replace(kinks=loss.kinks - setting.rows.offset)
        problem = PiecewiseProblem(columns, loss, regularizer, Lambdas(0.0))
        return solve_piecewise(problem, free, zero, 1.0).coef.dense(len(free))

    rng, units = np.random.default_rng(subject.model.recipe.random_state), subject.units
    copies = np.maximum(units.copies, 1)
    estimates = [
        solved(outcome.weights * (rng.gamma(copies) / copies)[units.codes]) for _ in range(draws)
    ]
    return solved(outcome.weights), np.array(estimates)
