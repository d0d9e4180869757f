"""An eliminated term, and what its levels cost in rows and in degrees of freedom."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints, Labels, Matrix
from dar.errors import InputError, listing
from dar.linalg.elimination import Block, Elimination
from dar.linalg.null_space import NullSpace, is_constant_within
from dar.moments import mean_and_spread


@dataclass(frozen=True)
class _Term:
    """Columns that the solver never sees."""

    name: Hashable
    columns: tuple[Hashable, ...]  # For a factor, its intercept and its slopes.
    values: Matrix  # Scaled, and for a factor's slopes centred too.
    to_user_units: Floats  # Takes a level's coefficients of `values` to those of the raw columns.
    # The coefficients' prior is N(0, σ²·root·rootᵀ), for the family's dispersion σ², or else 1.
    root: Floats
    is_estimated: bool  # Whether `root` is.
    dispersion: float = field(default=1.0, kw_only=True)  # σ², outside least squares.


@dataclass(frozen=True)
class FactorTerm(_Term):
    """An intercept, and perhaps slopes, for each level of a factor."""

    codes: Ints
    levels: pd.Index


class Fixed(FactorTerm):
    """A factor's effects, with no prior. The root is the identity."""

    def block(self, *, scaled: bool = True) -> Block:
        return Block(self.values, self.codes, True)


class Random(FactorTerm):
    """A factor's effects, which are normal with one covariance for all levels."""

    def block(self, *, scaled: bool = True) -> Block:
        """The columns, with the root folded into them if `scaled`."""
        return Block(self.values @ self.root if scaled else self.values, self.codes, False)


class Ridge(_Term):
    """Features whose coefficients are normal with one variance."""

    def block(self, *, scaled: bool = True) -> Block:
        return Block(self.values * self.root.item() if scaled else self.values, None, False)


EliminatedTerm: TypeAlias = Fixed | Random | Ridge
_Kind = TypeVar("_Kind", bound=_Term)


def of_kind(terms: Iterable[EliminatedTerm], kind: type[_Kind]) -> list[_Kind]:
    return [term for term in terms if isinstance(term, kind)]


def factor_term(
    name: Hashable,
    labels: Labels,
    slopes: Floats,
    slope_names: Sequence[Hashable],
    weights: Floats,
    *,
    is_random: bool,
) -> Fixed | Random:
    codes, levels = pd.factorize(labels)
    mean, spread = mean_and_spread(slopes, weights)
    if not spread.all():
        raise InputError(
            f"The slope {slope_names[int(spread.argmin())]!r} of {name!r} is constant. Drop it."
        )
    to_user_units = np.diag(np.append(1.0, 1 / spread))
    to_user_units[0, 1:] = -mean / spread
    standardized = np.where(weights[:, None] > 0, (slopes - mean) / spread, 0)
    if is_random and len(mean) > 1 and np.linalg.matrix_rank(standardized) < len(mean):
        raise InputError(f"The slopes {listing(slope_names)} of {name!r} are collinear. Drop one.")
    return (Random if is_random else Fixed)(
        name,
        ("intercept", *slope_names),
        np.column_stack([np.ones(len(codes)), standardized]),
        to_user_units,
        np.eye(len(to_user_units)),
        is_estimated=is_random,
        codes=codes,
        levels=pd.Index(levels, tupleize_cols=False, name=name),
    )


def ridge_term(
    name: str, columns: Sequence[Hashable], values: Matrix, weights: Floats, variance: float | None
) -> Ridge:
    """It is scaled so that at a root of 1 it adds about σ² to the variance of a row."""
    scale = float(np.sqrt((weights @ (values * values)).sum() / weights.sum())) or 1.0
    root = np.array([[1.0 if variance is None else scale * np.sqrt(variance)]])
    return Ridge(
        name,
        tuple(columns),
        values / scale,
        np.array([[1 / scale]]),
        root,
        variance is None,
    )


def packed_roots(terms: Sequence[EliminatedTerm]) -> Floats:
    """The roots' lower triangles, on a scale that is linear near 0 and logarithmic beyond."""
    entries = [term.root[np.tril_indices(len(term.root))] for term in terms if term.is_estimated]
    return np.arcsinh(np.concatenate([np.empty(0), *entries]))


def unpacked_roots(terms: Sequence[EliminatedTerm], packed: Floats) -> list[Floats]:
    """Every term's root. Their diagonals may have either sign."""
    entries, roots = np.sinh(packed), []
    for term in terms:
        root = term.root
        if term.is_estimated:
            root, lower = np.zeros(root.shape), np.tri(len(root), dtype=bool)
            count = np.count_nonzero(lower)
            root[lower], entries = entries[:count], entries[count:]
        roots.append(root)
    return roots


def with_roots(terms: Sequence[EliminatedTerm], packed: Floats) -> tuple[EliminatedTerm, ...]:
    return tuple(
        replace(term, root=root * np.where(root.diagonal() < 0, -1, 1))
        for term, root in zip(terms, unpacked_roots(terms, packed), strict=True)
    )


def uninformative_rows(
    factors: Sequence[Ints], weights: Floats, extremes: Sequence[Bools]
) -> tuple[Bools, Bools]:
    """The rows that a fixed effect fits perfectly: singletons, and those of separated levels.

    A level is separated if all its rows are at one of the `extremes`, such as a count of zero.
    Dropping either kind can make more of both.
    """
    singleton, separated = np.zeros((2, len(weights)), bool)
    used = weights > 0
    while True:
        count = used.sum()
        for codes in factors:
            for at_extreme in extremes:
                separated |= used & (np.bincount(codes, used & ~at_extreme) == 0)[codes]
            used &= ~separated
            singleton |= used & (np.bincount(codes, used) == 1)[codes]
            used &= ~singleton
        if used.sum() == count:
            return singleton, separated


def absorbed_rank(terms: Sequence[EliminatedTerm], weights: Floats) -> int:
    """The degrees of freedom that the fixed effects take, without those that are redundant."""
    blocks = [term.block() for term in of_kind(terms, Fixed)]
    return NullSpace(Elimination(blocks), weights > 0).rank if blocks else 0


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each level of `inner` lies within one of `outer`."""
    return is_constant_within(outer, inner)
