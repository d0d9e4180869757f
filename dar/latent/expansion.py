"""The derivatives of a deviance in the variance parameters, by central differences."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats

_STEP = 1e-3


class Expansion(NamedTuple):
    gradient: Floats
    hessian: Floats
    slopes: Floats  # Of the array that comes with the deviance, with a row for each parameter.

    @property
    def covariance(self) -> Floats:
        """That of the parameters. A direction without curvature, as at a bound, counts as known."""
        curvatures, axes = np.linalg.eigh(self.hessian)
        return 2 * axes / np.where(curvatures > 1e-2, curvatures, np.inf) @ axes.T


def expansion(function: Callable[[Floats], tuple[float, Floats]], point: Floats) -> Expansion:
    """One set of evaluations serves all three derivatives, where SciPy would take one for each."""
    steps, value = _STEP * np.eye(len(point)), function(point)[0]
    (up, ahead), (down, behind) = (
        map(np.array, zip(*map(function, point + side), strict=True)) for side in (steps, -steps)
    )
    hessian = np.diag(up + down - 2 * value)
    for a, b in combinations(range(len(point)), 2):
        both = sum(function(point + sign * (steps[a] + steps[b]))[0] for sign in (1, -1))
        hessian[a, b] = hessian[b, a] = (both - 2 * value - hessian[a, a] - hessian[b, b]) / 2
    return Expansion((up - down) / (2 * _STEP), hessian / _STEP**2, (ahead - behind) / (2 * _STEP))
