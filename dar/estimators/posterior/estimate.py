"""From a `Model` to the posterior of its covariates' effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.design.model import Model
from dar.errors import InputError
from dar.estimators.posterior.parts import DENSE, Features, features_of, own_means, ridge_part
from dar.estimators.posterior.rounds import Rounds, is_confounded
from dar.estimators.posterior.rows import Rows, candidates_of, cluster_term, rows_of
from dar.estimators.posterior.summary import Posterior, summarized
from dar.estimators.posterior.working import Working, null_model, refitted
from dar.latent.terms import Random, Ridge, absorbed_rank

_FEWEST_ROWS = 6  # Beyond those that the free columns and the fixed effects take.
_FEWEST_CLUSTERS = 10  # With fewer, confounding cannot be tested for, and is assumed.
# A column is compared within clusters if that leaves it so much of its information, and a design
# if so many of its rows are not the first of their cluster.
_LEAST_WITHIN, _LEAST_REPEATED = 0.02, 0.25


def posterior(
    model: Model, *, tries_dense: bool, level: float, advance: Callable[[int], object]
) -> Posterior:
    """`advance` is told of the draws as each chain makes them."""
    rng, rows, p = (
        np.random.default_rng(model.options.random_state),
        rows_of(model),
        model.problem.p,
    )
    _check_size(rows)
    # A dense part that is fitted before any effect takes them all up, so the ridges wait a round.
    ridges = [term for term in rows.terms if isinstance(term, Ridge) and term.is_estimated]
    working = null_model(rows, [t for t in rows.terms if not any(t is each for each in ridges)])
    shares = _within_shares(working)
    blocks = features_of(model, rows, shares)
    of_clusters = _columns_of([block for block in blocks if block.is_of_clusters])
    can_within = _can_compare_within(working, shares) & (len(of_clusters) > 0)
    # The mean of a covariate that is compared between clusters is all but the covariate itself.
    means = own_means(model, of_clusters, rng)
    twins = means[~can_within[:p]]
    blocks = [block._replace(columns=np.setdiff1d(block.columns, twins)) for block in blocks]
    rows = replace(rows, free=np.setdiff1d(rows.free, twins))
    candidates = candidates_of(model)
    candidates = candidates.only(~candidates.holding(twins))
    rounds, pooled = Rounds(candidates, rng), np.zeros_like(can_within)
    working = refitted(replace(working, rows=rows), working.terms, working.chosen, can_within)
    found = rounds.settled(working)

    own = {b.name: ridge_part(rows, b.name, b.columns, by_cluster=b.is_of_clusters) for b in blocks}
    ridges += [part for block in blocks if not block.is_free and (part := own[block.name])]
    too_large = [block.name for block in blocks if len(block.columns) and not own[block.name]]
    working = found.working
    if ridges or can_within.any() or tries_dense:
        covariates = found.chosen[found.chosen < p]
        working = refitted(working, [*working.terms, *ridges], covariates, pooled)
    if tries_dense:
        working, is_too_large = rounds.with_dense_part(working, np.arange(p))
        too_large += [DENSE] * is_too_large
    if len(working.terms) > len(found.working.terms) or can_within.any():
        chosen, names = found.chosen, [block.name for block in blocks if block.is_of_clusters]
        del found
        is_within = can_within.any() and (
            rows.units.count < _FEWEST_CLUSTERS
            or any(name in too_large for name in names)
            or is_confounded(working, names)
        )
        if is_within or len(chosen) > len(working.chosen):
            working = refitted(working, working.terms, chosen, can_within & is_within)
        found = rounds.settled(working)
        if can_within.any() and not is_within and np.isin(found.sure, of_clusters).any():
            found = rounds.settled(refitted(found.working, working.terms, found.chosen, can_within))
    draws = found.chains.until_agreed(advance)
    free = [(b, part) for b in blocks if b.is_free and (part := own[b.name])]
    return summarized(model, found, draws, level, candidates, blocks, free, means, too_large)


def _check_size(rows: Rows) -> None:
    weights = rows.outcome.weights
    left = rows.copies.sum() - len(rows.free) - absorbed_rank(rows.terms, weights)
    if left < _FEWEST_ROWS:
        what = "y is constant within groups, and the clusters" if rows.is_collapsed else "The rows"
        raise InputError(
            f"{what} leave {max(left, 0):g} degrees of freedom beside the intercept, absorb and "
            f"unpenalized. Selection needs at least {_FEWEST_ROWS}."
        )


def _within_shares(working: Working) -> Floats:
    rows = working.rows
    if rows.clusters is None:
        return np.zeros(rows.columns.width)
    term = cluster_term(working.terms, rows.clusters)
    ratio = term.root[0, 0] ** 2 if isinstance(term, Random) else 0.0
    return rows.within_shares(working.weights, ratio)


def _can_compare_within(working: Working, shares: Floats) -> Bools:
    rows = working.rows
    if rows.clusters is None:
        return shares > 1
    if not isinstance(cluster_term(working.terms, rows.clusters), Random):
        return shares > 0  # The clusters are absorbed.
    is_repeated = rows.units.count <= (1 - _LEAST_REPEATED) * rows.copies.sum()
    return (shares > _LEAST_WITHIN) & is_repeated


def _columns_of(blocks: Sequence[Features]) -> Ints:
    return np.concatenate([np.empty(0, int), *(block.columns for block in blocks)])
