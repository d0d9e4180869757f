"""The parts of the latent effect: random effects whose variances the marginal likelihood weighs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar import plan
from dar.arrays import Bools, Floats, Ints
from dar.design.model import Model
from dar.estimators.posterior.rows import Rows
from dar.estimators.posterior.working import Working
from dar.latent.terms import EliminatedTerm, Fixed, Ridge, ridge_term

_START = 0.5  # The root of a new part.


class Features(NamedTuple):
    """A block of H that is not ridge-penalized."""

    name: Hashable
    columns: Ints  # Those that compete for the effects, and have a ridge.
    freed: Ints  # Those that the map leaves unpenalized.
    is_of_clusters: bool  # Whether it summarizes the clusters, and is constant within them.


class Parts(NamedTuple):
    """What H's blocks give the posterior."""

    blocks: list[Features]
    ridges: list[Ridge]
    too_large: list[Hashable]
    of_clusters: Ints  # The features that summarize clusters.
    can_within: Bools  # The columns that can be compared within clusters, if those features say so.
    means: Ints  # As `own_means` gives them.
    idle: Ints  # The features that take no part.


def parts_of(
    model: Model, rows: Rows, varies_within: Bools, can_within: Bools, rng: np.random.Generator
) -> Parts:
    blocks = _features_of(model, rows, varies_within)
    summaries = (np.append(b.columns, b.freed) for b in blocks if b.is_of_clusters)
    of_clusters = np.concatenate([np.empty(0, int), *summaries])
    means = own_means(model, of_clusters, rng)
    # The mean of a covariate that is compared between clusters is all but the covariate itself.
    idle = of_clusters if rows.absorbs_clusters else means[~can_within[: len(means)]]
    blocks = [
        block._replace(
            columns=np.setdiff1d(block.columns, idle), freed=np.setdiff1d(block.freed, idle)
        )
        for block in blocks
    ]
    pairs = [(b, ridge_part(rows, b.name, b.columns, by_cluster=b.is_of_clusters)) for b in blocks]
    return Parts(
        blocks,
        [part for _, part in pairs if part],
        [block.name for block, part in pairs if len(block.columns) and not part],
        of_clusters,
        can_within & (len(of_clusters) > 0),
        means,
        idle,
    )


def _features_of(model: Model, rows: Rows, varies_within: Bools) -> list[Features]:
    problem, found = model.problem, list[Features]()
    are_units = model.recipe.clusters.are_units
    start, used = problem.p, {term.name for term in rows.terms}
    for block in (block for block in model.recipe.blocks if not block.is_ridge):
        columns, start = start + np.arange(len(block.names)), start + len(block.names)
        columns = columns[np.isfinite(problem.factor[columns])]
        freed = columns[problem.factor[columns] == 0]
        columns = columns[problem.factor[columns] > 0]
        needs_groups = bool(block.feature_map and block.feature_map.needs_groups)
        name, copy = block.label, 1
        while name in used:
            copy += 1
            name = f"{block.label}#{copy}"
        used.add(name)
        is_of_clusters = (
            needs_groups and are_units and not varies_within[np.append(columns, freed)].any()
        )
        found.append(Features(name, columns, freed, is_of_clusters))
    return found


def own_means(model: Model, features: Ints, rng: np.random.Generator) -> Ints:
    """For each covariate, the feature among these that is its cluster mean, or else −1.

    The two have proportional products with any vectors that are constant within clusters.
    """
    problem, weights = model.problem, model.problem.rows.outcome.weights
    if not len(features):
        return np.full(problem.p, -1)
    codes = model.units().codes
    probes = rng.normal(size=(2, codes.max() + 1))[:, codes]
    probes = (probes - (probes @ weights)[:, None] / weights.sum()) * weights
    marks = problem.rows.columns.cross(np.append(np.arange(problem.p), features), probes.copy())
    own, others = np.split(np.arctan2(*marks), [problem.p])
    order = np.argsort(others)
    nearest = order[np.minimum(np.searchsorted(others[order], own - 1e-9), len(order) - 1)]
    return np.where(np.abs(others[nearest] - own) <= 1e-9, features[nearest], -1)


def ridge_part(rows: Rows, name: Hashable, columns: Ints, *, by_cluster: bool) -> Ridge | None:
    """Normal coefficients of one variance on these columns, or None if that is too large.

    Only their covariance matters, so more columns than rows, or than clusters, give way to a root.
    """
    from scipy.linalg import lapack

    own: Ints | slice = slice(None)
    height, weights = rows.columns.height, rows.outcome.weights
    if by_cluster := by_cluster and rows.clusters is not None:
        assert rows.clusters is not None
        height = len(own := np.unique(rows.clusters, return_index=True)[1])
    if not len(columns) or not plan.holds_part(len(weights), min(height, len(columns))):
        return None
    if len(columns) <= height:
        values = rows.columns.take(columns).T
    else:
        gram = np.zeros((height, height))
        for strip in np.array_split(columns, len(columns) * len(weights) // 2**21 + 1):
            part = np.ascontiguousarray(rows.columns.take(strip)[:, own])
            gram += part.T @ part
        lower, pivots, rank, _ = lapack.dpstrf(gram, tol=1e-9 * gram.diagonal().mean(), lower=1)
        values = np.tril(lower)[np.argsort(pivots), :rank]
        values = values[rows.clusters] if by_cluster else values
    values = values - weights @ values / weights.sum()
    term = ridge_term(str(name), range(values.shape[1]), values, weights, None)
    return replace(term, root=np.array([[_START]])) if values.size else None


def evidence(working: Working, names: Sequence[Hashable]) -> float:
    """The fall in the restricted log-likelihood without the parts of these names."""
    others = [t for t in working.terms if isinstance(t, Fixed) or t.name not in names]
    if sum(t.root.any() for t in others) == sum(t.root.any() for t in working.terms):
        return 0.0
    return max(working.weighed(others).deviance - working.deviance, 0) / 2


def with_freed_parts(working: Working, blocks: Sequence[Features]) -> Working:
    """With the features that maps leave unpenalized as parts under their names, to be weighed."""
    rows = working.rows
    own = (ridge_part(rows, block.name, block.freed, by_cluster=False) for block in blocks)
    if not (added := [part for part in own if part]):
        return working
    free = np.setdiff1d(rows.free, np.concatenate([block.freed for block in blocks]))
    return replace(working, rows=replace(rows, free=free)).reweighed([*working.terms, *added])


def variance_of(term: EliminatedTerm, weights: Floats) -> float:
    """What the term adds to the variance of a row, over the dispersion."""
    values = term.block().values
    return float((weights @ (values * values)).sum() / weights.sum())
