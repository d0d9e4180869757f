"""The mean loss as a function of the coefficients, from the rows or from their Gram matrix."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.columns import Columns
from dar.linalg.symmetric import Factored, Symmetric
from dar.linalg.vectors import SparseVector
from dar.solver.loss import Loss

# What an objective has computed of a point. Only that objective and its tests can read it.
State: TypeAlias = Any


class Objective(ABC):
    """`at` does the costly work for a coefficient vector. The other methods read its state."""

    moments: Symmetric  # The weighted mean of z zᵀ.
    is_quadratic: bool

    @abstractmethod
    def at(self, coef: SparseVector) -> State: ...

    @abstractmethod
    def value(self, state: State) -> float: ...

    @abstractmethod
    def gradient(self, state: State, chosen: Ints) -> Floats: ...

    @abstractmethod
    def hessian(self, state: State) -> Symmetric: ...

    @abstractmethod
    def magnitude(self, state: State) -> float:
        """The size of the terms that a gradient sums, which sets its rounding error."""

    def approximate_gradients(self, states: Sequence[State]) -> tuple[Floats, Floats]:
        """The gradient of all columns at each state, and a bound on the error of each."""
        everything = np.arange(self.moments.size)
        return np.array([self.gradient(each, everything) for each in states]), np.zeros(len(states))

    def diverges(self, before: State, after: State) -> bool:
        """Whether a Newton step from an apparent optimum shows that there is none."""
        return False

    def adapted(self, state: State) -> "Objective":
        return self


class RowState(NamedTuple):
    predictor: Floats
    loss_gradient: Floats


@dataclass
class RowObjective(Objective):
    """Any loss, at a cost of n for each column touched."""

    columns: Columns
    loss: Loss
    offset: Floats

    def __post_init__(self) -> None:
        self.moments = Factored(self.columns, self.loss.weights)
        self.is_quadratic = self.loss.is_quadratic

    def at(self, coef: SparseVector) -> RowState:
        predictor = self.offset.copy()
        self.columns.add_combination(coef.support, coef.values, predictor)
        return RowState(predictor, self.loss.gradient(predictor))

    def value(self, state: RowState) -> float:
        return self.loss.value(state.predictor)

    def gradient(self, state: RowState, chosen: Ints) -> Floats:
        return self.columns.correlate(chosen, state.loss_gradient)

    def hessian(self, state: RowState) -> Symmetric:
        return Factored(self.columns, self.loss.hessian(state.predictor))

    def magnitude(self, state: RowState) -> float:
        return float(np.abs(state.loss_gradient).sum())

    def approximate_gradients(self, states: Sequence[RowState]) -> tuple[Floats, Floats]:
        # The states may be those of any objectives on these columns, so folds share the product.
        return self.columns.approximate_cross(np.array([each.loss_gradient for each in states]))

    def diverges(self, before: RowState, after: RowState) -> bool:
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
    gradient: Floats | None = None  # Of all columns, once it has been needed.


@dataclass
class GramObjective(Objective):
    """Least squares from the means of z zᵀ, z y and y², whatever n is."""

    moments: Symmetric
    products: Floats
    outcome_square: float
    is_quadratic = True

    def at(self, coef: SparseVector) -> GramState:
        return GramState(coef)

    def value(self, state: GramState) -> float:
        support, values = state.coef
        change = values @ (self.gradient(state, support) - self.products[support])
        return max(float(self.outcome_square + change), 0.0) / 2

    def gradient(self, state: GramState, chosen: Ints) -> Floats:
        if state.gradient is None:
            state.gradient = self.moments.product(state.coef) - self.products
        return state.gradient[chosen]

    def hessian(self, state: GramState) -> Symmetric:
        return self.moments

    def magnitude(self, state: GramState) -> float:
        return float(np.sqrt(self.outcome_square))
