"""The model that every estimator takes."""

from dataclasses import dataclass

import pandas as pd

from dar.arrays import Floats, Ints, Labels
from dar.design.elimination import (
    SetAside,
)
from dar.design.options import ModelOptions
from dar.design.problem import Problem
from dar.design.recipe import Recipe
from dar.design.samples import Sample
from dar.design.units import Units
from dar.inputs.types import WeightKind
from dar.latent.terms import is_constant_within


@dataclass(frozen=True)
class SampleInfo:
    """What is known of the fitted rows beside their numbers."""

    index: pd.Index | None
    positions: Ints  # Where each stood in the user's X.
    given: int  # How many rows the user gave.
    used: int
    groups: Labels | None = None
    strata: pd.Index | None = None  # The labels of the strata's codes.
    units: Labels | None = None  # The clusters that folds keep whole.
    y: Floats | None = None
    weight_type: WeightKind | None = None  # As the weights were read, if there are any.
    set_aside: SetAside | None = None
    given_index: pd.Index | None = None  # The labels of all the rows that the user gave.
    has_given_strata: bool = False
    summed: Sample | None = None  # Only for Dask input, whose rows are not in memory.


@dataclass(frozen=True)
class Model:
    """The standardized X, H and K, and the effects, which `problem` has not yet eliminated."""

    problem: Problem
    options: ModelOptions
    recipe: Recipe
    sample: SampleInfo
    k_name: str | None

    def units(self) -> Units:
        """The independent units, which are those that folds keep whole."""
        repeated = self.sample.weight_type == "frequency"
        return Units.of(self.sample.units, self.problem.rows.outcome.weights, repeated=repeated)

    @property
    def has_cluster_outcome(self) -> bool:
        """Whether y is constant within the units, some of which have several rows."""
        if self.sample.units is None or self.problem.family.outcome_kind == "survival":
            return False
        y, weights, _ = self.problem.rows.outcome
        codes = pd.factorize(self.sample.units[weights > 0])[0]
        return codes.max() + 1 < len(codes) and is_constant_within(y[weights > 0], codes)
