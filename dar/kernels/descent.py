"""A quadratic plus a weighted ℓ1 norm, minimized on a stored Gram matrix by an active-set method.

Coordinate descent finds the signs, and a Cholesky solve on the nonzero coordinates (the active
set) finishes exactly. `gradient` is that of the quadratic at `coef`, and every move keeps it so.
"""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import cholesky
from dar.kernels.acceleration import extrapolate
from dar.kernels.jit import brief_kernel, formula, inlined, kernel, subroutine
from dar.kernels.products import TOP, add_multiple, assign, correlate, dot

# A call returns to Python this often, so that Ctrl-C is heard.
_MOST_ROUNDS = 30
# Until this round, coordinates may enter before the active set is solved. That saves solves, but
# only the stricter order is sure to end. None enter after a step that was cut short, since among
# collinear columns they would enter faster than such steps remove them.
_EAGER_ROUNDS = 6
# The quadratic is solved a little more tightly than the objective that it approximates.
TIGHTENING = 0.3
# Only the lower triangle of a Gram matrix is computed, in strips of this many rows.
STRIP = 48
# Relative to the largest curvature. It is above a Gram matrix's rounding error, so duplicate
# columns still factor, and it damps steps only: the optimum does not move.
RIDGE = 1e-12
STORED, FACTORED = range(2)


class FactoredGram(NamedTuple):
    """A working set's Gram matrix and its active set's Cholesky factor, updated in place."""

    gram: Floats
    factor: Floats
    order: Ints  # The coordinate of each of the factor's rows.
    sizes: Ints  # How many rows are STORED in the Gram matrix, and how many are FACTORED.
    ridge: Floats  # One number, which is added to the diagonal before factoring.


@brief_kernel
def store_rows(system: FactoredGram, strip: Floats, relative_ridge: float) -> None:
    """Append rows to the Gram matrix, and their mirror image."""
    gram, start = system.gram, system.sizes[STORED]
    end = system.sizes[STORED] = start + len(strip)
    for i in range(start, end):
        assign(gram[i, : i + 1], strip[i - start])
        system.ridge[0] = max(system.ridge[0], relative_ridge * gram[i, i])
    for j in range(end):
        for i in range(max(j, start), end):
            gram[j, i] = strip[i - start, j]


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
    """The largest violation over its scale. It is infinite, never NaN, if any input is NaN."""
    worst = 0.0
    for j in range(len(coef)):
        # Comparisons, since the compiler may reduce `isfinite` of a sum to True.
        if not (abs(coef[j]) + abs(gradient[j]) < np.inf and threshold[j] + scale[j] >= 0.0):
            return np.inf
        worst = max(worst, violation(coef[j], gradient[j], threshold[j]) / scale[j])
    return worst


@brief_kernel
def worst_violations(coef: Floats, gradient: Floats, threshold: Floats, scale: Floats) -> Floats:
    """`worst_violation` of each row."""
    out = np.empty(len(coef))
    for k in range(len(coef)):
        out[k] = worst_violation(coef[k], gradient[k], threshold[k], scale)
    return out


@subroutine
def _move(gram: Floats, coef: Floats, gradient: Floats, j: int, value: float) -> None:
    add_multiple(gradient, value - coef[j], gram[j])
    coef[j] = value


@inlined
def _match_factor(system: FactoredGram, coef: Floats) -> Ints:
    """Make the factor that of the nonzero coordinates. Returns the others."""
    gram, factor, order, sizes, ridge = system
    size = sizes[FACTORED]
    for position in range(size - 1, -1, -1):
        if coef[order[position]] == 0.0:
            cholesky.remove(factor, order, size, position)
            size -= 1
    is_factored, zeros = np.zeros(len(coef)), np.empty(len(coef), np.int64)
    for position in range(size):
        is_factored[order[position]] = 1.0
    end, count = size, 0
    for j in range(len(coef)):
        if coef[j] == 0.0:
            zeros[count], count = j, count + 1
        elif not is_factored[j]:
            order[end], end = j, end + 1
    cholesky.append(factor, gram, order, size, end, ridge[0])
    sizes[FACTORED] = end
    return zeros[:count]


