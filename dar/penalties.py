"""The sparsity penalties P and Q.

Each is a function of a coefficient's magnitude on the standardized scale. Its `slope` is the
threshold that the solver applies at that magnitude.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError

__all__ = ["MCP", "SCAD", "Lasso"]


@dataclass(frozen=True)
class Lasso:
    """The penalty λ·|β|.

    Examples
    --------
    >>> dar.penalties.Lasso()
    Lasso()
    """

    def _value(self, size: Floats, level: Floats) -> Floats:
        return level * size

    def _slope(self, size: Floats, level: Floats) -> Floats:
        return level


@dataclass(frozen=True, kw_only=True)
class SCAD:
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

    def _value(self, size: Floats, level: Floats) -> Floats:
        capped = np.minimum(size, self.a * level)
        return level * capped - np.maximum(capped - level, 0) ** 2 / (2 * (self.a - 1))

    def _slope(self, size: Floats, level: Floats) -> Floats:
        return np.minimum(level, np.maximum(self.a * level - size, 0) / (self.a - 1))


@dataclass(frozen=True, kw_only=True)
class MCP:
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

    def _value(self, size: Floats, level: Floats) -> Floats:
        capped = np.minimum(size, self.gamma * level)
        return level * capped - capped**2 / (2 * self.gamma)

    def _slope(self, size: Floats, level: Floats) -> Floats:
        return np.maximum(level - size / self.gamma, 0)


Penalty: TypeAlias = Lasso | SCAD | MCP


def _require_above(name: str, value: float, bound: float) -> None:
    if not isinstance(value, Real) or not bound < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above {bound}, not {value!r}.")
