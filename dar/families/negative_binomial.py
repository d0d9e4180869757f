"""Negative binomial regression."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, expit

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome, check_counts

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

    is_deviance = True
    ratio_name = "rate ratio"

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
        # No two terms here grow with y, so huge counts cost no digits.
        theta, log_odds = self._size, eta - np.log(self._size)
        saturated = y * np.log1p(theta / np.where(y > 0, y, 1.0)) + theta * np.log1p(y / theta)
        return y * np.logaddexp(0, -log_odds) + theta * np.logaddexp(0, log_odds) - saturated

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        log_odds = eta - np.log(self._size)
        return self._size * expit(log_odds) - y * expit(-log_odds)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        odds = np.exp(-np.abs(eta - np.log(self._size)))
        return (y + self._size) * odds / (1 + odds) ** 2

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def softplus_form(self, y: Floats) -> tuple[Floats, float]:
        return y + self._size, -math.log(self._size)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        y, weights = outcome.used()
        theta, y, weights = self._size, y[y > 0], weights[y > 0]
        by_row = betaln(y, theta) + np.log(y) + y * np.log1p(theta / y)
        return -float(weights @ (by_row + theta * np.log1p(y / theta)))

    @property
    def shape(self) -> Floats:
        return np.log([self._size])

    def with_shape(self, shape: Floats) -> Self:
        return replace(self, theta=math.exp(shape.item()))

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        return math.log1p(1 / np.average(outcome.y, weights=outcome.weights) + 1 / self._size)

    def check_outcome(self, y: Floats) -> None:
        check_counts(y, "negative binomial")

    @property
    def has_unknown_parameters(self) -> bool:
        return self.theta is None

    def with_parameters(self, outcome: Outcome, predictor: Floats | None) -> tuple[Self, Floats]:
        theta = _likeliest_theta(outcome, predictor)
        return replace(self, theta=theta), np.log([theta])


def _likeliest_theta(outcome: Outcome, predictor: Floats | None) -> float:
    from scipy.optimize import brentq

    used = outcome.weights > 0
    y, weights = outcome.y[used], outcome.weights[used]
    log_mean = np.log(np.average(y, weights=weights)) if predictor is None else predictor[used]

    def slope(log_theta: float) -> float:
        # Written in the log of the mean, which may be too large to exponentiate.
        theta, log_ratio = math.exp(log_theta), np.logaddexp(0, log_mean - log_theta)
        excess = -np.expm1(np.log1p(y / theta) - log_ratio)
        return weights @ (digamma(y + theta) - digamma(theta) - log_ratio + excess)

    low, high = np.log(_THETA_BOUNDS)
    if not slope(low) > 0 > slope(high):
        return _THETA_BOUNDS[int(slope(low) > 0)]
    return math.exp(brentq(slope, low, high, xtol=1e-12, disp=False))
