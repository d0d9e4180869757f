"""Estimating equations under one clustering: their leverage, and a working model of the errors.

Rows are scaled by the root of their information. An estimate's error is then dᵀε, and the
residuals are (I − QQᵀ)ε for an orthonormal Q. The working model of ε has a variance σ²ψ in each
row, where ψ is the sampling weight, and a random intercept of variance τ² in each cluster.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.design.units import Units
from dar.inference.equations import EstimatingEquations
from dar.inference.vcov.base import Estimator, Sampling
from dar.latent.terms import FactorTerm, Fixed, of_kind
from dar.linalg.elimination import Whitening

# A direction in a cluster with no more than this share of a residual is fitted exactly.
NO_RESIDUAL = 1e-9
# Fixed effects that cross clusters add to their leverage. That is exact while their levels, and
# their levels times the rows, are no more than these. Past that each factor counts by itself.
_MOST_LEVELS, _MOST_ENTRIES = 600, 2**21
# Past so many columns, the moments are exact only among this many rows, those that matter most.
_WIDE, _EXACT_ROWS = 30, 200


class WorkingVariances(NamedTuple):
    row: float  # σ²
    cluster: float  # τ²


class Moments(NamedTuple):
    """Of a variance estimate Σ (aᵀe)² over the units, under the working model."""

    mean: float
    square: float  # Half its variance.

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's."""
        return self.mean**2 / self.square if self.square > 0 else 1.0


