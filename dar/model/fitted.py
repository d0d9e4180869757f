"""A fitted model: all that prediction needs, and none of the training rows."""

from dataclasses import dataclass

from dar.arrays import Floats
from dar.families.base import BaseFamily
from dar.inputs.dataset import Dataset, RawData
from dar.inputs.types import Features
from dar.linalg.vectors import SparseVector
from dar.model.prepare import Prepared
from dar.model.recipe import Recipe
from dar.model.survival import BaselineHazard, baseline_hazard


@dataclass(frozen=True)
class FittedModel:
    recipe: Recipe
    family: BaseFamily
    slopes: Floats  # β, then η, in the user's units.
    intercept: float
    baseline: BaselineHazard | None = None

    def link(self, raw: RawData, h: Features | None, *, latent: bool) -> tuple[Floats, Dataset]:
        """The linear predictor of new rows, with Hη if `latent`, and the rows as they were read."""
        predictor, data = self.recipe.predictor(raw, h, self.slopes, latent=latent)
        return self.intercept + predictor, data


def fitted_model(prepared: Prepared, coef: SparseVector) -> FittedModel:
    problem, baseline = prepared.problem, None
    slopes, intercept = problem.in_user_units(coef)
    if problem.family.outcome_kind == "survival":
        link = (
            problem.rows.predictor(coef)
            + slopes @ problem.scaling.center[:-1]
            - problem.outcome_center
        )
        efron = getattr(problem.family, "ties", None) == "efron"
        baseline = baseline_hazard(problem.rows.outcome, link, prepared.sample.strata, efron=efron)
    return FittedModel(prepared.recipe, problem.family, slopes, intercept, baseline)
