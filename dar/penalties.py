"""The sparsity penalties P and Q."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError

__all__ = ["MCP", "SCAD", "Lasso", "Penalty"]


class Penalty(ABC):
    """A penalty on the size of each coefficient. Subclass it to try one of your own.

    Both methods take arrays. `size` is a standardized coefficient's absolute value, or the norm of
    a block of them, and `strength` is its λ. The penalty must be 0 at size 0, with the derivative
    `strength` there, and its derivative must never rise or be negative. The solver then minimizes
    a series of weighted lassos, the local linear approximation of Zou and Li (2008).

    Examples
    --------
    >>> class Log(dar.penalties.Penalty):
    ...     def value(self, size, strength):
    ...         return strength * np.log1p(size)
    ...     def derivative(self, size, strength):
    ...         return strength / (1 + size)
    >>> data = dar.simulate.clustered(m=50, p=20, p0=0)
    >>> bool(dar.fit(data.X, data.y, penalty=Log(), lambda1=0.1).kkt < 1e-7)
    True
    """

    @abstractmethod
    def value(self, size: Floats, strength: Floats) -> Floats:
        """The penalty of each size."""

    @abstractmethod
    def derivative(self, size: Floats, strength: Floats) -> Floats:
        """Its derivative in `size`."""


@dataclass(frozen=True)
class Lasso(Penalty):
    """The penalty λ·|β|.

    Examples
    --------
    >>> dar.penalties.Lasso()
    Lasso()
    """

    def value(self, size: Floats, strength: Floats) -> Floats:
        return strength * size

    def derivative(self, size: Floats, strength: Floats) -> Floats:
        return strength


@dataclass(frozen=True, kw_only=True)
class SCAD(Penalty):
    """The penalty of Fan and Li (2001): a lasso up to λ, flattening out by a·λ.

    Parameters
    ----------
    a : float, default 3.7
        Above 2. The larger it is, the closer the penalty is to the lasso.

    Examples
    --------
    >>> dar.penalties.SCAD(a=3.0)
    SCAD(a=3.0)
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        _require_above("SCAD's a", self.a, 2)

    def value(self, size: Floats, strength: Floats) -> Floats:
        capped = np.minimum(size, self.a * strength)
        return strength * capped - np.maximum(capped - strength, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, size: Floats, strength: Floats) -> Floats:
        return np.minimum(strength, np.maximum(self.a * strength - size, 0) / (self.a - 1))


@dataclass(frozen=True, kw_only=True)
class MCP(Penalty):
    """The minimax concave penalty of Zhang (2010), whose slope falls from λ to 0 at γ·λ.

    Parameters
    ----------
    gamma : float, default 3
        Above 1. The larger it is, the closer the penalty is to the lasso.

    Examples
    --------
    >>> dar.penalties.MCP(gamma=2.5)
    MCP(gamma=2.5)
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        _require_above("MCP's gamma", self.gamma, 1)

    def value(self, size: Floats, strength: Floats) -> Floats:
        capped = np.minimum(size, self.gamma * strength)
        return strength * capped - capped**2 / (2 * self.gamma)

    def derivative(self, size: Floats, strength: Floats) -> Floats:
        return np.maximum(strength - size / self.gamma, 0)


def is_lasso(penalty: Penalty) -> bool:
    """A subclass of `Lasso` is one only while it keeps the derivative."""
    return type(penalty).derivative is Lasso.derivative


def _require_above(name: str, value: float, bound: float) -> None:
    if not isinstance(value, Real) or not bound < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above {bound}, not {value!r}.")
