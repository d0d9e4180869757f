"""The regression that is sampled: the candidates that passed the screen, with honest errors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints
from dar.estimators.posterior import prior
from dar.estimators.posterior.between import compared_between
from dar.estimators.posterior.inflation import (
    Inflation,
    as_normal,
    overstatements,
    permutation_overstatements,
    sandwich,
    with_chance_errors,
)
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.screening import Screen
from dar.estimators.posterior.whitened import Whitened, orthonormalizing
from dar.estimators.posterior.working import may_have_outliers
from dar.families.base import is_least_squares
from dar.kernels.sampler import Target

_MOST_CHECKED = 100  # Directions whose likelihood ratio is computed.


class Regression(NamedTuple):
    candidates: Candidates
    target: Target
    basis: sparse.csr_array  # Takes the target's coefficients to those of the standardized columns.
    most: int  # Columns with effects.
    overstated: Floats  # By column, as `overstatements` gives it.
    between: Floats  # By column: the share of its information from comparing clusters.
    masked: Ints  # The candidates that the clusters' variance has taken up.
    widening: Floats  # By column: the variance for an interval, over that for the evidence.

    def gain(self, columns: Ints, given: Ints) -> float:
        """The χ² of some of the candidates' columns, given others."""

        def squares(own: Ints) -> float:
            gram, at = self.target.gram, np.flatnonzero(np.isin(self.candidates.columns, own))
            block = gram[np.ix_(at, at)] + 1e-9 * np.eye(len(at))
            return float(gram[-1, -1] - gram[-1, at] @ np.linalg.solve(block, gram[-1, at]))

        left = squares(np.append(columns, given))
        floor = 1e-11 * self.target.gram[-1, -1]
        variance = max(left, floor) / self.target.df if self.target.df else 1.0
        return (squares(given) - left) / variance


class _Directions(NamedTuple):
    """For each column, what the chosen ones but itself leave of it, scaled to length 1."""

    values: Floats
    is_chosen: Bools
    residual: Floats  # What the chosen columns leave of y.
    scores: Floats
    z: Floats


def _directions(values: Floats, is_chosen: Bools, y: Floats, spread: float) -> _Directions:
    chosen = values[is_chosen]
    duals = np.linalg.solve(chosen @ chosen.T + 1e-8 * np.eye(len(chosen)), chosen)
    left = values - values @ duals.T @ chosen
    left[is_chosen] = duals
    lengths = np.linalg.norm(left, axis=1)
    left /= np.where(lengths > 1e-3, lengths, np.inf)[:, None]
    return _Directions(left, is_chosen, y - duals @ y @ chosen, left @ y, left @ y / spread)


def _overstated(whitened: Whitened, directions: _Directions) -> Floats:
    """By how much the normal approximation overstates each z² that is large."""
    values, is_chosen, residual, scores, z = directions
    found, order = np.ones(len(z)), np.argsort(-np.abs(z))[:_MOST_CHECKED]
    own = order[np.abs(z[order]) > 2.5]
    fitted, used = scores[own] * is_chosen[own], whitened.working.weights > 0
    if not is_least_squares(whitened.working.family):
        found[own] = overstatements(whitened, values[own], scores[own], fitted)
    elif not may_have_outliers(whitened.rows):  # So no weights have made the residuals tame.
        residuals = residual + fitted[:, None] * values[own]
        found[own] = permutation_overstatements(values[own][:, used], residuals[:, used], z[own])
    return found


def regression_of(whitened: Whitened, screen: Screen) -> Regression:
    working, candidates = whitened.working, screen.candidates.only(screen.is_sampled)
    values = whitened.take(candidates.columns)
    basis = orthonormalizing(values, candidates.starts)
    values, y, spread = basis @ values, whitened.y, np.sqrt(screen.variance)
    own = _directions(values, np.isin(candidates.columns, working.chosen), y, spread)
    directions, is_chosen, residual, _, z = own

    robust = sandwich(directions, residual, whitened.rows.units)
    inflation = Inflation(robust.variances / screen.variance, robust.df * directions.any(axis=1))
    # What inflates most scores alike, such as sampling weights, tempers the whole likelihood.
    common, overstated = float(np.quantile(inflation.typical, 0.25)), _overstated(whitened, own)
    between, df, masked = compared_between(whitened, directions, is_chosen, residual)

    def variance_factors(of_sandwich: Floats, t: Floats) -> Floats:
        largest = np.max([of_sandwich, (t / as_normal(t, df)) ** 2, overstated], axis=0)
        return np.maximum(largest / common, 1)

    factors = variance_factors(inflation.at(z), np.clip(np.abs(z), 1, 30))
    for_intervals = variance_factors(inflation.mean, np.full(len(z), 2.0))
    matters = (factors > 1.01) & (np.abs(z) > 2)
    gram = with_chance_errors(np.vstack([values, y]), directions[matters], factors[matters])

    has_dispersion = working.family.has_dispersion
    units = np.maximum(gram.diagonal(), 1e-12) ** -0.5
    units[-1] = 1 / (spread * np.sqrt(common))
    counts = np.bincount(screen.candidates.is_feature, minlength=2)
    target = Target(
        gram * np.outer(units, units),
        candidates.starts.astype(np.int64),
        int(np.count_nonzero(~candidates.is_feature)),
        prior.log_odds(counts[:, None], np.arange(screen.room + 1.0)),
        prior.VARIANCES,
        prior.URN,
        float(max(whitened.df / common, 2)) if has_dispersion else 0.0,
    )
    basis = sparse.csr_array(sparse.diags_array(units[:-1] / units[-1]) @ basis)
    most = min(screen.room, len(z))
    widening = np.where(matters, for_intervals / factors, for_intervals)
    if (working.floor > (weights := working.information()[0])).any():  # It overstates precision.
        shares = np.minimum(weights / np.maximum(working.floor, 1e-300), 1)
        widening *= np.where(is_chosen, 1 / np.maximum(directions**2 @ shares, 1e-6), 1)
    return Regression(
        candidates, target, basis, most, overstated, between, candidates.owners[masked], widening
    )
