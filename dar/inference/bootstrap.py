"""Standard errors of a quantile fit, whose sandwich would need the residuals' density."""

import numpy as np

from dar.arrays import Floats
from dar.inference.refit import Refit
from dar.inference.subject import Subject
from dar.linalg.columns import DenseColumns
from dar.linalg.vectors import SparseVector
from dar.solver.interior_point import PiecewiseProblem, solve_piecewise
from dar.solver.regularizer import Lambdas, Regularizer


def bootstrapped(subject: Subject, start: Refit, draws: int) -> tuple[Floats, Floats]:
    """The exact unpenalized fit of the start's columns, and its variances over the draws.

    Each cluster gets an exponential weight in place of a count (Rubin, 1981), so no draw loses a
    rare category.
    """
    outcome, units, values = subject.rows.outcome, subject.units, start.values
    columns, free, weights = DenseColumns(values), np.zeros(len(values)), outcome.weights
    regularizer = Regularizer(free, free + 1, free > 0, intercept=-1)
    zero, held = SparseVector(np.arange(len(values)), free), start.predictor - start.coef @ values

    def solved(weights: Floats) -> Floats:
        loss = subject.fit.family.finishing_loss(outcome._replace(weights=weights))
        assert loss is not None
        problem = PiecewiseProblem(
            columns, loss._replace(kinks=loss.kinks - held), regularizer, Lambdas(0.0)
        )
        return solve_piecewise(problem, free, zero, 1.0).coef.dense(len(values))

    rng = np.random.default_rng(subject.solved.prepared.recipe.random_state)
    copies = np.maximum(units.copies, 1)
    estimates = [solved(weights * (rng.gamma(copies) / copies)[units.codes]) for _ in range(draws)]
    return solved(weights), np.var(estimates, axis=0, ddof=1) * units.count / (units.count - 1)
