"""Subgroups learned from the covariates, by seeded k-means on their leading components."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dar.arrays import Floats, Ints, Matrix
from dar.contract import Design
from dar.errors import InputError
from dar.inputs.checks import check_count
from dar.moments import dense, group_means, mean_and_spread
from dar.toolkit.components import Projection, Standardized

_MOST_SUBGROUPS = 10
# With no more columns than this, k-means sees them all. With more, noise would drown the groups.
_FEW_COLUMNS = 10
_MOST_ROWS = 20_000
# A category is taken to be the subgroups if either has this share of its variance from the other.
_EXPLAINED, _MOST_OBSERVED = 0.75, 5


class Subgroups(NamedTuple):
    """Centres among the scores of a projection. `learn_subgroups` gives them.

    Examples
    --------
    >>> line = dar.toolkit.Projection(np.zeros(1), np.eye(1))
    >>> dar.toolkit.Subgroups(line, np.array([[0.0], [5.0]])).assign(np.array([[4.0]]))
    array([1])
    """

    projection: Projection
    centres: Floats

    def distances(self, X: Matrix) -> Floats:
        """From each row to each centre."""
        return _distances(self.projection.scores(X), self.centres)

    def assign(self, X: Matrix) -> Ints:
        """Each row's nearest centre."""
        return self.distances(X).argmin(axis=1)


def learn_subgroups(design: Design, count: int | None = None) -> Subgroups:
    """k-means subgroups: `count` of them, or else the 2 to 10 that have the best silhouette.

    Subgroups are for what is hidden. If they turn out to be an observed category, such as a
    species, they would take its effect, so they are learned again from what that category leaves.

    Examples
    --------
    >>> X = np.array([[0.0], [0.1], [5.0], [5.1]])
    >>> dar.toolkit.learn_subgroups(dar.Design(X), 2).assign(X)
    array([0, 0, 1, 1])
    """
    standardized, width = Standardized(design), design.X.shape[1]
    directions = standardized.leading(width if width <= _FEW_COLUMNS else None)[1]
    if count is not None and directions.shape[1] < check_count("count", count, least=2) - 1:
        directions = standardized.leading(count - 1)[1]
    projection, observed = standardized.projection(directions), np.empty(0, int)
    for _ in range(_MOST_OBSERVED):
        found = _fitted(design, _without(design, projection, observed), count)
        more = np.setdiff1d(_explaining_columns(design, found.assign(design.X)), observed)
        if not len(more):
            break
        observed = np.append(observed, more)
    return found


def _without(design: Design, projection: Projection, columns: Ints) -> Projection:
    """The scores less their regression on these columns."""
    if not len(columns):
        return projection
    roots, loadings = np.sqrt(design.weights)[:, None], projection.loadings.copy()
    centred = roots * (design.take(columns) - design.mean[columns])
    scores = roots * projection.scores(design.X)
    loadings[columns] -= np.linalg.lstsq(centred, scores, rcond=None)[0]
    return projection._replace(loadings=loadings)


def _explaining_columns(design: Design, labels: Ints) -> Ints:
    """The columns of the discrete covariates that nearly give some subgroup, or that they give."""
    head = dense(design.X[:200])
    steps = np.count_nonzero(np.diff(np.sort(head, axis=0), axis=0), axis=0)
    discrete = np.flatnonzero((steps < min(5, len(head) // 10)) & (design.spread > 0))
    means, totals = group_means(design.X[:, discrete], labels, design.weights)
    shares = pd.Series((mean_and_spread(means, totals)[1] / design.spread[discrete]) ** 2, discrete)
    roots = np.sqrt(design.weights / design.weights.sum())[:, None]
    members = roots * (np.eye(len(totals))[labels] - totals / totals.sum())
    found = [np.empty(0, int)]
    for _, own in shares.groupby(lambda j: str(design.columns[j]).partition("[")[0]):
        columns, explained = own.index.to_numpy(), own.max()
        if len(columns) > 1:  # A subgroup may be several levels of a categorical.
            dummies = roots * (design.take(columns) - design.mean[columns])
            fitted = dummies @ np.linalg.lstsq(dummies, members, rcond=None)[0]
            by_subgroup = (fitted**2).sum(axis=0) / ((members**2).sum(axis=0) + 1e-300)
            explained = max(explained, by_subgroup.max())
        if explained > _EXPLAINED:
            found.append(columns)
    return np.concatenate(found)


def _fitted(design: Design, projection: Projection, count: int | None) -> Subgroups:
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

    count = min(count, len(np.unique(scores.round(10), axis=0)))
    # OpenMP threads would make the result vary, and hang a process that forks later.
    with threadpool_limits(1, "openmp"):
        means = KMeans(count, n_init=4, random_state=seed).fit(scores, sample_weight=weights)
    # The centre of a single row would be that row, which a saved model must not hold.
    sizes = np.bincount(means.labels_, minlength=count)
    return means.cluster_centers_[sizes >= min(2, sizes.max())]


def _distances(scores: Floats, centres: Floats) -> Floats:
    return np.column_stack([np.linalg.norm(scores - centre, axis=1) for centre in centres])


def _silhouettes(scores: Floats, centres: Floats) -> Floats:
    """The silhouette with centres standing in for groups, which takes linear time."""
    if len(centres) < 2:
        return np.zeros(len(scores))
    own, neighbour = np.sort(_distances(scores, centres), axis=1)[:, :2].T
    return 1 - own / np.maximum(neighbour, 1e-300)
