"""From Dask input to the problem that the in-memory path builds, and on to its tuning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints
from dar.contract import FeatureMap
from dar.design import nuisance
from dar.design.cluster_effects import with_cluster_effect
from dar.design.clusters import Clusters, given_clusters
from dar.design.elimination import factor_terms, set_aside
from dar.design.features import nuisance_term
from dar.design.gram import total_of
from dar.design.model import Model, SampleInfo
from dar.design.options import ModelOptions, TuningOptions
from dar.design.penalty_factors import free_covariates, read_factors
from dar.design.problem import Problem
from dar.design.quadratic import describe_k, read_k, standardized_k
from dar.design.recipe import Recipe
from dar.design.samples import Fold
from dar.design.standardize import measured
from dar.design.terms import Role, intercept_term, make_term
from dar.design.weights import check_weights
from dar.distributed.effects import equivalent_rows
from dar.distributed.partitions import Partition, lazy_partitions
from dar.distributed.sample import Layout, Summed, added, fold_sums, lazy_column, reduced
from dar.distributed.scope import check_scope, cluster_means, k_from_covariance
from dar.distributed.summaries import ClusterSummary, merged, outcome_and_weights, summarized
from dar.errors import InputError, warn
from dar.estimators.penalized.estimate import Tuned
from dar.estimators.penalized.folds import ONE_CLUSTER, deal, expected_folds, fold_count
from dar.estimators.penalized.tune import tune
from dar.feature_maps.cluster_means import repeated_rows
from dar.inputs.dataset import Dataset, RawData, Schema
from dar.inputs.labels import match_labels, one_spelling
from dar.memory import require_memory
from dar.plan import Shape, choose_plan


def tune_distributed(raw: RawData, options: ModelOptions, tuning: TuningOptions) -> Tuned:
    k = read_k(options.k)
    options = options._replace(intercept=options.intercept or raw.absorb is True)
    means_map = check_scope(raw, options, tuning, k)
    partitions, schema = lazy_partitions(raw, drop_missing=options.drop_missing)
    names, p = schema.coding.names, len(schema.coding.names)
    width = p * (2 if means_map else 1)
    copies = max(expected_folds(tuning, options), 1)
    require_memory("The folds' Gram matrices", copies * width, width, "Use fewer columns.")

    # The summary stays with the workers too, who can rebuild it if one of them is lost.
    lazy_summary, *lazy_sizes = dask.persist(
        reduced(merged, [dask.delayed(summarized)(part) for part in partitions]),
        *(dask.delayed(_sizes)(part) for part in partitions),
    )
    summary, *sizes = dask.compute(lazy_summary, *lazy_sizes)
    given, lengths, weighted = np.transpose(sizes).tolist()
    _check_summary(summary, raw)
    free = free_covariates(options, schema) | (tuning.lambda1 == (0,))
    has_weights, total = raw.weights is not None, summary.totals.sum()
    check_weights(options.weight_type, are_given=has_weights, are_whole=summary.whole_weights)
    count = total if options.weight_type == "frequency" else summary.rows
    screened = max(count, repeated_rows(total, summary.lightest))
    settings = (means_map, names, screened, free)
    layout = _layout(summary, options.intercept, *settings)
    lazy_layout = dask.delayed(_layout)(lazy_summary, options.intercept, *settings)

    folds, ids = 1, [0] * len(partitions)
    if tuning.is_cross_validated(options):
        if raw.groups is not None and len(summary.labels) == 1:
            warn(ONE_CLUSTER)
        if raw.groups is None or len(summary.labels) == 1:
            folds, ids = _folds_by_row(partitions, weighted, copies, options.random_state)
        else:
            least = 2 if raw.absorb else 1
            folds = fold_count(copies, max(int(np.sum(summary.sizes >= least)), 2), "clusters")
            dealt = dask.delayed(_dealt_clusters)(lazy_summary, least, folds, options.random_state)
            ids = [dask.delayed(_ids)(part, dealt, lazy_summary.labels) for part in partitions]
    pairs = zip(partitions, ids, strict=True)
    sums = reduced(added, [dask.delayed(fold_sums)(a, lazy_layout, b, folds) for a, b in pairs])
    sample = Summed(sums.compute(), count, partitions, lengths, lazy_layout)

    recipe = _recipe(raw, options, schema, summary, layout)
    problem = _problem(options, k, recipe, sample, summary, layout)
    info = SampleInfo(
        None,
        np.empty(0, int),
        sum(given),
        sum(lengths),
        weight_type=(options.weight_type or "sampling") if has_weights else None,
        summed=sample,
    )
    model = Model(problem, options, recipe, info, describe_k(k))
    parts: Sequence[Any] = range(folds)
    # Clusters get a random intercept unasked only if y varies within them.
    adds_random = tuning.adds_random and len(summary.labels) > 1 and summary.varies_within[-1]
    if raw.absorb or raw.random or adds_random:
        option = "absorb" if raw.absorb else "random"
        model, parts = _with_effect(model, sample, summary, layout, option)
    return tune(model, tuning, lambda: (parts, lazy_column(ids, lengths, int)))


def _recipe(
    raw: RawData,
    options: ModelOptions,
    schema: Schema,
    summary: ClusterSummary,
    layout: Layout,
) -> Recipe:
    names, blocks = schema.coding.names, (layout.means,) if layout.means else ()
    features = nuisance.distinct_names(blocks, names)
    scale = summary.moments()[2][:-1] if options.standardize else np.ones(len(names))
    origin = Clusters("none", "none") if raw.groups is None else given_clusters(len(summary.labels))
    if blocks:
        origin = origin.with_sizes(pd.Series(summary.sizes, summary.labels))
    kept, has_offset = np.arange(len(names)), raw.offset is not None
    return Recipe(schema, origin, blocks, kept, features, scale, options.random_state, has_offset)


def _problem(
    options: ModelOptions,
    k: object,
    recipe: Recipe,
    sample: Summed,
    summary: ClusterSummary,
    layout: Layout,
) -> Problem:
    names, features = recipe.names, recipe.nuisance_names
    factors = read_factors(options, recipe.schema, names + features)
    x_scaling, *h_scaling = layout.scalings
    terms = [make_term("X", Role.COEFFICIENT, names, x_scaling, options.penalty, factors)]
    if k is not None:
        covariance = _covariance(sample, x_scaling.scale)
        matrix = k_from_covariance(k, covariance, summary, names, recipe.scale)
        terms[0] = replace(terms[0], quadratic=standardized_k(matrix, x_scaling.scale))
    for block, scaling in zip(recipe.blocks, h_scaling, strict=True):
        terms.append(nuisance_term(block, features, scaling, options, factors))
    terms.append(intercept_term(is_fitted=options.intercept))
    width = len(names) + len(features) + 1
    plan = choose_plan(Shape(sum(sample.lengths), width, is_least_squares=True, has_rows=False))
    center = layout.outcome_center
    return Problem(
        sample,
        options.family,
        tuple(terms),
        center,
        options.intercept,
        options.standardize,
        options.tol,
        plan,
    )


def _with_effect(
    model: Model, sample: Summed, summary: ClusterSummary, layout: Layout, option: str
) -> tuple[Model, list[Fold]]:
    problem, recipe, count = model.problem, model.recipe, len(sample.folds)
    if len(summary.labels) < 2:
        raise InputError(f"{option} needs several clusters, and groups holds one.")
    ids = _dealt_clusters(summary, 2 if option == "absorb" else 1, count, recipe.random_state)
    rows, codes = equivalent_rows(summary, layout, sample.folds, ids, sample.count)
    labels = summary.labels.to_numpy()[codes]
    data = Dataset(np.empty((len(codes), 0)), pd.RangeIndex(len(codes)), codes)
    data, schema = with_cluster_effect(data, recipe.schema, labels, option)
    terms = factor_terms(data, schema, problem.family, rows.outcome)
    if aside := set_aside(terms, problem.family, rows.outcome):
        weights = aside.weights * ~aside.singletons
        rows = replace(rows, outcome=rows.outcome._replace(weights=weights))
    model = replace(
        model,
        problem=replace(problem, sample=rows, eliminated=tuple(terms)),
        recipe=replace(recipe, schema=schema),
        sample=replace(model.sample, groups=labels, units=labels, set_aside=aside),
    )
    tests = (ids[codes] == fold for fold in range(count))
    return model, [Fold(np.flatnonzero(~test), (np.flatnonzero(test),)) for test in tests]


def _sizes(partition: Partition) -> tuple[int, int, int]:
    """The rows that were given, those that are kept, and those of positive weight."""
    if partition.data is None:
        return partition.given, 0, 0
    weights = outcome_and_weights(partition.data)[1]
    return partition.given, len(weights), int(np.count_nonzero(weights))


def _check_summary(summary: ClusterSummary | None, raw: RawData) -> None:
    if summary is None or summary.rows < 2:
        raise InputError("X and y have fewer than two complete rows with a positive weight.")
    if not summary.moments()[2][-1]:
        raise InputError("y is the same in every row, so there is nothing to fit.")
    if summary.labels.dtype.kind not in "iufb":
        is_named = isinstance(raw.groups, str)
        dtype = raw.X.dtypes.get(raw.groups) if is_named else getattr(raw.groups, "dtype", None)
        is_declared = isinstance(dtype, pd.CategoricalDtype)
        one_spelling(summary.labels.tolist(), "groups", is_declared=is_declared)


def _layout(
    summary: ClusterSummary,
    centre: bool,
    means_map: FeatureMap | None,
    names: Any,
    count: float,
    free: Bools,
) -> Layout:
    mean, _, spread = summary.moments()
    table, totals, means = summary.means[:, :-1], summary.totals, None
    parts = [measured(table, None, totals, centre=centre, moments=(mean[:-1], spread[:-1]))]
    if means_map is not None:
        means, features = cluster_means(means_map, summary, names, count, free)
        parts.append(measured(features, None, totals, centre=centre))
    return Layout(tuple(part.scaling for part in parts), centre * mean[-1], means, names)


def _folds_by_row(
    partitions: Sequence[Any], weighted: list[int], cv: int, seed: int
) -> tuple[int, list[Any]]:
    """The number of folds, and each partition's lazy fold ids, as they are drawn in memory."""
    count = fold_count(cv, sum(weighted), "rows")
    dealt = dask.delayed(_dealt)(sum(weighted), count, seed)
    starts = np.cumsum([0, *weighted])
    return count, [
        dask.delayed(_ids)(part, dealt[start:end], None)
        for part, start, end in zip(partitions, starts, starts[1:], strict=False)
    ]


