"""From a `Model` to the posterior of its covariates' effects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dar.arrays import Bools, Floats
from dar.design.model import Model
from dar.estimators.posterior.dense import DENSE, with_dense_part
from dar.estimators.posterior.parts import Parts, evidence, parts_of
from dar.estimators.posterior.rounds import Round, Rounds
from dar.estimators.posterior.rows import candidates_of, cluster_term, rows_of
from dar.estimators.posterior.sets import LEAST_CORRELATION
from dar.estimators.posterior.summary import Posterior, summarized
from dar.estimators.posterior.working import Working, null_model, refitted
from dar.latent.terms import EliminatedTerm, Random, Ridge, of_kind

_CONFOUNDING_EVIDENCE = 2.0  # For the clusters' summaries, from which clusters are not compared.
_MOVED = 0.3  # The probability that one covariate must gain, and its neighbours lose.
_FEWEST_CLUSTERS = 10  # With fewer, confounding cannot be tested for, and is assumed.
# A column is compared within clusters if that leaves it so much of its information, and a design
# if so many of its rows are not the first of their cluster.
_LEAST_WITHIN, _LEAST_REPEATED = 0.05, 0.25


def posterior(
    model: Model, *, tries_dense: bool, level: float, advance: Callable[[int], object]
) -> Posterior:
    """`advance` is told of the draws as each chain makes them."""
    rng = np.random.default_rng(model.options.random_state)
    rows = rows_of(model)
    # A ridge that is fitted before any effect would take them all up, so the first rounds have
    # none, and compare within clusters in their place.
    given = [term for term in of_kind(rows.terms, Ridge) if term.is_estimated]
    working = null_model(rows, [t for t in rows.terms if not any(t is each for each in given)])
    shares = _within_shares(working)
    parts = parts_of(model, rows, shares > 0, _can_compare_within(working, shares), rng)
    rows, can_within = replace(rows, free=np.setdiff1d(rows.free, parts.idle)), parts.can_within
    candidates = candidates_of(model)
    rounds = Rounds(candidates.only(~candidates.holding(parts.idle)), rng)
    working = refitted(replace(working, rows=rows), working.terms, working.chosen, can_within)
    found = rounds.settled(rounds.pilot(working), most=2)

    terms = [*found.working.terms, *given, *parts.ridges]
    if len(terms) > len(found.working.terms) or can_within.any() or tries_dense:
        found, parts = _beside_all_parts(rounds, found, terms, parts, tries_dense)
    else:
        found = rounds.settled(found)
    draws = found.chains.until_agreed(advance)
    return summarized(model, rounds.candidates, parts, found, draws, level)


def _beside_all_parts(
    rounds: Rounds, first: Round, terms: list[EliminatedTerm], parts: Parts, tries_dense: bool
) -> tuple[Round, Parts]:
    """Weigh the parts beside the first rounds' draw, decide what to compare, and sample again."""
    chosen, means, can_within, p = first.chosen, parts.means, parts.can_within, len(parts.means)
    # Where a covariate's mean is likely to have an effect, it may as well be the covariate's own.
    likely = chosen[first.inclusion[chosen] > 0.5]
    covariates = np.union1d(chosen[chosen < p], np.flatnonzero(np.isin(means, likely)))
    working = refitted(first.working, terms, covariates, np.zeros_like(can_within))
    if tries_dense:
        inclusion = np.where(np.isin(np.arange(p), chosen), first.inclusion[:p], 1)
        if (tried := with_dense_part(working, p, inclusion, rounds.rng)) is None:
            parts = parts._replace(too_large=[*parts.too_large, DENSE])
        elif tried is not working:
            working, chosen = tried, tried.chosen
    if len(working.terms) == len(first.working.terms) and not can_within.any():
        return rounds.settled(first), parts
    # A part of H that has come to nothing would only cost time.
    own = {part.name for part in parts.ridges}
    kept = tuple(term for term in working.terms if term.root.any() or term.name not in own)
    working = replace(working, terms=kept)
    is_within = can_within.any() and _may_be_confounded(working, parts)
    if is_within or not np.array_equal(chosen, working.chosen):
        working = refitted(working, working.terms, chosen, can_within & is_within)
    found = rounds.settled(rounds.pilot(working))
    if is_within or not can_within.any():
        return found, parts
    # Those covariates may have hidden the confounding, so it is tested beside the new draw too.
    is_within = found.inclusion[parts.of_clusters].sum() > 1 or _moves_a_signal(first, found)
    working = replace(found.working, chosen=found.chosen[found.chosen < p])
    if not is_within and not np.isin(np.setdiff1d(covariates, chosen), found.chosen).all():
        working = working.reweighed(_with_ridges(working, parts))
        is_within = _may_be_confounded(working, parts)
    if is_within:
        working = refitted(working, _with_ridges(working, parts), found.chosen, can_within)
        found = rounds.settled(rounds.pilot(working))
    return found, parts


def _moves_a_signal(within: Round, pooled: Round) -> bool:
    """Whether comparing clusters that have effects of their own decides among correlated columns.

    A neighbour that follows the clusters' effects takes them up, so no test sees the confounding.
    Where there is a dense part, that stands for whatever follows the columns.
    """
    own, working = pooled.regression.candidates, pooled.working
    if any(term.name == DENSE and term.root.any() for term in working.terms):
        return False
    change = (pooled.inclusion - within.inclusion)[own.columns] * ~own.is_feature[own.owners]
    is_near = np.abs(pooled.regression.target.gram[:-1][change > _MOVED, :-1]) >= LEAST_CORRELATION
    if not (is_near @ np.maximum(-change, 0) > _MOVED).any():
        return False
    assert working.rows.clusters is not None
    term = cluster_term(working.terms, working.rows.clusters)
    return term is not None and evidence(working, [term.name]) > _CONFOUNDING_EVIDENCE


def _with_ridges(working: Working, parts: Parts) -> list[EliminatedTerm]:
    """Its terms, with any part of H that was dropped."""
    names = {term.name for term in working.terms}
    return [*working.terms, *(part for part in parts.ridges if part.name not in names)]


def _may_be_confounded(working: Working, parts: Parts) -> bool:
    """Mundlak's test. If the clusters' effects follow their summaries, so may what those miss."""
    names = [block.name for block in parts.blocks if block.is_of_clusters]
    return (
        working.rows.units.count < _FEWEST_CLUSTERS
        or any(name in parts.too_large for name in names)
        or evidence(working, names) > _CONFOUNDING_EVIDENCE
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
    if rows.clusters is None or rows.absorbs_clusters:
        return np.zeros(len(shares), bool)
    is_repeated = rows.units.count <= (1 - _LEAST_REPEATED) * rows.copies.sum()
    return (shares > _LEAST_WITHIN) & is_repeated
