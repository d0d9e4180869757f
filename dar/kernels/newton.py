"""The easy proximal Newton steps of a lasso on dense columns, for several λ in one call.

It only proposes points. It has no safeguards: it stops where steps do not clearly help, and
`solver.path` accepts or rejects what it found.

The gradient is exact on the whole working set at every λ, but the Gram matrix holds only its first
columns. The others are zero, and one moves up among the stored when it is about to enter.
"""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import acceleration, descent, losses
from dar.kernels.acceleration import extend_line
from dar.kernels.descent import STORED, FactoredGram, worst_violation
from dar.kernels.jit import inlined, kernel, subroutine
from dar.kernels.losses import Curvature, LossData, Slots
from dar.kernels.products import add_multiple, assign, combine, correlate, cross

_MOST_ATTEMPTS = 3
_MOST_STEPS = 12
_SINGLE_PRECISION_RIDGE = 2e-6
# The rows of a point in `Block.points`, and of one in `Block.states`.
COEF, GRADIENT, THRESHOLD = range(3)
PREDICTOR, LOSS_GRADIENT = range(2)


class DenseProblem(NamedTuple):
    columns: Floats
    # The copy that steps use. It is in single precision, except for least squares, where one
    # exact step is enough.
    rounded: Floats
    offset: Floats
    k: Floats
    lambda2: float
    loss: LossData
    # The Gram matrix goes on with the curvature and the λ2 that it was begun with.
    curvature: Curvature
    gram_lambda2: float


class Block(NamedTuple):
    """Consecutive points of a path. The first two are known, and the others are filled in."""

    working_set: Ints
    slack: Floats
    points: Floats
    states: Floats
    extrapolation_steps: Floats  # To each new point, in units of the step before.
    newton_steps: Ints  # How many each new point took.


@kernel
def propose(
    problem: DenseProblem, slots: Slots, system: FactoredGram, block: Block, nearness: float
) -> int:
    """Fill in the block. Returns the number of new points, of which the last may be unsolved.

    A column is stored once its guessed gradient is `nearness` times its threshold, which reorders
    the working set.
    """
    working_set, slack, points, states = block.working_set, block.slack, block.points, block.states
    for k, step in enumerate(block.extrapolation_steps):
        point = points[k + 2]
        coef, gradient, threshold = point[COEF], point[GRADIENT], point[THRESHOLD]
        predictor, loss_gradient = states[k + 2, PREDICTOR], states[k + 2, LOSS_GRADIENT]
        for row in range(2):
            assign(points[k + 2, row], points[k + 1, row])
            assign(states[k + 2, row], states[k + 1, row])
        for attempt in range(_MOST_ATTEMPTS + 1):
            worst = worst_violation(coef, gradient, threshold, slack)
            if worst <= 1.0:
                break
            if attempt == _MOST_ATTEMPTS or worst == np.inf:
                return k + 1
            count = system.sizes[STORED]
            for j in range(count, len(working_set)):
                guess = gradient[j] + step * (gradient[j] - points[k, GRADIENT, j])
                is_zero = coef[j] == 0.0 and points[k, COEF, j] == 0.0
                is_far = is_zero and abs(guess) < nearness * threshold[j]
                if not is_far and count < len(system.gram):
                    _swap(block, count, j)
                    count += 1
            _extend_gram(problem, slots, system, working_set[:count])
            block.newton_steps[k] += _approach(problem, slots, system, block, k, step)
            assign(predictor, problem.offset)
            combine(problem.columns, working_set, coef, predictor)
            assign(loss_gradient, losses.gradient(problem.loss, slots, predictor))
            assign(gradient, correlate(problem.columns, working_set, loss_gradient))
            _add_k_gradient(problem.k, problem.lambda2, working_set, coef, gradient)
            step = 0.0
    return len(block.extrapolation_steps)


@inlined
def _swap(block: Block, i: int, j: int) -> None:
    working_set, slack, points = block.working_set, block.slack, block.points
    working_set[i], working_set[j] = working_set[j], working_set[i]
    slack[i], slack[j] = slack[j], slack[i]
    for k in range(len(points)):
        for row in range(3):
            points[k, row, i], points[k, row, j] = points[k, row, j], points[k, row, i]


