"""Checking all columns at every level of a leap, from a survey of its last level alone.

A path is nearly straight over a leap. Each gradient stays near the chord between its two ends,
by a distance that Cauchy–Schwarz bounds, and each threshold lies on its own chord. So a column that
is clear at both ends by that distance is clear in between, and only the few others are read.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from dar.arrays import Floats
from dar.solver.newton import Point
from dar.solver.path import Lane
from dar.solver.regularizer import Level
from dar.solver.sprinter import Sprinter
from dar.solver.symmetric import SparseVector


def count_clear(
    lane: Lane, levels: Sequence[Level], points: Sequence[Point], gradient: Floats, error: float
) -> int:
    """How many of the points pass before the first at which a non-member may leave zero.

    The lane's own point and gradient are at `levels[0]`, and `gradient` is at the last. The levels
    must lie on a line, with λ1 falling.
    """
    newton, regularizer = cast(Sprinter, lane.newton), lane.regularizer
    points, error = [newton.point, *points], max(error, lane.error)
    weights, bending = _chord(tuple(level.lambda1 for level in levels))
    score_bends, k_bends = bending @ np.array([point.state.score for point in points]), None
    distance = error + newton.columns.largest_product(score_bends)
    if regularizer.k is not None and (lambda2 := newton.target.lambda2):
        bends = lambda2 * bending @ np.array([point.coef for point in points])
        k_bends, k_errors = regularizer.k.survey(
            [SparseVector(newton.members, row) for row in bends]
        )
        error += k_errors.max()
        distance += np.abs(k_bends).max() + k_errors.max()

    ends, end_levels = np.array([lane.gradient, gradient]), (levels[0], levels[-1])
    if regularizer.count_clear(end_levels, ends, np.array([distance] * 2), newton.members) == 2:
        return len(bending)
    is_near = np.abs(ends) + distance > regularizer.thresholds_along(end_levels, slice(None))
    is_near[:, newton.members] = False
    doubtful = np.flatnonzero(is_near[0] | is_near[1])
    gradients, errors = newton.columns.survey(score_bends, doubtful)
    gradients += weights @ ends[:, doubtful]
    if k_bends is not None:
        gradients += k_bends[:, doubtful]
    reach = np.abs(gradients) + (errors + error)[:, None]
    enters = (reach > regularizer.thresholds_along(levels[1:], doubtful)).any(axis=1)
    return int(np.append(enters, True).argmax())


@lru_cache(maxsize=4)  # The lanes ask for the same.
def _chord(lambdas: tuple[float, ...]) -> tuple[Floats, Floats]:
    """At each λ but the first: the weights of the two ends, and those of all less the chord's."""
    along = (lambdas[0] - np.array(lambdas[1:])) / (lambdas[0] - lambdas[-1])
    weights, bending = np.column_stack([1 - along, along]), np.eye(len(lambdas))[1:]
    bending[:, [0, -1]] -= weights
    return weights, bending
