"""Subgroups learned from the covariates, by seeded k-means on their leading components."""

import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dar.arrays import Floats, Ints, Matrix
from dar.components import Projection, Standardized
from dar.errors import InputError
from dar.inputs.options import check_count
from dar.registry.contract import Design

_MOST_SUBGROUPS = 10
# With no more columns than this, k-means sees them all. With more, noise would drown the groups.
_FEW_COLUMNS = 10
_MOST_ROWS = 20_000


class Subgroups(NamedTuple):
    projection: Projection
    centres: Floats

    def distances(self, X: Matrix) -> Floats:
        return _distances(self.projection.scores(X), self.centres)

    def assign(self, X: Matrix) -> Ints:
        return self.distances(X).argmin(axis=1)


def learn_subgroups(design: Design, count: int | None = None) -> Subgroups:
    """With no `count`, the one from 2 to 10 that has the best silhouette."""
    standardized, width = Standardized(design), design.X.shape[1]
    directions = standardized.leading(width if width <= _FEW_COLUMNS else None)[1]
    if count is not None and directions.shape[1] < check_count("count", count, least=2) - 1:
        directions = standardized.leading(count - 1)[1]
    projection = standardized.projection(directions)
    used = design.weights > 0
    scores, weights = projection.scores(design.X)[used], design.weights[used]
    if not scores.shape[1]:
        return Subgroups(projection, np.zeros((1, 0)))
    if count is not None and count > len(scores):
        raise InputError(f"count is {count}, but there are only {len(scores)} rows.")
    # Sorted, so that the seed picks the same starts in whatever order the rows came.
    order = np.argsort(scores[:, 0])[:: 1 + len(scores) // _MOST_ROWS]
    scores, weights = scores[order], weights[order]
    counts = [count] if count else range(2, max(min(_MOST_SUBGROUPS, len(scores) // 10), 2) + 1)
    candidates = [_k_means(scores, weights, each, design.random_state) for each in counts]
    centres = max(candidates, key=lambda centres: weights @ _silhouettes(scores, centres))
    return Subgroups(projection, centres[np.argsort(centres[:, 0])])


def _k_means(scores: Floats, weights: Floats, count: int, seed: int) -> Floats:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    # OpenMP threads would make the result vary, and hang a process that forks later.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Fewer distinct rows than centres.
        means = KMeans(count, n_init=4, random_state=seed).fit(scores, sample_weight=weights)
    return means.cluster_centers_[np.unique(means.labels_)]


def _distances(scores: Floats, centres: Floats) -> Floats:
    return np.column_stack([np.linalg.norm(scores - centre, axis=1) for centre in centres])


def _silhouettes(scores: Floats, centres: Floats) -> Floats:
    """The silhouette with centres standing in for groups, which takes linear time."""
    if len(centres) < 2:
        return np.zeros(len(scores))
    own, neighbour = np.sort(_distances(scores, centres), axis=1)[:, :2].T
    return 1 - own / np.maximum(neighbour, 1e-300)
