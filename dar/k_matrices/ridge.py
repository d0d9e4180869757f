"""Ridges: even, or heavier where the design says little."""

import numpy as np
from scipy import sparse

from dar import Design, InputError, LowRank
from dar.toolkit import Matrix, Standardized, check_number

# Past this many rows and columns, only the leading directions are found.
_LARGEST_WHOLE, _LEADING = 2000, 100


def identity(design: Design) -> Matrix:
    """A ridge on the scale that the sparsity penalty uses, which makes an elastic net."""
    return sparse.diags_array(design.scale**2)


def weak_directions(design: Design, *, cutoff: float = 0.1) -> Matrix | LowRank:
    """A ridge on the directions of small variance, which leaves the strong ones alone.

    An eigenvector of the correlation matrix with eigenvalue d has the weight
    cutoff / (cutoff + d).
    """
    if check_number("cutoff", cutoff) == 0:
        raise InputError("cutoff must be above 0.")
    rows, width = design.X.shape
    whole = min(rows, width) <= _LARGEST_WHOLE
    values, vectors = Standardized(design).eigen(width if whole else _LEADING)
    strong = design.spread[:, None] * vectors * np.sqrt(values / (values + cutoff))
    k = LowRank(design.spread**2, np.empty((width, 0)), minus=strong)
    return np.asarray(k) if whole and width <= rows else k
