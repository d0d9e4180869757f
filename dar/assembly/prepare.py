"""From the user's arguments to a problem that is ready to tune."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Bools, Floats, Ints
from dar.assembly import nuisance
from dar.assembly.clusters import find_clusters
from dar.assembly.factors import read_factors
from dar.assembly.identification import reproduced_columns
from dar.assembly.problem import Problem
from dar.assembly.quadratic import build_k, describe_k, read_k, standardized_k
from dar.assembly.recipe import Recipe, column_fill, filled
from dar.assembly.samples import Rows, suits_gram
from dar.assembly.standardize import Part, measured, standardized_columns
from dar.errors import InputError, listing, warn
from dar.families.base import Outcome
from dar.families.lookup import check_own_family
from dar.inputs.dataset import Dataset, RawData, Schema, read_dataset, settle_missing
from dar.inputs.options import Model
from dar.registry.checks import Features
from dar.registry.contract import Design, FeatureMap
from dar.solver.columns import StackedColumns


@dataclass(frozen=True)
class Labels:
    """What is known of the fitted rows beside their numbers."""

    index: Any
    positions: Any  # Where each stood in the user's X.
    given: int  # How many rows the user gave.
    used: int
    groups: Any = None
    strata: pd.Index | None = None  # The labels of the strata's codes.


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    recipe: Recipe
    labels: Labels
    k_name: str | None


def prepare(raw: RawData, model: Model) -> tuple[Prepared, Callable[[Ints], Problem] | None]:
    """Also returns the way to rebuild H from a fold's rows, if a map uses the outcome."""
    parts, k = nuisance.read_h(model.h), read_k(model.k)
    maps = nuisance.maps_in(parts)
    everyone, schema, given = _read(raw, model, parts)
    fill = None
    if any(part.handles_missing for part in maps):
        fill = column_fill(everyone.X, everyone.counts)
    X, missing = filled(everyone.X, fill)
    unscaled: dict[str, Any] = {} if model.standardize else {"scale": np.ones(X.shape[1])}
    whole = Design(
        X,
        columns=schema.coding.names,
        groups=everyone.groups,
        weights=everyone.counts,
        random_state=model.random_state,
        missing=missing,
        **unscaled,
    )
    clusters, groups = find_clusters(everyone, whole, needed=any(m.needs_groups for m in maps))
    whole = whole if groups is everyone.groups else replace(whole, groups=groups)
    observed = ~pd.isna(everyone.y).reshape(len(everyone), -1).any(axis=1)
    data, design = everyone.subset(observed), _only(whole, observed)
    outcome, strata = _outcome(data, model)

    def fit_map(part: FeatureMap, rows: Bools | None = None) -> tuple[nuisance.Block, Features]:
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
    has_offset = data.offset is not None
    recipe = Recipe(
        schema,
        clusters,
        blocks,
        kept,
        names,
        np.array(design.scale),
        model.random_state,
        has_offset,
        fill,
    )
    factors = read_factors(model, schema, covariates.columns + names)
    per_fold = any(part.uses_outcome for part in maps)
    problem = _problem(
        covariates, [f for _, f in fitted], data, outcome, model, k, merge=not per_fold
    )
    problem = _with_factors(problem, covariates.columns + names, factors)
    _warn_if_reproduced(problem, covariates)

    def rebuild(train: Ints) -> Problem:
        rows = np.bincount(train, minlength=len(data)) > 0
        own = [
            fit_map(part, rows) if isinstance(part, FeatureMap) and part.uses_outcome else done
            for part, done in zip(parts, fitted, strict=True)
        ]
        own_names = nuisance.distinct_names([block for block, _ in own], covariates.columns)
        rebuilt = _with_features(problem, [features for _, features in own])
        return _with_factors(rebuilt, covariates.columns + own_names, factors)

    labels = Labels(data.index, data.positions, given, len(data), design.groups, strata)
    return Prepared(problem, recipe, labels, describe_k(k)), rebuild if per_fold else None


