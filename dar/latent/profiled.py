"""A loss with effects minimized out: min over u of L(η + Du) + the prior's −log density.

Its gradient is L's at the minimum, and with H as L's Hessian, its own is H − HD(DᵀHD + Λ)⁻¹DᵀH.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.kernels.acceleration import anderson
from dar.linalg.elimination import Elimination, Factorization
from dar.linalg.null_space import NullSpace
from dar.linalg.systems import conjugate_gradients
from dar.plan import tries_diagonal
from dar.runtime import raise_if_cancelled
from dar.solver.loss import Hessian, Loss, hessian_times

_MOST_STEPS = 300
_ANDERSON_DEPTH = 10
# In units of a row's predictor. An exponential's quadratic model holds no further than the second.
_LONG_STEP, _LONGEST_STEP = 0.2, 4.0


def unconverged() -> InputError:
    return InputError(
        "The effects did not converge. Look for extreme values in y, the weights or the offset."
    )


@dataclass
class Minimum:
    given: Floats
    effects: Floats
    predictor: Floats  # With the effects.
    gradient: Floats  # NaN if the search did not converge, so that no solver accepts the point.
    factors: Factorization | None = None  # At this very point, once they have been needed.


class ProfiledLoss(Loss):
    """`total` is the count of rows that `inner` averages over, which weighs the prior.

    `unit` is the change of a predictor over which the loss bends.
    """

    def __init__(
        self, inner: Loss, elimination: Elimination, total: float, unit: float = 1.0
    ) -> None:
        self.inner, self.elimination, self.total, self.unit = inner, elimination, total, unit
        self.weights = inner.weights
        self.is_quadratic = inner.is_quadratic
        self.can_diverge = inner.can_diverge
        self.may_flatten = inner.may_flatten
        self._used = self.weights > 0
        self._factors: Factorization | None = None  # The latest, which may be stale.
        self._start = np.zeros(len(elimination.ridge))
        self._recent: tuple[Minimum, ...] = ()
        rest, is_dense = elimination.rest, isinstance(elimination.rest, np.ndarray)
        self._uses_diagonal = is_dense and tries_diagonal(rest.shape[1]) and not self._null_space

    def resume(self, other: Loss) -> None:
        """Start the next search where that of a like loss, at nearby variances, ended."""
        if isinstance(other, ProfiledLoss) and len(other._start) == len(self._start):
            self._start, self._factors = other._start, other._factors
            getattr(self.inner, "resume", id)(other.inner)

    def cheaper(self) -> Loss | None:
        """Effects under a prior can neither separate the outcome nor stop columns from doing so."""
        is_costly = self._uses_diagonal and self.can_diverge
        return self.inner if is_costly and self.elimination.ridge.all() else None

    def value(self, predictor: Floats) -> float:
        found = self.minimum(predictor)
        if np.isnan(found.gradient[0]):
            return np.inf
        return self._penalized(found.predictor, found.effects)

    def gradient(self, predictor: Floats) -> Floats:
        return self.minimum(predictor).gradient

    def hessian(self, predictor: Floats) -> Hessian:
        found = self.minimum(predictor)
        linearized = cache(lambda: self._linearized(found.predictor, self._factors_at(found)))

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
            hessian, solve = self._linearized(found.predictor, self._factors_at(found))
            curved = hessian_times(hessian, direction[None])
            effects = solve(self.total * elimination.pool(curved.T))
            direction = direction - elimination.spread(effects[:, 0] * (elimination.ridge == 0))
        return self.inner.contributions(found.predictor, direction)

    def row_information(self, predictor: Floats) -> Floats:
        return self.inner.row_information(self.minimum(predictor).predictor)

    def minimum(self, given: Floats) -> Minimum:
        """By Newton's method on H's diagonal, with Anderson's acceleration for the rest of H.

        A factorization is kept for as long as the steps are short and gain quickly.
        """
        for known in self._recent:
            if np.array_equal(known.given, given):
                return known
        elimination, factors, effects = self.elimination, self._factors, self._guess(given)
        history, count, least = np.empty((2, _ANDERSON_DEPTH, len(effects))), 0, np.inf
        predictor, is_slow, first = given + elimination.spread(effects), self._uses_diagonal, np.inf
        for _ in range(_MOST_STEPS):
            raise_if_cancelled()
            gradient = self.inner.gradient(predictor)
            slope = self.total * elimination.pool(gradient) + elimination.ridge * effects
            if not np.isfinite(slope).all():
                break
            if factors is None:
                effects, predictor = self._swept(effects, predictor)
                factors = self._factorization(predictor)
                continue
            size = self.total * np.abs(gradient).sum() ** (1 + self.is_quadratic) * self.unit
            step = factors.solve(slope[:, None], floor=1e-26 * size)[:, 0]
            decrement = float(slope @ step)  # Twice what is left to gain, in the units of `size`.
            if decrement <= 1e-24 * size or (
                least / 2 < decrement <= 1e-18 * size + self._rounding(given, predictor)
            ):
                found = Minimum(given.copy(), effects, predictor, gradient)
                self._recent, self._start = (found, *self._recent[:1]), effects
                self._factors = factors
                return found
            least, first = min(least, decrement), first if count else decrement
            if count < _ANDERSON_DEPTH:
                if count:
                    guess = anderson(history[0], history[1], count, effects, effects - step)
                else:  # Least squares takes one step, and so never compiles the acceleration.
                    history[:, 0] = -step, (guess := effects - step)
                moved = given + elimination.spread(guess)
                if self._longest(moved - predictor) <= _LONG_STEP:
                    effects, predictor, count = guess, moved, count + 1
                    continue
            longest, count = self._longest(elimination.spread(step)), 0
            is_slow = is_slow or (longest <= _LONG_STEP and not decrement < 1e-8 * first)
            effects, predictor, factors = self._safe_step(
                effects, predictor, is_far=longest > _LONGEST_STEP, is_slow=is_slow
            )
        else:
            if self._factors is None:  # No solver has an earlier point to go back to.
                raise unconverged()
        return Minimum(given, effects, predictor, np.full(len(given), np.nan))

    def _rounding(self, given: Floats, predictor: Floats) -> float:
        """The decrement that the last digits of the predictor leave."""
        squares = (given**2 + predictor**2)[self._used]
        return 1e-28 * self.total * (self.inner.row_information(predictor)[self._used] @ squares)

    def _guess(self, given: Floats) -> Floats:
        """The last effects, moved to take up what they can of a long change in the predictor."""
        if not self._recent or self._factors is None:
            return self._start
        last = self._recent[0]
        if not _LONG_STEP < self._longest(change := given - last.given) < np.inf:
            return self._start
        curved = self.total * self.inner.row_information(last.predictor) * change
        return (
            self._start
            - self._factors.solve(self.elimination.pool(curved)[:, None], floor=0.0)[:, 0]
        )

    def _safe_step(
        self, effects: Floats, predictor: Floats, *, is_far: bool, is_slow: bool
    ) -> tuple[Floats, Floats, Factorization]:
        """Newton's step from a new factorization, and with all of H if its diagonal `is_slow`."""
        elimination = self.elimination
        if is_far:
            effects, predictor = self._swept(effects, predictor)
        factors = self._factorization(predictor)
        solve = (
            self._linearized(predictor, factors, 1e-2)[1]
            if is_slow
            else partial(factors.solve, floor=0.0)
        )
        pooled = elimination.pool(self.inner.gradient(predictor))
        step = solve((self.total * pooled + elimination.ridge * effects)[:, None])[:, 0]
        change, start = elimination.spread(step), self._penalized(predictor, effects)
        longest = self._longest(change)
        length = min(_LONGEST_STEP / (longest + 1e-300), 1.0)
        for _ in range(30):
            if length * longest < _LONG_STEP / 2 and not self.may_flatten:
                break
            moved = self._penalized(predictor - length * change, effects - length * step)
            if moved <= start + 1e-13 * abs(start):
                break
            length /= 2
        return effects - length * step, predictor - length * change, factors

    def _swept(self, effects: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Each fixed factor's intercepts in turn, moved to where an exponential loss is least.

        For Poisson's loss this is iterative proportional fitting. It crosses orders of magnitude at
        once, where Newton's method takes a step for each factor of e.
        """
        elimination = self.elimination
        factors = [k for k, block in enumerate(elimination.blocks) if block.is_free]
        if self.is_quadratic or not factors:
            return effects, predictor
        value = self.inner.value(predictor)
        for k in factors:
            codes, width = elimination.blocks[k].codes, elimination.blocks[k].width
            assert codes is not None
            slopes = np.bincount(codes, self.inner.gradient(predictor))
            curvatures = np.bincount(codes, self.inner.row_information(predictor))
            steps = np.divide(-slopes, curvatures, out=0 * slopes, where=curvatures > 0)
            for sign in (1, -1):
                shifts = sign * np.log1p(np.maximum(sign * steps, -1 + 1e-12))
                if (moved := self.inner.value(predictor + shifts[codes])) < value:
                    effects, predictor, value = effects.copy(), predictor + shifts[codes], moved
                    elimination.split(effects)[k][::width] += shifts
                    break
        return effects, predictor

    def _longest(self, change: Floats) -> float:
        """The largest change in a row's predictor, where that can spoil the quadratic model."""
        return 0.0 if self.is_quadratic else np.abs(change[self._used]).max() / self.unit

    def _penalized(self, predictor: Floats, effects: Floats) -> float:
        prior = float(self.elimination.ridge @ effects**2) / 2
        return self.inner.value(predictor) + prior / self.total

    @cached_property
    def _null_space(self) -> NullSpace | None:
        return self.elimination.null_space(self._used)

    def _factorization(self, predictor: Floats) -> Factorization:
        information = self.total * self.inner.row_information(predictor)
        information[~np.isfinite(information)] = 0
        if self._uses_diagonal:
            return self.elimination.factor_diagonal(information)
        return self.elimination.factor(information, self._null_space)

    def _factors_at(self, found: Minimum) -> Factorization:
        if found.factors is None:
            found.factors = self._factors = self._factorization(found.predictor)
        return found.factors

    def _linearized(
        self, predictor: Floats, factors: Factorization, tol: float = 1e-5
    ) -> tuple[Hessian, Callable[[Floats], Floats]]:
        """H, and the solver of DᵀHD + Λ."""
        hessian, elimination = self.inner.hessian(predictor), self.elimination
        if not callable(hessian) and not self._uses_diagonal:
            information = self.inner.row_information(predictor)
            if np.array_equal(hessian, information):
                return hessian, factors.solve
            # A level whose rows have all lost their curvature keeps a trace of it.
            hessian = np.maximum(hessian, 1e-6 * information)
            return hessian, elimination.factor(self.total * hessian, self._null_space).solve

        def product(vectors: Floats) -> Floats:
            curved = hessian_times(hessian, elimination.spread(vectors).T)
            return self.total * elimination.pool(curved.T) + elimination.ridge[:, None] * vectors

        def solve(right: Floats) -> Floats:
            # It only steers steps and scales errors, so a few digits are enough.
            *_, (solution, _) = islice(
                conjugate_gradients(product, factors.solve, right, tol), 1000
            )
            return solution

        return hessian, solve
