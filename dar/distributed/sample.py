"""The second pass, and the sample that holds nothing but its sums."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from dar.arrays import Floats, Ints
from dar.contract import Design
from dar.design.gram import Sums, explicit_sums, total_of
from dar.design.nuisance import Block, new_features
from dar.design.samples import FoldData, gram_fold
from dar.design.standardize import Part, standardized_columns
from dar.design.terms import Scaling
from dar.distributed.partitions import Partition
from dar.distributed.summaries import outcome_and_weights
from dar.families.base import BaseFamily, Outcome
from dar.inputs.dataset import Dataset
from dar.linalg.columns import DenseColumns
from dar.linalg.vectors import SparseVector
from dar.plan import Plan

_FAN_IN = 4


class Layout(NamedTuple):
    """How a worker turns its rows into the standardized [X, H, 1]."""

    scalings: tuple[Scaling, ...]  # Of X, and of H if there is one.
    outcome_center: float
    means: Block | None
    names: tuple[Hashable, ...]  # Of X's columns.

    def columns(self, data: Dataset) -> DenseColumns:
        parts = [Part(data.X, None, self.scalings[0])]
        if self.means is not None:
            scale = self.scalings[0].scale
            design = Design(data.X, columns=self.names, groups=data.groups, scale=scale)
            (H,) = new_features([self.means], design, ())
            parts.append(Part(H.dense(), None, self.scalings[1]))
        columns = standardized_columns(parts, len(data), merge=True)
        assert isinstance(columns, DenseColumns)
        return columns


@dataclass(frozen=True)
class Summed:
    """A `Sample` on the Gram route. Each fold's sums are those of its test rows."""

    folds: Sequence[Sums]
    count: float  # The weights' total, as a count of rows.
    partitions: Sequence[Any]
    lengths: Sequence[int]
    layout: Any

    def fold_data(self, family: BaseFamily, folds: Sequence[int], plan: Plan) -> list[FoldData]:
        total, tests = total_of(self.folds), [[self.folds[fold]] for fold in folds]
        return [gram_fold(total), *(gram_fold(total.less(test), test) for test in tests)]

    def criterion_terms(self, family: BaseFamily, mean_loss: float) -> tuple[float, float]:
        return family.criterion_terms(
            Outcome(np.zeros(1), np.array([self.count]), np.zeros(1)), mean_loss
        )

    def combine(self, coef: SparseVector) -> Any:
        parts = [dask.delayed(_combined)(part, self.layout, *coef) for part in self.partitions]
        return lazy_column(parts, self.lengths, float)


def fold_sums(
    partition: Partition, layout: Layout, ids: Ints | int, count: int
) -> list[Sums] | None:
    if partition.data is None:
        return None
    y, weights = outcome_and_weights(partition.data)
    parts = [np.flatnonzero(np.broadcast_to(ids, len(y)) == fold) for fold in range(count)]
    values = layout.columns(partition.data).values
    return explicit_sums(values, parts, y - layout.outcome_center, weights)


def added(parts: Sequence[list[Sums] | None]) -> list[Sums] | None:
    return [total_of(fold) for fold in zip(*filter(None, parts), strict=True)] or None


def reduced(merge: Callable[[Any], Any], parts: Sequence[Any]) -> Any:
    """A lazy tree of merges, in order, so that no worker holds many parts at once."""
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [dask.delayed(merge)(parts[start : start + _FAN_IN]) for start in starts]
    return parts[0]


def lazy_column(parts: Sequence[Any], lengths: Sequence[int], dtype: type) -> Any:
    pairs = zip(parts, lengths, strict=True)
    return dask.array.concatenate(
        [dask.array.from_delayed(part, (length,), dtype) for part, length in pairs]
    )


def _combined(partition: Partition, layout: Layout, support: Ints, values: Floats) -> Floats:
    if partition.data is None:
        return np.empty(0)
    return layout.columns(partition.data).combine(support, values)
