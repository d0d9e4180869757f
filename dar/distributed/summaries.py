"""The first pass: the means of [X, y] by cluster, and the spread within clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints
from dar.distributed.partitions import Partition
from dar.inputs.dataset import Dataset
from dar.inputs.labels import one_spelling
from dar.moments import group_means, mean_and_spread, tiles


class ClusterSummary(NamedTuple):
    """Of the rows with a positive weight. Without groups they are one cluster."""

    labels: pd.Index  # In the order of their first rows.
    totals: Floats
    means: Floats
    within: Floats  # Weighted sums of squares about those means.
    whole_weights: bool
    sizes: Ints  # The rows of each cluster.
    lightest: Floats  # The least of the distinct weights.

    @property
    def rows(self) -> int:
        return int(self.sizes.sum())

    @property
    def varies_within(self) -> Bools:
        return self.within > 1e-24 * self.totals @ self.means**2

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The overall means, the variances between clusters, and the standard deviations."""
        mean, between = mean_and_spread(self.means, self.totals)
        within = self.within / self.totals.sum()
        within[within <= (1e-14 * mean) ** 2] = 0
        return mean, between**2, np.sqrt(between**2 + within)


def outcome_and_weights(data: Dataset) -> tuple[Floats, Floats]:
    """y less the offset, and the weights as they were given."""
    assert data.y is not None
    y = data.y if data.offset is None else data.y - data.offset
    return y, np.ones(len(y)) if data.weights is None else data.weights


def summarized(partition: Partition) -> ClusterSummary | None:
    data = partition.data
    if data is None or not (used := outcome_and_weights(data)[1] > 0).any():
        return None
    data = data.subset(used)
    y, weights = outcome_and_weights(data)
    labels = np.zeros(len(y), int) if data.groups is None else data.groups
    pooled = _pooled(labels, weights, np.column_stack([data.X, y]))
    sizes = np.bincount(pd.factorize(labels)[0])
    return ClusterSummary(*pooled, not (weights % 1).any(), sizes, np.unique(weights)[:1000])


def merged(parts: Sequence[ClusterSummary | None]) -> ClusterSummary | None:
    """A cluster may span parts, whose own means are then pooled as rows are."""
    if not (present := [part for part in parts if part is not None]):
        return None
    labels, totals, means, within, whole, sizes, lightest = zip(*present, strict=True)
    every = labels[0].append(list(labels[1:]))
    if every.dtype.kind == "O":  # Partitions may spell a label in different ways.
        codes, found = every.factorize()
        spelled = one_spelling(found.tolist(), "groups", is_declared=True)
        every = pd.Index(spelled, tupleize_cols=False)[codes]
    clusters, weights, centres, across = _pooled(every, np.concatenate(totals), np.vstack(means))
    rows = np.bincount(pd.factorize(every)[0], np.concatenate(sizes)).astype(np.int64)
    least = np.unique(np.concatenate(lightest))[:1000]
    return ClusterSummary(clusters, weights, centres, across + sum(within), all(whole), rows, least)


def _pooled(
    labels: object, weights: Floats, scratch: Floats
) -> tuple[pd.Index, Floats, Floats, Floats]:
    codes, distinct = pd.factorize(labels)
    origin = scratch[0].copy()  # Sums about one row lose no digits to a large mean.
    scratch -= origin
    means, totals = group_means(scratch, codes, weights)
    within = np.zeros(len(origin))
    for rows, columns in tiles(scratch):
        within[columns] += (
            weights[rows] @ (scratch[rows, columns] - means[codes[rows], columns]) ** 2
        )
    means += origin
    return pd.Index(distinct, tupleize_cols=False), totals, means, within
