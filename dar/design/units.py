"""The independent units of a sample: its clusters, or else its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Labels
from dar.errors import InputError
from dar.latent.terms import is_nested
from dar.linalg.columns import Columns
from dar.linalg.transformed import pooled_squares


@dataclass(frozen=True)
class Units:
    codes: Ints  # Each row's unit.
    copies: Floats  # How many alike units each stands for: 0, 1, or a row's frequency.
    rows: float
    are_clusters: bool

    @classmethod
    def of(cls, groups: Labels | None, weights: Floats, *, repeated: bool) -> "Units":
        """With `repeated`, a weight counts alike rows."""
        copies = weights if repeated else (weights > 0).astype(float)
        if groups is None:
            return cls(np.arange(len(weights)), copies, copies.sum(), False)
        codes = pd.factorize(groups)[0]
        present = (np.bincount(codes, weights) > 0).astype(float)
        if present.sum() < 2:
            raise InputError(
                "groups holds one cluster, or cluster does, and a cluster-robust error needs "
                "several. Leave it out if the rows are independent."
            )
        return cls(codes, present, copies.sum(), True)

    @property
    def count(self) -> float:
        return float(self.copies.sum())

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums each unit's rows, over the root of its copies."""
        return self.pooling(np.ones(len(self.codes)))

    @cached_property
    def rows_by_size(self) -> list[Ints]:
        """For each size of unit, a matrix with a row of positions for each such unit."""
        order, sizes = np.argsort(self.codes, kind="stable"), np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def holds(self, levels: Ints, weights: Floats) -> bool:
        """Whether each level of a factor lies within one cluster."""
        return self.are_clusters and is_nested(levels[weights > 0], self.codes[weights > 0])

    def pooling(self, values: Floats) -> sparse.csr_array:
        """The matrix A for which |A z|² estimates the variance of Σ values·z."""
        scaled = values / np.sqrt(np.maximum(self.copies, 1))[self.codes]
        return sparse.csr_array((scaled, (self.codes, np.arange(len(values)))))

    def correction(self, rank: float) -> float:
        """CR1, which without clusters is HC1."""
        return self.count / (self.count - 1) * (self.rows - 1) / max(self.rows - rank, 1)

    def degrees_of_freedom(self, rank: float) -> float:
        return self.count - 1 if self.are_clusters else max(self.rows - rank, 1)


def gradient_variances(
    columns: Columns, controls: Floats, gradient: Floats, information: Floats, units: Units
) -> tuple[Floats, Floats, Floats]:
    """For each column, once the rows of `controls` are partialled out of it under `information`.

    Returns its gradient, the robust variance of that, and its information.
    """
    everything, pooling = np.arange(columns.width), units.pooling(gradient)
    weighted = controls * information
    products, pooled = columns.cross(everything, weighted), pooling @ controls.T
    slopes = np.linalg.pinv(weighted @ controls.T, 1e-11, hermitian=True) @ products
    mixed = columns.cross(everything, np.ascontiguousarray((pooling.T @ pooled).T))
    variances = pooled_squares(columns, pooling)
    variances += (slopes * (pooled.T @ pooled @ slopes - 2 * mixed)).sum(axis=0)
    left = columns.power_sums(information[None])[1, 0] - (slopes * products).sum(axis=0)
    totals = columns.correlate(everything, gradient) - controls @ gradient @ slopes
    return totals, np.maximum(variances, 0), np.maximum(left, 0)
