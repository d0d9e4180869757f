"""The gradients of all columns, roughly, with a bound on their error. They only screen columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.linalg.columns import DenseColumns
from dar.linalg.vectors import SparseVector
from dar.solver.newton import Newton, Point
from dar.solver.objectives import RowObjective


class Gradients(NamedTuple):
    """A row of values for each of some points, and a bound on the error of each row."""

    values: Floats
    errors: Floats


def whole_gradients(blocks: Sequence[tuple[Newton, Point]]) -> list[Gradients]:
    """At a batch of consecutive points of each solver.

    The solvers share their columns and their quadratic penalty, so they share the products too.
    """
    found = [_known(*block) for block in blocks]
    unknown = [block for block, known in zip(blocks, found, strict=True) if known is None]
    if unknown:
        read = [_points_to_read(*block) for block in unknown]
        together = unknown[0][0].objective.approximate_gradients([each.state for each in read])
        ends = np.cumsum([len(each.coef) for each in read])[:-1]
        of_loss = list(map(_completed, unknown, *(np.split(each, ends) for each in together)))
        parts = _with_quadratic(unknown, of_loss)
    return [known or next(parts) for known in found]


def _known(newton: Newton, batch: Point) -> Gradients | None:
    if batch.whole_gradient is not None:
        values = batch.whole_gradient
    elif len(newton.working_set) == newton.regularizer.usable_count:
        values = np.zeros((len(batch.coef), len(newton.regularizer.factor)))
        values[:, newton.working_set] = batch.gradient
    else:
        return None
    return Gradients(values, np.zeros(len(values)))


def _points_to_read(newton: Newton, batch: Point) -> Point:
    count = len(batch.coef)
    only_ends = newton.plan.interpolates_gradients and count > 3
    return batch.select(slice(None, None, count - 1)) if only_ends else batch


def _completed(block: tuple[Newton, Point], values: Floats, errors: Floats) -> Gradients:
    """With the points between the two that were read.

    A path is nearly straight over a block. If the rows' gradient there is a mix of its two ends
    plus r, then each column's is the same mix, to within ‖z‖·‖r‖.
    """
    newton, batch = block
    if len(values) < len(batch.coef):
        objective = newton.objective
        assert isinstance(objective, RowObjective) and isinstance(objective.columns, DenseColumns)
        by_row = batch.state.loss_gradient - batch.state.loss_gradient[0]
        shares = np.clip(by_row @ by_row[-1] / (by_row[-1] @ by_row[-1] + 1e-300), 0, 1)
        by_row -= shares[:, None] * by_row[-1]
        errors = errors.max() + objective.columns.largest_norm * np.sqrt((by_row**2).sum(axis=1))
        values = np.column_stack([1 - shares, shares]) @ values
    return Gradients(values, errors)


def _with_quadratic(
    blocks: Sequence[tuple[Newton, Point]], of_loss: Sequence[Gradients]
) -> Iterator[Gradients]:
    if (quadratic := blocks[0][0].quadratic) is None:
        return iter(of_loss)
    coefs = [SparseVector(each.working_set, coef) for each, batch in blocks for coef in batch.coef]
    ends = np.cumsum([len(batch.coef) for _, batch in blocks])[:-1]
    products, errors = (np.split(each, ends) for each in quadratic.approximate_products(coefs))
    return (
        Gradients(own.values + product, own.errors + error)
        for own, product, error in zip(of_loss, products, errors, strict=True)
    )
