"""The blocks of columns that a model is made of."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.symmetric import Symmetric
from dar.penalties import Lasso, Penalty


class Role(Enum):
    COEFFICIENT = "coefficient"  # The covariates, with β.
    NUISANCE = "nuisance"  # Features of H, with η.
    INTERCEPT = "intercept"


class Scaling(NamedTuple):
    """The solver sees each column as (raw − center) / scale. That serves the arithmetic alone."""

    center: Floats
    scale: Floats
    spread: Floats  # The raw column's standard deviation.


@dataclass(frozen=True)
class Term:
    """A named block of columns, and how its coefficients are penalized."""

    name: str
    role: Role
    columns: tuple[Hashable, ...]
    scaling: Scaling
    factor: Floats  # Multiplies λ. 0 frees a column and inf removes it.
    penalty: Penalty = Lasso()
    quadratic: Symmetric | None = None  # K or a ridge, for the scaled columns.
    groups: Ints | None = None  # Columns with one code are penalized by their joint norm.
    group_names: Mapping[int, Hashable] = field(default_factory=dict)


def make_term(
    name: str,
    role: Role,
    columns: Sequence[Hashable],
    scaling: Scaling,
    penalty: Penalty,
    factors: Mapping[Hashable, float],
) -> Term:
    factor = np.array([factors.get(column, 1.0) for column in columns])
    return Term(name, role, tuple(columns), scaling, factor, penalty)


def intercept_term(*, is_fitted: bool) -> Term:
    """The column of ones. It is there even when it has no coefficient, as it gives the means."""
    scaling = Scaling(np.zeros(1), np.ones(1), np.zeros(1))
    term = Term("intercept", Role.INTERCEPT, ("intercept",), scaling, np.zeros(1))
    return term if is_fitted else replace(term, factor=np.full(1, np.inf))
