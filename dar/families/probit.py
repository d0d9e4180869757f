"""Probit regression."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome, log_binomial_coefficients


@dataclass(frozen=True)
class Probit(Family):
    """The negative log-likelihood of P(y = 1) = Φ(eta), for two classes or for proportions.

    Examples
    --------
    >>> dar.families.Probit().mean(np.array([0.0]))
    array([0.5])
    """

    outcome_kind = "binary"
    is_deviance = True

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return (1 - y) * _mills(-eta) - y * _mills(eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        up, down = _mills(eta), _mills(-eta)
        return np.maximum(y * up * (up + eta) + (1 - y) * down * (down - eta), 0)

    def mean(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def information(self, y: Floats, eta: Floats) -> Floats:
        return _mills(eta) * _mills(-eta)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        return log_binomial_coefficients(outcome)

    def check_outcome(self, y: Floats) -> None:
        if y.min() == y.max():
            raise InputError("y has only one class among the rows in use. Both are needed.")


def _mills(eta: Floats) -> Floats:
    """The inverse Mills ratio φ/Φ, in a form that neither tail overflows."""
    return math.sqrt(2 / math.pi) / erfcx(-eta / math.sqrt(2))