@inlined
def _extend_gram(problem: DenseProblem, slots: Slots, system: FactoredGram, stored: Ints) -> None:
    rounded, k, loss = problem.rounded, problem.k, problem.loss
    ridge = descent.RIDGE if loss.code == losses.GAUSSIAN else _SINGLE_PRECISION_RIDGE
    for start in range(system.sizes[STORED], len(stored), descent.STRIP):
        end = min(start + descent.STRIP, len(stored))
        vectors = np.zeros((end - start, rounded.shape[1]), rounded.dtype)
        strip = np.zeros((end - start, end))
        for v, column in enumerate(stored[start:end]):
            losses.hessian_times(loss, slots, problem.curvature, rounded[column], vectors[v])
            for j in range(end if problem.gram_lambda2 and column < len(k) else 0):
                if stored[j] < len(k):
                    strip[v, j] = problem.gram_lambda2 * k[column, stored[j]]
        cross(rounded, stored[:end], vectors, strip)
        descent.store_rows(system, strip, ridge)


@inlined
def _approach(
    problem: DenseProblem, slots: Slots, system: FactoredGram, block: Block, k: int, step: float
) -> int:
    """Move new point k towards its optimum, first by the extrapolation step. Counts the steps.

    What is left to change after that is so small that single precision tracks it to well within
    the tolerance, but the gradient and the state are left inexact.
    """
    count, rounded, slack = system.sizes[STORED], problem.rounded, block.slack
    earlier, last, point = block.points[k], block.points[k + 1], block.points[k + 2]
    coef, gradient, threshold = point[COEF][:count], point[GRADIENT][:count], point[THRESHOLD]
    predictor, loss_gradient = block.states[k + 2, PREDICTOR], block.states[k + 2, LOSS_GRADIENT]
    extend_line(predictor, block.states[k, PREDICTOR], step)
    extend_line(loss_gradient, block.states[k, LOSS_GRADIENT], step)
    past_steps, past_targets = np.empty((_MOST_STEPS, count)), np.empty((_MOST_STEPS, count))
    change, rounded_change = np.empty(count), np.empty(count, rounded.dtype)
    row_change, stored = np.empty(rounded.shape[1], rounded.dtype), block.working_set[:count]
    worst, steps = worst_violation(coef, gradient, threshold, slack), 0
    shrinkage = 0.0 if problem.loss.code == losses.GAUSSIAN else 1.0
    while worst > 1.0:
        other, by = earlier, step
        if not step:  # The stale Hessian is furthest off along the path, where a secant is at hand.
            other = last
            by = acceleration.secant_step(coef, gradient, threshold, last[COEF], last[GRADIENT])
        target, target_gradient = acceleration.extrapolate(
            system.gram, coef, gradient, other[COEF], other[GRADIENT], by
        )
        descent.minimize(system, target, target_gradient, threshold, slack, step > 0.0)
        if steps:
            target = acceleration.anderson(past_steps, past_targets, steps - 1, coef, target)
        steps += 1
        if worst * shrinkage < 0.5 or steps == _MOST_STEPS:  # The exact evaluation will tell.
            assign(coef, target)
            break
        assign(change, coef)
        extend_line(change, earlier[COEF], step)
        extend_line(gradient, earlier[GRADIENT], step)
        for j in range(count):
            rounded_change[j] = change[j] = target[j] - change[j]
        for i in range(len(row_change)):
            row_change[i] = 0.0
        combine(rounded, stored, rounded_change, row_change)
        add_multiple(predictor, 1.0, row_change)
        updated = losses.gradient(problem.loss, slots, predictor)
        for i in range(len(updated)):
            row_change[i], loss_gradient[i] = updated[i] - loss_gradient[i], updated[i]
        add_multiple(gradient, 1.0, correlate(rounded, stored, row_change))
        _add_k_gradient(problem.k, problem.lambda2, stored, change, gradient)
        new_worst = worst_violation(target, gradient, threshold, slack)
        if not new_worst < 0.9 * worst:
            break
        shrinkage, worst, step = new_worst / worst, new_worst, 0.0
        assign(coef, target)
    return steps


@subroutine
def _add_k_gradient(k: Floats, lambda2: float, columns: Ints, coef: Floats, out: Floats) -> None:
    """K belongs to the first columns, which are the covariates."""
    if lambda2:
        beta, product = np.empty(len(coef)), np.zeros(len(k))
        for j in range(len(coef)):
            beta[j] = coef[j] if columns[j] < len(k) else 0.0
        combine(k, columns, beta, product)
        for j in range(len(coef)):
            if columns[j] < len(k):
                out[j] += lambda2 * product[columns[j]]
