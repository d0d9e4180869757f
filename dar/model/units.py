"""The independent units of a sample: its clusters, or else its rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Labels
from dar.errors import InputError


@dataclass(frozen=True)
class Units:
    """Each row's unit, as a code."""

    codes: Ints
    copies: Floats  # How many alike units each stands for, where weights count repeated rows.
    rows: float
    are_clusters: bool

    @classmethod
    def of(cls, groups: Labels | None, weights: Floats, *, repeated: bool) -> "Units":
        copies = weights if repeated else (weights > 0).astype(float)
        if groups is None:
            return cls(np.arange(len(weights)), copies, copies.sum(), False)
        codes = pd.factorize(groups)[0]
        present = (np.bincount(codes, weights) > 0).astype(float)
        if present.sum() < 2:
            raise InputError(
                "groups holds one cluster, and a cluster-robust error needs several. Leave groups "
                "out if the rows are independent."
            )
        return cls(codes, present, copies.sum(), True)

    @property
    def count(self) -> float:
        return float(self.copies.sum())

    def pooling(self, values: Floats) -> sparse.csr_array:
        """The matrix A for which |A z|² estimates the variance of Σ values·z."""
        scaled = values / np.sqrt(np.maximum(self.copies, 1))[self.codes]
        return sparse.csr_array((scaled, (self.codes, np.arange(len(values)))))

    def variance(self, contributions: Floats) -> float:
        """That of a sum with one contribution from each row."""
        return float(np.bincount(self.codes, contributions) ** 2 @ (1 / np.maximum(self.copies, 1)))

    def correction(self, rank: int) -> float:
        """CR1, which without clusters is HC1."""
        return self.count / (self.count - 1) * (self.rows - 1) / (self.rows - rank)

    def freedom(self, rank: int) -> float:
        return self.count - 1 if self.are_clusters else self.rows - rank
