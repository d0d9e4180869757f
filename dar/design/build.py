"""From the user's arguments to a `Model`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dar import plan as plans
from dar.arrays import Bools, Floats, Ints
from dar.contract import Design
from dar.design import nuisance
from dar.design.blocks import with_blocks
from dar.design.cluster_effects import can_estimate, slope_covariates, with_cluster_effect
from dar.design.clusters import Clusters, default_units, find_clusters
from dar.design.elimination import (
    eliminate,
    factor_terms,
    set_aside,
    with_fixed_variances,
)
from dar.design.features import Sources, nuisance_terms, only_rows, ridge_terms
from dar.design.identification import reproduced_columns
from dar.design.model import Model, SampleInfo
from dar.design.options import ModelOptions
from dar.design.outcome import centred, checked_outcome, joint_strata
from dar.design.penalty_factors import free_covariates, read_factors
from dar.design.problem import Problem
from dar.design.quadratic import build_k, describe_k, read_k, standardized_k
from dar.design.recipe import Recipe, column_fill, filled
from dar.design.samples import Rows
from dar.design.standardize import Part, measured, shape_of, standardized_columns
from dar.design.terms import Role, Term, intercept_term, make_term
from dar.design.weights import weight_kind
from dar.errors import InputError, listing, warn
from dar.families.base import Outcome, is_least_squares
from dar.inputs.dataset import (
    Dataset,
    RawData,
    Schema,
    read_dataset,
    settle_missing,
    without_empty_levels,
)
from dar.inputs.tables import index_of
from dar.inputs.types import Quadratic
from dar.latent.terms import Fixed
from dar.linalg.columns import StackedColumns


class _Labelled(NamedTuple):
    """The rows that have an outcome, with their clusters, and what the maps may learn from."""

    data: Dataset
    sources: Sources
    clusters: Clusters
    fill: Floats | None


def build_model(
    raw: RawData,
    options: ModelOptions,
    *,
    paths: int = 1,
    is_unpenalized: bool = False,
    adds_random: bool = False,
    weighs_features: bool = False,
) -> tuple[Model, Callable[[Ints], Problem] | None]:
    """Also returns the way to rebuild H from a fold's rows, if a map uses the outcome.

    `paths` counts the full fit and the folds that are to come. With `adds_random`, clusters get a
    random intercept if the model has no effects and allows one. With `weighs_features`, they get
    it beside other effects too, and H is to be random, so it takes no covariate's β away.
    """
    parts, k, family = nuisance.read_h(options.h), read_k(options.k), options.family
    everyone, schema, given = _read(raw, options, parts)
    if any(factor.option == "absorb" for factor in schema.factors):
        options = options._replace(intercept=True)  # Fixed effects hold one anyway.
    # A penalty on a random slope's covariate would move its average into the slope's variance.
    has_slope = slope_covariates(everyone, schema)
    free = free_covariates(options, schema) | has_slope | is_unpenalized
    data, sources, clusters, fill = _labelled(everyone, schema, options, parts, free)
    design = sources.design
    outcome, strata = checked_outcome(data, family)
    if clusters.are_units and (weighs_features or (adds_random and not schema.factors)):
        proposed = with_cluster_effect(data, schema, design.groups, "random")
        if can_estimate(*proposed, family, outcome):
            data, schema = proposed
    effects = factor_terms(data, schema, family, outcome)

    fitted = sources.fit_all(parts, data, schema)
    blocks = tuple(block for block, _ in fitted)
    kept = nuisance.kept_columns(blocks, design.columns)
    covariates = _with_columns(design, kept)
    penalized = nuisance.distinct_names([b for b in blocks if not b.is_ridge], covariates.columns)
    factors = dict.fromkeys(compress(design.columns, has_slope), 0.0)
    factors |= read_factors(options, schema, covariates.columns + penalized)
    effects += ridge_terms(fitted, outcome.weights)
    aside = set_aside(effects, family, outcome)

    x, x_term = _covariate_term(covariates, options, k, schema, factors, outcome)
    h, h_terms = nuisance_terms(fitted, covariates.columns, outcome.weights, options, factors)
    ones = intercept_term(is_fitted=options.intercept and family.has_intercept)
    per_fold = any(part.is_refitted for part in nuisance.maps_in(parts))
    shape = shape_of([x, *h], len(data), is_least_squares=is_least_squares(family), paths=paths)
    plan = plans.choose_plan(shape._replace(shares_features=not per_fold))
    columns = standardized_columns([x, *h], len(data), merge=plan.merges_terms)
    own, offset, center = centred(outcome, data.offset, family, shift_is_free=options.shift_is_free)
    if aside is not None:
        own = own._replace(weights=own.weights * ~(aside.singletons | aside.separated))
    rows, terms = Rows(columns, own, offset), (x_term, *h_terms, ones)
    problem = Problem(
        rows,
        family,
        terms,
        center,
        options.shift_is_free,
        options.standardize,
        options.tol,
        plan,
        tuple(effects),
    )
    problem = problem if weighs_features else _without_reproduced(problem)

    def rebuild(train: Ints) -> Problem:
        """The problem with another H, sharing its X."""
        assert isinstance(columns, StackedColumns)
        refitted = sources.refit(fitted, train)
        h, h_terms = nuisance_terms(refitted, covariates.columns, outcome.weights, options, factors)
        features = standardized_columns(h, len(data), merge=False)
        sample = replace(rows, columns=StackedColumns([columns.blocks[0], features]))
        return replace(problem, sample=sample, terms=(problem.covariates, *h_terms, ones))

    recipe = Recipe(
        schema,
        clusters,
        blocks,
        kept,
        nuisance_names=nuisance.distinct_names(blocks, covariates.columns),
        scale=np.array(design.scale),
        random_state=options.random_state,
        has_offset=data.offset is not None,
        fill=fill,
    )
    sample = SampleInfo(
        index=data.index,
        positions=data.positions,
        given=given,
        used=len(data),
        groups=design.groups,
        strata=strata,
        units=sources.units,
        y=data.y,
        weight_type=data.weight_type,
        set_aside=aside,
        given_index=index_of(raw.X),
        has_given_strata=raw.strata is not None,
    )
    model = Model(with_fixed_variances(problem), options, recipe, sample, describe_k(k))
    return model, rebuild if per_fold else None


def _labelled(
    everyone: Dataset,
    schema: Schema,
    options: ModelOptions,
    parts: Sequence[nuisance.HPart],
    free: Bools,
) -> _Labelled:
    assert everyone.y is not None
    maps, fill = nuisance.maps_in(parts), None
    if any(part.handles_missing for part in maps):
        fill = column_fill(everyone.X, everyone.counts)
    whole = _design(everyone, schema, fill, options, free)
    needs_groups = any(part.needs_groups for part in maps)
    clusters, groups = find_clusters(everyone, schema, whole, needed=needs_groups)
    if groups is not everyone.groups:
        whole = replace(whole, groups=groups)
    observed = ~pd.isna(everyone.y).reshape(len(everyone), -1).any(axis=1)
    data = everyone.subset(observed)
    if not options.family.has_intercept:
        data = replace(data, strata=joint_strata(data, schema.factors))
    design = only_rows(whole, observed)
    units = design.groups if clusters.are_units else default_units(data)
    sources = Sources(whole, everyone.y, observed, design, units)
    return _Labelled(data, sources, clusters, fill)


def _read(
    raw: RawData, options: ModelOptions, parts: Sequence[nuisance.HPart]
) -> tuple[Dataset, Schema, int]:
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
    kind = weight_kind(complete, family, options.weight_type)
    return *without_empty_levels(replace(complete, weight_type=kind), schema), len(data)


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
    k: Quadratic | None,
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


def _without_reproduced(problem: Problem) -> Problem:
    """A covariate that H reproduces has no β, as one that is absorbed has none."""
    usable, rows = np.isfinite(problem.factor[:-1]), problem.rows
    if problem.q and any(isinstance(term, Fixed) for term in problem.eliminated):
        usable &= np.isfinite(eliminate(problem).factor[:-1])
    usable[: problem.p] &= problem.covariates.scaling.spread > 0
    found = reproduced_columns(
        rows.columns, rows.outcome.weights, problem.p, usable.nonzero()[0], problem.factor == 0
    )
    if not len(found):
        return problem
    warn(
        f"H reproduces X's column {listing(problem.names[j] for j in found)}, so it has no β and "
        "is left out. To estimate it, leave it out of h."
    )
    factor = problem.factor.copy()
    factor[found] = np.inf
    return problem.with_factor(factor)
