"""The easy proximal Newton steps of a lasso, for several λ in one call.

It only proposes points. It has no safeguards: it stops where steps do not clearly help, and
`solver.path` accepts or rejects what it found.

The gradient is exact on the whole working set at every λ, but the Gram matrix holds only its first
columns. The others are zero, and one moves up among the stored when it is about to enter.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import acceleration, descent, losses, sparse_products
from dar.kernels.acceleration import extend_line
from dar.kernels.descent import STORED, FactoredGram, worst_violation
from dar.kernels.jit import by_storage, inlined, kernel, subroutine
from dar.kernels.losses import Curvature, LossData, Slots
from dar.kernels.products import TOP, add_multiple, assign, combine, correlate, cross
from dar.kernels.sparse_products import Compressed

_MOST_ATTEMPTS = 3
_MOST_STEPS = 12
# The rows of a point in `Block.points`, and of one in `Block.states`.
COEF, GRADIENT, THRESHOLD = range(3)
PREDICTOR, LOSS_GRADIENT = range(2)


Storage: TypeAlias = Floats | Compressed
_combine = by_storage(combine, sparse_products.combine)
_correlate = by_storage(correlate, sparse_products.correlate)


class Problem(NamedTuple):
    columns: Storage
    # The copy that steps use. Dense columns are in single precision, except for least squares,
    # where one exact step is enough.
    rounded: Storage
    by_row: Storage  # For sparse columns, their transpose.
    ridge: float  # Above the rounding error of a Gram matrix of that copy.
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
    newton_steps: Ints  # How many the last known point took, and then each new one.
    # Room for a strip of rows, in each precision.
    strip: Floats
    rounded_strip: Floats


@kernel
def propose(
    problem: Problem, slots: Slots, system: FactoredGram, block: Block, nearness: float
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
        for attempt in range(_MOST_ATTEMPTS + 1):
            worst = worst_violation(coef, gradient, threshold, slack)
            # Where one step was enough for the last point, the next is not tracked on its way.
            is_direct = not attempt and block.newton_steps[k] == 1 and 1.0 < worst < np.inf
            for row in range(0 if attempt or is_direct else 2):
                assign(states[k + 2, row], states[k + 1, row])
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
            shrinkage = 0.0 if is_direct or problem.loss.code == losses.GAUSSIAN else 1.0
            steps = _approach(problem, slots, system, block, k, step, shrinkage)
            block.newton_steps[k + 1] += steps
            for i in range(len(predictor)):
                predictor[i], loss_gradient[i] = problem.offset[i], 0.0
            for j in range(len(gradient)):
                gradient[j] = 0.0
            state, strip = states[k + 2], block.strip
            _move(problem.columns, problem.loss, slots, working_set, coef, state, strip, gradient)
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
def _move(
    columns: Storage,
    loss: LossData,
    slots: Slots,
    chosen: Ints,
    change: Floats,
    state: Floats,
    room: Floats,
    gradient: Floats,
) -> None:
    """Add to the state and the gradient what a change of the coefficients does to them.

    A strip of rows is still in the cache when it is read for the second time.
    """
    for top in range(0, state.shape[1], len(room)):
        end = min(top + len(room), state.shape[1])
        strip, predictor = room[: end - top], state[PREDICTOR][top:end]
        old = state[LOSS_GRADIENT][top:end]
        for i in range(len(strip)):
            strip[i] = 0.0
        _combine(columns, chosen, change, strip, top)
        add_multiple(predictor, 1.0, strip)
        own = LossData(loss.code, loss.y[top:end], loss.weights[top:end])
        new = losses.gradient(own, slots, predictor)
        for i in range(len(strip)):
            strip[i], old[i] = new[i] - old[i], new[i]
        add_multiple(gradient, 1.0, _correlate(columns, chosen, strip, top))


def _dense_hessian(
    columns: Floats, problem: Problem, slots: Slots, left: Ints, right: Ints, out: Floats
) -> None:
    vectors = np.zeros((len(left), columns.shape[1]), columns.dtype)
    for v, column in enumerate(left):
        losses.hessian_times(problem.loss, slots, problem.curvature, columns[column], vectors[v])
    cross(columns, right, vectors, out)


def _sparse_hessian(
    columns: Compressed, problem: Problem, slots: Slots, left: Ints, right: Ints, out: Floats
) -> None:
    """The loss's Hessian must be diagonal. Other columns go to the spare place at the end."""
    places = np.empty(len(columns[0]), np.int64)
    for j in range(len(places)):
        places[j] = len(right)
    for j in range(len(right)):
        places[right[j]] = j
    by_row: Compressed = problem.by_row  # type: ignore[assignment]
    sparse_products.gram_block(columns, by_row, problem.curvature[0], left, places, out)


_add_hessian = by_storage(_dense_hessian, _sparse_hessian)


@inlined
def _extend_gram(problem: Problem, slots: Slots, system: FactoredGram, stored: Ints) -> None:
    k = problem.k
    for start in range(system.sizes[STORED], len(stored), descent.STRIP):
        end = min(start + descent.STRIP, len(stored))
        strip = np.zeros((end - start, end + 1))
        for v, column in enumerate(stored[start:end]):
            for j in range(end if problem.gram_lambda2 and column < len(k) else 0):
                if stored[j] < len(k):
                    strip[v, j] = problem.gram_lambda2 * k[column, stored[j]]
        _add_hessian(problem.rounded, problem, slots, stored[start:end], stored[:end], strip)
        descent.store_rows(system, strip, problem.ridge)


@inlined
def _approach(
    problem: Problem,
    slots: Slots,
    system: FactoredGram,
    block: Block,
    k: int,
    step: float,
    shrinkage: float,
) -> int:
    """Move new point k towards its optimum, first by the extrapolation step. Counts the steps.

    What is left to change after that is so small that single precision tracks it to well within
    the tolerance, but the gradient and the state are left inexact. `shrinkage` is the share of the
    violation that a step is expected to leave.
    """
    count, strip, slack = system.sizes[STORED], block.rounded_strip, block.slack
    earlier, last, point = block.points[k], block.points[k + 1], block.points[k + 2]
    coef, gradient, threshold = point[COEF][:count], point[GRADIENT][:count], point[THRESHOLD]
    past_steps, past_targets = np.empty((_MOST_STEPS, count)), np.empty((_MOST_STEPS, count))
    change, rounded_change = np.empty(count), np.empty(count, strip.dtype)
    state, stored = block.states[k + 2], block.working_set[:count]
    worst, steps = worst_violation(coef, gradient, threshold, slack), 0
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
        for row in range(2 if step else 0):
            extend_line(state[row], block.states[k, row], step)
        _move(problem.rounded, problem.loss, slots, stored, rounded_change, state, strip, gradient)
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
        combine(k, columns, beta, product, TOP)
        for j in range(len(coef)):
            if columns[j] < len(k):
                out[j] += lambda2 * product[columns[j]]
