"""A fitted model: all that prediction needs, and none of the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dar.arrays import Floats
from dar.design.effects import EffectTable, all_coefficients
from dar.design.model import Model
from dar.design.outcome import joint_strata
from dar.design.recipe import Recipe
from dar.errors import InputError
from dar.families.base import BaseFamily
from dar.inputs.dataset import Dataset, RawData
from dar.inputs.effects import FactorSchema
from dar.inputs.types import Column, Features
from dar.linalg.vectors import SparseVector
from dar.results.survival import BaselineHazard, baseline_hazard


@dataclass(frozen=True)
class FittedModel:
    recipe: Recipe
    family: BaseFamily
    slopes: Floats  # β, then η, in the user's units.
    intercept: float
    effects: tuple[EffectTable, ...] = ()
    baseline: BaselineHazard | None = None

    def link(self, raw: RawData, h: Features | None, *, latent: bool) -> Floats:
        """The linear predictor of new rows, with Hη and the effects if `latent`."""
        needs_factors = latent and (self.effects or self.recipe.clusters.origin == "factor")
        return self._link(raw, h, latent, self.recipe.schema.factors if needs_factors else ())[0]

    def survival(self, raw: RawData, h: Features | None, times: Column | None) -> pd.DataFrame:
        if self.baseline is None:
            raise InputError(f'survival needs a fit with family="cox", not {self.family.name}.')
        link, data = self._link(raw, h, True, self.recipe.schema.factors)
        return self.baseline.survival(
            link, replace(data, strata=joint_strata(data, self.recipe.schema.factors)), times
        )

    def _link(
        self, raw: RawData, h: Features | None, latent: bool, factors: Sequence[FactorSchema]
    ) -> tuple[Floats, Dataset]:
        link, data = self.recipe.predictor(raw, h, self.slopes, latent=latent, factors=factors)
        by_name = {
            schema.name: factor for schema, factor in zip(factors, data.factors, strict=True)
        }
        for effect in self.effects if latent else ():
            link += effect.predict(by_name[effect.name])
        return self.intercept + link, data


def fitted_model(model: Model, coef: SparseVector) -> FittedModel:
    problem, baseline = model.problem, None
    slopes, intercept, effects, by_row, _ = next(
        all_coefficients(problem, model.sample.set_aside, [coef])
    )
    if problem.family.outcome_kind == "survival":
        centres = problem.scaling.center[:-1]
        shift = slopes[: len(centres)] @ centres - problem.outcome_center
        link = problem.rows.predictor(coef) + by_row + shift
        efron = getattr(problem.family, "ties", None) == "efron"
        baseline = baseline_hazard(problem.rows.outcome, link, model.sample.strata, efron=efron)
    return FittedModel(model.recipe, problem.family, slopes, intercept, effects, baseline)
