"""Many least-squares lassos on the same columns, which share one Gram matrix."""

import math

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.columns import Columns, DenseColumns
from dar.linalg.symmetric import Explicit, Factored, Symmetric
from dar.linalg.vectors import SparseVector
from dar.plan import Plan, Shape, choose_plan
from dar.solver.objectives import GramObjective
from dar.solver.path import PathState, solve, start
from dar.solver.regularizer import Lambdas, Regularizer

# These lassos choose controls and build features, and no reported figure needs them exact.
_TOL = 1e-3


class Regressions:
    """The last column is ones, and always free. `weights` sum to one."""

    def __init__(self, columns: Columns, weights: Floats, expected: int) -> None:
        self.columns, self.weights, self.ones = columns, weights, columns.width - 1
        self.moments: Symmetric = Factored(columns, weights)
        shape = Shape(columns.height, columns.width, is_least_squares=True, paths=expected)
        if isinstance(columns, DenseColumns) and choose_plan(shape).uses_gram:
            self.moments = Explicit(columns.gram(weights))
        self.mean = columns.correlate(np.arange(columns.width), weights)
        squares = self.moments.diagonal()
        variance = squares - self.mean**2
        self.spread = np.sqrt(np.where(variance > 1e-12 * squares, variance, np.inf))

    def correlations(self, left: Ints, right: Ints) -> Floats:
        covariance = self.moments.block(left, right) - np.outer(self.mean[left], self.mean[right])
        return covariance / self.spread[left, None] / self.spread[right]

    def lasso(self, y: Floats, thresholds: Floats) -> SparseVector:
        path = self._start(y, thresholds)
        return solve([path], Lambdas(1.0))[0].coef

    def best_predictor(self, y: Floats, usable: Ints, rows: float) -> SparseVector:
        """The lasso at which generalized cross-validation first stops improving."""
        thresholds = np.full(self.columns.width, np.inf)
        thresholds[usable] = self.spread[usable]
        path = self._start(y, thresholds)
        best, least = path.newton.coef, math.inf
        for lambda1 in path.null_gradient * 0.7 ** np.arange(25):
            coef = solve([path], Lambdas(lambda1))[0].coef
            room = 1 - len(coef.support) / rows
            if room < 0.2 or (score := path.newton.objective.value(path.state) / room**2) > least:
                break
            best, least = coef, score
        return best

    def _start(self, y: Floats, thresholds: Floats) -> PathState:
        everything = np.arange(self.columns.width)
        products = self.columns.correlate(everything, self.weights * y)
        objective = GramObjective(self.moments, products, float(self.weights @ y**2))
        factor = np.where(np.isfinite(self.spread), thresholds, np.inf)
        factor[self.ones] = 0
        # Violations are measured against each column's own threshold.
        penalized = (factor > 0) & np.isfinite(factor)
        unit = np.where(penalized, factor, factor[penalized].min(initial=1.0))
        regularizer = Regularizer(factor / unit, unit, everything < 0, self.ones)
        return start([(objective, regularizer, _TOL)], Plan(uses_gram=True))[0]
