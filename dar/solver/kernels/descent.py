"""The core: a quadratic plus a weighted ℓ1 norm, minimized on a packed Gram matrix.

Coordinate descent finds the signs, and a Cholesky solve on the nonzero coordinates (the face)
finishes exactly. `gradient` is that of the quadratic at `coef`, and every move keeps it so.
"""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import allocate, cholesky
from dar.solver.kernels.acceleration import extrapolate
from dar.solver.kernels.jit import (
    brief_kernel,
    formula,
    inlined,
    kernel,
    optimize_for_size,
    subroutine,
)
from dar.solver.kernels.products import add_multiple, correlate, dot

# A call returns to Python this often, so that Ctrl-C is heard.
_MOST_ROUNDS = 30
# Until this round, coordinates may enter before the face is solved. It saves solves, but only
# the stricter order is sure to end.
_EAGER_ROUNDS = 6
# The model is solved a little more tightly than the objective that it stands for.
_TIGHTENING = 0.3
# Only the lower triangle of a Gram matrix is computed, in strips of this many rows.
STRIP = 48
# Relative to the largest curvature. It is above a Gram matrix's rounding error, so duplicate
# columns still factor, and it damps steps only: the optimum does not move.
RIDGE = 1e-12

# The Gram matrix, the factor, its order, its size, and the ridge that it was made with.
Model: TypeAlias = tuple[Floats, Floats, Ints, int, float]


@brief_kernel
def store_rows(gram: Floats, strip: Floats, start: int, end: int) -> float:
    """Write rows and their mirror image. Returns their largest diagonal entry."""
    optimize_for_size()
    for i in range(start, end):
        row, source = gram[i], strip[i - start]
        for j in range(i + 1):
            row[j] = source[j]
    for j in range(end):
        for i in range(max(j, start), end):
            gram[j, i] = strip[i - start, j]
    largest = 0.0
    for i in range(start, end):
        largest = max(largest, gram[i, i])
    return largest


@kernel
def compact(gram: Floats, kept: Ints) -> None:
    """Move the kept rows and columns, given in rising order, to the top left corner."""
    for i in range(len(kept)):
        row, source = gram[i], gram[kept[i]]
        for j in range(len(kept)):
            row[j] = source[kept[j]]


@formula
def violation(coef: float, gradient: float, threshold: float) -> float:
    """How far one coordinate is from its optimality condition."""
    if coef == 0.0:
        return max(abs(gradient) - threshold, 0.0)
    return abs(gradient + np.copysign(threshold, coef))


@formula
def coordinate_minimum(coef: float, gradient: float, curvature: float, threshold: float) -> float:
    """The best value of one coordinate while the others stay: soft thresholding."""
    pull = curvature * coef - gradient
    return np.copysign(max(abs(pull) - threshold, 0.0), pull) / curvature


@brief_kernel
def worst_violation(coef: Floats, gradient: Floats, threshold: Floats, scale: Floats) -> float:
    optimize_for_size()
    worst = 0.0
    for j in range(len(coef)):
        if not np.isfinite(gradient[j]):
            return np.inf
        worst = max(worst, violation(coef[j], gradient[j], threshold[j]) / scale[j])
    return worst


@subroutine
def _move(gram: Floats, coef: Floats, gradient: Floats, j: int, value: float) -> None:
    add_multiple(gradient, value - coef[j], gram[j])
    coef[j] = value


@inlined
def _sweep(
    gram: Floats,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
    slack: Floats,
    ridge: float,
    zeros_only: bool,
) -> None:
    """Coordinate descent over the coordinates that violate their condition."""
    for j in range(len(coef)):
        if zeros_only and coef[j] != 0.0:
            continue
        if violation(coef[j], gradient[j], threshold[j]) > _TIGHTENING * slack[j]:
            best = coordinate_minimum(coef[j], gradient[j], max(gram[j, j], ridge), threshold[j])
            _move(gram, coef, gradient, j, best)


@inlined
def _match_factor(
    gram: Floats, factor: Floats, order: Ints, size: int, coef: Floats, ridge: float
) -> tuple[int, Ints]:
    """Make the factor cover the nonzero coordinates. Returns their count, and the others."""
    for position in range(size - 1, -1, -1):
        if coef[order[position]] == 0.0:
            cholesky.remove(factor, order, size, position)
            size -= 1
    covered = allocate.zeros(len(coef), np.bool_)
    for position in range(size):
        covered[order[position]] = True
    zeros = allocate.empty(len(coef), np.int64)
    end = size
    count = 0
    for j in range(len(coef)):
        if coef[j] == 0.0:
            zeros[count] = j
            count += 1
        elif not covered[j]:
            order[end] = j
            end += 1
    cholesky.append(factor, gram, order, size, end, ridge)
    return end, zeros[:count]


