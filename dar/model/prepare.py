"""From the user's arguments to a problem that is ready to tune."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dar import plan as plans
from dar.arrays import Bools, Floats, Ints, Labels
from dar.errors import InputError, listing, warn
from dar.families.base import Outcome, is_least_squares
from dar.inputs.dataset import Dataset, RawData, Schema, read_dataset, settle_missing
from dar.inputs.options import ModelOptions
from dar.inputs.tables import index_of
from dar.inputs.types import WeightType
from dar.linalg.columns import StackedColumns
from dar.model import nuisance
from dar.model.blocks import with_blocks
from dar.model.clusters import default_units, find_clusters
from dar.model.elimination import SetAside, eliminate, factor_terms, set_aside, with_fixed_variances
from dar.model.features import Sources, nuisance_terms, only_rows, ridge_terms
from dar.model.identification import reproduced_columns
from dar.model.outcome import centred, checked_outcome
from dar.model.penalty_factors import free_covariates, read_factors
from dar.model.problem import Problem
from dar.model.quadratic import build_k, describe_k, read_k, standardized_k
from dar.model.recipe import Recipe, column_fill, filled
from dar.model.samples import Rows, Sample
from dar.model.standardize import Part, measured, shape_of, standardized_columns
from dar.model.survival import joint_strata
from dar.model.terms import Role, Term, intercept_term, make_term
from dar.model.units import Units
from dar.registry.contract import Design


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
class Prepared:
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
        return Units.of(
            self.sample.units,
            weights,
            repeated=self.counts_repeats(self.sample.units) and not are_trials,
        )

    def counts_repeats(self, clusters: Labels | None) -> bool:
        """Among clusters, whole weights add to the sample size only if the user has said so."""
        return (
            self.sample.weight_type != "sampling"
            if clusters is None
            else self.options.weight_type == "frequency"
        )


def prepare(
    raw: RawData, options: ModelOptions, *, paths: int = 1, is_unpenalized: bool = False
) -> tuple[Prepared, Callable[[Ints], Problem] | None]:
    """Also returns the way to rebuild H from a fold's rows, if a map uses the outcome.

    `paths` counts the full fit and the folds that are to come.
    """
    parts, k, family = nuisance.read_h(options.h), read_k(options.k), options.family
    maps = nuisance.maps_in(parts)
    everyone, schema, given = _read(raw, options, parts)
    if any(factor.option == "absorb" for factor in schema.factors):
        options = options._replace(intercept=True)  # Fixed effects hold one anyway.
    fill = (
        column_fill(everyone.X, everyone.counts) if any(m.handles_missing for m in maps) else None
    )
    whole = _design(
        everyone, schema, fill, options, free_covariates(options, schema) | is_unpenalized
    )
    clusters, groups = find_clusters(
        everyone, schema, whole, needed=any(m.needs_groups for m in maps)
    )
    whole = whole if groups is everyone.groups else replace(whole, groups=groups)
    assert everyone.y is not None
    observed = ~pd.isna(everyone.y).reshape(len(everyone), -1).any(axis=1)
    data, design = everyone.subset(observed), only_rows(whole, observed)
    if not family.has_intercept:
        data = replace(data, strata=joint_strata(data, schema.factors))
    outcome, strata = checked_outcome(data, family)
    effects = factor_terms(data, schema, family, outcome)

    sources = Sources(whole, everyone.y, observed, design)
    fitted = sources.fit_all(parts, data, schema)
    blocks = tuple(block for block, _ in fitted)
    kept = nuisance.kept_columns(blocks, design.columns)
    covariates = _with_columns(design, kept)
    penalized = nuisance.distinct_names([b for b in blocks if not b.is_ridge], covariates.columns)
    factors = read_factors(options, schema, covariates.columns + penalized)
    effects += ridge_terms(fitted, outcome.weights)
    aside = set_aside(effects, family, outcome)

    x, x_term = _covariate_term(covariates, options, k, schema, factors, outcome)
    h, h_terms = nuisance_terms(fitted, covariates.columns, outcome.weights, options, factors)
    ones = intercept_term(is_fitted=options.intercept and family.has_intercept)
    per_fold = any(part.uses_outcome for part in maps)
    shape = shape_of([x, *h], len(data), is_least_squares=is_least_squares(family), paths=paths)
    plan = plans.choose_plan(shape._replace(shares_features=not per_fold))
    columns = standardized_columns([x, *h], len(data), merge=plan.merges_terms)
    own, offset, center = centred(outcome, data.offset, family, shift_is_free=options.shift_is_free)
    if aside is not None:
        own = own._replace(weights=own.weights * ~(aside.singletons | aside.separated))
    rows, terms = Rows(columns, own, offset), (x_term, *h_terms, ones)
    problem = Problem(
        rows, family, terms, center, options.standardize, options.tol, plan, tuple(effects)
    )
    _warn_if_reproduced(problem)

    def rebuild(train: Ints) -> Problem:
        """The problem with another H, sharing its X."""
        assert isinstance(columns, StackedColumns)
        h, h_terms = nuisance_terms(
            sources.refit(fitted, train), covariates.columns, outcome.weights, options, factors
        )
        joined = StackedColumns(
            [columns.blocks[0], standardized_columns(h, len(data), merge=False)]
        )
        return replace(
            problem, sample=replace(rows, columns=joined), terms=(x_term, *h_terms, ones)
        )

    names, scale = nuisance.distinct_names(blocks, covariates.columns), np.array(design.scale)
    recipe = Recipe(
        schema,
        clusters,
        blocks,
        kept,
        names,
        scale,
        options.random_state,
        data.offset is not None,
        fill,
    )
    sample = SampleInfo(
        index=data.index,
        positions=data.positions,
        given=given,
        used=len(data),
        groups=design.groups,
        strata=strata,
        units=design.groups if clusters.are_units else default_units(data),
        y=data.y,
        weight_type=None
        if data.weights is None
        else "frequency"
        if data.are_frequencies
        else "sampling",
        set_aside=aside,
        given_index=index_of(raw.X),
        has_given_strata=raw.strata is not None,
    )
    prepared = Prepared(with_fixed_variances(problem), options, recipe, sample, describe_k(k))
    return prepared, rebuild if per_fold else None


def _read(raw: RawData, options: ModelOptions, parts: Sequence[Any]) -> tuple[Dataset, Schema, int]:
    family = options.family
    if raw.strata is not None and family.outcome_kind != "survival":
        raise InputError(
            f'strata has a meaning only for family="cox", not {family.name}. For clusters, '
            "use groups."
        )
    data, schema = read_dataset(raw, family.outcome_kind, nuisance.matrices_in(parts))
    spare = ("X", "y") if any(part.handles_missing for part in nuisance.maps_in(parts)) else ()
    complete = settle_missing(
        data, schema, drop=options.drop_missing, spare=spare, must_remain=True
    )
    if complete.weights is not None and not complete.weights.any():
        raise InputError("weights are all zero. At least two rows need a positive weight.")
    if options.weight_type and complete.weights is None:
        raise InputError(
            "weight_type says how to read weights, and none are given. Add them, or drop it."
        )
    if (
        options.weight_type == "frequency"
        and complete.weights is not None
        and (complete.weights % 1).any()
    ):
        raise InputError(
            'weights must be whole numbers to count rows. For others, use weight_type="sampling".'
        )
    return replace(complete, weight_type=options.weight_type), schema, len(data)


def _design(
    data: Dataset, schema: Schema, fill: Floats | None, options: ModelOptions, free: Bools
) -> Design:
    X, missing = filled(data.X, fill)
    unscaled: dict[str, Any] = {} if options.standardize else {"scale": np.ones(X.shape[1])}
    return Design(
        X,
        columns=schema.coding.names,
        groups=data.groups,
        weights=data.counts,
        random_state=options.random_state,
        missing=missing,
        free=free,
        index=data.index,
        **unscaled,
    )


def _with_columns(design: Design, kept: Ints) -> Design:
    if len(kept) == len(design.columns):
        return design
    columns = tuple(design.columns[j] for j in kept)
    return replace(
        design,
        X=design.X[:, kept],
        columns=columns,
        scale=design.scale[kept],
        missing=None,
        free=design.free[kept],
    )


def _covariate_term(
    design: Design,
    options: ModelOptions,
    k: Any,
    schema: Schema,
    factors: Mapping[Hashable, float],
    outcome: Outcome,
) -> tuple[Part, Term]:
    moments, family = (design.mean, design.spread), options.family
    part = measured(design.X, None, outcome.weights, centre=options.shift_is_free, moments=moments)
    term = make_term("X", Role.COEFFICIENT, design.columns, part.scaling, options.penalty, factors)
    if k is not None:
        term = replace(term, quadratic=standardized_k(build_k(k, design), part.scaling.scale))
    if options.blocks is not None and family.finishing_loss(outcome) is not None:
        raise InputError(
            f"blocks needs a smooth loss, and the {family.name} loss has a kink. Drop blocks."
        )
    return part, term if options.blocks is None else with_blocks(term, options.blocks, schema)


def _warn_if_reproduced(problem: Problem) -> None:
    usable, rows = np.isfinite(problem.factor[:-1]), problem.rows
    if problem.q and any(term.kind == "fixed" for term in problem.eliminated):
        usable &= np.isfinite(eliminate(problem).factor[:-1])
    usable[: problem.p] &= problem.covariates.scaling.spread > 0
    found = reproduced_columns(rows.columns, rows.outcome.weights, problem.p, usable.nonzero()[0])
    if len(found):
        warn(
            f"H reproduces X's column {listing(problem.names[j] for j in found)}, so the data "
            "cannot tell its β from η. Leave it out of X or out of h."
        )
