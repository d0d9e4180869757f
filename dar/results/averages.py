"""How the latent effect is distributed over the fitted rows, for new rows that have no label."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.design.effects import EffectTable
from dar.design.model import Model
from dar.design.nuisance import Block
from dar.design.samples import Rows
from dar.latent.terms import FactorTerm, Ridge, of_kind
from dar.linalg.vectors import SparseVector
from dar.solver.objectives import GramObjective

_STEPS_PER_SD = 4
# Stands for the infinite effect of a level that separates the outcome.
_FAR = 40.0


class Distribution(NamedTuple):
    """Values with their probabilities."""

    values: Floats
    shares: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Distribution":
        """A histogram with the same mean and variance, which repeats no single value."""
        is_far = np.isinf(values)
        shares = weights / weights.sum()
        tails = [shares[is_far & (values * side > 0)].sum() for side in (-1, 1)]
        near = (shares > 0) & ~is_far
        grid, counts = _histogram(values[near], shares[near])
        grid, counts = np.append(grid, [-np.inf, np.inf]), np.append(counts, tails)
        return cls(grid[counts > 0], counts[counts > 0])

    @property
    def mean(self) -> float:
        """That of the finite values."""
        is_finite = np.isfinite(self.values)
        return float(np.average(self.values[is_finite], weights=self.shares[is_finite]))

    def plus(self, other: "Distribution") -> "Distribution":
        """The distribution of the sum, if the two are independent."""
        if len(self.values) == 1 or len(other.values) == 1:
            return Distribution(self.values + other.values, self.shares * other.shares)
        sums = self.values[:, None] + np.where(np.isinf(self.values)[:, None], 0, other.values)
        return Distribution.of(sums.ravel(), np.outer(self.shares, other.shares).ravel())


NOTHING = Distribution(np.zeros(1), np.ones(1))


def _histogram(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    mean = np.average(values, weights=shares)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=shares))
    if not spread > 1e-12 * abs(mean):
        return np.array([mean]), np.array([shares.sum()])
    places = (values - mean) / spread * _STEPS_PER_SD
    below = np.floor(places)
    above = shares * (places - below)
    grid, codes = np.unique(np.append(below, below + 1), return_inverse=True)
    counts = np.bincount(codes, np.append(shares - above, above))
    return mean + grid * spread / np.sqrt(np.average(grid**2, weights=counts)), counts


class BlockAverage(NamedTuple):
    """One block's part of Hη over the fitted rows. NaN is what an old file did not record."""

    mean: float
    variance: float = np.nan
    # For cluster means x̄'η, the variance of x'η within clusters.
    within: float = np.nan

    def for_few_rows(self, values: Floats, sizes: Floats, usual: float) -> Floats:
        """The best linear predictor of what a cluster of the usual size would have given.

        It is the mean itself, unless the features are means, whose sampling error is known.
        """
        noise = self.within * (1 / sizes - 1 / usual)
        is_known = self.variance > 0 and self.within >= 0
        reliability = self.variance / (self.variance + noise) if is_known else 0.0
        return self.mean + reliability * (values - self.mean)


class EffectAverage(NamedTuple):
    """A factor's effects: normal, or else as they were fitted."""

    mean: Floats  # Of the intercept, then of the slopes.
    covariance: Floats | None = None
    distribution: Distribution | None = None


@dataclass(frozen=True)
class Averages:
    blocks: tuple[BlockAverage, ...]
    of_clusters: Distribution | None  # The part of Hη that is built from clusters.
    effects: dict[Hashable, EffectAverage]


class Mixture(NamedTuple):
    """A predictor for each row: `link`, plus a draw from `shift`, plus a normal of `variance`."""

    link: Floats
    shift: Distribution = NOTHING
    variance: Floats | float = 0.0

    @property
    def mean(self) -> Floats:
        return self.link + self.shift.mean

    def expected(self, function: Callable[[Floats], Floats]) -> Floats:
        """By the trapezoid rule, which for a normal density converges geometrically."""
        nodes: Floats
        spread, nodes, heights = np.sqrt(self.variance), np.zeros(1), np.ones(1)
        if (largest := float(np.max(spread, initial=0))) > 0:
            step = 0.5 / max(largest, 1)
            half = int(min((6 + largest) / step, 400))
            nodes = step * np.arange(-half, half + 1)
            heights = np.exp(-(nodes**2) / 2)
        total = sum(
            share * height * function(self.link + node * spread + value)
            for value, share in zip(_finite(self.shift.values), self.shift.shares, strict=True)
            for node, height in zip(nodes, heights / heights.sum(), strict=True)
        )
        return np.asarray(total)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=_FAR, neginf=-_FAR)


