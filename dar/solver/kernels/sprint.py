"""The easy Newton steps of a lasso on dense columns, for several λ in one call without the GIL.

This is only a faster way through the common case of `solver.newton`. It has no safeguards: it
stops where steps do not clearly help, and its caller judges the result.

Every member's gradient is exact at every λ, but the Hessian covers only the first `covered`
members. The others are zero, and one moves up among the covered when it is about to enter.
"""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import acceleration, allocate, descent, products, scores
from dar.solver.kernels.cluster_products import Blocks, Clusters, column, combine, correlate, cross
from dar.solver.kernels.jit import inlined, kernel, optimize_for_size, subroutine

_MOST_ATTEMPTS = 3
_MOST_STEPS = 12
# As `descent.RIDGE`, for single precision.
_ROUGH_RIDGE = 2e-6

# The columns, the copy of them that steps use, the offset, K and λ2. The copy is in single
# precision, except for least squares, where one exact step is enough.
Design: TypeAlias = tuple[Blocks, Blocks, Floats, Floats, float]
# Where the Hessian is taken: the loss's curvature, and λ2.
Anchor: TypeAlias = tuple[scores.Curvature, float]
# A trail has these rows for each point. Its columns are the members.
COEF, GRADIENT, THRESHOLD = range(3)


@kernel
def sprint(
    design: Design,
    clusters: Clusters,
    rows: scores.Rows,
    slots: scores.Slots,
    anchor: Anchor,
    model: descent.Model,
    covered: int,
    course: tuple[Ints, Floats, Floats, Floats],
    past: tuple[Floats, Floats, Floats, Floats],
    strides: Floats,
    nearness: float,
    steps: Ints,
) -> tuple[int, int, float, int]:
    """Solve one point for each stride. `course` is the members, their slack, a trail and states.

    The trail starts with the last two points, and `past` is the predictor and score of each. The
    rest of the trail and the states are filled in. A point is first guessed to lie its stride
    beyond the last, in units of the step before. A member is covered once its guessed gradient is
    `nearness` times its threshold, which reorders the course.

    Adds to `steps` those taken to each point. Returns how many members are covered, the factor's
    size and ridge, and the number of new points. They end with the first that is not solved.
    It returns no array, so that `shortcuts.borrowing` need not count references to its arguments.
    """
    optimize_for_size()
    members, slack, trail, states = course
    gram, factor, order, size, ridge = model
    for level in range(len(strides)):
        earlier, last, point = trail[level], trail[level + 1], trail[level + 2]
        coef, gradient, threshold = point[COEF], point[GRADIENT], point[THRESHOLD]
        predictor, score, stride = states[level, 0], states[level, 1], strides[level]
        products.assign(coef, last[COEF])
        products.assign(gradient, last[GRADIENT])
        products.assign(predictor, past[2])
        products.assign(score, past[3])
        for attempt in range(_MOST_ATTEMPTS + 1):
            worst = descent.worst_violation(coef, gradient, threshold, slack)
            if worst <= 1.0:
                break
            if attempt == _MOST_ATTEMPTS or worst == np.inf:
                return covered, size, ridge, level + 1
            start = covered
            for j in range(start, len(members)):
                guess = gradient[j] + stride * (gradient[j] - earlier[GRADIENT, j])
                is_zero = coef[j] == 0.0 and earlier[COEF, j] == 0.0
                if not (is_zero and abs(guess) < nearness * threshold[j]) and covered < len(gram):
                    _swap(members, slack, trail, covered, j)
                    covered += 1
            chosen = members[:covered]
            ridge = max(ridge, _cover(design, clusters, rows, slots, anchor, chosen, gram, start))
            acceleration.prolong(predictor, past[0], stride)
            acceleration.prolong(score, past[1], stride)
            size, taken = _approach(
                design,
                clusters,
                rows,
                slots,
                (gram, factor, order, size, ridge),
                chosen,
                slack,
                (earlier, last, point, stride),
                predictor,
                score,
            )
            products.assign(predictor, design[2])
            combine(design[0], clusters, members, coef, predictor)
            products.assign(score, scores.score(rows, slots, predictor))
            products.assign(gradient, correlate(design[0], clusters, members, score))
            _add_k_gradient(design[3], design[4], members, coef, gradient)
            steps[level] += taken
            stride = 0.0
        past = past[2], past[3], predictor, score
    return covered, size, ridge, len(strides)


@inlined
def _swap(members: Ints, slack: Floats, trail: Floats, i: int, j: int) -> None:
    members[i], members[j] = members[j], members[i]
    slack[i], slack[j] = slack[j], slack[i]
    for point in range(len(trail)):
        for row in range(3):
            trail[point, row, i], trail[point, row, j] = trail[point, row, j], trail[point, row, i]


