"""Where the cluster labels come from, for the fitted rows and for new ones."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dar.arrays import Bools, Ints, Labels
from dar.contract import Design
from dar.errors import InputError
from dar.inputs.dataset import Dataset, Schema
from dar.inputs.labels import as_labels, match_labels
from dar.moments import dense, group_means
from dar.toolkit.subgroups import Subgroups, learn_subgroups

# The last word of a name that says that its column is of labels, and of one that only hints at it.
_IDENTIFIER = re.compile(
    r"(?i:(?:^|[\W_])(?:id|nr|cluster|subject|patient)|^id[\W_].*)$|[a-z]I[dD]$"
)
_UNIT = re.compile(
    r"(?:^|[\W_])(?:group|unit|site|centre|center|hospital|school|firm|state|county|country|person)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Clusters:
    origin: Literal["groups", "index", "factor", "learned", "none"]
    description: str
    subgroups: Subgroups | None = None
    # The rest is set only if H is built from the clusters.
    usual_size: float = 0.0
    mean_size: float = 0.0
    thin_size: float = 0.0  # Few fitted clusters had fewer rows.
    labels: pd.Index | None = None  # Only if a new cluster can be thin.
    lone: pd.Index | None = None  # The clusters of one row, which a saved model leaves out.

    @property
    def are_units(self) -> bool:
        """Whether clusters are sampled whole. Learned subgroups are not: new rows fall in them."""
        return self.origin in ("groups", "index", "factor")

    def with_sizes(self, sizes: pd.Series) -> "Clusters":
        usual, least = sizes.quantile([0.5, 0.1])
        thin = min(usual / 2, least)
        labels = sizes.index if thin > 1 else None
        own = replace(self, usual_size=usual, mean_size=sizes.mean(), thin_size=thin)
        return replace(own, labels=labels, lone=sizes.index[sizes < 2])

    def of_new_rows(self, data: Dataset) -> Labels | None:
        if self.subgroups is not None:
            if data.groups is not None:
                raise InputError("groups cannot be given: this fit learned its subgroups from X.")
            return self.subgroups.assign(data.X)
        if data.groups is None and self.origin == "index" and data.index.nlevels > 1:
            return _first_level(data.index)
        if data.groups is None and self.origin == "factor" and data.factors[0].is_labelled:
            return data.factors[0].labels
        return data.groups

    def thin_rows(self, labels: Labels) -> tuple[Bools, Ints]:
        """The rows of new clusters that are much smaller than the fitted ones, and their sizes."""
        if self.labels is None:
            return np.zeros(len(labels), bool), np.empty(0, int)
        codes, distinct = pd.factorize(labels)
        sizes = np.bincount(codes)
        is_new = match_labels(self.labels, distinct, "groups") < 0
        is_thin = (is_new & (sizes < self.thin_size))[codes]
        return is_thin, sizes[codes[is_thin]]


def find_clusters(
    data: Dataset, schema: Schema, design: Design, *, needed: bool
) -> tuple[Clusters, Labels | None]:
    """The clusters and each row's label: from `groups`, a MultiIndex, a factor, or else k-means."""
    if data.groups is not None:
        clusters, labels = given_clusters(len(pd.unique(data.groups))), data.groups
    elif not needed:
        return Clusters("none", "none"), None
    elif data.index.nlevels > 1:
        labels, name = _first_level(data.index), data.index.names[0]
        level = "the first level" + ("" if name is None else f" ({name!r})")
        clusters = Clusters("index", f"{len(pd.unique(labels)):,}, from {level} of the MultiIndex")
    elif data.factors:
        labels, first = data.factors[0].labels, schema.factors[0]
        clusters = Clusters("factor", f"{len(pd.unique(labels)):,}, given by {first.option}")
    else:
        if (column := _column_of_labels(design, schema)) is not None:
            raise InputError(
                f"h needs clusters, and groups is not given, but X's column {column!r} looks like "
                f"their labels. If it is, pass groups={column!r}. To learn subgroups from X "
                'instead, use h="subgroup_indicators".'
            )
        subgroups = learn_subgroups(design)
        description = f"{len(subgroups.centres)} subgroups, learned from X by k-means"
        return Clusters("learned", description, subgroups), subgroups.assign(design.X)
    if needed:
        is_used = (design.weights > 0) & ~pd.isna(data.y).reshape(len(data), -1).any(axis=1)
        clusters = clusters.with_sizes(pd.Series(labels[is_used]).value_counts(sort=False))
    return clusters, labels


