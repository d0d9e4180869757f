"""The rows and the loss in which terms are refitted."""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.problem import Problem
from dar.design.units import Units
from dar.families.base import is_least_squares
from dar.inference.vcov import Sampling
from dar.latent.family import FamilyWithEffects
from dar.latent.terms import Fixed, Random, Ridge, absorbed_rank, of_kind
from dar.linalg.columns import Columns
from dar.linalg.elimination import Whitening
from dar.linalg.transformed import with_rows_mapped
from dar.linalg.vectors import SparseVector
from dar.moments import dense

if TYPE_CHECKING:
    from dar.inference.subject import Subject


class Setting:
    """`problem` is `source` with its effects eliminated. Columns are numbered as there.

    With `within`, each covariate brings its cluster mean into a refit (Mundlak, 1978).
    """

    def __init__(
        self, subject: "Subject", source: Problem, problem: Problem, within: Whitening | None = None
    ) -> None:
        self.subject, self.problem, self.rows, self.within = subject, problem, problem.rows, within
        self.source, self.is_linear = source, is_least_squares(problem.family)
        self.start = subject.coef.dense(len(problem.names))
        self.loss = self.rows.make_loss(problem.family).adapted(self.rows.predictor(subject.coef))
        means, squares = self.rows.columns.power_sums(self.loss.weights[None])[:, 0]
        is_centred = self.rows.ones is None and problem.shift_is_free
        is_constant = (squares - means**2 if is_centred else squares) <= 1e-13
        is_constant[-1] = False
        self.is_usable = np.isfinite(problem.factor) & ~is_constant
        self.free = np.flatnonzero(subject.is_free & self.is_usable)
        self.fixed = of_kind(source.eliminated, Fixed)

    @cached_property
    def absorbed_rank(self) -> int:
        """A conditional or partial likelihood has no parameters for its fixed effects."""
        family = self.problem.family
        is_conditional = isinstance(family, FamilyWithEffects) and family.is_conditional
        if is_conditional or family.is_partial_likelihood:
            return 0
        return absorbed_rank(self.fixed, self.rows.outcome.weights)

    @cached_property
    def sampling(self) -> Sampling:
        subject, weights = self.subject, self.rows.outcome.weights
        clusterings, has_baseline = subject.clusterings, self.problem.family.is_partial_likelihood
        if len(clusterings) > 1:
            first, second = (units.codes for units in clusterings)
            both = Units.of(first * (second.max() + 1) + second, weights, repeated=False)
            clusterings = [*clusterings, both]
        if subject.has_trials:
            clusterings = [
                replace(by, copies=by.copies if by.are_clusters else weights, rows=weights.sum())
                for by in clusterings
            ]
        return Sampling(
            clusterings,
            weights,
            are_counts=clusterings[0].rows != np.count_nonzero(weights),
            effects=self.source.eliminated,
            absorbed_rank=self.absorbed_rank,
            is_linear=self.is_linear,
            is_skewed=subject.family.outcome_kind == "number" and not subject.family.is_location,
            has_baseline=has_baseline,
            # An unpenalized Cox fit is reported as R's survival package reports it.
            is_corrected=not (has_baseline and subject.is_unpenalized),
        )

    @cached_property
    def splits_levels(self) -> bool:
        """Whether the likelihood joins the rows of a random factor's level, and a clustering parts
        them, as it must with crossed factors."""
        family, weights = self.problem.family, self.rows.outcome.weights
        if not isinstance(family, FamilyWithEffects) or family.is_conditional:
            return False
        pairs = product(of_kind(family.terms, Random), self.subject.clusterings)
        return not all(units.holds(term.codes, weights) for term, units in pairs)

    @cached_property
    def identifying(self) -> Columns:
        """The columns as far as they can identify a term, on which its controls are selected."""
        if self.within is None:
            return self.rows.columns
        return with_rows_mapped(self.rows.columns, self.within)

    @cached_property
    def outcome_size(self) -> float:
        """The mean square of y for a loss of y − predictor, where it sets the rounding error."""
        if not self.source.family.is_location:
            return 1.0
        return float(self.loss.weights @ self.source.rows.outcome.y**2)

    @cached_property
    def trim(self) -> tuple[Whitening, float] | None:
        """The transform T if it stands for no model of the noise, and the mean of T²'s diagonal."""
        terms, weights = self.source.eliminated, self.rows.outcome.weights
        if not self.is_linear or [(type(t), t.is_estimated) for t in terms] != [(Ridge, False)]:
            return None
        block = terms[0].block()
        features = dense(block.values)
        gains = np.linalg.eigvalsh(features.T * weights @ features)
        trimmed = (gains / (1 + gains)).sum() / np.count_nonzero(weights)
        return Whitening([block], weights), 1 - trimmed

    def values(self, chosen: Ints) -> Floats:
        """A row for each chosen column, and then one for each mean that they bring."""
        values = self.rows.columns.take(chosen)
        if self.within is None:
            return values
        own = values[self.subject.varies_within[chosen] & (chosen < self.problem.p)]
        return np.vstack([values, own - self.within.times(own)])

    def holding(self, coef: SparseVector) -> "Setting":
        """The setting in which these coefficients are known."""
        rows, shift = self.rows, self.rows.combine(coef)
        if self.is_linear:
            rows = replace(rows, outcome=rows.outcome._replace(y=rows.outcome.y - shift))
        else:
            rows = replace(rows, offset=rows.offset + shift)
        return Setting(self.subject, self.source, replace(self.problem, sample=rows), self.within)
