"""A fitted model in the form that reveals least of the people in its data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Bools
from dar.design.effects import EffectTable
from dar.design.model import Model
from dar.design.nuisance import Block
from dar.design.recipe import Recipe
from dar.errors import InputError
from dar.latent.terms import Random, is_nested, of_kind
from dar.results.averages import term_of
from dar.results.fitted import FittedModel
from dar.toolkit import ClusterTable


def condensed(fitted: FittedModel, model: Model | None) -> FittedModel:
    """With each map condensed, and without the numbers that repeat a single row.

    Only the `model`, which a loaded fit lacks, tells which those are.
    """
    recipe, baseline = fitted.recipe, fitted.baseline
    pairs = zip(recipe.blocks, recipe.by_block(fitted.slopes), strict=True)
    blocks = [block.condensed(eta) for block, eta in pairs]
    if (lone := recipe.clusters.lone) is not None:
        blocks = [
            _pruned(block, lambda labels: labels.isin(lone))[0] if block.is_of_clusters else block
            for block in blocks
        ]
    if model is not None and baseline is not None:
        _, weights, strata = model.problem.rows.outcome
        baseline = baseline.without(np.bincount(strata, weights > 0, len(baseline.ends)) < 2)
    effects = tuple(_without_levels(each, _telling_levels(each, model)) for each in fitted.effects)
    recipe = replace(recipe, blocks=tuple(blocks), clusters=replace(recipe.clusters, lone=None))
    return replace(fitted, recipe=recipe, effects=effects, baseline=baseline)


def anonymous(fitted: FittedModel, model: Model | None) -> FittedModel:
    """Without any cluster's label, effect or baseline hazard."""
    recipe, blocks, slopes = fitted.recipe, [], fitted.slopes.copy()
    formula, column = recipe.schema.formula, recipe.schema.taken.get("groups")
    if formula is not None and column in formula.variables:
        raise InputError(
            f"clusters=False cannot leave out {column!r}, which the formula uses. For an effect of "
            "each cluster, use absorb=True in place of its dummies."
        )
    for block, eta in zip(recipe.blocks, recipe.by_block(slopes), strict=True):
        if not (block.is_of_clusters and recipe.clusters.origin == "learned"):
            block, is_pruned = _pruned(block, lambda labels: np.ones(len(labels), bool))
            if block.is_of_clusters and not is_pruned and block.summary is not None:
                raise InputError(
                    f"clusters=False cannot find the clusters in the summary of {block.label!r}. "
                    "The map must keep them in a dar.toolkit.ClusterTable."
                )
            if is_pruned and block.is_ridge and block.coef is not None:
                eta[:] = np.nan  # They are the individuals' effects, in another basis.
        blocks.append(block)
    baseline = fitted.baseline
    is_stratified = baseline is not None and baseline.labels is not None
    labels = None if recipe.clusters.labels is None else pd.Index([])
    return replace(
        fitted,
        slopes=slopes,
        recipe=replace(
            recipe, blocks=tuple(blocks), clusters=replace(recipe.clusters, labels=labels)
        ),
        effects=tuple(_without_levels(e, np.ones(len(e.table), bool)) for e in fitted.effects),
        baseline=None if is_stratified and _has_clusters_as_strata(recipe, model) else baseline,
    )


def _telling_levels(effect: EffectTable, model: Model | None) -> Bools:
    """The levels whose effects give their rows' outcomes.

    A fixed effect does if it fits them exactly. The sign of a lone row's random effect does if the
    outcome is an event.
    """
    is_telling = np.isinf(effect.table.to_numpy()).any(axis=1)
    if model is None:
        return is_telling
    problem, term = model.problem, term_of(model, effect)
    if effect.is_random and problem.family.outcome_kind not in ("binary", "survival"):
        return is_telling
    y, weights, _ = problem.rows.outcome
    rows = 1.0 * (weights > 0)
    if effect.is_random and problem.family.outcome_kind == "binary":
        rows *= 1 + (y % 1 > 0)  # A proportion is of several people.
    counts = np.bincount(term.codes, rows)[term.levels.get_indexer(effect.table.index)]
    return is_telling | (counts <= (1 if effect.is_random else effect.table.shape[1]))


def _without_levels(effect: EffectTable, is_dropped: Bools) -> EffectTable:
    return replace(effect, table=effect.table[~is_dropped].copy())


def _has_clusters_as_strata(recipe: Recipe, model: Model | None) -> bool:
    """A loaded fit no longer knows its rows, so any strata beside clusters may be those."""
    if any(factor.option == "absorb" for factor in recipe.schema.factors):
        return True
    if model is None:
        return recipe.clusters.are_units or bool(recipe.schema.factors)
    factors = [term.codes for term in of_kind(model.problem.eliminated, Random)]
    if recipe.clusters.are_units:
        factors.append(pd.factorize(model.sample.groups)[0])
    strata = model.problem.rows.outcome.strata
    return any(is_nested(strata, codes) for codes in factors)


def _pruned(block: Block, is_dropped: Callable[[pd.Index], Bools]) -> tuple[Block, bool]:
    """Without these labels in any `ClusterTable` of the summary, and whether it has one."""
    found = []

    def pruned(value: Any) -> Any:
        if isinstance(value, ClusterTable):
            found.append(value)
            kept = np.flatnonzero(~is_dropped(value.labels))
            return ClusterTable(value.labels[kept], value.table[kept])
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(pruned, value))
        if type(value) in (tuple, list):
            return type(value)(map(pruned, value))
        return {k: pruned(v) for k, v in value.items()} if type(value) is dict else value

    summary, has_table = pruned(block.summary), bool(found)
    return replace(block, summary=summary, shifts=pruned(block.shifts)), has_table