def default_units(data: Dataset) -> Labels | None:
    """Without groups, folds keep whole the levels of the first factor that has enough of them."""
    return next((f.labels for f in data.factors if len(pd.unique(f.labels)) >= 10), None)


def given_clusters(count: int) -> Clusters:
    return Clusters("groups", f"{count:,}, given by groups")


def _first_level(index: pd.Index) -> Labels:
    labels = as_labels(pd.Series(index.get_level_values(0)), "The first level of X's index")
    if pd.isna(labels).any():
        raise InputError(
            "The first level of X's index has missing labels. Fill them, or pass groups."
        )
    return labels


def _column_of_labels(design: Design, schema: Schema) -> Hashable | None:
    """A categorical, or a column of whole numbers, that plainly identifies units."""
    coding = schema.coding
    for name in coding.levels:
        dummies = np.flatnonzero(coding.owners == name)
        codes = (design.X[:, dummies] @ np.arange(1, len(dummies) + 1)).round().astype(int)
        if _identifies_units(str(name), codes, is_text=True):
            return name
    is_whole = ~(dense(design.X[:20]) % 1).any(axis=0) & (design.spread > 1.4)
    named = [j for j in is_whole.nonzero()[0] if _IDENTIFIER.search(str(design.columns[j]))]
    for j in [*named, *is_whole.nonzero()[0][:200]]:
        name, (values, codes) = design.columns[j], np.unique(design.take([j]), return_inverse=True)
        if (values % 1).any():
            continue
        if _identifies_units(str(name), codes.ravel(), is_text=False) or (
            np.ptp(values) < 2 * len(values) and _has_effects_in_no_order(design, codes.ravel())
        ):
            return name
    return None


def _is_regular(codes: Ints) -> bool:
    """Whether the levels repeat, and have one size or stand together, as a panel's units do."""
    counts = np.bincount(codes)
    is_together = np.count_nonzero(np.diff(codes)) == len(counts) - 1
    return bool(counts.mean() >= 2 and (np.ptp(counts) == 0 or is_together))


def _identifies_units(name: str, codes: Ints, *, is_text: bool) -> bool:
    count = codes.max() + 1
    if not 5 <= count < len(codes):
        return False
    if _IDENTIFIER.search(name):
        return True
    if _UNIT.search(name) and count >= 10:
        return is_text or _is_regular(codes)
    return is_text and count >= 20 and _is_regular(codes)


def _has_effects_in_no_order(design: Design, codes: Ints) -> bool:
    """Whether other covariates differ by level, and not smoothly as they do by age or by year."""
    count = codes.max() + 1
    if count < 20 or not _is_regular(codes):
        return False
    others = np.flatnonzero(design.spread > 0)[:200]
    means, totals = group_means(design.take(others), codes, design.weights)
    scores = (dense(means) - design.mean[others]) / design.spread[others]
    between = totals @ scores**2 / totals.sum()
    ratio = between / np.maximum(1 - between, 1e-12) * (totals.sum() - count) / (count - 1)
    is_rough = (scores[1:] * scores[:-1]).sum(axis=0) < 0.3 * (scores**2).sum(axis=0)
    is_clustered = ratio > 1 + 8 * np.sqrt(2 / count + 2 / max(totals.sum() - count, 1))
    # The column itself is one of the smooth ones.
    return (is_clustered & is_rough).sum() >= max((is_clustered & ~is_rough).sum() - 1, 1)