def _read(raw: RawData, model: Model, parts: Sequence[Any]) -> tuple[Dataset, Schema, int]:
    if raw.strata is not None and model.family._kind != "survival":
        raise InputError(
            f'strata has a meaning only for family="cox", not {model.family.name}. For clusters, '
            "use groups."
        )
    data, schema = read_dataset(raw, model.family._kind, nuisance.matrices_in(parts))
    spare = ("X", "y") if any(part.handles_missing for part in nuisance.maps_in(parts)) else ()
    complete = settle_missing(data, schema, drop=model.drop_missing, spare=spare, must_remain=True)
    if complete.weights is not None and not complete.weights.any():
        raise InputError("weights are all zero. At least two rows need a positive weight.")
    return complete, schema, len(data)


def _outcome(data: Dataset, model: Model) -> tuple[Outcome, pd.Index | None]:
    assert data.y is not None
    if len(data) < 2 or np.count_nonzero(data.counts) < 2:
        raise InputError("X and y have one sample or none that is usable. At least two are needed.")
    codes, labels = np.zeros(len(data), np.int64), None
    if data.strata is not None:
        codes, labels = pd.factorize(data.strata)
        labels = pd.Index(labels, tupleize_cols=False)
    used = data.y[data.counts > 0]
    model.family._check(used)
    check_own_family(model.family, used)
    return Outcome(data.y, data.counts, codes), labels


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


def _problem(
    design: Design,
    features: Sequence[Features],
    data: Dataset,
    outcome: Outcome,
    model: Model,
    k: Any,
    *,
    merge: bool,
) -> Problem:
    survival, weights = model.family._kind == "survival", outcome.weights
    centre = model.intercept or survival
    parts = [measured(design.X, None, weights, centre=centre, moments=(design.mean, design.spread))]
    parts += [measured(each.values, each.rows, weights, centre=centre) for each in features]
    offset = np.zeros(len(data)) if data.offset is None else data.offset
    outcome_center = 0.0
    if model.family._is_location:
        # With the offset and the mean taken out of y, a large mean costs no digits.
        y, offset = outcome.y - offset, np.zeros(len(data))
        outcome_center = float(np.average(y, weights=weights)) if centre else 0.0
        outcome = outcome._replace(y=y - outcome_center)
    matrix = None if k is None else standardized_k(build_k(k, design), parts[0].scale)
    width = sum(len(part.scale) for part in parts) + 1
    # The Gram route needs one block. Cox's steps are the slowest to compile even without clusters.
    by_cluster = not (suits_gram(model.family, len(data), width) or survival)
    columns = standardized_columns(parts, len(data), merge=merge, by_cluster=by_cluster)
    return Problem(
        sample=Rows(columns, outcome, offset),
        family=model.family,
        p=len(design.columns),
        center=_joined(parts, "center"),
        scale=_joined(parts, "scale"),
        outcome_center=outcome_center,
        factor=np.empty(0),
        k=matrix,
        penalty=model.penalty,
        nuisance_penalty=model.nuisance_penalty,
        standardize=model.standardize,
        intercept=model.intercept and not survival,
        tol=model.tol,
        is_sparse=sparse.issparse(design.X),
    )


def _with_features(problem: Problem, features: Sequence[Features]) -> Problem:
    """The problem with another H, sharing its X."""
    rows, p = problem.rows, problem.p
    assert isinstance(rows.columns, StackedColumns)
    weights, centre = rows.outcome.weights, problem.shift_is_free
    parts = [measured(each.values, each.rows, weights, centre=centre) for each in features]
    columns = StackedColumns([rows.columns.blocks[0], standardized_columns(parts, len(weights))])
    return replace(
        problem,
        sample=replace(rows, columns=columns),
        center=np.append(problem.center[:p], _joined(parts, "center")),
        scale=np.append(problem.scale[:p], _joined(parts, "scale")),
    )


def _joined(parts: Sequence[Part], field: str) -> Floats:
    return np.concatenate([getattr(part, field) for part in parts])


def _with_factors(
    problem: Problem, names: Sequence[Hashable], factors: dict[Hashable, float]
) -> Problem:
    return replace(problem, factor=np.array([factors.get(name, 1.0) for name in names]))


def _warn_if_reproduced(problem: Problem, design: Design) -> None:
    usable = np.isfinite(problem.factor)
    usable[: problem.p] &= design.spread > 0
    rows = problem.rows
    found = reproduced_columns(rows.columns, rows.outcome.weights, problem.p, usable.nonzero()[0])
    if len(found):
        warn(
            f"H reproduces X's column {listing(design.columns[j] for j in found)}, so the data "
            "cannot tell its β from η. Leave it out of X or out of h."
        )
