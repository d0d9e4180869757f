"""Negative binomial regression."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome, check_counts, sigmoid, x_log_x

# At the upper bound the counts are Poisson for all purposes.
_THETA_BOUNDS = (1e-4, 1e6)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Half the deviance of counts with variance μ + μ²/θ, with a log link.

    Parameters
    ----------
    theta : float, optional
        By default `dar.fit` estimates it by maximum likelihood, in turns with the coefficients,
        and reports it as `fit.family.theta`.

    Examples
    --------
    >>> dar.families.NegativeBinomial(2.0).name
    'negative binomial (θ = 2)'
    """

    theta: float | None = None

    def __post_init__(self) -> None:
        theta = self.theta
        if theta is not None and not (isinstance(theta, Real) and 0 < theta < math.inf):
            raise InputError(f"theta must be a positive number, or None, not {theta!r}.")

    @property
    def name(self) -> str:
        return "negative binomial" + (f" (θ = {self.theta:.4g})" if self.theta else "")

    @property
    def _size(self) -> float:
        if self.theta is None:
            raise InputError("theta is not known yet. Give it, as in NegativeBinomial(2.0).")
        return self.theta

    def loss(self, y: Floats, eta: Floats) -> Floats:
        excess = np.logaddexp(0, eta - np.log(self._size)) - np.log1p(y / self._size)
        return x_log_x(y) - y * eta + (y + self._size) * excess

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return (y + self._size) * sigmoid(eta - np.log(self._size)) - y

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        odds = np.exp(-np.abs(eta - np.log(self._size)))
        return (y + self._size) * odds / (1 + odds) ** 2

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check(self, y: Floats) -> None:
        check_counts(y, "negative binomial")


def estimate_theta(outcome: Outcome, eta: Floats | None) -> float:
    """The maximum-likelihood θ at the predictor `eta`, or at a constant mean."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    used = outcome.weights > 0
    y, weights = outcome.y[used], outcome.weights[used]
    mean = np.average(y, weights=weights) if eta is None else np.exp(eta[used])

    def slope(log_theta: float) -> float:
        theta = math.exp(log_theta)
        terms = digamma(y + theta) - digamma(theta) - np.log1p(mean / theta)
        return weights @ (terms + (mean - y) / (mean + theta))

    low, high = np.log(_THETA_BOUNDS)
    if slope(low) <= 0 or slope(high) >= 0:
        return _THETA_BOUNDS[int(slope(low) > 0)]
    return math.exp(brentq(slope, low, high, xtol=1e-12))
