"""A loss with effects minimized out: min over u of L(η + Du) + the prior's −log density.

Its gradient is L's at the minimum, and with H as L's Hessian, its own is H − HD(DᵀHD + Λ)⁻¹DᵀH.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats
from dar.kernels.acceleration import anderson
from dar.linalg.elimination import Elimination, Factorization
from dar.linalg.systems import conjugate_gradients
from dar.solver.loss import Hessian, Loss, hessian_times

_MOST_STEPS = 200
_ANDERSON_DEPTH = 10
_LONGEST_STEP = 4.0  # In any row's predictor. An exponential's quadratic model holds no further.


class Frailty(NamedTuple):
    """Effects whose exponentials are gamma, with mean 1 and variance `scale`²."""

    where: Bools
    scale: float


class _Minimum(NamedTuple):
    given: Floats
    effects: Floats
    predictor: Floats  # With the effects.
    gradient: Floats


class ProfiledLoss(Loss):
    """`total` is the count of rows that `inner` averages over, which weighs the prior."""

    def __init__(
        self, inner: Loss, elimination: Elimination, total: float, frailty: Frailty | None = None
    ) -> None:
        self.inner, self.elimination = inner, elimination
        self.total, self.frailty = total, frailty
        self.weights = inner.weights
        self.is_quadratic = inner.is_quadratic
        self.can_diverge = inner.can_diverge
        self.may_flatten = inner.may_flatten
        self._used = self.weights > 0
        self._factors: Factorization | None = None
        self._recent: tuple[_Minimum, ...] = ()  # The next search starts from the first.

    def value(self, predictor: Floats) -> float:
        found = self.minimum(predictor)
        return self._penalized(found.predictor, found.effects)

    def gradient(self, predictor: Floats) -> Floats:
        return self.minimum(predictor).gradient

    def hessian(self, predictor: Floats) -> Hessian:
        found = self.minimum(predictor)
        linearized = cache(lambda: self._linearized(found.predictor, found.effects))

        def product(vectors: Floats) -> Floats:
            hessian, solve = linearized()
            curved = hessian_times(hessian, vectors)
            shift = self.elimination.spread(solve(self.total * self.elimination.pool(curved.T)))
            return curved - hessian_times(hessian, shift.T)

        return product

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        found, elimination = self.minimum(predictor), self.elimination
        # Only what the fixed effects leave of the direction has any influence.
        if not elimination.ridge.all():
            hessian, solve = self._linearized(found.predictor, found.effects)
            curved = hessian_times(hessian, direction[None])
            effects = solve(self.total * elimination.pool(curved.T))
            direction = direction - elimination.spread(effects[:, 0] * (elimination.ridge == 0))
        return self.inner.contributions(found.predictor, direction)

    def row_information(self, predictor: Floats) -> Floats:
        return self.inner.row_information(self.minimum(predictor).predictor)

    def log_determinant(self, predictor: Floats) -> float:
        """That of DᵀHD + Λ, for Laplace's approximation of the integral over the effects."""
        found = self.minimum(predictor)
        return self._factorization(found.predictor, found.effects).log_determinant

    def minimum(self, given: Floats) -> _Minimum:
        """By Newton's method on H's diagonal, with Anderson's acceleration for the rest of H.

        A factorization is kept for as long as the steps are short.
        """
        for known in self._recent:
            if np.array_equal(known.given, given):
                return known
        elimination, factors = self.elimination, self._factors
        effects = self._recent[0].effects if self._recent else np.zeros(len(elimination.ridge))
        history, count, least = np.empty((2, _ANDERSON_DEPTH, len(effects))), 0, np.inf
        for _ in range(_MOST_STEPS):
            predictor = given + elimination.spread(effects)
            gradient = self.inner.gradient(predictor)
            slope = self.total * elimination.pool(gradient) + self._prior(effects)[1]
            if not np.isfinite(slope).all():
                return _Minimum(given, effects, predictor, np.full(len(given), np.nan))
            factors = factors or self._factorization(predictor, effects)
            step = factors.solve(slope[:, None])[:, 0]
            size = self.total * np.abs(gradient).sum() ** (1 + self.is_quadratic)
            decrement = float(slope @ step)  # Twice what is left to gain, in the units of `size`.
            if decrement <= 1e-24 * size or least / 2 < decrement <= 1e-18 * size:
                break
            least, is_long = min(least, decrement), self._longest(step) > 0.2
            if is_long or count == _ANDERSON_DEPTH:
                factors, count = self._factorization(predictor, effects), 0
                step = factors.solve(slope[:, None])[:, 0]
            if is_long:
                effects = effects - self._step_length(given, effects, step) * step
            else:
                guess = anderson(history[0], history[1], count, effects, effects - step)
                effects, count = guess, count + 1
        found = _Minimum(given.copy(), effects, predictor, gradient)
        self._recent, self._factors = (found, *self._recent[:1]), factors
        return found

    def _longest(self, step: Floats) -> float:
        """The largest change in a row's predictor, where that can spoil the quadratic model."""
        return 0.0 if self.is_quadratic else np.abs(self.elimination.spread(step)[self._used]).max()

    def _step_length(self, given: Floats, effects: Floats, step: Floats) -> float:
        def value(length: float) -> float:
            moved = effects - length * step
            return self._penalized(given + self.elimination.spread(moved), moved)

        longest, start = self._longest(step), value(0.0)
        length = min(_LONGEST_STEP / (longest + 1e-300), 1.0)
        while length * longest > 0.1 and not value(length) <= start + 1e-13 * abs(start):
            length /= 2
        return length

    def _penalized(self, predictor: Floats, effects: Floats) -> float:
        return self.inner.value(predictor) + self._prior(effects)[0] / self.total

    def _prior(self, effects: Floats) -> tuple[float, Floats, Floats]:
        """Its −log density, with the first and second derivatives."""
        curvature = self.elimination.ridge
        values, slope = curvature * effects**2 / 2, curvature * effects
        if self.frailty is not None:
            (where, scale), curvature = self.frailty, curvature.copy()
            slope[where] = np.expm1(scale * effects[where]) / scale
            values[where] = (slope[where] - effects[where]) / scale
            curvature[where] = np.exp(scale * effects[where])
        return float(values.sum()), slope, curvature

    def _factorization(self, predictor: Floats, effects: Floats) -> Factorization:
        information = self.total * np.nan_to_num(self.inner.row_information(predictor), posinf=0)
        return Factorization(self.elimination.gram(information), self._prior(effects)[2])

    def _linearized(
        self, predictor: Floats, effects: Floats
    ) -> tuple[Hessian, Callable[[Floats], Floats]]:
        """H, and the solver of DᵀHD + Λ."""
        hessian, factors = self.inner.hessian(predictor), self._factorization(predictor, effects)
        if not callable(hessian):
            return hessian, factors.solve
        elimination, ridge = self.elimination, self._prior(effects)[2][:, None]

        def product(vectors: Floats) -> Floats:
            curved = hessian_times(hessian, elimination.spread(vectors).T)
            return self.total * elimination.pool(curved.T) + ridge * vectors

        return hessian, lambda right: conjugate_gradients(product, factors.solve, right, tol=1e-5)
