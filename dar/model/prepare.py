"""From the user's arguments to a problem that is ready to tune."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dar import plan as plans
from dar.arrays import Bools, Floats, Ints, Labels
from dar.errors import InputError, listing, warn
from dar.families.base import is_least_squares
from dar.inputs.dataset import Dataset, RawData, Schema, read_dataset, settle_missing
from dar.inputs.options import ModelOptions
from dar.linalg.columns import StackedColumns
from dar.model import nuisance
from dar.model.clusters import find_clusters
from dar.model.identification import reproduced_columns
from dar.model.outcome import centred, checked_outcome
from dar.model.penalty_factors import read_factors
from dar.model.problem import Problem
from dar.model.quadratic import build_k, describe_k, read_k, standardized_k
from dar.model.recipe import Recipe, column_fill, filled
from dar.model.samples import Rows
from dar.model.standardize import Part, measured, shape_of, standardized_columns
from dar.model.terms import Role, Term, intercept_term, make_term
from dar.registry.checks import CheckedFeatures
from dar.registry.contract import Design, FeatureMap


@dataclass(frozen=True)
class SampleInfo:
    """What is known of the fitted rows beside their numbers."""

    index: pd.Index | None
    positions: Ints  # Where each stood in the user's X.
    given: int  # How many rows the user gave.
    used: int
    groups: Labels | None = None
    strata: pd.Index | None = None  # The labels of the strata's codes.


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    recipe: Recipe
    sample: SampleInfo
    k_name: str | None


def prepare(
    raw: RawData, options: ModelOptions, paths: int = 1
) -> tuple[Prepared, Callable[[Ints], Problem] | None]:
    """Also returns the way to rebuild H from a fold's rows, if a map uses the outcome.

    `paths` counts the full fit and the folds that are to come.
    """
    parts, k, family = nuisance.read_h(options.h), read_k(options.k), options.family
    maps = nuisance.maps_in(parts)
    everyone, schema, given = _read(raw, options, parts)
    fill = (
        column_fill(everyone.X, everyone.counts) if any(m.handles_missing for m in maps) else None
    )
    whole = _design(everyone, schema, fill, options)
    clusters, groups = find_clusters(everyone, whole, needed=any(m.needs_groups for m in maps))
    whole = whole if groups is everyone.groups else replace(whole, groups=groups)
    observed = ~pd.isna(everyone.y).reshape(len(everyone), -1).any(axis=1)
    data, design = everyone.subset(observed), _only(whole, observed)
    outcome, strata = checked_outcome(data, family)

    def fit_map(
        part: FeatureMap, rows: Bools | None = None
    ) -> tuple[nuisance.Block, CheckedFeatures]:
        """Summarize on the training rows, and on those with no outcome if the map asks."""
        source, keep = design, rows
        y = everyone.y if part.handles_missing else outcome.y
        if part.handles_missing:
            source = replace(whole, observed=observed)
            if rows is not None:
                keep = ~observed
                keep[observed] = rows
        source = replace(source, y=y) if part.uses_outcome else source
        return nuisance.fit_map(
            part, design, outcome.y, source if keep is None else _only(source, keep)
        )

    ready = iter(zip(data.ready, schema.ready, strict=True))
    fitted = [
        fit_map(part) if isinstance(part, FeatureMap) else nuisance.ready_block(*next(ready))
        for part in parts
    ]
    blocks = tuple(block for block, _ in fitted)
    kept = nuisance.kept_columns(blocks, design.columns)
    covariates = _with_columns(design, kept)
    names = nuisance.distinct_names(blocks, covariates.columns)
    factors = read_factors(options, schema, covariates.columns + names)
    shift_is_free = options.intercept or not family.has_intercept

    def nuisance_terms(
        own: Sequence[tuple[nuisance.Block, CheckedFeatures]],
    ) -> tuple[list[Part], list[Term]]:
        measures = [
            measured(f.values, f.rows, outcome.weights, centre=shift_is_free) for _, f in own
        ]
        return measures, _nuisance_terms(
            [b for b, _ in own], measures, covariates.columns, options, factors
        )

    moments = covariates.mean, covariates.spread
    x = measured(covariates.X, None, outcome.weights, centre=shift_is_free, moments=moments)
    x_term = make_term(
        "X", Role.COEFFICIENT, covariates.columns, x.scaling, options.penalty, factors
    )
    if k is not None:
        x_term = replace(x_term, quadratic=standardized_k(build_k(k, covariates), x.scaling.scale))
    h, h_terms = nuisance_terms(fitted)
    ones = intercept_term(is_fitted=options.intercept and family.has_intercept)
    per_fold = any(part.uses_outcome for part in maps)
    shape = shape_of([x, *h], len(data), is_least_squares=is_least_squares(family), paths=paths)
    plan = plans.choose_plan(shape._replace(shares_features=not per_fold))
    columns = standardized_columns([x, *h], len(data), merge=plan.merges_terms)
    *response, center = centred(outcome, data.offset, family, shift_is_free=shift_is_free)
    rows = Rows(columns, *response)  # type: ignore[arg-type]
    problem = Problem(
        rows, family, (x_term, *h_terms, ones), center, options.standardize, options.tol, plan
    )
    _warn_if_reproduced(problem)

    def rebuild(train: Ints) -> Problem:
        """The problem with another H, sharing its X."""
        assert isinstance(columns, StackedColumns)
        is_train = np.bincount(train, minlength=len(data)) > 0
        own, terms = nuisance_terms(
            [
                fit_map(part, is_train)
                if isinstance(part, FeatureMap) and part.uses_outcome
                else done
                for part, done in zip(parts, fitted, strict=True)
            ]
        )
        joined = StackedColumns(
            [columns.blocks[0], standardized_columns(own, len(data), merge=False)]
        )
        return replace(problem, sample=replace(rows, columns=joined), terms=(x_term, *terms, ones))

    recipe = Recipe(
        schema,
        clusters,
        blocks,
        kept,
        names,
        np.array(design.scale),
        options.random_state,
        data.offset is not None,
        fill,
    )
    sample = SampleInfo(data.index, data.positions, given, len(data), design.groups, strata)
    return Prepared(problem, recipe, sample, describe_k(k)), rebuild if per_fold else None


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
    return complete, schema, len(data)


def _design(data: Dataset, schema: Schema, fill: Floats | None, options: ModelOptions) -> Design:
    X, missing = filled(data.X, fill)
    unscaled: dict[str, Any] = {} if options.standardize else {"scale": np.ones(X.shape[1])}
    return Design(
        X,
        columns=schema.coding.names,
        groups=data.groups,
        weights=data.counts,
        random_state=options.random_state,
        missing=missing,
        **unscaled,
    )


def _only(design: Design, keep: Bools) -> Design:
    if keep.all():
        return design
    fields = ("X", "groups", "weights", "y", "observed", "missing")
    present = {name: value for name in fields if (value := getattr(design, name)) is not None}
    return replace(design, **{name: value[keep] for name, value in present.items()})


def _with_columns(design: Design, kept: Ints) -> Design:
    if len(kept) == len(design.columns):
        return design
    columns = tuple(design.columns[j] for j in kept)
    return replace(
        design, X=design.X[:, kept], columns=columns, scale=design.scale[kept], missing=None
    )


def _nuisance_terms(
    blocks: Sequence[nuisance.Block],
    parts: Sequence[Part],
    covariates: Sequence[Hashable],
    options: ModelOptions,
    factors: Mapping[Hashable, float],
) -> list[Term]:
    names, penalty = iter(nuisance.distinct_names(blocks, covariates)), options.nuisance_penalty
    return [
        make_term(
            block.label,
            Role.NUISANCE,
            [next(names) for _ in block.names],
            part.scaling,
            penalty,
            factors,
        )
        for block, part in zip(blocks, parts, strict=True)
    ]


def _warn_if_reproduced(problem: Problem) -> None:
    usable, rows = np.isfinite(problem.factor[:-1]), problem.rows
    usable[: problem.p] &= problem.covariates.scaling.spread > 0
    found = reproduced_columns(rows.columns, rows.outcome.weights, problem.p, usable.nonzero()[0])
    if len(found):
        warn(
            f"H reproduces X's column {listing(problem.names[j] for j in found)}, so the data "
            "cannot tell its β from η. Leave it out of X or out of h."
        )