@inlined
def _step_length(
    gram: Floats, face: Ints, coef: Floats, threshold: Floats, step: Floats, gain: float
) -> float:
    """Choose between stopping at the first sign change, and the full step with clipping.

    `gain` is twice the fall of the objective along the full step, were no sign to change.
    """
    first = 1.0
    crossing = allocate.empty(len(face), np.int64)
    count = 0
    for j in face:
        if threshold[j] > 0.0 and coef[j] * (coef[j] + step[j]) < 0.0:
            first = min(first, -coef[j] / step[j])
            crossing[count] = j
            count += 1
    clipping_cost = 0.0
    for j in crossing[:count]:
        for k in crossing[:count]:
            clipping_cost += (coef[j] + step[j]) * gram[j, k] * (coef[k] + step[k])
    return 1.0 if clipping_cost <= (1.0 - first) ** 2 * gain else first


@inlined
def _face_step(
    gram: Floats,
    factor: Floats,
    face: Ints,
    zeros: Ints,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
    ridge: float,
) -> bool:
    """Take the Newton step on the face. Returns whether every sign survived.

    Along a direction in which the face's columns are dependent, the ridge makes the step long
    but finite, and the first sign change cuts it: the pivot of a simplex method.
    """
    pull = allocate.empty(len(face))
    for i, j in enumerate(face):
        pull[i] = -gradient[j] - np.copysign(threshold[j], coef[j])
    solution = pull.copy()
    cholesky.solve(factor, solution)
    step = allocate.zeros(len(coef))
    for i, j in enumerate(face):
        step[j] = solution[i]
    length = _step_length(gram, face, coef, threshold, step, dot(pull, solution))
    for i, j in enumerate(face):
        gradient[j] += length * (pull[i] - ridge * solution[i])
    changes = correlate(gram, zeros, step)
    for i, j in enumerate(zeros):
        gradient[j] += length * changes[i]
    intact = True
    for j in face:
        crossed = threshold[j] > 0.0 and coef[j] * step[j] < 0.0 and -coef[j] / step[j] <= length
        coef[j] += length * step[j]
        if crossed:
            _move(gram, coef, gradient, j, 0.0)
            intact = False
    return intact


@kernel
def minimize(
    model: Model, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats, is_guess: bool
) -> int:
    """Descend in place until no violation exceeds its slack, or for a bounded number of rounds.

    A guess along a path already shows which coordinates enter, which saves a solve. Returns the
    new size of the factor.
    """
    optimize_for_size()
    gram, factor, order, size, ridge = model
    intact, may_enter = False, is_guess
    for round_ in range(_MOST_ROUNDS):
        if may_enter:
            # Unless the face is solved, it is left to the next solve, which is far cheaper.
            _sweep(gram, coef, gradient, threshold, slack, ridge, not intact)
        size, zeros = _match_factor(gram, factor, order, size, coef, ridge)
        intact = _face_step(gram, factor, order[:size], zeros, coef, gradient, threshold, ridge)
        if worst_violation(coef, gradient, threshold, slack) <= _TIGHTENING:
            break
        may_enter = intact or round_ < _EAGER_ROUNDS
    return size


@kernel
def follow(
    model: Model, coef: Floats, gradient: Floats, thresholds: Floats, slack: Floats, strides: Floats
) -> tuple[int, Floats]:
    """`minimize` for each row of `thresholds` in turn. Also returns the solutions.

    Each after the first is guessed to lie its stride beyond the last, in units of the step before.
    """
    optimize_for_size()
    gram, factor, order, size, ridge = model
    solutions, earlier = allocate.empty(thresholds.shape), (coef, gradient)
    for k in range(len(thresholds)):
        guess = extrapolate(gram, coef, gradient, earlier[0], earlier[1], strides[k])
        earlier, (coef, gradient) = (coef, gradient), guess
        model = gram, factor, order, size, ridge
        size = minimize(model, coef, gradient, thresholds[k], slack, k > 0)
        for j in range(len(coef)):
            solutions[k, j] = coef[j]
    return size, solutions
