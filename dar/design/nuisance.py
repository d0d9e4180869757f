"""The `h` argument: its maps and ready matrices, summarized and turned into blocks of H."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints, Labels, Matrix
from dar.contract import Design, FeatureMap
from dar.errors import InputError
from dar.inputs.columns import positions_of
from dar.inputs.labels import match_labels
from dar.inputs.tables import Coding
from dar.inputs.types import Features, Table
from dar.registry.checks import CheckedFeatures, blaming, call_transform
from dar.registry.lookup import feature_map
from dar.toolkit.clusters import ClusterTable

# A map, or a ready matrix as the user gave it.
HPart: TypeAlias = FeatureMap | Table


def read_h(h: Features | None) -> list[HPart]:
    """The parts of `h`, the ridge-penalized ones last."""
    if h is None:
        return []
    is_list_of_parts = isinstance(h, list | tuple) and (
        any(isinstance(part, str | FeatureMap) or callable(part) for part in h)
        or all(len(getattr(part, "shape", ())) == 2 or isinstance(part, pd.Series) for part in h)
    )
    parts: list[Any] = list(h) if is_list_of_parts and isinstance(h, Sequence) else [h]
    if any(callable(part) for part in parts):
        raise InputError("h is a bare function. Wrap it: dar.FeatureMap(summarize, transform).")
    parts = [feature_map(part) if isinstance(part, str | FeatureMap) else part for part in parts]
    return sorted(parts, key=lambda part: isinstance(part, FeatureMap) and part.penalty == "ridge")


def maps_in(parts: Sequence[HPart]) -> list[FeatureMap]:
    return [part for part in parts if isinstance(part, FeatureMap)]


def matrices_in(parts: Sequence[HPart]) -> list[Table]:
    return [part for part in parts if not isinstance(part, FeatureMap)]


@dataclass(frozen=True)
class Block:
    """One part of H as it was fitted. A ready matrix has no map."""

    feature_map: FeatureMap | None
    summary: Any
    names: tuple[Hashable, ...]
    coef: Floats | None = None  # If the summary is condensed, what stands for η.
    # For a cross-fitted map, each fitted cluster's out-of-fold features less the summary's own.
    # If the summary is condensed, they have been multiplied by η.
    shifts: ClusterTable | None = None

    @property
    def label(self) -> str:
        return self.feature_map.name if self.feature_map else "matrix"

    @property
    def is_ridge(self) -> bool:
        return self.feature_map is not None and self.feature_map.penalty == "ridge"

    @property
    def is_of_clusters(self) -> bool:
        return self.feature_map is not None and self.feature_map.needs_groups

    @property
    def has_means(self) -> bool:
        """Whether each covariate needs its cluster mean beside it in an unpenalized refit."""
        return self.feature_map is not None and self.feature_map.averages is not None

    def averaged(self) -> Mapping[Hashable, Hashable]:
        """The features that are cluster means, each with its column of X."""
        if (part := self.feature_map) is None or part.averages is None:
            return {}
        with blaming("h", part.summarize):
            return dict(part.averages(self.summary))

    def condensed(self, eta: Floats) -> "Block":
        """With no more than Hη needs. The map's options, which may be data, are in the summary."""
        if (part := self.feature_map) is None or self.coef is not None:
            return self
        summary, coef = self.summary, None
        if part.condense:
            with blaming("h", part.summarize):
                summary, coef = part.condense(summary, eta)
        if (shifts := self.shifts) is not None:
            shifts = ClusterTable(shifts.labels, shifts.table @ eta[:, None])
            coef = eta if coef is None else coef
        return Block(without_options(part), summary, self.names, coef, shifts)

    def shifts_of(self, groups: Labels | None) -> Floats | None:
        """What takes the rows of fitted clusters back to their out-of-fold features."""
        if self.shifts is None or groups is None:
            return None
        labels, table = self.shifts
        return np.vstack([table, np.zeros(table.shape[1])])[match_labels(labels, groups, "groups")]

    def free_names(self) -> set[Hashable]:
        """The features that the map declares unpenalized."""
        if (part := self.feature_map) is None or part.penalty or part.frees is None:
            return set(self.names if part and part.penalty == "free" else ())
        with blaming("h", part.summarize):
            return set(part.frees(self.summary))


def without_options(part: FeatureMap) -> FeatureMap:
    return replace(part, summarize=replace(part.summarize, options={}))  # type: ignore[type-var]


def ready_block(matrix: Matrix, coding: Coding) -> tuple[Block, CheckedFeatures]:
    names = coding.names if coding.named else tuple(f"h{j}" for j in range(matrix.shape[1]))
    return Block(None, None, names), CheckedFeatures(matrix, None, names)


def new_features(
    blocks: Sequence[Block], design: Design, ready: Sequence[Matrix]
) -> list[CheckedFeatures]:
    matrices = iter(ready)
    return [
        call_transform(
            block.feature_map, design, block.summary, block.names if block.coef is None else None
        )
        if block.feature_map
        else CheckedFeatures(next(matrices), None, block.names)
        for block in blocks
    ]


def kept_columns(blocks: Sequence[Block], columns: Sequence[Hashable]) -> Ints:
    """The positions of the columns of X that no map takes."""
    keep = np.ones(len(columns), bool)
    for block in blocks:
        if block.feature_map and block.feature_map.takes:
            with blaming("h", block.feature_map.summarize):
                taken = block.feature_map.takes(block.summary)
                keep[positions_of(columns, list(taken), "takes")] = False
    if len(columns) and not keep.any():
        raise InputError("h takes every column out of X, so no covariate is left to fit.")
    return keep.nonzero()[0]


def distinct_names(blocks: Sequence[Block], covariates: Sequence[Hashable]) -> tuple[Hashable, ...]:
    return made_distinct([name for block in blocks for name in block.names], covariates)


def made_distinct(wanted: Sequence[Hashable], taken: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The names, with a number added to any that is in use already."""
    used, names = set(taken), []
    for name in wanted:
        distinct, copy = name, 1
        while distinct in used:
            copy += 1
            distinct = f"{name}#{copy}"
        used.add(distinct)
        names.append(distinct)
    return tuple(names)
