"""Tweedie regression, for amounts that are zero or positive."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import Family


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

    def check_outcome(self, y: Floats) -> None:
        if y.min() < 0:
            raise InputError(f"y holds {y.min():g}, but the tweedie family needs 0 or more.")
        super().check_outcome(y)
