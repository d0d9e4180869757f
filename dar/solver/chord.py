"""Checking all columns at every level of a leap, from a survey of its last level alone.

A path is nearly straight over a leap. Each gradient stays near the chord between its two ends,
by a distance that Cauchy–Schwarz bounds, and each threshold lies on its own chord. So a column that
is clear at both ends by that distance is clear in between, and only the few others are read.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dar.arrays import Floats
from dar.solver.kernels import screening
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
    lambdas = np.array([level.lambda1 for level in levels])
    along = (lambdas[0] - lambdas[1:]) / (lambdas[0] - lambdas[-1])
    weights = np.column_stack([1 - along, along])

    def bends(rows: Sequence[Floats]) -> Floats:
        """How far each of the rows but the first is from their chord."""
        stacked = np.array(rows)
        return stacked[1:] - weights @ stacked[:: len(along)]

    score_bends, k_bends = bends([point.state.score for point in points]), None
    distance = error + newton.columns.largest_product(score_bends)
    if regularizer.k is not None and (lambda2 := newton.target.lambda2):
        k_bends, k_errors = regularizer.k.survey(
            [SparseVector(newton.members, lambda2 * row) for row in bends([p.coef for p in points])]
        )
        error += k_errors.max()
        distance += np.abs(k_bends).max() + k_errors.max()

    ends, doubtful = (lane.gradient, gradient), np.empty(0, np.int64)
    for end, level in zip(ends, (levels[0], levels[-1]), strict=True):
        known = np.concatenate([newton.members, doubtful])
        found = screening.exceeding(end, distance, regularizer.thresholds(level), 1.0, known)
        doubtful = np.concatenate([doubtful, found])
    if not len(doubtful):
        return len(along)
    gradients, errors = newton.columns.survey(score_bends, doubtful)
    gradients += weights @ np.array([end[doubtful] for end in ends])
    if k_bends is not None:
        gradients += k_bends[:, doubtful]
    reach = np.abs(gradients) + (errors + error)[:, None]
    enters = (reach > regularizer.thresholds_along(levels[1:], doubtful)).any(axis=1)
    return int(np.append(enters, True).argmax())
