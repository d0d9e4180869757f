"""How much more a coefficient's score varies than the working model says, and what follows.

Serial correlation, varying slopes and unequal spread all make some scores noisier. Each score's
inflation λ is the ratio of its CR2 variance (Bell and McCaffrey, 2002) to the model's. That ratio
is itself noisy, so its distribution over the covariates is estimated on a grid, by empirical Bayes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dar.arrays import Floats
from dar.design.units import Units
from dar.estimators.posterior.whitened import Whitened

_GRID = 2 ** (np.arange(31) / 3)
# The prior on the grid counts as two covariates, of which one is not inflated.
_PRIOR = np.append(1.0, _GRID[1:] ** -2 / np.sum(_GRID[1:] ** -2))
_CERTAIN = 36.0  # The z² that no prior against an effect outweighs.


class Sandwich(NamedTuple):
    variances: Floats
    df: Floats


def sandwich(directions: Floats, residual: Floats, units: Units) -> Sandwich:
    """The robust variance of the product of `residual` with each row of length 1."""
    if units.are_clusters:
        scores = (units.summing * residual) @ directions.T
        shares = units.summing @ (directions * directions).T
    else:
        scores, shares = (directions * residual).T, (directions * directions).T
    copies = np.maximum(units.copies, 1)[:, None]
    scores -= shares * scores.sum(axis=0)
    leverages = shares / copies
    variances = (scores * scores / (copies * np.maximum(1 - leverages, 1e-6))).sum(axis=0)
    concentration = np.maximum(np.einsum("ij,ij->j", shares, leverages), 1e-300)
    return Sandwich(variances, np.clip(1 / concentration - 1, 0, units.count))


class Inflation:
    """The posterior of each score's λ, from estimates that are λ·χ²/df."""

    def __init__(self, ratios: Floats, df: Floats) -> None:
        logs = -df[:, None] / 2 * (np.log(_GRID) + ratios[:, None] / _GRID)
        likelihoods, prior = special.softmax(logs, axis=1), _PRIOR
        for _ in range(30):
            prior = _PRIOR + prior * ((1 / (likelihoods @ prior)) @ likelihoods)
        self.shares = likelihoods * prior / (likelihoods @ prior)[:, None]

    @property
    def typical(self) -> Floats:
        return np.exp(self.shares @ np.log(_GRID))

    @property
    def mean(self) -> Floats:
        return self.shares @ _GRID

    def average(self, function: Callable[[float], Floats]) -> Floats:
        """The posterior mean of a function of λ."""
        pairs = zip(self.shares.T, _GRID, strict=True)
        return np.sum([share * function(value) for share, value in pairs], axis=0)

    def at(self, z: Floats) -> Floats:
        """The known λ under which z has the Bayes factor that it has with λ integrated out."""
        squares = np.maximum(z**2, 1)
        for _ in range(12):  # Once an effect is certain, λ grows no further.
            squares *= np.minimum(_CERTAIN / self._equivalent(squares), 1)
        return squares / self._equivalent(squares)

    def _equivalent(self, squares: Floats) -> Floats:
        """The z² at which the standard normal has the density that these have with no effect."""
        logs = np.log(np.maximum(self.shares, 1e-300) / np.sqrt(_GRID))
        return -2 * special.logsumexp(logs - squares[:, None] / (2 * _GRID), axis=1)


def as_normal(t: Floats, df: Floats) -> Floats:
    """The z with the tail of Student's t."""
    tails = special.stdtr(df, -np.abs(t))
    return np.where(tails > 1e-300, -special.ndtri(tails), np.minimum(np.abs(t), 37))


def with_chance_errors(vectors: Floats, directions: Floats, factors: Floats) -> Floats:
    """The Gram matrix of `vectors`, if the noise along each direction is `factors` times as large.

    Each direction gets a random coefficient. Correlated directions inflate each other, so the
    variances are deconvolved from the factors by Richardson and Lucy's iteration.
    """
    from scipy.linalg import solve_triangular

    correlations, excess = directions @ directions.T, factors - 1
    squares, variances = correlations**2, excess.copy()
    for _ in range(30):
        variances *= squares @ (excess / (squares @ variances)) / squares.sum(axis=1)
    root = np.sqrt(variances)
    lower = np.linalg.cholesky(np.eye(len(root)) + correlations * np.outer(root, root))
    removed = solve_triangular(lower, root[:, None] * (directions @ vectors.T), lower=True)
    return vectors @ vectors.T - removed.T @ removed


def overstatements(whitened: Whitened, directions: Floats, z: Floats, fitted: Floats) -> Floats:
    """For each direction, z² over its likelihood ratio statistic, where that is the smaller.

    The working regression overstates the evidence for a rare column, above all if the outcome is
    rare too. `fitted` is the part of each z that the predictor holds already.
    """
    from scipy.optimize import minimize_scalar

    working, outcome = whitened.working, whitened.rows.outcome
    loss, count = working.family.make_loss(outcome), outcome.weights.sum()
    predictor, (own, trusted) = working.predictor, working.information()
    value, gradient = loss.value(predictor), loss.gradient(predictor)
    steps = whitened.pulled_back(directions) / np.where(
        working.weights > 0, working.weights, np.inf
    )

    def ratio(step: Floats, score: float, start: float) -> float:
        scale = count * (trusted @ step**2) / max(own @ step**2, 1e-300)
        of_effects, slope = max(1 - working.weights @ step**2, 0), gradient @ step

        def objective(t: float) -> float:
            curved = scale * (loss.value(predictor + t * step) - value - t * slope)
            return min(curved + of_effects * t * t / 2 - t * (score + start), 1e100)

        ends = sorted([start, start + 3 * score])
        least = minimize_scalar(objective, bounds=ends, options={"xatol": abs(score) / 100}).fun
        return score**2 / max(2 * (objective(start) - least), 1e-3 * score**2)

    return np.maximum([ratio(*each) for each in zip(steps, z, -fitted, strict=True)], 1)


def permutation_overstatements(directions: Floats, residuals: Floats, z: Floats) -> Floats:
    """The same for least squares, against the residuals' own distribution in place of a normal one.

    Chernoff's exponent for residuals dealt to the rows at random stands in for the likelihood
    ratio. Each direction has a row of `residuals`, which still hold its effect.
    """
    from scipy.optimize import minimize_scalar

    def binned(values: Floats) -> tuple[Floats, Floats]:
        counts, edges = np.histogram(values, 64)
        sums = np.histogram(values, edges, weights=values)[0]
        return sums[counts > 0] / counts[counts > 0], counts[counts > 0]

    def ratio(direction: Floats, residual: Floats, own: float) -> float:
        residual = (residual - residual.mean()) / residual.std()
        (loads, counts), (values, times) = binned(direction), binned(residual)
        score, shares = direction @ residual, times / times.sum()

        def exponent(t: float) -> float:
            return counts @ special.logsumexp(t * np.outer(loads, values), 1, shares) - t * score

        ends, options = sorted([0, 3 * score]), {"xatol": abs(score) / 100}
        equivalent = -2 * minimize_scalar(exponent, bounds=ends, options=options).fun
        return 1.0 if equivalent > _CERTAIN else own**2 / max(equivalent, 1e-3)

    return np.maximum([ratio(*each) for each in zip(directions, residuals, z, strict=True)], 1)
