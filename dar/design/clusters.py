"""Where the cluster labels come from, for the fitted rows and for new ones."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dar.arrays import Labels
from dar.contract import Design
from dar.errors import InputError, listing, warn
from dar.inputs.columns import as_labels
from dar.inputs.dataset import Dataset, Schema
from dar.moments import dense
from dar.toolkit.subgroups import Subgroups, learn_subgroups

_LABEL_NAME = re.compile(
    r"(?:^|[\W_])(?:id|nr|cluster|group|unit|site|subject|patient|school|firm|state)s?(?:$|[\W_])"
    r"|(?-i:[a-z]I[dD]$)",  # Such as patientID.
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Clusters:
    origin: Literal["groups", "index", "factor", "learned", "none"]
    description: str
    subgroups: Subgroups | None = None
    sizes: pd.Series | None = None  # The rows of each fitted cluster, if H is built from them.

    @property
    def are_units(self) -> bool:
        """Whether clusters are sampled whole. Learned subgroups are not: new rows fall in them."""
        return self.origin in ("groups", "index", "factor")

    def of_new_rows(self, data: Dataset, *, needed: bool) -> Labels | None:
        if self.subgroups is not None:
            if data.groups is not None:
                raise InputError("groups cannot be given: this fit learned its subgroups from X.")
            return self.subgroups.assign(data.X)
        if data.groups is None and self.origin == "index" and data.index.nlevels > 1:
            return _first_level(data.index)
        if data.groups is None and self.origin == "factor":
            return data.factors[0].labels
        if data.groups is None and needed:
            raise InputError(
                "groups is needed, because H is built from clusters. Pass the new rows' labels, "
                'or use kind="structural", which leaves H out.'
            )
        return data.groups

    def warn_if_thin(self, labels: Labels) -> None:
        """The summary of a few rows is noisier than those that η was fitted to."""
        if self.sizes is None:
            return
        sizes = pd.Series(labels).value_counts()
        usual, least = self.sizes.quantile([0.5, 0.1])
        is_new = self.sizes.index.get_indexer(sizes.index) < 0
        if len(thin := sizes[is_new & (sizes < min(usual / 2, least))]):
            warn(
                f"The new cluster {listing(thin.index)} has a size as small as {thin.min()}, "
                f"where the fitted ones had about {usual:g} rows. Its features in H are too noisy, "
                'and so are its predictions. Pass all its rows at once, or use kind="structural".'
            )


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
        if (column := _column_like_labels(design, schema)) is not None:
            warn(
                f"groups is not given, so subgroups are learned from X by k-means. But X's column "
                f"{column!r} looks like cluster labels. If it is, pass groups={column!r}."
            )
        subgroups = learn_subgroups(design)
        description = f"{len(subgroups.centres)} subgroups, learned from X by k-means"
        return Clusters("learned", description, subgroups), subgroups.assign(design.X)
    sizes = pd.Series(labels).value_counts(sort=False) if needed else None
    return replace(clusters, sizes=sizes), labels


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


def _column_like_labels(design: Design, schema: Schema) -> Hashable | None:
    """A categorical with many levels, or whole numbers that repeat as a cluster's label would."""
    for name, (levels, _) in schema.coding.levels.items():
        if len(levels) >= 10 or (len(levels) >= 5 and _LABEL_NAME.search(str(name))):
            return name
    head = dense(design.X[:20])
    for j in np.flatnonzero(~(head % 1).any(axis=0) & (design.spread > 1.4))[:200]:
        values, name = design.take([j])[:, 0], design.columns[j]
        counts = np.unique(values, return_counts=True)[1]
        is_regular = np.ptp(counts) == 0 or np.count_nonzero(np.diff(values)) == len(counts) - 1
        if 5 <= len(counts) <= len(values) / 2 and (is_regular or _LABEL_NAME.search(str(name))):
            return name
    return None
