"""Finding the covariates that H reproduces, whose β is then not identified."""

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.linalg.columns import Columns
from dar.linalg.symmetric import Factored

# A wider H spans a great deal, and the penalty on η identifies β. Then only copies count.
_WIDEST_SPAN = 100


def reproduced_columns(
    columns: Columns, weights: Floats, p: int, usable: Ints, is_free: Bools
) -> Ints:
    """Which of the usable columns before `p` are affine functions of those from `p` on."""
    covariates, features = usable[usable < p], usable[usable >= p]
    if not len(features) or not len(covariates):
        return covariates[:0]
    weights, ones = weights / weights.sum(), columns.width - 1
    probes = np.random.default_rng(0).normal(size=(3, columns.height))
    rows = int(np.count_nonzero(weights))
    if not is_free[features].all():  # Enough features of the clusters span all that is theirs.
        mixed = columns.combine(features, np.sin(np.arange(1.0, len(features) + 1)))
        rows = len(np.unique(mixed[weights > 0].round(9)))
    narrow = len(features) <= min(_WIDEST_SPAN, rows // 2)
    basis = np.append(features, ones) if narrow else np.array([ones])
    inverse = np.linalg.pinv(Factored(columns, weights).block(basis, basis), 1e-12, hermitian=True)
    for probe in (*probes, *probes):  # Twice, as the normal equations lose digits.
        probe -= columns.combine(basis, inverse @ columns.correlate(basis, weights * probe))
    marks = columns.cross(usable, weights * probes) / np.linalg.norm(weights)
    if narrow:  # A column in the span is orthogonal to every probe that is orthogonal to it.
        return covariates[np.abs(marks[:, usable < p]).max(axis=0) < 1e-7]
    # Copies have proportional products with the probes.
    marks = np.round(np.abs(marks) / np.linalg.norm(marks, axis=0), 8)
    of_features = set(map(tuple, marks[:, usable >= p].T.tolist()))
    return covariates[[tuple(mark) in of_features for mark in marks[:, usable < p].T.tolist()]]
