"""Robust regression with Huber's (1964) loss."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family, Outcome

# δ in units of the median absolute residual, for 95% efficiency under normal noise.
_EFFICIENT = 1.345 / 0.6745


@dataclass(frozen=True, kw_only=True)
class Huber(Family):
    """Half the squared residual up to δ, and linear beyond it, so that outliers in y pull less.

    Parameters
    ----------
    delta : float, optional
        In the units of y. By default `dar.fit` sets it to 1.345 robust standard deviations of the
        residuals, as R's `MASS::rlm` does, and reports it as `fit.family.delta`.

    Examples
    --------
    >>> dar.families.Huber(delta=1.0).loss(np.zeros(2), np.array([1.0, 3.0]))
    array([0.5, 2.5])
    """

    delta: float | None = None

    error_name = "Huber loss"
    is_location = True
    has_dispersion = True
    can_diverge = False

    def __post_init__(self) -> None:
        delta = self.delta
        if delta is not None and not (isinstance(delta, Real) and 0 < delta < math.inf):
            raise InputError(f"delta must be a positive number, or None, not {delta!r}.")

    @property
    def name(self) -> str:
        return "huber" + (f" (δ = {self.delta:.4g})" if self.delta else "")

    def loss(self, y: Floats, eta: Floats) -> Floats:
        clipped = self.gradient(y, eta)
        return clipped * (eta - y - clipped / 2)

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        if self.delta is None:
            raise InputError("delta is not known yet. Give it, as in Huber(delta=1.0).")
        return np.clip(eta - y, -self.delta, self.delta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return 1.0 * (self.gradient(y, eta) == eta - y)

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        """That of the density with a normal centre and exponential tails."""
        assert self.delta is not None
        spread = math.sqrt(dispersion)
        corner = self.delta / spread
        centre = math.sqrt(2 * math.pi) * math.erf(corner / math.sqrt(2))
        tails = 2 * math.exp(-(corner**2) / 2) / corner
        return -float(outcome.weights.sum()) * math.log(spread * (centre + tails))

    @property
    def has_unknown_parameters(self) -> bool:
        return self.delta is None

    def with_parameters(self, outcome: Outcome, predictor: Floats | None) -> tuple[Self, Floats]:
        y, weights, _ = outcome
        sizes = np.abs(y - (outcome.quantile(y, 0.5) if predictor is None else predictor))
        # A fit that passes through half of the rows would otherwise drive δ to zero.
        least = 1e-4 * np.average(np.abs(y - outcome.quantile(y, 0.5)), weights=weights)
        delta = float(_EFFICIENT * max(outcome.quantile(sizes, 0.5), least))
        return replace(self, delta=delta), np.log([delta])