def _dealt(units: int, count: int, seed: int) -> Ints:
    ids = deal(np.arange(units), count, np.ones(units), None, seed)
    return ids.astype(np.min_scalar_type(count))


def _dealt_clusters(summary: ClusterSummary, least: int, count: int, seed: int) -> Ints:
    """Clusters of fewer than `least` rows are set aside, and as in memory take no turn."""
    ids, is_used = np.zeros(len(summary.sizes), np.min_scalar_type(count)), summary.sizes >= least
    ids[is_used] = _dealt(int(is_used.sum()), count, seed) if is_used.any() else 0
    return ids


def _ids(partition: Partition, dealt: Ints, labels: Any) -> Ints:
    if partition.data is None:
        return np.empty(0, int)
    if labels is not None:
        return np.append(dealt, 0)[match_labels(labels, partition.data.groups, "groups")]
    ids = np.zeros(len(partition.data), int)
    ids[outcome_and_weights(partition.data)[1] > 0] = dealt
    return ids


def _covariance(sample: Summed, scale: Floats) -> Floats:
    total, columns = total_of(sample.folds), np.append(np.arange(len(scale)), -1)
    columns %= total.gram.size
    moments = total.gram.block(columns, columns) / total.weight
    means = moments[-1, :-1]
    return (moments[:-1, :-1] - np.outer(means, means)) * np.outer(scale, scale)
