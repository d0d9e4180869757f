"""How the fitted rows became [X, H], kept so that new rows can be treated alike."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.contract import Design
from dar.design.clusters import Clusters
from dar.design.nuisance import Block, matrices_in, read_h
from dar.errors import InputError
from dar.inputs.dataset import Dataset, RawData, Schema, read_new_rows, settle_missing
from dar.inputs.effects import FactorSchema
from dar.inputs.types import Features


@dataclass(frozen=True)
class Recipe:
    schema: Schema
    clusters: Clusters
    blocks: tuple[Block, ...]
    kept: Ints  # The coded columns of X that have a β.
    nuisance_names: tuple[Hashable, ...]
    scale: Floats
    random_state: int
    has_offset: bool
    fill: Floats | None = None  # What stands in for missing covariates, if a map handles them.

    @property
    def names(self) -> tuple[Hashable, ...]:
        coded = self.schema.coding.names
        return tuple(coded[j] for j in self.kept)

    @property
    def owners(self) -> pd.Index:
        """For each covariate, the column of the table or the term of the formula that it is of."""
        terms: Mapping[Any, str] = self.schema.formula.owners if self.schema.formula else {}
        sources = self.schema.coding.owners[self.kept]
        return pd.Index([terms.get(name, name) for name in sources], tupleize_cols=False)

    def by_block(self, slopes: Floats) -> list[Floats]:
        """Each block's η."""
        ends = np.cumsum([len(self.kept), *(len(block.names) for block in self.blocks)])
        return np.split(slopes, ends)[1:-1]

    def read(
        self, raw: RawData, h: Features | None, factors: Sequence[FactorSchema], *, needs_h: bool
    ) -> tuple[Dataset, Matrix | None]:
        """New rows with their gaps filled, and where those were."""
        ready = matrices_in(read_h(h)) if needs_h else []
        if needs_h and len(ready) != len(self.schema.ready):
            raise InputError(
                f"h must hold the new rows of the {len(self.schema.ready)} ready matrices that the "
                f"fit was given, but it holds {len(ready)}."
            )
        spare = () if self.fill is None else ("X",)
        data = read_new_rows(raw, ready, self.schema, factors)
        data = settle_missing(
            data, self.schema, drop=False, spare=spare, fix="Fill or drop those rows."
        )
        X, missing = filled(data.X, self.fill)
        return replace(data, X=X), missing

    def design(self, data: Dataset, missing: Matrix | None) -> Design:
        """New rows as the maps see them."""
        return Design(
            data.X,
            columns=self.schema.coding.names,
            groups=self.clusters.of_new_rows(data),
            scale=self.scale,
            random_state=self.random_state,
            missing=missing,
            index=data.index,
        )


def column_fill(X: Matrix, weights: Floats) -> Floats:
    """The weighted mean of each column's observed entries."""
    zeroed, missing = filled(X, np.zeros(X.shape[1]))
    observed = weights.sum() - (0 if missing is None else weights @ missing)
    return (weights @ zeroed) / np.maximum(observed, 1e-300)


def filled(X: Matrix, fill: Floats | None) -> tuple[Matrix, Matrix | None]:
    """X with `fill` in its gaps, and where those were if there were any."""
    if fill is None or not np.isnan(X.data if sparse.issparse(X) else X).any():
        return X, None
    if not sparse.issparse(X):
        return np.where(np.isnan(X), fill, X), sparse.csc_array(np.isnan(X))
    entries = X.tocoo()
    gaps, where = np.isnan(entries.data), (entries.row, entries.col)
    missing = sparse.csc_array((gaps, where), X.shape)
    missing.eliminate_zeros()
    values = np.where(gaps, fill[entries.col], entries.data)
    return sparse.csc_array((values, where), X.shape), missing
