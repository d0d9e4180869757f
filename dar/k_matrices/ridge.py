"""Ridges: even, or heavier where the design says little."""

import numpy as np
from scipy import sparse

from dar import Design, InputError, LowRank
from dar.toolkit import Floats, Matrix, Standardized, check_number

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
    standardized, spread = Standardized(design), design.spread
    if min(rows, width) > _LARGEST_WHOLE:
        values, vectors = standardized.eigen(_LEADING)
        strong = vectors * np.sqrt(values / (values + cutoff))
    else:
        # K is cutoff·(ZᵀZ + cutoff·I)⁻¹ = I − Zᵀ(ZZᵀ + cutoff·I)⁻¹Z, which needs no eigenvector.
        root = _inverse_root(standardized.smaller_gram(), cutoff)
        if width <= rows:
            root *= spread[:, None] * np.sqrt(cutoff)
            return root @ root.T
        strong = standardized.transposed_times(root)
    strong *= spread[:, None]
    return LowRank(spread**2, np.empty((width, 0)), minus=strong)


def _inverse_root(gram: Floats, ridge: float) -> Floats:
    """A triangle whose outer square is the inverse of gram + ridge·I."""
    from scipy.linalg import lapack

    gram[np.diag_indices(len(gram))] += ridge
    upper, failure = lapack.dpotrf(gram.T, overwrite_a=True)
    if failure:
        raise InputError(f"cutoff={ridge:g} is lost in rounding. Raise it.")
    return lapack.dtrtri(upper, overwrite_c=True)[0]