@inlined
def _step_length(
    system: FactoredGram, active: Ints, coef: Floats, threshold: Floats, step: Floats, gain: float
) -> float:
    """Choose between stopping at the first sign change, and the full step with clipping.

    `gain` is twice the fall of the objective along the full step, were no sign to change.
    """
    first, crossing, count = 1.0, np.empty(len(active), np.int64), 0
    for j in active:
        if threshold[j] > 0.0 and coef[j] * (coef[j] + step[j]) < 0.0:
            first = min(first, -coef[j] / step[j])
            crossing[count], count = j, count + 1
    gram, clipping_cost = system.gram, 0.0
    for j in crossing[:count]:
        # When copies of a column both cross, their terms cancel, and the whole gain is the ridge's.
        # It counts twice, so that such a long step, with its rounding errors, is never taken.
        clipping_cost += 2.0 * system.ridge[0] * (coef[j] + step[j]) ** 2
        for k in crossing[:count]:
            clipping_cost += (coef[j] + step[j]) * gram[j, k] * (coef[k] + step[k])
    return 1.0 if clipping_cost <= (1.0 - first) * (1.0 - first) * gain else first


@inlined
def _active_step(
    system: FactoredGram, coef: Floats, gradient: Floats, threshold: Floats
) -> tuple[bool, bool]:
    """Take the Newton step on the active set. Returns if every sign survived, and if it was whole.

    Along a direction in which the active columns are dependent, the ridge makes the step long but
    finite, and the first sign change cuts it: the pivot of a simplex method.
    """
    zeros = _match_factor(system, coef)
    gram, active, ridge = system.gram, system.order[: system.sizes[FACTORED]], system.ridge[0]
    descent, solution, step = np.empty(len(active)), np.empty(len(active)), np.zeros(len(coef))
    for i, j in enumerate(active):
        descent[i] = solution[i] = -gradient[j] - np.copysign(threshold[j], coef[j])
    cholesky.solve(system.factor, solution)
    for i, j in enumerate(active):
        step[j] = solution[i]
    length = _step_length(system, active, coef, threshold, step, dot(descent, solution))
    for i, j in enumerate(active):
        gradient[j] += length * (descent[i] - ridge * solution[i])
    changes = correlate(gram, zeros, step, TOP)
    for i, j in enumerate(zeros):
        gradient[j] += length * changes[i]
    signs_survived = True
    for j in active:
        crossed = threshold[j] > 0.0 and coef[j] * step[j] < 0.0 and -coef[j] / step[j] <= length
        coef[j] += length * step[j]
        if crossed:
            _move(gram, coef, gradient, j, 0.0)
            signs_survived = False
    return signs_survived, length == 1.0


@inlined
def minimize(
    system: FactoredGram,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
    slack: Floats,
    is_guess: bool,
) -> None:
    """Descend in place until no violation exceeds its slack, or for a bounded number of rounds.

    A guess along a path already shows which coordinates enter, which saves a solve.
    """
    gram, is_solved, may_enter = system.gram, False, is_guess
    for round_ in range(_MOST_ROUNDS):
        for j in range(len(coef) if may_enter else 0):
            # Until the active set is solved it is left to the next solve, which is far cheaper.
            is_due = is_solved or coef[j] == 0.0
            if is_due and violation(coef[j], gradient[j], threshold[j]) > TIGHTENING * slack[j]:
                curvature = max(gram[j, j], system.ridge[0])
                best = coordinate_minimum(coef[j], gradient[j], curvature, threshold[j])
                _move(gram, coef, gradient, j, best)
        is_solved, is_whole = _active_step(system, coef, gradient, threshold)
        if worst_violation(coef, gradient, threshold, slack) <= TIGHTENING:
            break
        may_enter = is_solved or (is_whole and round_ < _EAGER_ROUNDS)


@kernel
def follow(
    system: FactoredGram,
    coef: Floats,
    gradient: Floats,
    thresholds: Floats,
    slack: Floats,
    extrapolation_steps: Floats,
) -> Floats:
    """The minimum for each row of `thresholds`, each from the line through the two before it."""
    solutions, earlier = np.empty(thresholds.shape), (coef, gradient)
    for k, step in enumerate(extrapolation_steps):
        guess = extrapolate(system.gram, coef, gradient, earlier[0], earlier[1], step)
        earlier, (coef, gradient) = (coef, gradient), guess
        minimize(system, coef, gradient, thresholds[k], slack, k > 0)
        assign(solutions[k], coef)
    return solutions
