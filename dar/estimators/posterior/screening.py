"""One pass over all candidates: each one's test on its own, and which the sampler must hold."""

from typing import NamedTuple

import numpy as np
from scipy import special

from dar.arrays import Bools, Floats, Ints
from dar.estimators.posterior import plan
from dar.estimators.posterior.inflation import Inflation, Sandwich, sandwich
from dar.estimators.posterior.prior import log_bayes_factors, log_odds
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.whitened import Whitened, basis_of
from dar.runtime import map_pieces, raise_if_cancelled

_PROBES = 48  # They give a feature's information to a fifth, which is enough to rank it.
_NOTABLE = 9.0  # The z² from which a candidate is always sampled.
_SURE = 16.0  # The z² from which a candidate is likely to have an effect.


class Screen(NamedTuple):
    """By column of the candidates, unless it says otherwise."""

    candidates: Candidates  # Those that the effects and the free columns leave something of.
    information: Floats
    scores: Floats
    robust: Sandwich  # Of the scores over their roots of information. It is 0 for features.
    variance: float  # Of the noise, given the chosen columns.
    odds: Floats  # By candidate: of an effect, given the chosen columns.
    estimates: Floats  # Given the chosen columns.
    is_sampled: Bools  # By candidate.


def screened(whitened: Whitened, candidates: Candidates, rng: np.random.Generator) -> Screen:
    working, rows = whitened.working, whitened.rows
    chosen = whitened.take(working.chosen)
    chosen /= np.maximum(np.linalg.norm(chosen, axis=1, keepdims=True), 1e-150)
    vectors, is_feature = np.vstack([whitened.y, chosen]), candidates.is_feature[candidates.owners]
    found = np.zeros((3 + len(vectors), len(is_feature)))
    own = candidates.columns[~is_feature]

    def measure(strip: Ints) -> Floats:
        raise_if_cancelled()
        values = whitened.take(strip, among=len(own))
        squares, products = np.einsum("ij,ij->i", values, values), vectors @ values.T
        values /= np.sqrt(np.maximum(squares, 1e-300))[:, None]
        return np.vstack([squares, *sandwich(values, whitened.y, rows.units), products])

    whitened.take(own[:1], among=len(own))  # Threads then share what this forms.
    entries = len(own) * rows.columns.height
    strips = np.array_split(own, min(entries // 2**19 + 1, len(own) // 8 + 1))
    found[:, ~is_feature] = np.hstack(map_pieces(measure, strips, entries))
    if is_feature.any():
        probes = rng.choice([-1.0, 1.0], (_PROBES, rows.columns.height))
        products = whitened.cross(candidates.columns[is_feature], np.vstack([probes, vectors]))
        found[0, is_feature] = (products[:_PROBES] ** 2).mean(axis=0)
        found[3:, is_feature] = products[_PROBES:]
    is_left = found[0] > 1e-12 * working.weights.sum()
    keep = np.bincount(candidates.owners, is_left, len(candidates)) > 0
    found[0, ~is_left] = np.inf
    found, candidates = found[:, keep[candidates.owners]], candidates.only(keep)
    information, scores, overlaps = found[0], found[3], found[4:] / np.sqrt(found[0])

    inverse = np.linalg.inv(chosen @ chosen.T + 1e-8 * np.eye(len(chosen)))
    coef, slopes = inverse @ chosen @ whitened.y, inverse @ overlaps
    variance = noise_variance(whitened, whitened.y - coef @ chosen, len(chosen))
    left = np.maximum(1 - (slopes * overlaps).sum(axis=0), 1e-4)
    given = scores / np.sqrt(information) - coef @ overlaps
    best = squares = given**2 / left / variance
    for slope, own_coef, own_inverse in zip(slopes, coef, inverse.diagonal(), strict=True):
        # In place of a chosen column, less what that one has beyond being sure.
        instead = (given + slope * own_coef / own_inverse) ** 2 / (left + slope**2 / own_inverse)
        spare = max(own_coef**2 / own_inverse / variance - _SURE, 0)
        best = np.maximum(best, instead / variance - 0.9 * spare)
    ranks = np.maximum.reduceat(best, candidates.starts[:-1]) if len(candidates) else best
    total = np.bincount(candidates.owners, squares, len(candidates))
    ranks = np.maximum(ranks, total - candidates.widths + 1)
    ranks[held := candidates.holding(working.chosen)] = np.inf
    order, (least, most) = np.argsort(-ranks, kind="stable"), plan.sampled(rows.columns.height)
    reach, is_sampled = np.cumsum(candidates.widths[order]), held.copy()
    is_sampled[order[(reach <= least) | ((reach <= most) & (ranks[order] > _NOTABLE))]] = True
    is_sampled[order[:1]] = True
    kinds = candidates.is_feature.astype(int)
    prior = log_odds(np.bincount(kinds, minlength=2)[kinds], np.bincount(kinds, held, 2)[kinds])
    logs = prior + log_bayes_factors(total, candidates.widths)
    estimates = given / left / np.sqrt(information)
    robust = Sandwich(found[1], found[2])
    return Screen(
        candidates, information, scores, robust, variance, np.exp(logs), estimates, is_sampled
    )


def noise_variance(whitened: Whitened, residual: Floats, rank: int) -> float:
    working = whitened.working
    if not working.family.has_dispersion:
        return max(working.dispersion, 1.0)
    squares = max(residual @ residual, 1e-11 * whitened.y @ whitened.y, 1e-300)
    return float(squares / max(whitened.df - rank, 1))


def scan(whitened: Whitened, screen: Screen, overstated: Floats) -> tuple[Floats, Floats]:
    """Each candidate's estimate and p-value with no other in the model. A block has no estimate.

    `overstated` divides a candidate's statistic at least.
    """
    candidates, y = screen.candidates, whitened.y
    first, widths = candidates.starts[:-1], candidates.widths
    explained, ranks = (screen.scores**2 / screen.information)[first], np.ones(len(first))
    for c in np.flatnonzero(widths > 1).tolist():
        own = basis_of(whitened.take(candidates.columns_of(c)), 1e-10 * whitened.df)
        explained[c], ranks[c] = np.sum((own @ y) ** 2), max(len(own), 1)
    if whitened.working.family.has_dispersion:
        df = np.maximum(whitened.df - ranks, 1)
        variances = np.maximum(y @ y - explained, 1e-11 * y @ y) / df
    else:
        df, variances = np.full(len(first), 1e7), np.full(len(first), screen.variance)
    ratios = screen.robust.variances / variances[candidates.owners]
    is_covariate = ~candidates.is_feature
    ratios, freedom = (np.add.reduceat(each, first) for each in (ratios, screen.robust.df))
    freedom = np.minimum(freedom, whitened.rows.units.count * widths)
    inflation = Inflation((ratios / widths)[is_covariate], freedom[is_covariate])
    statistics = (explained / ranks / variances)[is_covariate]
    ranks, df, overstated = ranks[is_covariate], df[is_covariate], overstated[is_covariate]
    p_values = np.ones(len(first))
    p_values[is_covariate] = np.maximum(
        inflation.average(lambda grid: special.fdtrc(ranks, df, statistics / grid)),
        special.fdtrc(ranks, df, statistics / overstated),
    )
    return np.where(widths == 1, (screen.scores / screen.information)[first], np.nan), p_values
