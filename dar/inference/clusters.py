"""The `cluster` argument, as one or two sets of labels for the fitted rows."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd

from dar.arrays import Labels
from dar.design.model import Model
from dar.errors import InputError, listing
from dar.inputs.dataset import RawData
from dar.inputs.rows import RowReader
from dar.inputs.tables import as_table
from dar.inputs.types import Clustering, Column


def read_clusters(cluster: Clustering, model: Model) -> list[Labels]:
    reader = RowReader(np.empty((model.sample.given, 0)))
    reader.index = model.sample.given_index
    if isinstance(cluster, list | tuple) and len(cluster) <= 2 < model.sample.used:
        parts = list(cluster)
    elif len(getattr(cluster, "shape", ())) == 2:
        parts = [c.to_numpy() for _, c in pd.DataFrame(reader.aligned(cluster, "cluster")).items()]
    else:
        parts = [cluster]
    if not 1 <= len(parts) <= 2:
        raise InputError(f"cluster must be one or two sets of labels, not {len(parts)}.")
    found = [_labels(part, model, reader) for part in parts]
    if any(pd.isna(labels).any() for labels in found):
        raise InputError("cluster has missing labels. Give every fitted row one.")
    return found


def with_clusters_named(
    raw: RawData, cluster: Clustering | None
) -> tuple[RawData, Clustering | None]:
    """The labels that `cluster` names in a call that has X, and X without their columns."""
    is_pair = isinstance(cluster, list | tuple) and len(cluster) <= 2
    parts: list[Any] = list(cluster) if is_pair else [cluster]  # type: ignore[arg-type]
    if not any(isinstance(part, str) for part in parts):
        return raw, cluster
    reader = RowReader(as_table(raw.X, "X"))
    names = [part for part in parts if isinstance(part, str) and reader.has_column(part)]
    parts = [reader.labels(p, "cluster") if isinstance(p, str) and p in names else p for p in parts]
    uses = [raw.groups, *_listed(raw.absorb), *_listed(raw.random)]
    used = {by for each in uses if isinstance(by := getattr(each, "by", each), str)}
    unused = [name for name in names if name not in used and name in reader.table.columns]
    return raw._replace(X=reader.table.drop(columns=unused) if unused else raw.X), parts


def _listed(effects: object) -> list[object]:
    return list(effects) if isinstance(effects, list | tuple) else [effects]


def _labels(part: str | Column, model: Model, reader: RowReader) -> Labels:
    sample = model.sample
    if isinstance(part, str):
        if part not in (known := _named_labels(model)):
            raise InputError(
                f"cluster={part!r} is no column that the fit used for groups, absorb or random. "
                f"It used {listing(known) or 'none'}. Pass the labels."
            )
        return known[part]
    # Labels may leave out the dropped rows.
    if np.shape(cast(Labels, part))[:1] == (sample.used,) != (sample.given,):
        part = part.reindex(sample.index) if isinstance(part, pd.Series) else part
        return RowReader(np.empty((sample.used, 0))).labels(part, "cluster")
    return reader.labels(part, "cluster")[sample.positions]


def _named_labels(model: Model) -> dict[Hashable, Labels]:
    terms, groups = model.problem.eliminated, model.sample.groups
    known: dict[Hashable, Labels] = {t.name: t.codes for t in terms if t.codes is not None}
    if model.recipe.clusters.are_units and groups is not None:
        known |= {"groups": groups, model.recipe.schema.taken.get("groups", "groups"): groups}
    return known
