"""Block coordinate descent for a quadratic plus weighted group norms, on a stored Gram matrix."""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.jit import kernel
from dar.kernels.products import add_multiple


@kernel
def sweep(
    gram: Floats,
    groups: tuple[Ints, Ints],
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
    slack: Floats,
) -> float:
    """Take a proximal gradient step in each group. Returns the largest one met, over its slack.

    `groups` is the coordinates sorted by group, and where each group starts. For an orthonormal
    group the step is its exact minimum.
    """
    order, starts = groups
    worst, target = 0.0, np.empty(len(coef))
    for g in range(len(starts) - 1):
        own, curvature, square = order[starts[g] : starts[g + 1]], 1e-300, 0.0
        for j in own:
            row_sum = 0.0
            for k in own:
                row_sum += abs(gram[j, k])
            curvature = max(curvature, row_sum)  # Gershgorin's bound on the largest eigenvalue.
        for j in own:
            target[j] = curvature * coef[j] - gradient[j]
            square += target[j] * target[j]
        norm, limit = np.sqrt(square), threshold[own[0]]
        shrinkage = (1 - limit / norm) / curvature if norm > limit else 0.0
        for j in own:
            change = shrinkage * target[j] - coef[j]
            if change != 0.0:
                worst = max(worst, abs(change) * curvature / slack[j])
                add_multiple(gradient, change, gram[j])
                coef[j] = shrinkage * target[j]
    return worst
