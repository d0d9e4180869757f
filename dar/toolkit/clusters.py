"""What the maps that summarize clusters share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.contract import Design
from dar.inputs.labels import match_labels
from dar.moments import dense


class ClusterTable(NamedTuple):
    """A row of features for each fitted cluster.

    Examples
    --------
    >>> known = dar.toolkit.ClusterTable(pd.Index(["a", "b"]), np.array([[1.0], [2.0]]))
    >>> known.extended(dar.Design(np.ones((2, 1)), groups=["b", "a"]), None)[1]
    array([1, 0])
    """

    labels: pd.Index
    table: Matrix

    def extended(
        self, design: Design, summarize: Callable[[Matrix, Ints, Floats], Matrix]
    ) -> tuple[Matrix, Ints]:
        """The table with rows for the design's new clusters, and each row's place in it.

        `summarize(X, codes, weights)` makes those from the rows that carry a new label.
        """
        codes, labels = pd.factorize(design.groups)
        rows = match_labels(self.labels, labels, "groups")[codes]
        new = rows < 0
        if not new.any():
            return self.table, rows
        new_codes = pd.factorize(codes[new])[0]
        rows[new] = len(self.labels) + new_codes
        added = summarize(design.X if new.all() else design.X[new], new_codes, design.weights[new])
        if sparse.issparse(self.table):
            return sparse.vstack([self.table, sparse.csr_array(added)]), rows
        return np.vstack([self.table, dense(added)]), rows
