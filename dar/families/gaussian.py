"""Least squares."""

from dataclasses import dataclass

import numpy as np

from dar.arrays import Floats
from dar.families.base import Family, Outcome, RowLoss, profiled_misfit
from dar.solver.kernels import scores
from dar.solver.objectives import Loss


@dataclass(frozen=True)
class Gaussian(Family):
    """Half the squared error.

    Examples
    --------
    >>> dar.families.Gaussian().loss(np.array([1.0]), np.array([3.0]))
    array([2.])
    """

    _error_name = "mean squared error"
    _is_location = True
    _can_diverge = False
    _code = scores.GAUSSIAN

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2 / 2

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return eta - y

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def _loss(self, outcome: Outcome) -> Loss:
        loss = RowLoss(self, outcome)
        loss.quadratic = True
        return loss

    def _misfit(self, outcome: Outcome, loss: float) -> tuple[float, float]:
        return profiled_misfit(outcome, 2 * loss)