def averages_of(model: Model, slopes: Floats, effects: Sequence[EffectTable]) -> Averages:
    problem, aside, blocks = model.problem, model.sample.set_aside, model.recipe.blocks
    etas = model.recipe.by_block(slopes)
    if not isinstance(problem.sample, Rows):
        return _from_sums(model, slopes)
    weights = problem.rows.outcome.weights if aside is None else aside.weights
    ridges = iter(of_kind(problem.eliminated, Ridge))
    found, of_clusters, start = [], np.zeros(len(weights)), problem.p
    for block, eta in zip(blocks, etas, strict=True):
        if block.is_ridge and block.names:
            term = next(ridges)
            values = term.values @ eta / term.to_user_units.item()
        else:
            values, start = _rows(model, start + np.arange(len(eta)), eta), start + len(eta)
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        found.append(BlockAverage(mean, variance, _within(model, block, eta, weights)))
        of_clusters += values if block.is_of_clusters else 0
    by_name = {effect.name: _effect_average(model, effect, weights) for effect in effects}
    return Averages(tuple(found), Distribution.of(of_clusters, weights), by_name)


def _rows(model: Model, columns: Ints, coef: Floats) -> Floats:
    """Some columns of [X, H], in the user's units, times their coefficients."""
    center, scale, _ = model.problem.scaling
    scaled = SparseVector(columns, coef * scale[columns]).trimmed()
    return model.problem.rows.combine(scaled) + coef @ center[columns]


def _within(model: Model, block: Block, eta: Floats, weights: Floats) -> float:
    """The pooled variance within clusters of the score whose cluster means are in Hη."""
    if (means := _averaged_columns(model, block, eta)) is None:
        return np.nan
    codes = pd.factorize(model.sample.groups)[0]
    totals, scores = np.bincount(codes, weights), _rows(model, *means)
    deviations = scores - (np.bincount(codes, weights * scores) / np.maximum(totals, 1e-300))[codes]
    return _unbiased(model, np.average(deviations**2, weights=weights))


def _unbiased(model: Model, mean_square: float) -> float:
    """A cluster's mean takes one of its rows' degrees of freedom."""
    size = model.recipe.clusters.mean_size
    return mean_square * size / (size - 1) if size > 1 else np.nan


def _averaged_columns(model: Model, block: Block, eta: Floats) -> SparseVector | None:
    """The covariates whose means the block holds, with the η of those means."""
    averaged, places = block.averaged(), {name: j for j, name in enumerate(model.recipe.names)}
    if not averaged or not set(averaged.values()) <= set(places):
        return None
    own = [k for k, name in enumerate(block.names) if name in averaged]
    return SparseVector(np.array([places[averaged[block.names[k]]] for k in own]), eta[own])


def _from_sums(model: Model, slopes: Floats) -> Averages:
    """For Dask input, which is least squares with at most the cluster means in H."""
    problem, recipe = model.problem, model.recipe
    if not recipe.blocks:
        return Averages((), NOTHING, {})
    (block,), (eta,) = recipe.blocks, recipe.by_block(slopes)
    objective = problem.sample.fold_data(problem.family, (), problem.plan)[0].objective
    assert isinstance(objective, GramObjective)

    def mean_and_variance(columns: Ints, coef: Floats) -> tuple[float, float]:
        scaled, ones = coef * problem.scaling.scale[columns], np.array([problem.intercept_column])
        mean = objective.moments.block(ones, columns)[0] @ scaled
        variance = scaled @ objective.moments.block(columns, columns) @ scaled - mean**2
        return mean + coef @ problem.scaling.center[columns], variance

    mean, between = mean_and_variance(problem.p + np.arange(len(eta)), eta)
    means = _averaged_columns(model, block, eta)
    total = np.nan if means is None else mean_and_variance(*means)[1]
    average = BlockAverage(mean, between, _unbiased(model, total - between))
    return Averages((average,), Distribution(np.array([mean]), np.ones(1)), {})


def term_of(model: Model, effect: EffectTable) -> FactorTerm:
    return next(t for t in of_kind(model.problem.eliminated, FactorTerm) if t.name == effect.name)


def _effect_average(model: Model, effect: EffectTable, weights: Floats) -> EffectAverage:
    term = term_of(model, effect)
    if effect.is_random:
        # Only a link that is not linear needs the covariance.
        root = term.to_user_units @ term.root
        covariance = None if model.problem.family.is_location else term.dispersion * root @ root.T
        return EffectAverage(np.zeros(len(root)), covariance)
    totals = np.bincount(term.codes, weights)[term.levels.get_indexer(effect.table.index)]
    return fixed_average(effect.table.to_numpy(), totals)


def fixed_average(table: Floats, weights: Floats) -> EffectAverage:
    is_finite = np.isfinite(table).all(axis=1)
    mean = np.average(table[is_finite], axis=0, weights=weights[is_finite])
    distribution = Distribution.of(table[:, 0], weights) if table.shape[1] == 1 else None
    return EffectAverage(mean, None, distribution)
