"""Poisson regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from dar.arrays import Floats
from dar.families.base import Family, Outcome, check_counts
from dar.kernels import losses


@dataclass(frozen=True)
class Poisson(Family):
    """Half the Poisson deviance, with a log link. Give the log exposure as `offset`.

    Examples
    --------
    >>> dar.families.Poisson().mean(np.array([0.0]))
    array([1.])
    """

    is_deviance = True
    ratio_name = "rate ratio"
    _kernel_code = losses.POISSON

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return np.exp(eta) - y * eta + xlogy(y, y) - y

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return np.exp(eta) - y

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return np.exp(eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def softplus_form(self, y: Floats) -> tuple[Floats, float]:
        return np.zeros(len(y)), 0.0

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        y, weights = outcome.used()
        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        return float(np.log1p(1 / np.average(outcome.y, weights=outcome.weights)))

    def check_outcome(self, y: Floats) -> None:
        check_counts(y, self.name)
