"""Covariance matrices. None is formed when it would be larger than X."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from dar import Design, InputError, LowRank
from dar.toolkit import Floats, Ints, Matrix, dense, group_means, learn_subgroups, recentred

_STRIP_ENTRIES = 2**22


def cov(design: Design) -> Matrix | LowRank:
    """The covariance of X, which shrinks the variance of the predictor Xβ."""
    return _scatter(design, np.zeros(len(design.weights), int), design.weights)


def shrunk_cov(design: Design) -> Matrix | LowRank:
    """The covariance shrunk toward a ridge, by the rule of Ledoit and Wolf (2004).

    The shrinking is done on the scale that the sparsity penalty uses.
    """
    k, usable = cov(design), design.scale > 0
    inverse = 1 / np.where(usable, design.scale, np.inf)
    level = ((design.spread * inverse) ** 2).sum() / max(usable.sum(), 1)
    size = _squared_norm(k, inverse)
    distance = size - usable.sum() * level**2
    lengths = _squared_lengths(design, inverse)
    noise = (np.average(lengths**2, weights=design.weights) - size) / design.weights.sum()
    share = float(np.clip(noise / distance, 0, 1)) if distance > 0 else 0.0
    ridge, root = share * level * design.scale**2, np.sqrt(1 - share)
    if not isinstance(k, LowRank):
        return (1 - share) * k + np.diag(ridge)
    return LowRank(ridge, root * k.factor, minus=None if k.minus is None else root * k.minus)


def pooled_cov(design: Design, *, count: int | None = None) -> Matrix | LowRank:
    """The covariance within groups, which are learned by k-means if none are given.

    With `count`, that many subgroups are learned in any case.
    """
    return _scatter(design, pd.factorize(_labels(design, count))[0], design.weights)


def subgroup_cov(
    design: Design, *, count: int | None = None, group: Hashable = None
) -> Matrix | LowRank:
    """The plain mean of the groups' own covariances, so that a small group counts in full.

    With `group`, the covariance of the one with that label. Groups are as for `pooled_cov`, and
    learned ones are labelled from 0.
    """
    codes, labels = pd.factorize(_labels(design, count))
    totals = np.bincount(codes, design.weights)
    shares = design.weights / np.maximum(totals, 1e-300)[codes]
    if group is not None:
        known = [label for label, total in zip(labels.tolist(), totals, strict=True) if total]
        if group not in known:
            raise InputError(f"group={group!r} is not among the labels {known[:10]}.")
        shares = shares * (codes == labels.tolist().index(group))
    return _scatter(design, codes, shares)


def _labels(design: Design, count: int | None) -> np.ndarray:
    if design.groups is not None and count is None:
        return design.groups
    return learn_subgroups(design, count).assign(design.X)


def _squared_lengths(design: Design, inverse: Floats) -> Floats:
    """The squared length of each centred and scaled row."""
    X, mean, weights = design.X, design.mean, inverse**2
    if sparse.issparse(X):
        X, mean = recentred(design)
        return X.power(2) @ weights - 2 * (X @ (mean * weights)) + mean**2 @ weights
    strips = np.array_split(X, X.size // _STRIP_ENTRIES + 1)
    return np.concatenate([(strip - mean) ** 2 @ weights for strip in strips])


def _squared_norm(k: Matrix | LowRank, inverse: Floats) -> float:
    """The sum of the squared entries of a covariance, once it is scaled."""
    if not isinstance(k, LowRank):
        return float(inverse**2 @ k**2 @ inverse**2)
    factor = sparse.diags_array(inverse) @ k.factor
    strips = (factor[:, left : left + 1000] for left in range(0, factor.shape[1], 1000))
    total = sum(((strip.T @ factor) ** 2).sum() for strip in strips)
    if k.minus is not None:
        mean = inverse * dense(k.minus)[:, 0]
        total += (mean @ mean) ** 2 - 2 * ((factor.T @ mean) ** 2).sum()
    return float(total)


def _scatter(design: Design, codes: Ints, weights: Floats) -> Matrix | LowRank:
    """The weighted mean of (x − its group's mean)(x − its group's mean)ᵀ."""
    X, (rows, width) = design.X, design.X.shape
    if sparse.issparse(X):
        X = recentred(design)[0]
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
