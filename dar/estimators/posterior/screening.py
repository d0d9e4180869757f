"""One pass over all candidates, which finds those that the sampler must hold.

The others have almost no chance of an effect, beside the chosen columns or in place of one. The
pass whitens no column, so it costs one product with X, whether that is dense or sparse.
"""

from typing import NamedTuple

import numpy as np

from dar import plan
from dar.arrays import Bools, Floats
from dar.errors import InputError, listing
from dar.estimators.posterior.prior import log_bayes_factors, log_odds
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.whitened import Whitened

MOST_COLUMNS = 512  # With effects, in one draw.
_PROBES = 64  # They give what is left of a column to a sixth, which is enough to rank it.
_NOTABLE = 9.0  # The z² from which a candidate is always sampled.
_SURE = 16.0  # The z² from which a candidate is likely to have an effect.


class Screen(NamedTuple):
    candidates: Candidates  # Those that the effects and the free columns leave something of.
    variance: float  # Of the noise. It and the next two are given the chosen columns.
    log_odds: Floats  # Of each candidate's effect.
    estimates: Floats  # By column.
    is_sampled: Bools
    room: int  # For columns with effects.


def screened(whitened: Whitened, candidates: Candidates, rng: np.random.Generator) -> Screen:
    working, rows, y = whitened.working, whitened.rows, whitened.y
    chosen = whitened.take(working.chosen)
    chosen /= np.maximum(np.linalg.norm(chosen, axis=1, keepdims=True), 1e-150)
    inverse = np.linalg.inv(chosen @ chosen.T + 1e-10 * np.eye(len(chosen)))
    coef, vectors = inverse @ chosen @ y, np.vstack([y, rng.choice([-1.0, 1.0], (_PROBES, len(y)))])
    vectors -= vectors @ chosen.T @ inverse @ chosen
    variance = _noise_variance(whitened, vectors[0], len(chosen))
    products = whitened.cross(candidates.columns, np.vstack([vectors, chosen]))
    given, overlaps = products[0], products[len(vectors) :]
    left, slopes = (products[1 : len(vectors)] ** 2).mean(axis=0), inverse @ overlaps
    information = left + (slopes * overlaps).sum(axis=0)
    is_left = information > 1e-12 * working.weights.sum()
    keep = np.bincount(candidates.owners, is_left, len(candidates)) > 0
    if candidates.is_feature[keep].all():
        raise InputError(
            "No covariate is left to select among: each is constant, unpenalized, or explained "
            "by absorb and unpenalized."
        )
    room = int(np.clip(whitened.df // 2, 1, MOST_COLUMNS))
    if (is_wide := keep & (candidates.widths > room)).any():
        raise InputError(
            f"The factor or block {listing(candidates.only(is_wide).names)} has more than {room} "
            "columns, which is too many to select. Pass a factor of labels in groups, absorb or "
            "random, and split a block."
        )
    left = np.where(is_left, np.maximum(left, 1e-4 * information), np.inf)
    kept, candidates = keep[candidates.owners], candidates.only(keep)
    given, left, slopes = given[kept], left[kept], slopes[:, kept]

    best = squares = given**2 / left / variance
    for slope, own_coef, own_inverse in zip(slopes, coef, inverse.diagonal(), strict=True):
        # In place of a chosen column, less what that one has beyond being sure.
        instead = (given + slope * own_coef / own_inverse) ** 2 / (left + slope**2 / own_inverse)
        spare = max(own_coef**2 / own_inverse / variance - _SURE, 0)
        best = np.maximum(best, instead / variance - 0.9 * spare)
    ranks = np.maximum.reduceat(best, candidates.starts[:-1])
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
    return Screen(candidates, variance, logs, given / left, is_sampled, room)


def _noise_variance(whitened: Whitened, residual: Floats, rank: int) -> float:
    working = whitened.working
    if not working.family.has_dispersion:
        return working.known_variance
    squares = max(residual @ residual, 1e-11 * whitened.y @ whitened.y, 1e-300)
    return float(squares / max(whitened.df - rank, 1))
