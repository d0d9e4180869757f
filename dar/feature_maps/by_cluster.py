"""What the maps that summarize clusters share."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.errors import InputError
from dar.moments import dense
from dar.registry.contract import Design


class ClusterTable(NamedTuple):
    """A row of features for each fitted cluster."""

    labels: pd.Index
    table: Matrix

    def extended(self, design: Design, summarize: Any) -> tuple[Matrix, Ints]:
        """The table with rows for the design's new clusters, and each row's place in it.

        `summarize(X, codes, weights)` makes those from the rows that carry a new label.
        """
        codes, labels = cluster_codes(design)
        rows = self.labels.get_indexer(labels)[codes]
        new = rows < 0
        if not new.any():
            return self.table, rows
        new_codes = pd.factorize(codes[new])[0]
        rows[new] = len(self.labels) + new_codes
        added = summarize(design.X[new], new_codes, design.weights[new])
        if sparse.issparse(self.table):
            return sparse.vstack([self.table, sparse.csr_array(added)]), rows
        return np.vstack([self.table, dense(added)]), rows


def cluster_codes(design: Design) -> tuple[Ints, pd.Index]:
    codes, labels = pd.factorize(design.groups)
    return codes, pd.Index(labels, tupleize_cols=False)


def screened(between: Floats, total: Floats, count: float, clusters: int, screen: Any) -> Ints:
    """The columns whose cluster means belong in H, from their variances between and in all.

    The mean of a column that is constant within clusters is the column itself, and its η would
    steal β. So it is left out, as is a mean that is the same in every cluster.
    """
    if screen is not None and not (isinstance(screen, Real) and 0 < float(screen) <= 1):
        raise InputError(f"screen must be a level in (0, 1], or None for all, not {screen!r}.")
    within = total - between
    keep = (within > 1e-10 * total) & (between > 1e-14 * total) & (total > 0)
    if screen is not None and keep.any():
        from scipy.special import fdtrc

        freedom = max(clusters - 1, 1), max(count - clusters, 1)
        statistic = (between[keep] / freedom[0]) / (within[keep] / freedom[1])
        keep[keep] = fdtrc(*freedom, statistic) <= screen
    return keep.nonzero()[0]
