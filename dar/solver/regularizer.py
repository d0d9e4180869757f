"""The penalties as they apply to one set of training rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.penalties import Lasso, Penalty
from dar.solver.kernels import screening
from dar.solver.symmetric import Padded


class Level(NamedTuple):
    lambda1: float
    lambda2: float
    lambda3: float


@dataclass(frozen=True)
class Regularizer:
    """Coefficient j is penalized as P(|b_j|·unit_j; λ·factor_j), and b'Kb is added."""

    factor: Floats  # 0 frees a column and inf removes it.
    unit: Floats
    structural: Bools  # Where P and λ1 apply, and not Q and λ3.
    penalty: Penalty
    nuisance_penalty: Penalty
    k: Padded | None
    ones: int  # The position of the intercept's column.

    @cached_property
    def convex(self) -> bool:
        return isinstance(self.penalty, Lasso) and isinstance(self.nuisance_penalty, Lasso)

    @cached_property
    def penalized(self) -> Bools:
        return (self.factor > 0) & np.isfinite(self.factor)

    @cached_property
    def usable_count(self) -> int:
        return int(np.isfinite(self.factor).sum())

    @cached_property
    def has_nuisance(self) -> bool:
        return bool((self.penalized & ~self.structural).any())

    @cached_property
    def _scaled_factor(self) -> Floats:
        return self.factor * self.unit

    def thresholds(self, level: Level) -> Floats:
        """The gradient that each coefficient must exceed to leave zero."""
        return screening.scaled_thresholds(self._scaled_factor, self.structural, _rows([level]))[0]

    def thresholds_along(self, levels: Sequence[Level], members: Ints | slice) -> Floats:
        """The members' thresholds, with a row for each level."""
        own = self._scaled_factor[members], self.structural[members]
        return screening.scaled_thresholds(*own, _rows(levels))

    def count_clear(
        self, levels: Sequence[Level], gradients: Floats, errors: Floats, members: Ints
    ) -> int:
        """How many levels pass before the first at which a non-member may leave zero."""
        return screening.count_clear(
            gradients, errors, self._scaled_factor, self.structural, _rows(levels), members
        )

    def slopes(self, members: Ints, coef: Floats, thresholds: Floats) -> Floats:
        """The members' thresholds at `coef`, given those at zero."""
        if self.convex:
            return thresholds
        unit = self.unit[members]
        sizes, levels = np.abs(coef) * unit, thresholds / unit
        return unit * np.where(
            self.structural[members],
            self.penalty._slope(sizes, levels),
            self.nuisance_penalty._slope(sizes, levels),
        )

    def value(self, members: Ints, coef: Floats, thresholds: Floats) -> float:
        """The sum of P and Q."""
        unit = self.unit[members]
        sizes, levels = np.abs(coef) * unit, np.where(coef != 0, thresholds, 0) / unit
        return float(
            np.where(
                self.structural[members],
                self.penalty._value(sizes, levels),
                self.nuisance_penalty._value(sizes, levels),
            ).sum()
        )


def _rows(levels: Sequence[Level]) -> Floats:
    return np.array([*chain(*levels)], float).reshape(-1, 3)  # NumPy is slow to read named tuples.
