"""A dense design whose last columns are stored by cluster, in the form that compiled steps read."""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.columns import DenseColumns, RepeatedColumns, StackedColumns
from dar.solver.crew import SOLO, Crew


class ClusteredColumns(StackedColumns):
    """The columns `by_row`, then those of `table`, of which row i has row `clusters[i]`."""

    def __init__(self, by_row: DenseColumns, table: DenseColumns, clusters: Ints) -> None:
        self.by_row, self.table, self.clusters = by_row, table, clusters
        self._repeated = RepeatedColumns(table, clusters)
        super().__init__([by_row, self._repeated])

    def survey(
        self, vectors: Floats, chosen: Ints | None = None, crew: Crew = SOLO
    ) -> tuple[Floats, Floats]:
        chosen = np.arange(self.width) if chosen is None else chosen
        out, is_by_row = np.empty((len(vectors), len(chosen))), chosen < self.by_row.width
        out[:, is_by_row], errors = self.by_row.survey(vectors, chosen[is_by_row], crew)
        out[:, ~is_by_row], table_errors = self.table.survey(
            self._repeated.pooled(vectors), chosen[~is_by_row] - self.by_row.width, crew
        )
        return out, np.maximum(errors, table_errors)

    def gram(self, weights: Floats) -> Floats:
        """ZᵀWZ for a diagonal W ≥ 0."""
        pooled = self._repeated.pooled
        mixed = np.array([pooled(each * weights) for each in self.by_row.values])
        mixed = mixed @ self.table.values.T
        corners = self.by_row.gram(weights), self.table.gram(pooled(weights))
        return np.block([[corners[0], mixed], [mixed.T, corners[1]]])

    def largest_product(self, vectors: Floats) -> float:
        """A bound on every entry of vectors @ Z."""
        pooled = self._repeated.pooled(vectors)
        return max(self.by_row.largest_product(vectors), self.table.largest_product(pooled))


AnyDense: TypeAlias = DenseColumns | ClusteredColumns
