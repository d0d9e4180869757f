"""A fitted model: all that prediction needs, and none of the training rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dar.arrays import Floats, Matrix
from dar.design.effects import EffectTable, all_coefficients, check_connected
from dar.design.model import Model
from dar.design.nuisance import new_features
from dar.design.outcome import joint_strata
from dar.design.recipe import Recipe
from dar.errors import InputError
from dar.families.base import BaseFamily
from dar.inputs.dataset import Dataset, RawData
from dar.inputs.effects import Factor, FactorSchema
from dar.inputs.labels import match_labels
from dar.inputs.tables import as_table
from dar.inputs.types import Column, Features
from dar.linalg.vectors import SparseVector
from dar.results.averages import NOTHING, Averages, Distribution, Mixture, averages_of
from dar.results.survival import BaselineHazard, baseline_hazard

_OLD_FILE = "This fit is from a file of format 1, which does not record {}. Fit the model again{}."


@dataclass(frozen=True)
class FittedModel:
    recipe: Recipe
    family: BaseFamily
    slopes: Floats  # β, then η, in the user's units.
    intercept: float
    averages: Averages
    effects: tuple[EffectTable, ...] = ()
    baseline: BaselineHazard | None = None

    def predict(self, raw: RawData, h: Features | None, kind: str) -> Floats:
        raw = raw._replace(X=as_table(raw.X, "X"))
        if not raw.X.shape[0]:  # Such as a partition that a filter has emptied.
            return np.empty(0)
        if kind == "structural":
            data, _ = self.recipe.read(raw, None, (), needs_h=False)
            if np.isnan(latent := sum(block.mean for block in self.averages.blocks)):
                raise InputError(_OLD_FILE.format("the mean of Hη", ', or use kind="link"'))
            return self._structural(data) + latent
        needs_factors = self.effects or self.recipe.clusters.origin == "factor"
        predictor, _ = self._predictor(raw, h, self.recipe.schema.factors if needs_factors else ())
        if kind == "link":
            return predictor.mean
        if self.family.is_location:
            return self.family.mean(predictor.mean)
        return predictor.expected(self.family.mean)

    def survival(self, raw: RawData, h: Features | None, times: Column | None) -> pd.DataFrame:
        if self.family.outcome_kind != "survival":
            raise InputError(f'survival needs a fit with family="cox", not {self.family.name}.')
        if self.baseline is None:
            raise InputError(
                "Each of this model's baseline hazards was a cluster's own, and it was saved with "
                "clusters=False. predict still gives relative hazards."
            )
        factors = self.recipe.schema.factors
        predictor, data = self._predictor(raw, h, factors)
        for schema, factor in zip(factors, data.factors, strict=True):
            if schema.option == "absorb" and not factor.is_labelled:
                raise _unlabelled(schema)
        strata = joint_strata(data, factors)
        return self.baseline.survival(predictor, replace(data, strata=strata), times)

    def features(self, raw: RawData, h: Features | None) -> pd.DataFrame:
        recipe = self.recipe
        if any(block.coef is not None for block in recipe.blocks):
            raise InputError("A saved model keeps Hη, and not H itself. Fit the model again.")
        factors = recipe.schema.factors if recipe.clusters.origin == "factor" else ()
        data, missing = recipe.read(raw, h, factors, needs_h=True)
        design = recipe.design(data, missing)
        if design.groups is None and any(block.is_of_clusters for block in recipe.blocks):
            raise InputError("groups is needed, because H is built from clusters. Pass the labels.")
        parts = [each.dense() for each in new_features(recipe.blocks, design, data.ready)]
        for place, block in enumerate(recipe.blocks):
            if (shifts := block.shifts_of(design.groups)) is not None:
                parts[place] = parts[place] + shifts
        names = pd.Index(recipe.nuisance_names, tupleize_cols=False)
        return pd.DataFrame(np.hstack([np.empty((len(data), 0)), *parts]), data.index, names)

    def _structural(self, data: Dataset) -> Floats:
        """The intercept, the offset and Xβ."""
        if self.recipe.has_offset and data.offset is None:
            raise InputError("offset is needed, because the fit has one. Pass offset=0 for none.")
        beta = np.zeros(data.X.shape[1])
        beta[self.recipe.kept] = self.slopes[: len(self.recipe.kept)]
        return self.intercept + (data.X @ beta + (0 if data.offset is None else data.offset))

    def _predictor(
        self, raw: RawData, h: Features | None, factors: Sequence[FactorSchema]
    ) -> tuple[Mixture, Dataset]:
        """Whatever the rows have no labels for is drawn from its distribution over the clusters."""
        data, missing = self.recipe.read(raw, h, factors, needs_h=True)
        link, shift, variance = self._structural(data), NOTHING, np.zeros(len(data))
        parts = [*self._latent(data, missing)] if self.recipe.blocks else []
        given = {s.name: (s, factor) for s, factor in zip(factors, data.factors, strict=True)}
        check_connected([(each, given[each.name][1]) for each in self.effects])
        for part in [*parts, *(self._effect(each, *given[each.name]) for each in self.effects)]:
            link, variance = link + part.link, variance + part.variance
            shift = shift.plus(part.shift)
        return Mixture(link, shift, variance), data

    def _latent(self, data: Dataset, missing: Matrix | None) -> Iterator[Mixture]:
        """Hη, block by block."""
        recipe, design = self.recipe, self.recipe.design(data, missing)
        parts = list(
            zip(recipe.blocks, recipe.by_block(self.slopes), self.averages.blocks, strict=True)
        )
        if design.groups is None and any(block.is_of_clusters for block in recipe.blocks):
            yield Mixture(np.zeros(len(data)), _recorded(self.averages.of_clusters))
            parts = [part for part in parts if not part[0].is_of_clusters]
        found = new_features([block for block, *_ in parts], design, data.ready)
        for (block, eta, average), features in zip(parts, found, strict=True):
            values = features.times(eta if block.coef is None else block.coef)
            if (shifts := block.shifts_of(design.groups)) is not None:
                values += shifts @ eta if block.coef is None else shifts[:, 0]
            if block.is_of_clusters:
                is_thin, sizes = recipe.clusters.thin_rows(design.groups)
                usual = recipe.clusters.usual_size
                if len(sizes):
                    values[is_thin] = average.for_few_rows(values[is_thin], sizes, usual)
                if np.isnan(values).any():
                    fix = ", or pass more rows of each new cluster"
                    raise InputError(_OLD_FILE.format("the mean of Hη", fix))
            yield Mixture(values)

    def _effect(self, effect: EffectTable, schema: FactorSchema, factor: Factor) -> Mixture:
        mean, covariance, distribution = self.averages.effects[effect.name]
        columns = np.column_stack([np.ones(len(factor.slopes)), factor.slopes])
        if factor.is_labelled and len(effect.table):
            link = effect.predict(factor)
            if mean[1:].any():  # Absorbed slopes are not centred, so a new level needs their mean.
                is_new = match_labels(effect.table.index, factor.labels, repr(effect.name)) < 0
                link = link + is_new * (columns @ mean)
            return Mixture(link)
        if not (effect.is_random or schema.is_groups or effect.table.empty):
            raise _unlabelled(schema)
        if factor.is_labelled or self.family.is_location:
            return Mixture(columns @ mean)
        if covariance is not None:
            return Mixture(columns @ mean, variance=(columns @ covariance * columns).sum(axis=1))
        if distribution is None:
            raise _unlabelled(schema)
        return Mixture(np.zeros(len(columns)), distribution)


def _recorded(distribution: Distribution | None) -> Distribution:
    if distribution is None:
        raise InputError(_OLD_FILE.format("how Hη varies over clusters", ", or pass groups"))
    return distribution


def _unlabelled(schema: FactorSchema) -> InputError:
    return InputError(
        f"{'groups' if schema.is_groups else schema.option} is needed, because the fit has effects "
        f"by {schema.name!r}. Pass the new rows' labels as you did when fitting."
    )


def fitted_model(model: Model, coef: SparseVector) -> FittedModel:
    problem, baseline = model.problem, None
    found = next(all_coefficients(problem, model.sample.set_aside, [coef]))
    slopes, effects = found.slopes, found.effects
    if problem.family.outcome_kind == "survival":
        centres = problem.scaling.center[:-1]
        shift = slopes[: len(centres)] @ centres - problem.outcome_center
        link = problem.rows.predictor(coef) + found.by_row + shift
        efron = getattr(problem.family, "ties", None) == "efron"
        baseline = baseline_hazard(problem.rows.outcome, link, model.sample.strata, efron=efron)
    averages = averages_of(model, slopes, effects)
    return FittedModel(
        model.recipe, problem.family, slopes, found.intercept, averages, effects, baseline
    )


def residuals(model: Model, coef: SparseVector) -> Floats:
    """On the outcome's scale. A row that a fixed effect fits exactly has none left."""
    problem, aside = model.problem, model.sample.set_aside
    if (y := model.sample.y) is None or model.sample.summed is not None:
        raise InputError("residuals needs the rows in memory, and this fit is of Dask input.")
    rows, family = problem.rows, problem.family
    link = rows.predictor(coef) + next(all_coefficients(problem, aside, [coef])).by_row
    if family.outcome_kind == "survival":
        weights = rows.outcome.weights / rows.outcome.weights.sum()
        gradient = family.make_loss(rows.outcome).gradient(link)
        return np.divide(-gradient, weights, out=np.full(len(link), np.nan), where=weights > 0)
    if family.is_location:
        link = link + y - rows.outcome.y
    found = y - family.mean(link)
    if aside is not None:
        found[aside.singletons | aside.separated] = 0
    return np.where((rows.outcome.weights if aside is None else aside.weights) > 0, found, np.nan)
