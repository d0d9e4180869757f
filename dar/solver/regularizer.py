"""The penalties as they apply to one set of training rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.kernels.descent import worst_violation, worst_violations
from dar.linalg.symmetric import Symmetric
from dar.penalties import Lasso, Penalty, is_lasso


class Lambdas(NamedTuple):
    lambda1: float
    lambda2: float = 0.0
    lambda3: float = 0.0


@dataclass(frozen=True)
class Regularizer:
    """Σ P(‖b_g‖·unit_g; λ·factor_g) over the groups g, plus quadratics. A scalar is a group of one.

    The columns of a group share their factor and unit. Methods that take `columns` get the values
    of those columns alone, which must be whole groups.
    """

    factor: Floats  # 0 frees a column and inf removes it.
    unit: Floats
    is_nuisance: Bools  # Where Q and λ3 apply in place of P and λ1.
    intercept: int  # The position of its column.
    penalty: Penalty = Lasso()
    nuisance_penalty: Penalty = Lasso()
    k: Symmetric | None = None  # λ2·bᵀKb/2 is added.
    ridge: Symmetric | None = None  # The same with λ3.
    groups: Ints | None = None

    @cached_property
    def is_convex(self) -> bool:
        return is_lasso(self.penalty) and is_lasso(self.nuisance_penalty)

    @property
    def is_lasso(self) -> bool:
        return self.is_convex and self.groups is None

    @cached_property
    def is_penalized(self) -> Bools:
        return (self.factor > 0) & np.isfinite(self.factor)

    @cached_property
    def usable_count(self) -> int:
        return int(np.isfinite(self.factor).sum())

    @cached_property
    def has_nuisance(self) -> bool:
        return self.ridge is not None or self._has_two_penalties

    def quadratic_terms(self, lambdas: Lambdas) -> list[tuple[float, Symmetric]]:
        """The smooth part of the penalty, as multiples of matrices."""
        terms = (lambdas.lambda2, self.k), (lambdas.lambda3, self.ridge)
        return [(multiple, matrix) for multiple, matrix in terms if multiple and matrix is not None]

    def thresholds(self, lambdas: Lambdas) -> Floats:
        """The norm that each group's gradient must exceed for it to leave zero."""
        rates, fixed = self._threshold_rates
        if max(lambdas) < np.inf:
            return lambdas @ rates + fixed
        strengths = np.where(self.is_nuisance, lambdas.lambda3, lambdas.lambda1)
        return np.where(self.is_penalized, strengths * rates.sum(axis=0), fixed)

    def thresholds_along(self, path: Sequence[Lambdas], columns: Ints) -> Floats:
        """`thresholds` with a row for each point of a path, whose λ are finite."""
        rates, fixed = self._threshold_rates
        return np.array([*chain(*path)]).reshape(-1, 3) @ rates.take(columns, 1) + fixed[columns]

    def norms(self, values: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """For each column, the norm of the values of its group."""
        if self.groups is None:
            return np.abs(values)
        groups = self.groups[columns]
        if values.ndim > 1:
            groups = groups + len(self.groups) * np.arange(len(values))[:, None]
        return np.sqrt(np.bincount(groups.ravel(), values.ravel() ** 2))[groups]

    def slopes(self, columns: Ints, coef: Floats, thresholds: Floats) -> Floats:
        """The thresholds of the penalty's tangent at `coef`, given those at zero."""
        if self.is_convex:
            return thresholds
        unit = self.unit[columns]
        at = self.norms(coef, columns) * unit, thresholds / unit
        slopes = self.penalty.derivative(*at)
        if self._has_two_penalties:
            own = self.nuisance_penalty.derivative(*at)
            slopes = np.where(self.is_nuisance[columns], own, slopes)
        return np.where((thresholds > 0) & (thresholds < np.inf), unit * slopes, thresholds)

    def value(self, columns: Ints, coef: Floats, thresholds: Floats) -> float:
        """The sum of P and Q."""
        unit, norms = self.unit[columns], self.norms(coef, columns)
        at = norms * unit, thresholds / unit
        values = self.penalty.value(*at)
        if self._has_two_penalties:
            values = np.where(self.is_nuisance[columns], self.nuisance_penalty.value(*at), values)
        if self.groups is not None:  # A group's columns share its penalty.
            values = values * (coef / norms) ** 2
        return float(values[(coef != 0) & (thresholds > 0)].sum())

    def violation(
        self, columns: Ints, coef: Floats, gradient: Floats, thresholds: Floats, scale: Floats
    ) -> float:
        """The worst violation of the optimality conditions, each over its entry of `scale`."""
        slopes = self._by_column(columns, coef, gradient, self.slopes(columns, coef, thresholds))
        return worst_violation(coef, gradient, slopes, scale)

    def violations(
        self, columns: Ints, coefs: Floats, gradients: Floats, thresholds: Floats, scale: Floats
    ) -> Floats:
        """`violation` for each row, under a convex penalty."""
        slopes = self._by_column(columns, coefs, gradients, thresholds)
        return worst_violations(coefs, gradients, slopes, scale)

    def _by_column(self, columns: Ints, coef: Floats, gradient: Floats, slopes: Floats) -> Floats:
        """A group's subgradient points along b, or at 0 along −gradient."""
        if self.groups is None:
            return slopes
        direction = np.where(self.norms(coef, columns) > 0, coef, gradient)
        shares = np.abs(direction) / self.norms(direction, columns)
        return np.where(direction != 0, slopes * shares, 0.0)

    @cached_property
    def _has_two_penalties(self) -> bool:
        return bool((self.is_penalized & self.is_nuisance).any())

    @cached_property
    def _threshold_rates(self) -> tuple[Floats, Floats]:
        """The thresholds' growth with each λ, and their value where no λ matters."""
        rates = np.zeros((3, len(self.factor)))
        scaled = np.where(self.is_penalized, self.factor * self.unit, 0.0)
        rates[0], rates[2] = scaled * ~self.is_nuisance, scaled * self.is_nuisance
        return rates, np.where(self.is_penalized, 0.0, self.factor)
