"""Several levels of a least-squares lasso at once, for the Gram route.

There the model is the objective itself. So one kernel call follows the path on a working set that
is chosen for the last level, and one matrix product checks every column at every level.
"""

from collections.abc import Sequence

import numpy as np

from dar.solver.kernels import descent
from dar.solver.models import PackedModel
from dar.solver.path import Lane, Solution, Status
from dar.solver.regularizer import Level
from dar.solver.symmetric import SparseVector


def leap(lane: Lane, levels: Sequence[Level]) -> list[Solution]:
    """The solutions at as many of the falling levels as pass the check, which may be none."""
    newton, regularizer = lane.newton, lane.regularizer
    reachable = [
        level
        for level in levels
        if level.lambda2 == newton.target.lambda2
        and 0.5 * lane.levels[-1].lambda1 < level.lambda1
        and not lane.may_diverge(level)
    ]
    if len(reachable) < 2:
        return []
    lane.aim(reachable[-1])
    model = newton.covering_model()
    if not isinstance(model, PackedModel):
        return []
    thresholds = np.array([regularizer.thresholds(level) for level in reachable])
    members, (start, gradient, _) = newton.members, newton.point
    coefs = model.follow(start, gradient, thresholds.take(members, axis=1), newton.slack)
    used = coefs.any(axis=0)
    gradients = newton.hessian().products(members[used], coefs[:, used]) + lane.gradient_at_zero
    solutions = []
    for level, coef, gradient, threshold in zip(
        reachable, coefs, gradients, thresholds, strict=True
    ):
        vector = SparseVector(members, coef)
        worst = descent.worst_violation(
            vector.dense(len(gradient)), gradient, threshold, regularizer.unit
        )
        if worst > lane.tol * level.lambda1:
            break
        solutions.append(Solution(vector.trimmed(), worst / level.lambda1, Status.SOLVED))
    lane.land(level, coef, gradient)
    return solutions