@inlined
def _cover(
    design: Design,
    clusters: Clusters,
    rows: scores.Rows,
    slots: scores.Slots,
    anchor: Anchor,
    members: Ints,
    gram: Floats,
    covered: int,
) -> float:
    """Extend the Hessian to all these members. Returns the ridge that the new rows need."""
    rounded, k = design[1], design[3]
    (curvature, lambda2), largest = anchor, 0.0
    for start in range(covered, len(members), descent.STRIP):
        end = min(start + descent.STRIP, len(members))
        vectors = allocate.zeros((end - start, rounded[0].shape[1]), rounded[0].dtype)
        for v in range(end - start):
            own = column(rounded, clusters, members[start + v])
            scores.bend(rows, slots, curvature, own, vectors[v])
        strip = allocate.zeros((end - start, end))
        cross(rounded, clusters, members[:end], vectors, strip)
        for v in range(end - start):
            for j in range(end if lambda2 and members[start + v] < len(k) else 0):
                if members[j] < len(k):
                    strip[v, j] += lambda2 * k[members[start + v], members[j]]
        largest = max(largest, descent.store_rows(gram, strip, start, end))
    return largest * (descent.RIDGE if rows[0] == scores.GAUSSIAN else _ROUGH_RIDGE)


@inlined
def _approach(
    design: Design,
    clusters: Clusters,
    rows: scores.Rows,
    slots: scores.Slots,
    model: descent.Model,
    members: Ints,
    slack: Floats,
    start: tuple[Floats, Floats, Floats, float],
    predictor: Floats,
    score: Floats,
) -> tuple[int, int]:
    """Move the coefficients of a point that starts at the last, first by its stride beyond.

    The predictor and the score have already gone that stride in a straight line. What is left to
    change is so small that single precision tracks it to well within the tolerance, but the
    gradient and the state are left inexact. Returns the factor's size and the number of steps.
    """
    _, rounded, _, k, lambda2 = design
    gram, factor, order, size, ridge = model
    earlier, last, point, stride = start
    count = len(members)
    coef, gradient, threshold = point[COEF][:count], point[GRADIENT][:count], point[THRESHOLD]
    past_steps = allocate.empty((_MOST_STEPS, count))
    past_targets = allocate.empty((_MOST_STEPS, count))
    change, rough_change = allocate.empty(count), allocate.empty(count, rounded[0].dtype)
    row_change = allocate.empty(rounded[0].shape[1], rounded[0].dtype)
    worst, steps = descent.worst_violation(coef, gradient, threshold, slack), 0
    shrinkage = 0.0 if rows[0] == scores.GAUSSIAN else 1.0
    while worst > 1.0:
        other, by = earlier, stride
        if not stride:
            # The stale Hessian is furthest off along the path, where a secant is at hand.
            other = last
            by = acceleration.secant_step(coef, gradient, threshold, last[COEF], last[GRADIENT])
        target, model_gradient = acceleration.extrapolate(
            gram, coef, gradient, other[COEF], other[GRADIENT], by
        )
        model = gram, factor, order, size, ridge
        size = descent.minimize(model, target, model_gradient, threshold, slack, stride > 0.0)
        if steps:
            target = acceleration.anderson(past_steps, past_targets, steps - 1, coef, target)
        steps += 1
        if worst * shrinkage < 0.5 or steps == _MOST_STEPS:  # The exact evaluation will tell.
            products.assign(coef, target)
            break
        products.assign(change, coef)
        acceleration.prolong(change, earlier[COEF], stride)
        acceleration.prolong(gradient, earlier[GRADIENT], stride)
        for j in range(count):
            rough_change[j] = change[j] = target[j] - change[j]
        for i in range(len(row_change)):
            row_change[i] = 0.0
        combine(rounded, clusters, members, rough_change, row_change)
        products.add_multiple(predictor, 1.0, row_change)
        _update(score, scores.score(rows, slots, predictor), row_change)
        products.add_multiple(gradient, 1.0, correlate(rounded, clusters, members, row_change))
        _add_k_gradient(k, lambda2, members, change, gradient)
        new_worst = descent.worst_violation(target, gradient, threshold, slack)
        if not new_worst < 0.9 * worst:
            break
        shrinkage, worst, stride = new_worst / worst, new_worst, 0.0
        products.assign(coef, target)
    return size, steps


@subroutine
def _update(values: Floats, new_values: Floats, change: Floats) -> None:
    for i in range(len(values)):
        change[i], values[i] = new_values[i] - values[i], new_values[i]


@subroutine
def _add_k_gradient(k: Floats, lambda2: float, members: Ints, coef: Floats, out: Floats) -> None:
    optimize_for_size()
    if lambda2:
        structural, whole = allocate.empty(len(coef)), allocate.zeros(len(k))
        for j in range(len(coef)):
            structural[j] = coef[j] if members[j] < len(k) else 0.0
        products.combine(k, members, structural, whole)
        for j in range(len(coef)):
            if members[j] < len(k):
                out[j] += lambda2 * whole[members[j]]
