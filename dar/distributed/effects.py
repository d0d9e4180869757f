"""Effects by cluster for Dask input, from a few made-up rows that have the real ones' sums.

Least squares with such effects depends only on each cluster's means and total weight, and on each
fold's scatter about those means. So the in-memory code can solve it.
"""

from collections.abc import Sequence

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.gram import Sums
from dar.design.samples import Rows
from dar.distributed.sample import Layout
from dar.distributed.summaries import ClusterSummary
from dar.families.base import Outcome
from dar.inputs.dataset import Dataset
from dar.linalg.columns import DenseColumns


def equivalent_rows(
    summary: ClusterSummary, layout: Layout, sums: Sequence[Sums], folds: Ints, count: float
) -> tuple[Rows, Ints]:
    """The rows, whose weights add up to `count`, and each one's cluster. `folds` is by cluster."""
    clusters = np.arange(len(summary.totals))
    means = Dataset(
        summary.means[:, :-1], summary.labels, clusters, groups=summary.labels.to_numpy()
    )
    outcome_means = summary.means[:, -1] - layout.outcome_center
    centres = np.vstack([layout.columns(means).values, outcome_means])
    # The summary's columns are [X, y], and those of `centres` are [X, H, 1, y].
    varying = np.flatnonzero(summary.varies_within)
    varying[varying == len(summary.within) - 1] = len(centres) - 1
    # A cluster of several rows keeps two, so that it is not taken for a singleton.
    copies = np.minimum(summary.sizes, 2)
    # One cluster of each fold carries all of the fold's scatter within clusters.
    hosted = {}
    for fold, own in enumerate(sums):
        members = np.flatnonzero(folds == fold)
        host = members[np.argmax(summary.totals[members] * (summary.sizes[members] > 1))]
        if len(varying) and summary.sizes[host] > 1:
            means_of_fold = centres[np.ix_(varying, members)]
            between = means_of_fold * summary.totals[members] @ means_of_fold.T
            root = _root(_bordered(own)[np.ix_(varying, varying)] - between)
            hosted[host] = np.hstack([root, -root]) * np.sqrt(len(varying) / summary.totals[host])
            copies[host] = 2 * len(varying)
    codes = np.repeat(clusters, copies)
    values = centres[:, codes]
    for host, deviations in hosted.items():
        values[np.ix_(varying, np.flatnonzero(codes == host))] += deviations
    weights = (summary.totals / copies)[codes] * count / summary.totals.sum()
    outcome = Outcome(values[-1].copy(), weights, np.zeros(len(codes), np.int64))
    columns = DenseColumns(np.ascontiguousarray(values[:-1]))
    return Rows(columns, outcome, np.zeros(len(codes))), codes


def _bordered(sums: Sums) -> Floats:
    return np.block([[sums.gram.entries, sums.products[:, None]], [sums.products, sums.square]])


def _root(scatter: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(scatter.diagonal(), 1e-300))
    values, axes = np.linalg.eigh(np.clip(scatter / sizes / sizes[:, None], -1, 1))
    return sizes[:, None] * axes * np.sqrt(np.where(values > 1e-14, values, 0))
