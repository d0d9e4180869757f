"""The regression that is sampled: the candidates that passed the screen, with honest errors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints
from dar.estimators.posterior import prior
from dar.estimators.posterior.inflation import (
    Inflation,
    as_normal,
    overstatements,
    sandwich,
    with_chance_errors,
)
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.screening import Screen
from dar.estimators.posterior.whitened import Whitened, orthonormalizing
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
    masked: Ints  # A candidate that the clusters' variance has taken up, if there is one.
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


def regression_of(whitened: Whitened, screen: Screen) -> Regression:
    working, candidates = whitened.working, screen.candidates.only(screen.is_sampled)
    values = whitened.take(candidates.columns)
    basis = orthonormalizing(values, candidates.starts)
    values, y, spread = basis @ values, whitened.y, np.sqrt(screen.variance)

    # Each column's direction is what the chosen ones, but for itself, leave of it.
    is_chosen = np.isin(candidates.columns, working.chosen)
    chosen = values[is_chosen]
    duals = np.linalg.solve(chosen @ chosen.T + 1e-8 * np.eye(len(chosen)), chosen)
    directions = values - values @ duals.T @ chosen
    directions[is_chosen] = duals
    lengths = np.linalg.norm(directions, axis=1)
    directions /= np.where(lengths > 1e-3, lengths, np.inf)[:, None]
    z = directions @ y / spread

    robust = sandwich(directions, y - duals @ y @ chosen, whitened.rows.units)
    inflation = Inflation(robust.variances / screen.variance, robust.df * (lengths > 1e-3))
    # What inflates most scores alike, such as sampling weights, tempers the whole likelihood.
    common = float(np.quantile(inflation.typical, 0.25))
    for_evidence, overstated = inflation.at(z), np.ones(len(z))
    if not is_least_squares(working.family):
        order = np.argsort(-np.abs(z))[:_MOST_CHECKED]
        if len(own := order[np.abs(z[order]) > 2.5]):
            fitted = z[own] * is_chosen[own] * spread
            overstated[own] = overstatements(whitened, directions[own], z[own] * spread, fitted)
    for_intervals = inflation.mean
    between, masked = whitened.between_shares(directions), np.empty(0, int)
    if whitened.rows.clusters is not None:
        # A comparison of few clusters has Student's tails, by Satterthwaite's rule.
        used = whitened.between_shares(whitened.free).sum() + between[is_chosen].sum()
        clusters = max(whitened.rows.units.count - 1 - used, 1)
        df = np.where(is_chosen, clusters / np.maximum(between**2, 1e-6), 1e7)
        for factors, t in ((for_evidence, np.clip(np.abs(z), 1, 30)), (for_intervals, 2 + 0 * z)):
            np.maximum(factors, (t / as_normal(t, df)) ** 2, out=factors)
        # Until it is fitted, such a column's effect counts as variance, and z² is below `clusters`.
        shares = np.where(is_chosen | (between < 0.9), 0, np.minimum(z**2 / clusters, 0.999))
        freed = as_normal(np.sqrt((clusters - 1) * shares / (1 - shares)), np.array(clusters))
        if freed.max() > 3.3 and shares.max() > 0.5:
            masked = candidates.owners[[freed.argmax()]]
    factors, for_intervals = (
        np.maximum(np.maximum(each, overstated) / common, 1)
        for each in (for_evidence, for_intervals)
    )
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
    if (working.floor > (own := working.information()[0])).any():  # It overstates precision.
        squares = directions**2
        shares = np.minimum(own / np.maximum(working.floor, 1e-300), 1)
        widening *= np.where(is_chosen, 1 / np.maximum(squares @ shares, 1e-6), 1)
    return Regression(candidates, target, basis, most, overstated, between, masked, widening)
