"""Columns that compare the levels of a random factor, whose variance is itself estimated."""

import math
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.estimators.posterior.rows import cluster_term, summing
from dar.estimators.posterior.whitened import Whitened
from dar.latent.terms import Random

_OF_LEVELS = 0.9  # With this share between the levels, a column is a trait of theirs.
_MOST_MASKED = 20


class Between(NamedTuple):
    shares: Floats  # Of each column's information, for the factor that has the most of it.
    df: Floats  # Of each chosen column's z, by Satterthwaite's rule.
    masked: Ints  # The places of the columns whose effects a variance has taken up.


def compared_between(
    whitened: Whitened, directions: Floats, is_chosen: Bools, residual: Floats
) -> Between:
    """`directions` are what the chosen columns leave of each column, scaled to length 1."""
    largest, df = np.zeros(len(directions)), np.full(len(directions), 1e7)
    masked = np.empty(0, int)
    for codes in whitened.rows.factors:
        shares = whitened.between_shares(directions, codes)
        used = whitened.between_shares(whitened.free, codes).sum() + shares[is_chosen].sum()
        count = max(np.count_nonzero(np.bincount(codes, whitened.working.weights)) - 1 - used, 1)
        largest = np.maximum(largest, shares)
        df = np.where(is_chosen, np.minimum(df, count / np.maximum(shares**2, 1e-6)), df)
        if len(traits := np.flatnonzero(~is_chosen & (shares > _OF_LEVELS))):
            scores = _level_scores(whitened, np.vstack([directions[traits], residual]), codes)
            masked = np.union1d(masked, traits[_masked(scores[:-1], scores[-1], count)])
    return Between(largest, df, masked)


def _level_scores(whitened: Whitened, vectors: Floats, codes: Ints) -> Floats:
    """The score of each level's effect in each whitened vector, scaled to about one variance."""
    working, sums = whitened.working, summing(codes)
    term, totals = cluster_term(working.terms, codes), sums @ working.weights
    ratio = term.root[0, 0] ** 2 if isinstance(term, Random) else 0.0
    return (sums @ whitened.pulled_back(vectors).T).T * np.sqrt(ratio + 1 / (totals + 1e-150))


def _masked(traits: Floats, residual: Floats, df: float) -> Ints:
    """The traits that together explain most of the levels' residuals, by forward selection.

    Until they are fitted their effects count as variance, which holds the sum of their z² below
    the number of levels. The extended BIC, with the variance profiled out, says how many to take.
    """
    order, best, count, total = list[int](), 0.0, 0, residual @ residual
    for step in range(1, int(min(len(traits), df / 3, _MOST_MASKED)) + 1):
        lengths = (traits * traits).sum(axis=1)
        gains = (traits @ residual) ** 2 / np.where(lengths > 1e-6, lengths, np.inf)
        if not gains.max() > 0:
            break
        order.append(int(gains.argmax()))
        new = traits[order[-1]] / np.sqrt(lengths[order[-1]])
        residual, traits = residual - new @ residual * new, traits - np.outer(traits @ new, new)
        left = max(residual @ residual / total, 1e-6)
        gain = -df * math.log(left) - step * (2 * math.log(2 * len(traits)) + 5)
        if left < 0.5 and gain > best:
            best, count = gain, step
    return np.array(order[:count], int)
