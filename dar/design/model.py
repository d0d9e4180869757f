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
from dar.inputs.types import WeightType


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
    weight_type: WeightType | None = None  # As the weights were read, if there are any.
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
        y, weights, _ = self.problem.rows.outcome
        # The weight of a proportion is its number of trials, which do not share its residual.
        are_trials = self.problem.family.outcome_kind == "binary" and (y % 1).any()
        repeated = self.counts_repeats(self.sample.units) and not are_trials
        return Units.of(self.sample.units, weights, repeated=repeated)

    def counts_repeats(self, clusters: Labels | None) -> bool:
        """Among clusters, whole weights add to the sample size only if the user has said so."""
        if clusters is None:
            return self.sample.weight_type != "sampling"
        return self.options.weight_type == "frequency"
