"""What every kind of standard error is given, and what it gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dar.arrays import Floats, Ints
from dar.design.units import Units
from dar.latent.terms import EliminatedTerm

ADJUSTED = "adjusted"


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn, and what was taken out of them before the equations were formed."""

    clusterings: Sequence[Units]  # One, or two and their intersection.
    weights: Floats  # As the user gave them.
    are_counts: bool  # Whether a weight counts independent people.
    effects: Sequence[EliminatedTerm]
    absorbed_rank: int
    is_linear: bool
    is_skewed: bool  # Whether y is unbounded and the link is not linear, as for counts.
    has_baseline: bool  # Whether the loss is a partial likelihood.
    is_corrected: bool  # Whether CR1 has its small-sample factor.


class Estimator:
    """What some kinds of error need beyond the equations. These defaults suit a linear model."""

    dispersion: float | None = None  # None stands for the residuals' mean square.
    has_dispersion = True
    needs_refits = False  # Whether its jackknife does, though its loss is a sum over rows.
    draws: Floats | None = None  # A row of estimates for each draw of a bootstrap.
    spread: Floats | None = None  # The root sum of squares of the scores of a row's trials.

    def without(self, rows: Ints) -> Floats | None:
        """How the estimates fall when these rows are left out, if a refit is needed to tell."""
        return None

    def most_df(self, contrast: Floats, *, is_robust: bool) -> float:
        """The degrees of freedom that the levels of random factors leave to a contrast."""
        return math.inf

    def corrected(self, variance: float, contrast: Floats, direction: Floats) -> float:
        """A contrast's variance, with what the equations leave out."""
        return variance


class Variance(NamedTuple):
    """That of one contrast of the terms."""

    value: float
    degrees_of_freedom: float
    kind: str  # The kind of error, and after commas its qualifiers.
    # Signed parts whose products give the covariances between contrasts, up to each one's scale.
    parts: Sequence[tuple[float, Floats]]
    lost_share: float = 0.0  # How much of it lies in units that are fitted exactly.
    # Satterthwaite's degrees of freedom, or infinity if the kind of error does not measure them.
    effective_df: float = math.inf
    clusters: tuple[float, ...] = ()  # How many there are of each kind.

    @property
    def base_kind(self) -> str:
        return self.kind.partition(",")[0]

    @property
    def rests_on_one_unit(self) -> bool:
        return self.lost_share > 0.75

    @property
    def is_adjusted(self) -> bool:
        return self.kind.endswith(ADJUSTED)


class InvertedTest(NamedTuple):
    """An interval that holds the values which a test does not reject."""

    lower: float
    upper: float
    p_value: float  # For a coefficient of zero.
