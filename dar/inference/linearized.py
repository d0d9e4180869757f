"""A refit as a weighted least-squares problem, from which every kind of standard error follows.

Rows are scaled by the root of their information. An estimate's error is then dᵀε, and the
residuals are (I − QQᵀ)ε for an orthonormal Q. The working model of ε has a variance σ²ψ in each
row, where ψ is the sampling weight, and a random intercept of variance τ² in each cluster.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.design.units import Units
from dar.inference.refit import Refit
from dar.inference.subject import Setting
from dar.linalg.elimination import Whitening

# A direction in a cluster with no more than this share of a residual is fitted exactly.
_NO_RESIDUAL = 1e-9
# Fixed effects that cross clusters add to their leverage. Beyond so many, only their count does.
_MOST_DUMMIES = 600
# The weighted CR2 decomposes a matrix of each cluster's size. Beyond this, it ignores the weights.
_LARGEST_DENSE_CLUSTER = 1000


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


class Linearized:
    """A refit, seen with one choice of independent units."""

    def __init__(self, setting: Setting, source: Refit, units: Units) -> None:
        self.setting, self.source, self.units = setting, source, units
        loss, weights = setting.loss, setting.rows.outcome.weights
        information = loss.row_information(source.predictor)
        is_informative = information > 1e-12 * loss.weights * information.sum()
        self.root = np.sqrt(np.where(is_informative, information, 0))
        inverse_root = 1 / np.where(self.root > 0, self.root, np.inf)
        self.residuals = -loss.gradient(source.predictor) * inverse_root
        are_counts = setting.subject.has_trials or self._has_repeats
        self.psi = (self.root > 0) * (1.0 if are_counts else weights / weights[weights > 0].mean())
        self.has_diagonal_hessian = not callable(loss.hessian(source.predictor))
        self.design = (
            source.values * self.root if self.has_diagonal_hessian else source.curved * inverse_root
        )
        self.rank = len(source.values) + setting.absorbed_rank
        self._copies = np.maximum(units.copies, 1)

    @cached_property
    def counted_rank(self) -> int:
        """For the CR1 factor, which leaves out fixed effects that are nested in the clusters."""
        setting, used = self.setting, self.setting.rows.outcome.weights > 0
        nested = sum(
            len(np.unique(term.codes[used])) * len(term.columns) - 1
            for term in setting.fixed
            if term.codes is not None
            and any(setting.is_nested(term, units) for units in setting.subject.clusterings)
        )
        intercept = int(setting.absorbed_rank > 0)
        return len(self.source.values) + max(setting.absorbed_rank - nested, intercept)

    @property
    def degrees_of_freedom(self) -> float:
        """The conventional ones: the clusters less one, or the rows less the rank."""
        return self.units.degrees_of_freedom(self.counted_rank)

    @cached_property
    def basis(self) -> Floats:
        """Q, with a column for each dimension of the fit."""
        design, setting = self.design, self.setting
        crossing = [term for term in setting.fixed if not setting.is_nested(term, self.units)]
        if setting.absorbed_rank and 0 < sum(t.block().size for t in crossing) <= _MOST_DUMMIES:
            dummies = np.vstack([term.block().matrix().T.toarray() for term in crossing])
            nested = [t.block() for t in setting.fixed if setting.is_nested(t, self.units)]
            if nested:
                dummies = Whitening(nested, self.root**2).times(dummies)
            design = np.vstack([design, dummies * self.root])
        if not setting.problem.family.has_intercept and not self._models_clusters:
            # The baseline hazard has an intercept's leverage.
            design = np.vstack([design, self.root])
        gram = design @ design.T
        squares = gram.diagonal()
        sizes = np.sqrt(np.where(squares > 1e-22 * squares.max(), squares, np.inf))
        values, axes = np.linalg.eigh(gram / sizes / sizes[:, None])
        kept = values > 1e-12 * values[-1]
        return design.T @ (axes[:, kept] / np.sqrt(values[kept]) / sizes[:, None])

    def direction(self, place: int) -> Floats:
        """The d for which the error of the coefficient at this place is dᵀε."""
        return self.source.inverse[place] @ self.design

    def scores(self, place: int, adjusted: Floats | None = None) -> Floats:
        """Each unit's share of the estimate's error, perhaps with an `adjusted` direction."""
        source, own = self.source, self.direction(place)
        if self.has_diagonal_hessian:
            shares = own * self.residuals
        else:
            along = source.inverse[place] @ source.values
            shares = -self.setting.loss.contributions(source.predictor, along)
        if adjusted is not None:
            shares = shares + (adjusted - own) * self.residuals
        return self.units.summing @ shares

    def adjusted(self, direction: Floats, power: float) -> Floats:
        """(I − Q_gQ_gᵀ)^(−power) times each unit's direction: CR2 at ½, and the jackknife at 1.

        Where a unit is fitted exactly it has no residual, and the direction is dropped.
        """
        out = direction.copy()
        for rows, axes, leverages in self._leverages:
            room = 1 - leverages
            gains = np.where(room > _NO_RESIDUAL, np.maximum(room, _NO_RESIDUAL) ** -power, 0) - 1
            along = np.einsum("gik,gi->gk", axes, direction[rows])
            out[rows] += np.einsum("gik,gk->gi", axes, gains * along)
        return out

    def adjusted_for_weights(self, direction: Floats) -> Floats:
        """CR2 as Pustejovsky and Tipton (2018) define it where the rows' variances differ."""
        if self.setting.is_linear:
            scale = np.sqrt(self.psi) / np.where(self.psi > 0, self.psi, 1)
        else:
            scale = self.root**2
        used = scale[self.root > 0]
        is_large = self.units.rows_by_size[-1].shape[1] > _LARGEST_DENSE_CLUSTER
        are_equal = np.ptp(used) <= 1e-12 * used.max()
        if are_equal or is_large or not self.has_diagonal_hessian or self._has_repeats:
            return self.adjusted(direction, 0.5)
        basis, out = self.basis, np.zeros(len(direction))
        for rows in self.units.rows_by_size:
            own, psi, by = basis[rows], self.psi[rows], scale[rows]
            hat = own @ own.swapaxes(1, 2) * psi[:, None, :]
            covariance = (
                own @ self._weighted_gram @ own.swapaxes(1, 2)
                - hat
                - hat.swapaxes(1, 2)
                + psi[..., None] * np.eye(rows.shape[1])
            )
            values, axes = np.linalg.eigh(by[:, :, None] * covariance * by[:, None, :])
            is_kept = values > _NO_RESIDUAL * (by**2 * psi).max(axis=1, keepdims=True) * 1e-3
            roots = np.where(is_kept, np.maximum(values, 1e-300) ** -0.5, 0)
            mixed = np.einsum("gik,gi->gk", axes, np.sqrt(psi) * direction[rows])
            out[rows] = by * np.einsum("gik,gk->gi", axes, roots * mixed)
        return out

    def lost_share(self, direction: Floats) -> float:
        """How much of the estimate's variance lies where units are fitted exactly."""
        if self.unit_leverages.max() < 0.99:
            return 0.0
        return 1 - float(self.adjusted(direction, 0.0) @ direction / (direction @ direction))

    @cached_property
    def working_variances(self) -> WorkingVariances:
        """σ² and τ², by the method of moments with each cluster counted once."""
        units, residuals, psi = self.units, self.residuals, self.psi
        squares = residuals**2 / np.where(psi > 0, psi, np.inf)
        plain = float(squares.sum() / max(self._row_count - self.rank, 1))
        if (
            not units.are_clusters
            or (not self.has_diagonal_hessian and self._models_clusters)
            or any(self.setting.is_nested(t, units) for t in self.setting.fixed)
        ):
            return WorkingVariances(plain, 0.0)
        ones = self.root / np.where(psi > 0, psi, np.inf)
        totals, sums = (np.bincount(units.codes, ones * each) for each in (self.root, residuals))
        present = totals > 0
        between_rank = self.between_rank
        within_df = self._row_count - present.sum() - (self.rank - between_rank)
        if within_df < 1:
            return WorkingVariances(plain, 0.0)
        means = sums[present] / totals[present]
        within = max(float(squares.sum() - means @ sums[present]), 0) / within_df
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
            middle = row * self._weighted_gram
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

    @cached_property
    def unit_leverages(self) -> Floats:
        """The sum of each unit's leverages, which bounds the largest of its directions'."""
        by_row = np.einsum("ik,ik->i", self.basis, self.basis)
        return np.bincount(self.units.codes, by_row) / self._copies

    @cached_property
    def _row_count(self) -> float:
        is_uninformative = (self.root == 0) & (self.setting.loss.weights > 0)
        return self.units.rows - np.count_nonzero(is_uninformative)

    @property
    def _models_clusters(self) -> bool:
        return any(self.setting.is_nested(t, self.units) for t in self.setting.source.eliminated)

    @property
    def _has_repeats(self) -> bool:
        return self.units.rows != np.count_nonzero(self.setting.rows.outcome.weights)

    @cached_property
    def _has_sampling_weights(self) -> bool:
        return bool(np.ptp(self.psi[self.root > 0]) > 1e-12)

    @cached_property
    def _weighted_gram(self) -> Floats:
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
