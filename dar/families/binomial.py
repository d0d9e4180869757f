"""Logistic regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome, log_binomial_coefficients
from dar.kernels import losses


@dataclass(frozen=True)
class Binomial(Family):
    """The logistic loss, for two classes, or for proportions with their trials as `weights`.

    Examples
    --------
    >>> dar.families.Binomial().mean(np.array([0.0]))
    array([0.5])
    """

    outcome_kind = "binary"
    is_deviance = True
    has_conditional_likelihood = True
    ratio_name = "odds ratio"
    _kernel_code = losses.BINOMIAL

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return expit(eta) - y

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def softplus_form(self, y: Floats) -> tuple[Floats, float]:
        return np.ones(len(y)), 0.0

    def bias_factors(self, predictor: Floats) -> Floats:
        return np.tanh(predictor / 2) / 2

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        return log_binomial_coefficients(outcome)

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        return np.pi**2 / 3

    def check_outcome(self, y: Floats) -> None:
        if y.min() == y.max():
            raise InputError("y has only one class among the rows in use. Both are needed.")
