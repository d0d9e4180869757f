"""The marginal likelihood of a GLM with a normal random intercept.

At a fixed variance it is convex in the linear predictor, because its integrand is log-concave. Its
gradient is each row's posterior mean residual.
"""

from bisect import bisect
from functools import cache
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.families import Family, Outcome
from dar.kernels.quadrature import integrate
from dar.linalg.elimination import Block
from dar.solver.loss import Hessian, Loss

# A wide prior leaves a cluster of all zeros a posterior with one long tail and one sharp edge. So
# the nodes double each time that the variance passes one of these.
_FEWEST_NODES, _DOUBLINGS = 25, (20.0, 40.0, 80.0)
# The posterior covariance of a cluster's residuals is kept to this rank. Each further one would add
# about a fiftieth of the last.
_RANK = 3


class _Integrals(NamedTuple):
    predictor: Floats
    likelihoods: Floats
    gradient: Floats
    curvature: Floats
    loadings: Floats


def has_marginal_loss(family: object) -> bool:
    return isinstance(family, Family) and type(family).softplus_form is not Family.softplus_form


class MarginalLoss(Loss):
    may_flatten = False

    def __init__(self, family: Family, outcome: Outcome, codes: Ints, variance: float) -> None:
        self.total, self.variance = float(outcome.weights.sum()), max(float(variance), 1e-12)
        self.weights, used = outcome.weights / self.total, outcome.weights.nonzero()[0]
        self.rows = used[np.argsort(codes[used], kind="stable")]
        self.starts = np.flatnonzero(np.diff(codes[self.rows], prepend=-1, append=-1))
        y, counts = outcome.y[self.rows], outcome.weights[self.rows]
        sizes, self.shift = family.softplus_form(y) or (y, 0.0)
        at_zero = np.where(sizes > 0, sizes * np.log(2), 1.0)
        self._constant = counts @ (family.loss(y, np.full(len(y), -self.shift)) - at_zero)
        self._codes = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        self._signs = np.ones(len(y))
        if family.has_conditional_likelihood:
            # The kernel caps large odds, so a long tail must point down. The loss is symmetric, and
            # clusters of mostly ones are mirrored.
            is_mirrored = (np.bincount(self._codes, counts * (y - 0.5)) > 0)[self._codes]
            self._signs[is_mirrored], y = -1, np.where(is_mirrored, 1 - y, y)
        self._data, self._modes = (y, sizes, counts), np.zeros(len(self.starts) - 1)
        self._rule = _rule(_FEWEST_NODES * 2 ** bisect(_DOUBLINGS, self.variance))
        self._last: _Integrals | None = None

    def value(self, predictor: Floats) -> float:
        return float(self._constant - self._integrals(predictor).likelihoods.sum()) / self.total

    def gradient(self, predictor: Floats) -> Floats:
        return self._by_row(self._signs * self._integrals(predictor).gradient)

    def row_information(self, predictor: Floats) -> Floats:
        return self._by_row(self._integrals(predictor).curvature)

    def hessian(self, predictor: Floats) -> Hessian:
        """The posterior mean of the curvature, less the posterior covariance of the residuals."""

        @cache
        def parts() -> tuple[Floats, Floats]:
            found = self._integrate(self._log_odds(predictor), _RANK)
            loadings, codes = np.zeros((len(predictor), _RANK)), np.zeros(len(predictor), np.int64)
            loadings[self.rows] = self._signs[:, None] * found.loadings / np.sqrt(self.total)
            codes[self.rows] = self._codes
            return self._by_row(found.curvature), Block(loadings, codes, False).matrix()

        def product(vectors: Floats) -> Floats:
            diagonal, root = parts()
            return diagonal * vectors - (root @ (root.T @ vectors.T)).T

        return product

    def _by_row(self, values: Floats) -> Floats:
        out = np.zeros(len(self.weights))
        out[self.rows] = values / self.total
        return out

    def _log_odds(self, predictor: Floats) -> Floats:
        return self._signs * predictor[self.rows] + self.shift

    def _integrals(self, predictor: Floats) -> _Integrals:
        own, last = self._log_odds(predictor), self._last
        if last is None or not np.array_equal(last.predictor, own):
            self._last = last = self._integrate(own, 0)
        return last

    def _integrate(self, own: Floats, rank: int) -> _Integrals:
        size = len(own)
        out = np.empty(len(self._modes)), np.empty(size), np.empty(size), np.empty((size, rank))
        integrate((own, *self._data), self.starts, self.variance, self._rule, self._modes, out)
        return _Integrals(own, *out)


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite.hermgauss(count)
    return nodes, np.log(weights) + nodes**2
