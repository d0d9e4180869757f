"""Bell and McCaffrey's (2002) sandwich, Σ_g (dᵀ(I − H_gg)^(−½) e_g)², with Satterthwaite's df.

It is unbiased for independent rows of equal variance. Without clusters it is HC2.
"""

import numpy as np

from dar.arrays import Floats
from dar.inference.vcov.base import Variance
from dar.inference.vcov.leverage import NO_RESIDUAL, Clustered, WorkingVariances

# The weighted CR2 decomposes a matrix of each cluster's size. Beyond this, it ignores the weights.
_LARGEST_DENSE_CLUSTER = 1000


def cr2(view: Clustered, contrast: Floats) -> Variance:
    direction = view.direction(contrast)
    adjusted = _adjusted_for_weights(view, direction)
    scores, lost = view.scores(contrast, adjusted), view.lost_share(direction)
    df = view.moments(adjusted, WorkingVariances(1.0, 0.0)).degrees_of_freedom
    return Variance(float(scores @ scores), df, f"{view.prefix}2", [(1, scores)], lost, df)


def _adjusted_for_weights(view: Clustered, direction: Floats) -> Floats:
    """As Pustejovsky and Tipton (2018) define it where the rows' variances differ."""
    scale = view.root**2
    if view.sampling.is_linear:
        scale = np.sqrt(view.psi) / np.where(view.psi > 0, view.psi, 1)
    used = scale[view.root > 0]
    is_large = view.units.rows_by_size[-1].shape[1] > _LARGEST_DENSE_CLUSTER
    are_equal = np.ptp(used) <= 1e-12 * used.max()
    if are_equal or is_large or not view.sums_over_rows or view.sampling.are_counts:
        return view.adjusted(direction, 0.5)
    if not view.units.are_clusters:
        room = view.residual_variances
        gains = np.sqrt(view.psi / np.where(room > NO_RESIDUAL * view.psi, room, np.inf))
        return view.adjusted_for_levels(direction * gains, 0.5)
    out = np.zeros(len(direction))
    for rows in view.units.rows_by_size:
        own, psi, by = view.basis[rows], view.psi[rows], scale[rows]
        hat = own @ own.swapaxes(1, 2) * psi[:, None, :]
        covariance = own @ view.weighted_gram @ own.swapaxes(1, 2) - hat - hat.swapaxes(1, 2)
        covariance += psi[..., None] * np.eye(rows.shape[1])
        values, axes = np.linalg.eigh(by[:, :, None] * covariance * by[:, None, :])
        is_kept = values > NO_RESIDUAL * (by**2 * psi).max(axis=1, keepdims=True) * 1e-3
        roots = np.where(is_kept, np.maximum(values, 1e-300) ** -0.5, 0)
        mixed = np.einsum("gik,gi->gk", axes, np.sqrt(psi) * direction[rows])
        out[rows] = by * np.einsum("gik,gk->gi", axes, roots * mixed)
    return view.adjusted_for_levels(out, 0.5)
