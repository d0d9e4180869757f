"""The easy Newton steps of a lasso on dense columns, in one call that leaves the GIL free.

This is only a faster way through the common case of `solver.newton`. It has no safeguards: it
stops at the first step that does not clearly help, and its caller judges the result.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import acceleration, descent, products, scores
from dar.solver.kernels.jit import kernel

_MOST_STEPS = 12
# Relative to the largest curvature, and above the rounding error of single precision.
_RIDGE = 2e-6


@kernel
def cover(
    rounded: Floats,
    k: Floats,
    rows: scores.Rows,
    slots: scores.Slots,
    anchor: tuple[Floats, float],
    members: Ints,
    gram: Floats,
    covered: int,
) -> float:
    """Extend the Hessian, taken at the predictor and λ2 of `anchor`, to all members.

    Returns the ridge that the new rows need.
    """
    predictor, lambda2 = anchor
    curvature, largest = scores.curvature(rows, slots, predictor), 0.0
    for start in range(covered, len(members), descent.STRIP):
        end = min(start + descent.STRIP, len(members))
        vectors = np.zeros((end - start, rounded.shape[1]), np.float32)
        for v in range(end - start):
            scores.bend(rows, slots, curvature, rounded[members[start + v]], vectors[v])
        strip = np.zeros((end - start + 2, end + 3))
        products.cross(rounded, members[:end], vectors, strip)
        for v in range(end - start):
            for j in range(end if lambda2 and members[start + v] < len(k) else 0):
                if members[j] < len(k):
                    strip[v, j] += lambda2 * k[members[start + v], members[j]]
        largest = max(largest, descent.store_rows(gram, strip, start, end))
    return _RIDGE * largest


@kernel
def _add_k_gradient(k: Floats, lambda2: float, members: Ints, coef: Floats, out: Floats) -> None:
    if lambda2:
        structural, whole = np.empty(len(coef)), np.zeros(len(k))
        for j in range(len(coef)):
            structural[j] = coef[j] if members[j] < len(k) else 0.0
        products.combine(k, members, structural, whole)
        for j in range(len(coef)):
            if members[j] < len(k):
                out[j] += lambda2 * whole[members[j]]


@kernel
def sprint(
    design: tuple[Floats, Floats, Floats, Ints],
    penalties: tuple[Floats, Floats, Floats, float],
    rows: scores.Rows,
    slots: scores.Slots,
    model: descent.Model,
    point: tuple[Floats, Floats, Floats, Floats],
    guess: tuple[Floats, Floats],
) -> tuple[int, int, Floats, Floats, Floats, Floats]:
    """Step from `point`: its coefficients, gradient, predictor and score.

    `design` is the columns, their single-precision copy, the offset and the members. `penalties`
    is the thresholds, the slack, K and λ2. The first step starts from `guess`, which is
    coefficients and the gradient expected there. Changes are small, so single precision tracks
    them well, and the last point is evaluated exactly.

    Returns the factor's size, the number of steps, and the new point.
    """
    columns, rounded, offset, members = design
    threshold, slack, k, lambda2 = penalties
    gram, factor, order, size, ridge = model
    coef, gradient, predictor, score = point[0], point[1].copy(), point[2].copy(), point[3]
    history = np.empty((_MOST_STEPS, 2, len(coef)))
    change, rough_change = np.empty(len(coef)), np.empty(len(coef), np.float32)
    row_change = np.zeros(rounded.shape[1], np.float32)
    target, model_gradient = guess[0].copy(), guess[1].copy()
    worst, shrinkage = descent.worst_violation(coef, gradient, threshold, slack), 1.0
    steps = 0
    while worst > 1.0:
        size = descent.minimize(
            (gram, factor, order, size, ridge), target, model_gradient, threshold, slack
        )
        if steps:
            target = acceleration.anderson(history, steps - 1, coef, target)
        steps += 1
        if worst * shrinkage < 0.5 or steps == _MOST_STEPS:  # The exact evaluation will tell.
            coef = target
            break
        for j in range(len(coef)):
            rough_change[j] = change[j] = target[j] - coef[j]
        for i in range(len(row_change)):
            row_change[i] = 0.0
        products.combine(rounded, members, rough_change, row_change)
        for i in range(len(predictor)):
            predictor[i] += row_change[i]
        new_score = scores.score(rows, slots, predictor)
        for i in range(len(score)):
            row_change[i] = new_score[i] - score[i]
        products.add_multiple(gradient, 1.0, products.correlate(rounded, members, row_change))
        _add_k_gradient(k, lambda2, members, change, gradient)
        new_worst = descent.worst_violation(target, gradient, threshold, slack)
        if not new_worst < 0.9 * worst:
            break
        coef, score, shrinkage, worst = target, new_score, new_worst / worst, new_worst
        target, model_gradient = coef.copy(), gradient.copy()
    predictor = offset.copy()
    products.combine(columns, members, coef, predictor)
    score = scores.score(rows, slots, predictor)
    gradient = products.correlate(columns, members, score)
    _add_k_gradient(k, lambda2, members, coef, gradient)
    return size, steps, coef, gradient, predictor, score
