"""The mean loss as a function of the coefficients, from the rows or from their Gram matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.columns import Columns
from dar.solver.symmetric import Factored, SparseVector, Symmetric


class Loss(ABC):
    """A family's mean loss for given outcomes and weights, in the linear predictor."""

    weights: Floats  # They sum to one, and are zero on held-out rows.
    quadratic = False
    can_diverge = True
    compiled: Any = None  # The loss as the two arguments of `kernels.scores`, if it is there.

    @abstractmethod
    def value(self, predictor: Floats) -> float: ...

    @abstractmethod
    def score(self, predictor: Floats) -> Floats:
        """The gradient."""

    @abstractmethod
    def hessian(self, predictor: Floats) -> Floats | Callable[[Floats], Floats]:
        """Its diagonal if that is all there is, or else its product with a batch of vectors."""

    def curvature(self, predictor: Floats) -> Any:
        """The Hessian of a compiled loss, as `kernels.scores.bend` reads it."""
        diagonal = self.hessian(predictor)
        return diagonal, diagonal, np.empty((0, 0))

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        """Each row's share of the derivative along `direction`, for a robust variance."""
        return self.score(predictor) * direction

    def adapted(self, predictor: Floats) -> "Loss":
        """The loss for the next point of a path. Only a smoothed loss changes."""
        return self


class Objective(ABC):
    """`at` does the costly work for a coefficient vector. The other methods read its state."""

    moments: Symmetric  # The weighted mean of z zᵀ.
    quadratic: bool
    is_gram = False  # Whether whole gradients are cheap, and states hold nothing costly.

    @abstractmethod
    def at(self, coef: SparseVector) -> Any: ...

    @abstractmethod
    def value(self, state: Any) -> float: ...

    @abstractmethod
    def gradient(self, state: Any, chosen: Ints) -> Floats: ...

    @abstractmethod
    def hessian(self, state: Any) -> Symmetric: ...

    @abstractmethod
    def magnitude(self, state: Any) -> float:
        """The size of the terms that a gradient sums, which sets its rounding error."""

    @abstractmethod
    def survey(self, states: Sequence[Any]) -> tuple[Floats, Floats]:
        """Whole gradients, perhaps rough, and a bound on the error of each.

        On the residual route, the states may come from any objectives on the same columns.
        """

    def runs_away(self, before: Any, after: Any) -> bool:
        """Whether a Newton step from an apparent optimum shows that there is none."""
        return False

    def adapted(self, state: Any) -> "Objective":
        return self


class RowState(NamedTuple):
    predictor: Floats
    score: Floats


@dataclass(frozen=True)
class RowObjective(Objective):
    """The residual route: any loss, at a cost of n for each column touched."""

    columns: Columns
    loss: Loss
    offset: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "moments", Factored(self.columns, self.loss.weights))
        object.__setattr__(self, "quadratic", self.loss.quadratic)

    def at(self, coef: SparseVector) -> RowState:
        predictor = self.offset.copy()
        self.columns.add_combination(coef.support, coef.values, predictor)
        return RowState(predictor, self.loss.score(predictor))

    def value(self, state: RowState) -> float:
        return self.loss.value(state.predictor)

    def gradient(self, state: RowState, chosen: Ints) -> Floats:
        return self.columns.correlate(chosen, state.score)

    def hessian(self, state: RowState) -> Symmetric:
        return Factored(self.columns, self.loss.hessian(state.predictor))

    def magnitude(self, state: RowState) -> float:
        return float(np.abs(state.score).sum())

    def survey(self, states: Sequence[RowState]) -> tuple[Floats, Floats]:
        return self.columns.survey(np.array([state.score for state in states]))

    def runs_away(self, before: RowState, after: RowState) -> bool:
        # Under separation the loss has an exponential tail, where each Newton step moves the
        # predictor by about 1 however small the gradient has become.
        moved = np.abs(after.predictor - before.predictor)[self.loss.weights > 0]
        return self.loss.can_diverge and not moved.max() < 0.3

    def adapted(self, state: RowState) -> Objective:
        loss = self.loss.adapted(state.predictor)
        return self if loss is self.loss else replace(self, loss=loss)


@dataclass
class GramState:
    coef: SparseVector
    whole_gradient: Floats | None = None  # Filled in when it is first needed.


@dataclass(frozen=True)
class GramObjective(Objective):
    """The Gram route: least squares from the means of z zᵀ, z y and y², whatever n is."""

    moments: Symmetric
    products: Floats
    outcome_square: float
    quadratic = is_gram = True

    def at(self, coef: SparseVector) -> GramState:
        return GramState(coef)

    def value(self, state: GramState) -> float:
        support, values = state.coef
        twice = self.outcome_square + values @ (
            self.gradient(state, support) - self.products[support]
        )
        return max(float(twice), 0.0) / 2

    def gradient(self, state: GramState, chosen: Ints) -> Floats:
        if state.whole_gradient is None:
            state.whole_gradient = self.moments.product(state.coef) - self.products
        return state.whole_gradient[chosen]

    def hessian(self, state: GramState) -> Symmetric:
        return self.moments

    def magnitude(self, state: GramState) -> float:
        return float(np.sqrt(self.outcome_square))

    def survey(self, states: Sequence[GramState]) -> tuple[Floats, Floats]:
        everything = np.arange(self.moments.size)
        return np.array([self.gradient(state, everything) for state in states]), np.zeros(
            len(states)
        )
