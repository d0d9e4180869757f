"""Out-of-fold features, so that no row's features depend on its own cluster's outcomes."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints, Labels
from dar.contract import Design
from dar.moments import dense, group_means
from dar.registry.checks import CheckedFeatures
from dar.toolkit.clusters import ClusterTable

_FOLDS = 5


def held_out_rows(units: Labels | None, weights: Floats, seed: int) -> list[Bools]:
    """Each fold's rows. Units stay whole, unless there is only one."""
    used, codes = weights > 0, np.arange(len(weights))
    if units is not None and len(pd.unique(units[used])) > 1:
        codes = pd.factorize(units)[0]
    # A stream of its own, so that these folds are not those of the cross-validation.
    order = np.random.default_rng([seed, _FOLDS]).permutation(pd.unique(codes[used]))
    ids = np.zeros(codes.max() + 1, int)
    ids[order] = np.arange(len(order)) % _FOLDS
    return [ids[codes] == fold for fold in range(min(_FOLDS, len(order)))]


def joined(
    whole: CheckedFeatures,
    folds: Sequence[Bools],
    parts: Sequence[CheckedFeatures],
    without_outcome: Collection[Hashable],
) -> CheckedFeatures:
    """The folds' features in the columns of `whole`, which gives those that do not depend on y.

    Where a fold lacks a column, its rows get the mean of the others.
    """
    values = np.array(whole.dense())
    own = np.array([name not in without_outcome for name in whole.names], bool)
    values[:, own] = np.nan
    for rows, part in zip(folds, parts, strict=True):
        places, columns = _paired(whole.names, own, part.names, without_outcome)
        values[np.ix_(rows, places)] = part.dense()[:, columns]
    gaps = np.isnan(values)
    means = np.nansum(values, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    return CheckedFeatures(np.where(gaps, means, values), None, whole.names)


def shifts(own: CheckedFeatures, out_of_fold: CheckedFeatures, design: Design) -> ClusterTable:
    """The mean difference in each cluster.

    A cluster's effect was fitted beside its out-of-fold features. Beside the features that have
    seen its outcomes, it would count those twice.
    """
    codes, labels = pd.factorize(design.groups)
    means, _ = group_means(out_of_fold.dense() - own.dense(), codes, design.weights)
    return ClusterTable(pd.Index(labels, tupleize_cols=False), dense(means))


def _paired(
    names: Sequence[Hashable], own: Bools, found: Sequence[Hashable], skipped: Collection[Hashable]
) -> tuple[Ints, Ints]:
    """By name, and the rest in order, since a name may hold something learned, such as a knot."""
    wanted = {name: j for j, name in enumerate(names) if own[j]}
    offered = {name: j for j, name in enumerate(found) if name not in skipped}
    pairs = [(wanted.pop(name), offered.pop(name)) for name in list(wanted) if name in offered]
    pairs += zip(wanted.values(), offered.values(), strict=False)
    places, columns = np.array(pairs, int).reshape(-1, 2).T
    return places, columns