class Clustered:
    """Estimating equations, seen with one choice of independent units."""

    def __init__(
        self, equations: EstimatingEquations, sampling: Sampling, estimator: Estimator, units: Units
    ) -> None:
        self.equations, self.sampling, self.estimator = equations, sampling, estimator
        self.all_units, self.prefix = units, "cr" if units.are_clusters else "hc"
        self.root, weights = np.sqrt(equations.weights), sampling.weights
        self.residuals = self.root * equations.residuals
        relative = 1.0 if sampling.are_counts else weights / weights[weights > 0].mean()
        self.psi = (self.root > 0) * relative
        self.width = len(equations.coef) + equations.controls.shape[1]
        self.rank = self.width + sampling.absorbed_rank
        self._copies, self._shifts = np.maximum(units.copies, 1), dict[int, Floats | None]()
        fixed = of_kind(sampling.effects, Fixed)
        self._nested = [term for term in fixed if units.holds(term.codes, weights)]
        crossing = [term for term in fixed if not units.holds(term.codes, weights)]
        self._crossing = crossing if sampling.absorbed_rank else []
        levels = sum(len(term.levels) * len(term.columns) for term in self._crossing)
        self._has_few_levels = levels <= min(_MOST_LEVELS, _MOST_ENTRIES / len(weights))

    @cached_property
    def units(self) -> Units:
        """Without the clusters that are fitted exactly, which say nothing of the variance."""
        units, is_exact = self.all_units, self._is_fitted_exactly
        if not is_exact.any() or units.copies @ ~is_exact < 2:
            return units
        weights = self.sampling.weights[is_exact[units.codes]]
        rows = weights.sum() if self.sampling.are_counts else np.count_nonzero(weights)
        return replace(units, copies=units.copies * ~is_exact, rows=units.rows - rows)

    @cached_property
    def counted_rank(self) -> float:
        """For the CR1 factor, which leaves out fixed effects that are nested in the clusters."""
        sampling = self.sampling
        nested = sum(
            len(np.unique(term.codes[sampling.weights > 0])) * len(term.columns) - 1
            for term in of_kind(sampling.effects, Fixed)
            if any(units.holds(term.codes, sampling.weights) for units in sampling.clusterings)
        )
        rank = self.width + max(sampling.absorbed_rank - nested, min(sampling.absorbed_rank, 1))
        if self.units is self.all_units:
            return rank
        return rank - round(float(self.unit_leverages @ self._is_fitted_exactly))

    @property
    def degrees_of_freedom(self) -> float:
        """The conventional ones: the clusters less one, or the rows less the rank."""
        return self.units.degrees_of_freedom(self.counted_rank)

    @property
    def correction(self) -> float:
        return self.units.correction(self.counted_rank) if self.sampling.is_corrected else 1.0

    @cached_property
    def sums_over_rows(self) -> bool:
        """Whether each row's score is its own design times its own residual."""
        scores = self.equations.scores[:, 0]
        gaps = scores - self.equations.design[:, 0] * self.root * self.residuals
        return bool(gaps @ gaps <= 1e-10 * scores @ scores)

    @cached_property
    def basis(self) -> Floats:
        """Q, with a column for each dimension of the fit."""
        columns = [self.equations.design, self.equations.controls]
        if self._crossing and self._has_few_levels:
            dummies = np.vstack([term.block().matrix().T.toarray() for term in self._crossing])
            if self._nested:
                dummies = Whitening([t.block() for t in self._nested], self.root**2).times(dummies)
            columns.append(dummies.T)
        if self.sampling.has_baseline and not self._models_clusters:
            columns.append(np.ones((len(self.root), 1)))  # It has an intercept's leverage.
        design = np.hstack(columns) * self.root[:, None]
        gram = design.T @ design
        squares = gram.diagonal()
        is_kept = squares > 1e-22 * self.equations.weights.sum()
        is_kept[: len(self.equations.coef)] = True  # The terms have the user's units.
        sizes = np.sqrt(np.where(is_kept, squares, np.inf))
        values, axes = np.linalg.eigh(gram / sizes / sizes[:, None])
        kept = values > 1e-13 * values[-1]
        return design @ (axes[:, kept] / np.sqrt(values[kept]) / sizes[:, None])

    def direction(self, contrast: Floats) -> Floats:
        """The d for which the contrast's error is dᵀε."""
        return self.root * (self.equations.design @ (contrast @ self.equations.bread))

    def scores(self, contrast: Floats, adjusted: Floats | None = None) -> Floats:
        """Each unit's share of the contrast's error, perhaps with an `adjusted` direction.

        Where a row holds several independent trials, their spread about its mean follows.
        """
        shares, own = (
            self.equations.scores @ (contrast @ self.equations.bread),
            self.direction(contrast),
        )
        if adjusted is not None:
            shares, own = shares + (adjusted - own) * self.residuals, adjusted
        pooled, spread = self.all_units.summing @ shares, self.estimator.spread
        if spread is None or self.all_units.are_clusters:
            return pooled
        return np.append(pooled, own * spread)

    def without(self, unit: int) -> Floats | None:
        """How the estimates fall in a refit that leaves this unit out."""
        if unit not in self._shifts:
            self._shifts[unit] = self.estimator.without(np.flatnonzero(self.units.codes == unit))
        return self._shifts[unit]

    def adjusted(self, direction: Floats, power: float) -> Floats:
        """(I − Q_gQ_gᵀ)^(−power) times each unit's direction: CR2 at ½, and the jackknife at 1.

        Where a unit is fitted exactly it has no residual, and the direction is dropped.
        """
        out = direction.copy()
        for rows, axes, leverages in self._leverages:
            room = 1 - leverages
            gains = np.where(room > NO_RESIDUAL, np.maximum(room, NO_RESIDUAL) ** -power, 0) - 1
            along = np.einsum("gik,gi->gk", axes, direction[rows])
            out[rows] += np.einsum("gik,gk->gi", axes, gains * along)
        return self.adjusted_for_levels(out, power)

    def adjusted_for_levels(self, direction: Floats, power: float) -> Floats:
        """The same for the fixed effects that Q leaves out. A unit's leverage on a level's effect
        is its share of the level's weight."""
        for cells, totals, shares in [] if self._has_few_levels or not power else self._cells:
            gains = np.where(shares < 1 - NO_RESIDUAL, 1 - shares, 1) ** -power - 1
            means = np.bincount(cells, self.root * direction) / totals
            direction = direction + self.root * (gains * means)[cells]
        return direction

    def lost_share(self, direction: Floats) -> float:
        """How much of the estimate's variance lies where units are fitted exactly."""
        if self.unit_leverages.max() < 0.99:
            return 0.0
        return 1 - float(self.adjusted(direction, 0.0) @ direction / (direction @ direction))

    @property
    def mean_square(self) -> float:
        """Pearson's dispersion, were the rows independent."""
        return self._sum_of_squares / max(self._row_count - self.rank, 1)

    @cached_property
    def working_variances(self) -> WorkingVariances:
        """σ² and τ², by the method of moments with each cluster counted once."""
        units, residuals, psi = self.units, self.residuals, self.psi
        plain = self.mean_square
        is_modelled = self._nested or (not self.sums_over_rows and self._models_clusters)
        if not units.are_clusters or is_modelled:
            return WorkingVariances(plain, 0.0)
        ones = self.root / np.where(psi > 0, psi, np.inf)
        totals, sums = (np.bincount(units.codes, ones * each) for each in (self.root, residuals))
        present = totals > 0
        between_rank = self.between_rank
        within_df = self._row_count - present.sum() - (self.rank - between_rank)
        if within_df < 1:
            return WorkingVariances(plain, 0.0)
        means = sums[present] / totals[present]
        within = max(float(self._sum_of_squares - means @ sums[present]), 0) / within_df
        between = means @ means / max(present.sum() - between_rank, 0.5)
        between -= within * np.mean(1 / totals[present])
        return WorkingVariances(within, max(float(between), 0.0))

    @cached_property
    def between_rank(self) -> float:
        """How many of the fit's dimensions go to the clusters' means."""
        sizes = np.bincount(self.units.codes, self.root**2)
        squares = (self._cluster_basis**2).sum(axis=1)
        return float(squares @ (1 / np.where(sizes > 0, sizes, np.inf)))

    def unit_variances(self, direction: Floats, variances: WorkingVariances) -> Floats:
        """Each unit's share of the variance of dᵀε, under the working model."""
        codes = self.units.codes
        return (
            variances.row * np.bincount(codes, self.psi * direction**2)
            + variances.cluster * np.bincount(codes, self.root * direction) ** 2
        )

    def moments(self, adjusted: Floats, variances: WorkingVariances) -> Moments:
        """The trace of the covariance of the units' terms aᵀe, and the trace of its square.

        That covariance is diag(v) − EBᵀ − BEᵀ + BMBᵀ, which is never formed. B is `pooled`, E is
        `mixed` and M is `middle`, and with P = BM/2 − E it is diag(v) + BPᵀ + PBᵀ.
        """
        (row, cluster), basis, copies = variances, self.basis, self._copies
        pooled = self._pooled(adjusted[:, None] * basis) / copies[:, None]
        if self._has_sampling_weights:
            mixed = row * self._pooled((self.psi * adjusted)[:, None] * basis)
            middle = row * self.weighted_gram
        else:
            mixed, middle = row * pooled, row * np.eye(basis.shape[1])
        if cluster:
            sums = np.bincount(self.units.codes, self.root * adjusted)
            mixed = mixed + cluster * sums[:, None] * self._cluster_basis
            middle = middle + cluster * self._cluster_basis.T @ self._cluster_basis
        diagonal = self.unit_variances(adjusted, variances) / copies
        partner = pooled @ middle / 2 - mixed
        low_rank = 2 * np.einsum("gk,gk->g", pooled, partner)
        weighted = pooled * copies[:, None]
        cross = weighted.T @ partner
        square = copies @ (diagonal * (diagonal + 2 * low_rank)) + 2 * np.sum(cross * cross.T)
        square += 2 * np.sum((weighted.T @ pooled) * ((partner * copies[:, None]).T @ partner))
        return Moments(float(copies @ (diagonal + low_rank)), float(square))

    def quick_moments(self, adjusted: Floats, variances: WorkingVariances) -> Moments:
        """The same in time that is linear in the columns, if they are many and rows are the units.

        The squared covariances of two residuals are exact among the rows that matter most, and are
        elsewhere taken to be a product of the rows' own factors.
        """
        if self.width <= _WIDE or self.units.are_clusters or self.sampling.are_counts:
            return self.moments(adjusted, variances)
        squares, own = variances.row * adjusted**2, self.residual_variances
        top = np.argsort(-squares * own)[:_EXACT_ROWS]
        basis, psi = self.basis[top], self.psi[top]
        hat = basis @ basis.T * psi
        among = self._weighted_basis[top] @ basis.T - hat - hat.T + np.diag(psi)
        factors = own * self.psi * self.unit_leverages
        rest, spread = np.ones(len(own), bool), squares * factors
        rest[top] = False
        square = squares[top] @ among**2 @ squares[top] + (squares * own) ** 2 @ rest
        pairs = spread.sum() ** 2 - spread[top].sum() ** 2 - spread**2 @ rest
        return Moments(float(squares @ own), float(square + pairs / (factors.sum() + 1e-300)))

    @cached_property
    def residual_variances(self) -> Floats:
        """Each row's, if the errors are independent with the variances ψ."""
        own = self._weighted_basis - 2 * self.psi[:, None] * self.basis
        return np.maximum(self.psi + np.einsum("ik,ik->i", own, self.basis), 0)

    @cached_property
    def unit_leverages(self) -> Floats:
        """The sum of each unit's leverages, which bounds the largest of its directions'."""
        by_row = np.einsum("ik,ik->i", self.basis, self.basis)
        return np.bincount(self.all_units.codes, by_row) / self._copies

    @cached_property
    def _is_fitted_exactly(self) -> Bools:
        """The clusters that have no residual, and no row to spare for one."""
        units = self.all_units
        squares = np.bincount(units.codes, self.residuals**2)
        found = (squares <= 1e-12 * squares.mean()) & (units.copies > 0) & units.are_clusters
        if not found.any():
            return found
        used, taken = self.root > 0, np.zeros(len(found))
        for term in self._nested:
            firsts = np.flatnonzero(used)[np.unique(term.codes[used], return_index=True)[1]]
            levels = np.bincount(units.codes[firsts], minlength=len(found))
            taken = np.maximum(taken, levels * len(term.columns))
        return found & (np.bincount(units.codes, used) - taken - self.unit_leverages < 1e-6)

    @cached_property
    def _sum_of_squares(self) -> float:
        squares, spread = self.residuals**2, self.estimator.spread
        squares = squares if spread is None else squares + self.sampling.weights * spread**2
        return float(squares @ (1 / np.where(self.psi > 0, self.psi, np.inf)))

    @cached_property
    def _cells(self) -> list[tuple[Ints, Floats, Floats]]:
        """For each crossing factor, each row's cell of unit and level, and the cells' weights."""
        found, weights = [], self.equations.weights + 1e-300
        for term in self._crossing:
            keys = self.all_units.codes * len(term.levels) + term.codes
            _, firsts, cells = np.unique(keys, return_index=True, return_inverse=True)
            totals = np.bincount(cells, weights)
            by_level = np.bincount(term.codes, weights)[term.codes] * self._copies[self.units.codes]
            found.append((cells, totals, totals / by_level[firsts]))
        return found

    @cached_property
    def _row_count(self) -> float:
        is_uninformative = (self.root == 0) & (self.sampling.weights > 0)
        return self.all_units.rows - np.count_nonzero(is_uninformative)

    @cached_property
    def _models_clusters(self) -> bool:
        factors = of_kind(self.sampling.effects, FactorTerm)
        return any(self.all_units.holds(term.codes, self.sampling.weights) for term in factors)

    @cached_property
    def _weighted_basis(self) -> Floats:
        return self.basis @ self.weighted_gram if self._has_sampling_weights else self.basis

    @cached_property
    def _has_sampling_weights(self) -> bool:
        return bool(np.ptp(self.psi[self.root > 0]) > 1e-12)

    @cached_property
    def weighted_gram(self) -> Floats:
        return self.basis.T @ (self.psi[:, None] * self.basis)

    @cached_property
    def _cluster_basis(self) -> Floats:
        return self._pooled(self.root[:, None] * self.basis)

    def _pooled(self, values: Floats) -> Floats:
        return self.units.summing @ values if self.units.are_clusters else values

    @cached_property
    def _leverages(self) -> list[tuple[Floats, Floats, Floats]]:
        """For the units of each size: their rows, and the eigendecomposition of Q_gQ_gᵀ."""
        found = []
        for rows in self.units.rows_by_size:
            own = self.basis[rows]
            if rows.shape[1] == 1:
                axes = np.ones((len(rows), 1, 1))
                values = self.unit_leverages[self.units.codes[rows]]
            elif rows.shape[1] <= own.shape[2]:
                values, axes = np.linalg.eigh(own @ own.swapaxes(1, 2))
            else:
                axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
                values = sizes**2
            found.append((rows, axes, values))
        return found
