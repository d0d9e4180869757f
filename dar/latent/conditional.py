"""Logistic regression given the number of cases in each cluster, which removes its effect."""

import numpy as np
from scipy.special import expit

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families import Binomial, Outcome
from dar.kernels.conditional import inclusion
from dar.solver.loss import Hessian, Loss

# The recursion takes rows × cases steps in each cluster, at each evaluation.
_MOST_STEPS = 5 * 10**7


class ConditionalLoss(Loss):
    """Whole weights repeat a row. Others must be a cluster's own, and multiply its likelihood."""

    may_flatten = False

    def __init__(self, outcome: Outcome, codes: Ints) -> None:
        y, weights, _ = outcome
        self.y, self.total = y, float(weights.sum())
        self.weights = weights / self.total
        used = weights.nonzero()[0]
        used = used[np.argsort(codes[used], kind="stable")]
        firsts = np.flatnonzero(np.diff(codes[used], prepend=-1))
        copies = np.ones(len(used)) if (weights % 1).any() else weights[used]
        multiples = weights[used] / copies
        sizes, cases = np.add.reduceat(copies, firsts), np.add.reduceat(copies * y[used], firsts)
        spread = np.maximum.reduceat(multiples, firsts) - np.minimum.reduceat(multiples, firsts)
        _check(sizes, cases, spread)
        self.rows = used.repeat(copies.astype(np.int64))
        self.starts = np.append(0, np.cumsum(sizes)).astype(np.int64)
        self.cases = np.rint(cases).astype(np.int64)
        self._multiples = multiples[firsts] / self.total
        self._clusters = np.repeat(np.arange(len(sizes)), np.diff(self.starts))
        self._row_weights = self._multiples[self._clusters]

    def value(self, predictor: Floats) -> float:
        odds = self._log_odds(predictor)
        logs = inclusion(expit(odds), self.starts, self.cases, np.empty((0, 0)))[0]
        independent = self._row_weights @ Binomial().loss(self.y[self.rows], odds)
        value = independent + self._multiples @ logs
        return float(value) if np.isfinite(value) else np.inf

    def gradient(self, predictor: Floats) -> Floats:
        return self._by_row(self._probabilities(predictor) - self.y[self.rows])

    def row_information(self, predictor: Floats) -> Floats:
        probabilities = self._probabilities(predictor)
        return self._by_row(probabilities * (1 - probabilities))

    def hessian(self, predictor: Floats) -> Hessian:
        def product(vectors: Floats) -> Floats:
            start, directions = expit(self._log_odds(predictor)), vectors.take(self.rows, axis=1)
            changes = inclusion(start, self.starts, self.cases, directions)[1][1:]
            return np.array([self._by_row(each) for each in changes]).reshape(vectors.shape)

        return product

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        """With the direction centred in each cluster, which changes no cluster's sum."""
        weights, own = self._probabilities(predictor), direction[self.rows]
        means = np.bincount(self._clusters, weights * own) / np.maximum(self.cases, 1)
        return self._by_row((weights - self.y[self.rows]) * (own - means[self._clusters]))

    def _probabilities(self, predictor: Floats) -> Floats:
        start = expit(self._log_odds(predictor))
        return inclusion(start, self.starts, self.cases, np.empty((0, 0)))[1][0]

    def _by_row(self, values: Floats) -> Floats:
        return np.bincount(self.rows, self._row_weights * values, len(self.weights))

    def _log_odds(self, predictor: Floats) -> Floats:
        """Shifted in each cluster so that about its number of cases is expected."""
        odds, clusters, sizes = predictor[self.rows], self._clusters, np.diff(self.starts)
        observed = np.log((self.cases + 0.1) / (sizes - self.cases + 0.1))
        shift = observed - np.bincount(clusters, odds) / sizes
        for _ in range(50):
            expected = expit(odds + shift[clusters])
            excess = np.bincount(clusters, expected) - self.cases
            if not np.abs(excess).max() > 0.9:
                break
            slope = np.bincount(clusters, expected * (1 - expected)) + 1e-9
            shift -= np.clip(excess / slope, -2, 2)
        return odds + shift[clusters]


def _check(sizes: Floats, cases: Floats, weight_spread: Floats) -> None:
    if weight_spread.max() > 1e-12:
        raise InputError(
            "weights vary within a level of absorb, which a conditional logistic likelihood cannot "
            "weigh. Use weights that are constant in each level, or whole numbers that count rows."
        )
    if np.abs(cases - np.rint(cases)).max() > 1e-6:
        raise InputError(
            "With absorb, a binomial y must be 0 or 1, or a proportion with its trials as weights."
        )
    if (sizes * (cases + 1)).sum() > _MOST_STEPS:
        raise InputError(
            f"absorb has a level of {sizes.max():,.0f} rows, too many for the conditional logistic "
            "likelihood. Levels that large need none: make the factor a categorical column of X, "
            "and name it in unpenalized."
        )
