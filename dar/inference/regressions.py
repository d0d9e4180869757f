"""Many least-squares lassos on the same columns, which share one Gram matrix."""

import math

import numpy as np

from dar.arrays import Floats, Ints
from dar.penalties import Lasso
from dar.solver.clustered import AnyDense
from dar.solver.columns import Columns
from dar.solver.newton import Settings
from dar.solver.objectives import GramObjective
from dar.solver.path import Lane, solve, start
from dar.solver.regularizer import Level, Regularizer
from dar.solver.symmetric import Explicit, Factored, SparseVector, Symmetric

# These lassos choose controls and build features, and no reported figure needs them exact.
_SETTINGS = Settings(tol=1e-3)
_WIDEST_GRAM = 4000
# A lasso on the rows costs about as much as this many columns of the Gram matrix.
_COLUMNS_PER_LASSO = 200


class Regressions:
    """The last column is ones, and always free. `weights` sum to one."""

    def __init__(self, columns: Columns, weights: Floats, expected: int) -> None:
        self.columns, self.weights, self.ones = columns, weights, columns.width - 1
        self.moments: Symmetric = Factored(columns, weights)
        if isinstance(columns, AnyDense) and columns.width <= min(
            _WIDEST_GRAM, _COLUMNS_PER_LASSO * expected, 2 * columns.height
        ):
            self.moments = Explicit(columns.gram(weights))
        self.mean = columns.correlate(np.arange(columns.width), weights)
        squares = self.moments.diagonal()
        variance = squares - self.mean**2
        self.spread = np.sqrt(np.where(variance > 1e-12 * squares, variance, np.inf))

    def correlations(self, left: Ints, right: Ints) -> Floats:
        covariance = self.moments.block(left, right) - np.outer(self.mean[left], self.mean[right])
        return covariance / self.spread[left, None] / self.spread[right]

    def lasso(self, y: Floats, thresholds: Floats) -> SparseVector:
        lane = self._lane(y, thresholds)
        return solve([lane], Level(1.0, 0.0, 0.0))[0].coef

    def best_predictor(self, y: Floats, usable: Ints, rows: float) -> SparseVector:
        """The lasso at which generalized cross-validation first stops improving."""
        thresholds = np.full(self.columns.width, np.inf)
        thresholds[usable] = self.spread[usable]
        lane = self._lane(y, thresholds)
        best, least = lane.newton.coef, math.inf
        for lambda1 in lane.null_gradient * 0.7 ** np.arange(25):
            coef = solve([lane], Level(lambda1, 0.0, 0.0))[0].coef
            room = 1 - len(coef.support) / rows
            if room < 0.2 or (score := lane.newton.objective.value(lane.state) / room**2) > least:
                break
            best, least = coef, score
        return best

    def _lane(self, y: Floats, thresholds: Floats) -> Lane:
        everything = np.arange(self.columns.width)
        products = self.columns.correlate(everything, self.weights * y)
        objective = GramObjective(self.moments, products, float(self.weights @ y**2))
        factor = np.where(np.isfinite(self.spread), thresholds, np.inf)
        factor[self.ones] = 0
        # Violations are measured against each column's own threshold.
        penalized = (factor > 0) & np.isfinite(factor)
        unit = np.where(penalized, factor, factor[penalized].min(initial=1.0))
        regularizer = Regularizer(
            factor / unit, unit, everything >= 0, Lasso(), Lasso(), None, self.ones
        )
        return start([(objective, regularizer)], _SETTINGS)[0]
