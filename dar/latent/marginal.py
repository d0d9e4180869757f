"""The marginal likelihood of a GLM with a normal random intercept.

At a fixed variance it is convex in the linear predictor, because its integrand is log-concave. Its
gradient is each row's posterior mean residual.
"""

from bisect import bisect
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dar.arrays import Floats, Ints
from dar.families import Family, Outcome
from dar.kernels.quadrature import hessian_products, integrate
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


class MarginalLoss(Loss):
    may_flatten = False

    def __init__(self, family: Family, outcome: Outcome, codes: Ints, variance: float) -> None:
        self.total, self.variance = float(outcome.weights.sum()), max(float(variance), 1e-12)
        self.weights, used = outcome.weights / self.total, outcome.weights.nonzero()[0]
        self.rows = used[np.argsort(codes[used], kind="stable")]
        self.starts = np.flatnonzero(np.diff(codes[self.rows], prepend=-1, append=-1))
        y, counts = outcome.y[self.rows], outcome.weights[self.rows]
        self._codes = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        self._family, self._form = family, family.softplus_form(y)
        sizes, self.shift = self._form or (y, 0.0)
        self._constant, self._signs = 0.0, np.ones(len(y))
        if self._form:
            at_zero = np.where(sizes > 0, sizes * np.log(2), 1.0)
            self._constant = counts @ (family.loss(y, np.full(len(y), -self.shift)) - at_zero)
        if self._form and family.has_conditional_likelihood:
            # The kernel caps large odds, so a long tail must point down. The loss is symmetric, and
            # clusters of mostly ones are mirrored.
            is_mirrored = (np.bincount(self._codes, counts * (y - 0.5)) > 0)[self._codes]
            self._signs[is_mirrored], y = -1, np.where(is_mirrored, 1 - y, y)
        self._data, self._modes = (y, sizes, counts), np.zeros(len(self.starts) - 1)
        self._rule = _rule(_FEWEST_NODES * 2 ** bisect(_DOUBLINGS, self.variance))
        self._last: _Integrals | None = None

    def resume(self, other: Loss) -> None:
        """Start the next search for the modes where that of a like loss ended."""
        if isinstance(other, MarginalLoss):
            self._modes = other._modes.copy()

    def value(self, predictor: Floats) -> float:
        return float(self._constant - self._integrals(predictor).likelihoods.sum()) / self.total

    def gradient(self, predictor: Floats) -> Floats:
        return self._by_row(self._signs * self._integrals(predictor).gradient)

    def row_information(self, predictor: Floats) -> Floats:
        if not len(curvature := self._integrals(predictor).curvature):
            curvature = self._integrate(self._log_odds(predictor), 1).curvature
        return self._by_row(curvature)

    def hessian(self, predictor: Floats) -> Hessian:
        """The posterior mean of the curvature, less the posterior covariance of the residuals."""

        @cache
        def parts() -> tuple[Floats, Floats]:
            found = self._integrate(self._log_odds(predictor), _RANK)
            return found.curvature / self.total, found.loadings / np.sqrt(self.total)

        def product(vectors: Floats) -> Floats:
            return hessian_products(self.rows, self.starts, *parts(), np.ascontiguousarray(vectors))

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
        if not self._form:
            return self._integrate_in_numpy(own, rank)
        size = len(own)
        out = np.empty(len(self._modes)), np.empty(size), np.empty(size), np.empty((size, rank))
        integrate((own, *self._data), self.starts, self.variance, self._rule, self._modes, out)
        return _Integrals(own, *out)

    def _integrate_in_numpy(self, own: Floats, rank: int) -> _Integrals:
        """What the kernel does, for any family. The curvature comes only with the loadings."""
        (y, _, counts), (nodes, log_weights), codes = self._data, self._rule, self._codes
        family, firsts, variance = self._family, self.starts[:-1], self.variance
        modes, high = np.nan_to_num(self._modes), np.full(len(firsts), np.inf)
        low = -high
        for _ in range(100):
            at = own + modes[codes]
            slope = modes / variance + np.add.reduceat(counts * family.gradient(y, at), firsts)
            precision = 1 / variance + np.add.reduceat(counts * family.curvature(y, at), firsts)
            low, high = np.where(slope > 0, low, modes), np.where(slope > 0, modes, high)
            step = np.clip(slope / precision, -3, 3)
            is_kept = (low < modes - step) & (modes - step < high) | (np.abs(step) < 1e-7)
            modes = np.where(is_kept, modes - step, (low + high) / 2)
            if not np.abs(step).max() > 1e-7:
                break
        self._modes, widths = modes, np.sqrt(2 / precision)
        effects = modes[:, None] + widths[:, None] * nodes
        grid = np.repeat(y, len(nodes)), (own[:, None] + effects[codes]).ravel()
        losses, slopes = (
            counts[:, None] * method(*grid).reshape(len(y), -1)
            for method in (family.loss, family.gradient)
        )
        logs = log_weights - effects**2 / (2 * variance) - np.add.reduceat(losses, firsts)
        totals = logsumexp(logs, axis=1)
        posterior = np.exp(logs - totals[:, None])
        by_row = posterior[codes]
        slopes, curvature, loadings = np.where(by_row > 0, slopes, 0), y[:0], np.empty((len(y), 0))
        if rank:
            curvatures = np.where(by_row > 0, family.curvature(*grid).reshape(len(y), -1), 0)
            curvature = counts * np.einsum("ik,ik->i", by_row, curvatures)
            roots = np.sqrt(posterior)[:, :, None]
            polynomials = np.linalg.qr(roots * np.vander(nodes, rank + 1, increasing=True))[0]
            weighted = (roots * polynomials[:, :, 1:])[codes]
            loadings = np.einsum("ik,ikd->id", slopes, weighted, order="C")
        gradient = np.einsum("ik,ik->i", by_row, slopes)
        likelihoods = totals + np.log(widths / np.sqrt(2 * np.pi * variance))
        return _Integrals(own, likelihoods, gradient, curvature, loadings)


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite.hermgauss(count)
    return nodes, np.log(weights) + nodes**2
