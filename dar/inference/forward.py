"""Forward selection among dense candidates, by the t statistic of each beside those already in."""

import numpy as np

from dar.arrays import Floats
from dar.design.units import Units

# A row is reproduced if it keeps less than this share of its mean square.
_REPRODUCED = 1e-10


def orthonormal(values: Floats, weights: Floats) -> Floats:
    """Rows with the same span, whose weighted products are those of the identity."""
    gram = values * weights @ values.T
    scale = np.sqrt(np.where(gram.diagonal() > 1e-18, gram.diagonal(), np.inf))
    sizes, axes = np.linalg.eigh(gram / scale / scale[:, None])
    kept = sizes > _REPRODUCED
    return (axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]).T @ values


def residuals(values: Floats, basis: Floats, weights: Floats) -> Floats:
    """What an orthonormal basis leaves of each row. A second pass restores the digits."""
    for _ in range(2):
        values = values - values * weights @ basis.T @ basis
    return values


def forward_selection(
    candidates: Floats,
    target: Floats,
    given: Floats,
    weights: Floats,
    units: Units,
    threshold: float,
    rows: float,
) -> list[int]:
    """The candidates that predict the target beside `given`, in the order in which they entered.

    One enters while its t² exceeds `threshold`, by the larger of the classical and the
    jackknife variance, so never for the sake of one unit.
    `rows` counts the observations, less any absorbed effects.
    """
    basis, found = orthonormal(given, weights), list[int]()
    floor = _REPRODUCED * (candidates**2 @ weights) + 1e-18
    rest, left = residuals(target, basis, weights), residuals(candidates, basis, weights)
    summing, copies = units.pooling(weights).T, np.sqrt(np.maximum(units.copies, 1))
    least = _REPRODUCED * (target**2 @ weights)
    room = rows - len(basis) - 1
    while room > 2 * len(found) + 2 and (total := rest**2 @ weights) > least:
        squares = left**2 @ weights
        squares = np.where(squares > floor, squares, np.inf)
        products = left @ (weights * rest)
        slopes, gains, df = products / squares, products**2 / squares, room - len(found)
        passing = np.flatnonzero(gains * df > threshold * (total - gains))
        own = left[passing]
        scores = own * (rest - slopes[passing, None] * own) @ summing
        leverages = own**2 @ summing / copies / squares[passing, None]
        variances = ((scores / np.maximum(1 - leverages, 1e-8)) ** 2).sum(axis=1) * rows / df
        passing = passing[
            (products[passing] ** 2 > threshold * variances) & (leverages < 0.99).all(1)
        ]
        if not len(passing):
            break
        found.append(best := int(passing[gains[passing].argmax()]))
        new = left[best] / np.sqrt(squares[best])
        rest = rest - new * (new @ (weights * rest))
        left -= np.outer(left @ (weights * new), new)
    return found
