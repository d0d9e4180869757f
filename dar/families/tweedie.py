"""Tweedie regression, for amounts that are zero or positive."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import gammaln, logsumexp

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome


@dataclass(frozen=True, kw_only=True)
class Tweedie(Family):
    """Half the deviance of amounts whose variance grows as a power of the mean, with a log link.

    Parameters
    ----------
    power : float, default 1.5
        Strictly between 1, which is Poisson, and 2, which is gamma.

    Examples
    --------
    >>> dar.families.Tweedie().loss(np.array([0.0, 1.0]), np.zeros(2))
    array([2., 0.])
    """

    power: float = 1.5

    is_deviance = True
    has_dispersion = True
    ratio_name = "ratio of means"

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not 1 < self.power < 2:
            raise InputError(f"power must lie strictly between 1 and 2, not {self.power!r}.")

    @property
    def name(self) -> str:
        return f"tweedie (power {self.power:g})"

    def loss(self, y: Floats, eta: Floats) -> Floats:
        a, b = self.power - 1, 2 - self.power
        return y * np.exp(-a * eta) / a + np.exp(b * eta) / b - y**b / (a * b)

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        a, b = self.power - 1, 2 - self.power
        return np.exp(b * eta) - y * np.exp(-a * eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        a, b = self.power - 1, 2 - self.power
        return b * np.exp(b * eta) + a * y * np.exp(-a * eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        """By Dunn and Smyth's (2005) series. Where its peak is wide, a few terms stand for all."""
        (y, weights), a, b = outcome.used(), self.power - 1, 2 - self.power
        y, weights, shape = y[y > 0, None], weights[y > 0], b / a
        peak = y**b / (b * dispersion)
        stride = np.maximum(np.floor(np.sqrt(peak * a) / 2), 1)
        j = np.maximum(np.rint(peak) - 30 * stride, 1) + stride * np.arange(70)
        log_base = shape * np.log(y / a) - (1 + shape) * np.log(dispersion) - np.log(b)
        terms = j * log_base - gammaln(j + 1) - gammaln(j * shape) + np.log(stride / y) - peak / a
        return float(weights @ logsumexp(terms, axis=1))

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        mean = np.average(outcome.y, weights=outcome.weights)
        return float(np.log1p(dispersion * mean ** (self.power - 2)))

    def check_outcome(self, y: Floats) -> None:
        if y.min() < 0:
            raise InputError(f"y holds {y.min():g}, but the tweedie family needs 0 or more.")
        super().check_outcome(y)
