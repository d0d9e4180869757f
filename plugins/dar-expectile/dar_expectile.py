"""Expectile regression and the log penalty, for dar."""

from dataclasses import dataclass

import numpy as np

import dar
from dar.toolkit import Floats


@dataclass(frozen=True)
class Expectile(dar.families.Family):
    """Asymmetric least squares (Newey and Powell, 1987).

    Parameters
    ----------
    tau : float, default 0.5
        The weight of a positive residual. At 0.5 the fit is least squares.

    Examples
    --------
    >>> Expectile(0.75).loss(np.array([1.0, -1.0]), np.zeros(2))
    array([0.75, 0.25])
    """

    tau: float = 0.5

    error_name = "asymmetric squared error"
    is_location = True
    has_dispersion = True

    def __post_init__(self) -> None:
        if not 0 < self.tau < 1:
            raise dar.InputError(f"tau must lie strictly between 0 and 1, not {self.tau!r}.")

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return self.curvature(y, eta) * (eta - y) ** 2 / 2

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return self.curvature(y, eta) * (eta - y)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return 2 * np.where(y > eta, self.tau, 1 - self.tau)


@dataclass(frozen=True)
class Log(dar.penalties.Penalty):
    """The log penalty λ·ε·log(1 + |β|/ε) of Candès, Wakin and Boyd (2008).

    Parameters
    ----------
    epsilon : float, default 0.5
        The standardized size at which shrinkage has fallen to half of the lasso's.

    Examples
    --------
    >>> Log(1.0).derivative(np.array([0.0, 1.0]), np.ones(2))
    array([1. , 0.5])
    """

    epsilon: float = 0.5

    def __post_init__(self) -> None:
        if not self.epsilon > 0:
            raise dar.InputError(f"epsilon must be above 0, not {self.epsilon!r}.")

    def value(self, size: Floats, strength: Floats) -> Floats:
        return strength * self.epsilon * np.log1p(size / self.epsilon)

    def derivative(self, size: Floats, strength: Floats) -> Floats:
        return strength / (1 + size / self.epsilon)


@dar.hookimpl
def dar_families() -> dict[str, type[Expectile]]:
    return {"expectile": Expectile}


@dar.hookimpl
def dar_penalties() -> dict[str, type[Log]]:
    return {"log": Log}
