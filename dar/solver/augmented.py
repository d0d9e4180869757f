"""An objective with one more column, Z @ direction, read from what is already computed.

The iterative estimator adds Û = Hη̂ this way, so that no Gram matrix is rebuilt.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.objectives import Objective
from dar.solver.symmetric import SparseVector, Symmetric


def folded(coef: SparseVector, direction: SparseVector | None, size: int) -> SparseVector:
    """The same predictor from the first `size` columns alone."""
    if direction is None:
        return coef
    whole = coef.dense(size + 1)
    whole[direction.support] += whole[size] * direction.values
    return SparseVector(np.arange(size), whole[:size]).trimmed()


class Bordered(Symmetric):
    """[I, direction]ᵀ M [I, direction]."""

    def __init__(self, inner: Symmetric, direction: SparseVector) -> None:
        self.inner, self.direction = inner, direction
        self.size = inner.size + 1

    def block(self, rows: Ints, columns: Ints) -> Floats:
        last = self.inner.size
        out = self.inner.block(np.minimum(rows, last - 1), np.minimum(columns, last - 1))
        extra = SparseVector(np.array([last]), np.ones(1))
        if (rows == last).any():
            out[rows == last] = self.product(extra, columns)
        if (columns == last).any():
            out[:, columns == last] = self.product(extra, rows)[:, None]
        return out

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        rows = np.arange(self.size) if rows is None else rows
        needed = _needed(rows, self.direction, self.inner.size)
        values = self.inner.product(folded(vector, self.direction, self.inner.size), needed)
        return _bordered(values, rows, self.direction, self.inner.size)

    def products(self, support: Ints, batch: Floats) -> Floats:
        whole = np.zeros((len(batch), self.size))
        whole[:, support] = batch
        whole[:, self.direction.support] += np.outer(whole[:, -1], self.direction.values)
        used = np.flatnonzero(whole[:, :-1].any(axis=0))
        inner = self.inner.products(used, whole[:, used])
        return np.column_stack([inner, inner[:, self.direction.support] @ self.direction.values])

    def diagonal(self) -> Floats:
        return np.append(self.inner.diagonal(), self.inner.form(self.direction))


class Augmented(Objective):
    """Its states are those of the inner objective."""

    def __init__(self, inner: Objective, direction: SparseVector) -> None:
        self.inner, self.direction = inner, direction
        self.moments = Bordered(inner.moments, direction)
        self.quadratic, self.is_gram = inner.quadratic, inner.is_gram

    def at(self, coef: SparseVector) -> Any:
        return self.inner.at(folded(coef, self.direction, self.inner.moments.size))

    def value(self, state: Any) -> float:
        return self.inner.value(state)

    def gradient(self, state: Any, chosen: Ints) -> Floats:
        size = self.inner.moments.size
        values = self.inner.gradient(state, _needed(chosen, self.direction, size))
        return _bordered(values, chosen, self.direction, size)

    def hessian(self, state: Any) -> Symmetric:
        return Bordered(self.inner.hessian(state), self.direction)

    def magnitude(self, state: Any) -> float:
        return self.inner.magnitude(state)

    def survey(self, states: Sequence[Any]) -> tuple[Floats, Floats]:
        # Each fold has its own extra column, so it is always named for an exact look, and the
        # survey never passes for exact.
        values, errors = self.inner.survey(states)
        return np.column_stack([values, np.full(len(states), np.inf)]), errors + 1e-300

    def runs_away(self, before: Any, after: Any) -> bool:
        return self.inner.runs_away(before, after)

    def adapted(self, state: Any) -> Objective:
        inner = self.inner.adapted(state)
        return self if inner is self.inner else Augmented(inner, self.direction)


def _needed(chosen: Ints, direction: SparseVector, size: int) -> Ints:
    return np.concatenate([np.minimum(chosen, size - 1), direction.support])


def _bordered(values: Floats, chosen: Ints, direction: SparseVector, size: int) -> Floats:
    """The chosen entries of [v, directionᵀ v], from the entries of v that are `_needed`."""
    out = values[: len(chosen)]
    out[chosen == size] = values[len(chosen) :] @ direction.values
    return out
