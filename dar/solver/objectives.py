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
from dar.plan import shares_products
from dar.solver.loss import Loss

# What an objective has computed of a point. Only that objective and its tests can read it. In a
# batch of states each array has a row for each point.
State: TypeAlias = Any
# One point of a batch, some of them, or with None a batch made of a single point.
Selection: TypeAlias = int | slice | None


class Objective(ABC):
    """`at` does the costly work for a coefficient vector. The other methods read its state."""

    moments: Symmetric  # The weighted mean of z zᵀ.
    is_quadratic: bool

    @property
    def can_diverge(self) -> bool:
        return False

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

    @abstractmethod
    def approximate_gradients(self, batches: Sequence[State]) -> tuple[Floats, Floats]:
        """The gradient of all columns at each state of some batches, and a bound on its error."""

    def diverges(self, before: State, after: State, far: float = 0.3) -> bool:
        """Whether a step from an apparent optimum moves a predictor so far that there is none."""
        return False

    def is_saturated(self, state: State) -> bool:
        """Whether some row is so far out in its loss's tail that a step may not feel it."""
        return False

    def adapted(self, state: State) -> "Objective":
        return self


class RowState(NamedTuple):
    predictor: Floats
    loss_gradient: Floats

    def select(self, which: Selection) -> "RowState":
        return RowState(self.predictor[which], self.loss_gradient[which])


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

    def approximate_gradients(self, batches: Sequence[RowState]) -> tuple[Floats, Floats]:
        # The states may be those of any objectives on these columns, so folds share the product.
        vectors = [each.loss_gradient for each in batches]
        if shares_products(self.columns.height, self.columns.width):
            vectors = [np.vstack(vectors)]
        values, errors = zip(*map(self.columns.approximate_cross, vectors), strict=True)
        return np.vstack(values), np.concatenate(errors)

    @property
    def can_diverge(self) -> bool:
        return self.loss.can_diverge

    def diverges(self, before: RowState, after: RowState, far: float = 0.3) -> bool:
        # In an exponential tail each Newton step moves the predictor by about 1, however small the
        # gradient has become. In a thinner one, as probit's, it moves less for the same fall.
        if not self.can_diverge:
            return False
        weights = self.loss.weights
        moved = np.where(weights > 0, np.abs(after.predictor - before.predictor), 0)
        fallen = np.minimum(np.exp(-far) * np.abs(before.loss_gradient), 1e-4 * weights)
        is_fading = np.abs(after.loss_gradient) < fallen
        return not (moved < np.where(is_fading, far / 15, far)).all()

    def is_saturated(self, state: RowState) -> bool:
        is_flat = np.abs(state.loss_gradient) < 1e-9 * self.loss.weights
        return bool(is_flat.any()) and self.can_diverge

    def adapted(self, state: RowState) -> Objective:
        loss = self.loss.adapted(state.predictor)
        return self if loss is self.loss else replace(self, loss=loss)


@dataclass
class GramState:
    coef: SparseVector
    gradient: Floats | None = None  # Of all columns, once it has been needed.

    def select(self, which: Selection) -> "GramState":
        gradient = None if self.gradient is None else self.gradient[which]
        return GramState(SparseVector(self.coef.support, self.coef.values[which]), gradient)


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
        return self.whole_gradient(state).take(chosen, axis=-1)

    def hessian(self, state: GramState) -> Symmetric:
        return self.moments

    def magnitude(self, state: GramState) -> float:
        return float(np.sqrt(self.outcome_square))

    def approximate_gradients(self, batches: Sequence[GramState]) -> tuple[Floats, Floats]:
        values = np.vstack([self.whole_gradient(batch) for batch in batches])
        return values, np.zeros(len(values))

    def whole_gradient(self, state: GramState) -> Floats:
        """Of all columns, at a state or at a batch."""
        if state.gradient is None:
            coef = state.coef.trimmed()
            is_batch = coef.values.ndim > 1
            product = self.moments.products(*coef) if is_batch else self.moments.product(coef)
            state.gradient = product - self.products
        return state.gradient
