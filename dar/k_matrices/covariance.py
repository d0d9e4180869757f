"""Covariance matrices. None is formed when it would be larger than X."""

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.moments import dense, group_means
from dar.registry.contract import Design, LowRank

_STRIP_ENTRIES = 2**22


def cov(design: Design) -> Matrix | LowRank:
    """The covariance of X, which shrinks the variance of the predictor Xβ."""
    return _scatter(design, np.zeros(len(design.weights), int), design.weights)


def _scatter(design: Design, codes: Ints, weights: Floats) -> Matrix | LowRank:
    """The weighted mean of (x − its group's mean)(x − its group's mean)ᵀ."""
    X, (rows, width) = design.X, design.X.shape
    means, totals = group_means(X, codes, weights / weights.sum())
    roots = np.sqrt(weights / weights.sum())[:, None]
    if sparse.issparse(X):
        between = sparse.diags_array(np.sqrt(totals)) @ means
        return LowRank(0.0, (sparse.diags_array(roots[:, 0]) @ X).T, minus=between.T)

    def deviations(strip: slice) -> Floats:
        centred = X[strip] - (means if len(means) == 1 else dense(means)[codes[strip]])
        centred[:, design.spread == 0] = 0
        return np.multiply(centred, roots[strip], out=centred)

    if width > rows:
        return LowRank(0.0, deviations(slice(None)).T)
    step = max(_STRIP_ENTRIES // width, 1)
    strips = (deviations(slice(top, top + step)) for top in range(0, rows, step))
    return sum(strip.T @ strip for strip in strips)
