"""Least squares."""

from dataclasses import dataclass

import numpy as np

from dar.arrays import Floats
from dar.families.base import Family
from dar.kernels import losses


@dataclass(frozen=True)
class Gaussian(Family):
    """Half the squared error.

    Examples
    --------
    >>> dar.families.Gaussian().loss(np.array([1.0]), np.array([3.0]))
    array([2.])
    """

    error_name = "mean squared error"
    is_location = True
    can_diverge = False
    is_deviance = True
    has_dispersion = True
    _kernel_code = losses.GAUSSIAN

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2 / 2

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return eta - y

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return np.ones_like(eta)
