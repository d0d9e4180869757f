"""Standard errors of a quantile fit, whose sandwich would need the residuals' density."""

import numpy as np

from dar.arrays import Floats
from dar.families import Quantile
from dar.inference.refit import Refit
from dar.inference.subject import Subject
from dar.penalties import Lasso
from dar.solver.columns import DenseColumns
from dar.solver.interior_point import QuantileProblem, exact_quantile
from dar.solver.regularizer import Regularizer
from dar.solver.symmetric import SparseVector


def bootstrapped(subject: Subject, start: Refit, draws: int) -> tuple[Floats, Floats]:
    """The exact unpenalized fit of the start's columns, and its variances over the draws.

    Each cluster gets an exponential weight in place of a count (Rubin, 1981), so no draw loses a
    rare category.
    """
    family, (y, weights, _), units = subject.fit.family, subject.rows.outcome, subject.units
    assert isinstance(family, Quantile)
    values, y = start.values, y - start.predictor + start.coef @ start.values
    columns, free = DenseColumns(values), np.zeros(len(values))
    regularizer = Regularizer(free, free + 1, free == 0, Lasso(), Lasso(), None, -1)
    zero = SparseVector(np.arange(len(values)), free)

    def solved(weights: Floats) -> Floats:
        problem = QuantileProblem(columns, y, weights / weights.sum(), family.tau, regularizer, 0.0)
        return exact_quantile(problem, free, zero, 1.0).coef.dense(len(values))

    rng = np.random.default_rng(subject.fit._tuned.prepared.recipe.random_state)
    copies = np.maximum(units.copies, 1)
    estimates = [solved(weights * (rng.gamma(copies) / copies)[units.codes]) for _ in range(draws)]
    return solved(weights), np.var(estimates, axis=0, ddof=1) * units.count / (units.count - 1)
