"""Where the cluster labels come from, for the fitted rows and for new ones."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dar.errors import InputError
from dar.inputs.columns import as_labels
from dar.inputs.dataset import Dataset
from dar.registry.contract import Design
from dar.subgroups import Subgroups, learn_subgroups


@dataclass(frozen=True)
class Clusters:
    origin: str  # "groups", "index", "learned" or "none".
    description: str
    subgroups: Subgroups | None = None

    @property
    def are_units(self) -> bool:
        """Whether clusters are sampled whole. Learned subgroups are not: new rows fall in them."""
        return self.origin in ("groups", "index")

    def of_new_rows(self, data: Dataset, *, needed: bool) -> Any:
        if self.subgroups is not None:
            if data.groups is not None:
                raise InputError("groups cannot be given: this fit learned its subgroups from X.")
            return self.subgroups.assign(data.X)
        if data.groups is None and self.origin == "index" and data.index.nlevels > 1:
            return _first_level(data.index)
        if data.groups is None and needed:
            raise InputError(
                "groups is needed, because H is built from clusters. Pass the new rows' labels, "
                'or use kind="structural", which leaves H out.'
            )
        return data.groups


def find_clusters(data: Dataset, design: Design, *, needed: bool) -> tuple[Clusters, Any]:
    """The clusters and each row's label: from `groups`, else a MultiIndex, else k-means."""
    if data.groups is not None:
        return given_clusters(len(pd.unique(data.groups))), data.groups
    if not needed:
        return Clusters("none", "none"), None
    if data.index.nlevels > 1:
        labels, name = _first_level(data.index), data.index.names[0]
        level = "the first level" + ("" if name is None else f" ({name!r})")
        return Clusters(
            "index", f"{len(pd.unique(labels)):,}, from {level} of the MultiIndex"
        ), labels
    subgroups = learn_subgroups(design)
    description = f"{len(subgroups.centres)} subgroups, learned from X by k-means"
    return Clusters("learned", description, subgroups), subgroups.assign(design.X)


def given_clusters(count: int) -> Clusters:
    return Clusters("groups", f"{count:,}, given by groups")


def _first_level(index: pd.Index) -> Any:
    labels = as_labels(pd.Series(index.get_level_values(0)), "The first level of X's index")
    if pd.isna(labels).any():
        raise InputError(
            "The first level of X's index has missing labels. Fill them, or pass groups."
        )
    return labels
