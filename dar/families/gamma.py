"""Gamma regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, polygamma, xlogy

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome


@dataclass(frozen=True)
class Gamma(Family):
    """Half the gamma deviance, with a log link, for positive outcomes such as costs.

    Examples
    --------
    >>> dar.families.Gamma().loss(np.array([1.0]), np.array([0.0]))
    array([0.])
    """

    is_deviance = True
    has_dispersion = True
    ratio_name = "ratio of means"
    can_diverge = False

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return y * np.exp(-eta) + eta - np.log(y) - 1

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return 1 - y * np.exp(-eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return y * np.exp(-eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        (y, weights), shape = outcome.used(), 1 / dispersion
        return float(weights @ (xlogy(shape, shape) - shape - gammaln(shape) - np.log(y)))

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        return float(polygamma(1, 1 / dispersion))

    def check_outcome(self, y: Floats) -> None:
        if y.min() <= 0:
            raise InputError(
                f"y holds {y.min():g}, but the gamma family needs positive values. "
                'For an outcome with zeros, use family="poisson".'
            )
        super().check_outcome(y)
