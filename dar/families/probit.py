"""Probit regression."""

import math
from collections.abc import Callable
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
        return -_by_class(log_ndtr, y, eta, 1)

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return -_by_class(_mills, y, eta, -1)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return np.maximum(_by_class(lambda x: (ratio := _mills(x)) * (ratio + x), y, eta, 1), 0)

    def mean(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def information(self, y: Floats, eta: Floats) -> Floats:
        return _mills(eta) * _mills(-eta)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        return log_binomial_coefficients(outcome)

    def check_outcome(self, y: Floats) -> None:
        if y.min() == y.max():
            raise InputError("y has only one class among the rows in use. Both are needed.")


def _by_class(function: Callable[[Floats], Floats], y: Floats, eta: Floats, sign: int) -> Floats:
    """y·f(η) + sign·(1 − y)·f(−η). For two classes, each row needs only one of the terms."""
    if (y * (1 - y)).any():
        return y * function(eta) + sign * (1 - y) * function(-eta)
    return (y + sign * (1 - y)) * function((2 * y - 1) * eta)


def _mills(eta: Floats) -> Floats:
    """The inverse Mills ratio φ/Φ, in a form that neither tail overflows."""
    return math.sqrt(2 / math.pi) / erfcx(-eta / math.sqrt(2))
