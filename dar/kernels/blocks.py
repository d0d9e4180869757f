"""A quadratic plus weighted group norms, minimized on a stored Gram matrix.

Block coordinate descent finds the nonzero groups, and Newton steps solve for them. `groups` is the
coordinates sorted by group, and where each group starts. `gradient` is that of the quadratic at
`coef`, and every move keeps it so.
"""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.descent import RIDGE, TIGHTENING
from dar.kernels.jit import kernel, subroutine
from dar.kernels.products import TOP, add_multiple, assign, combine, dot

Groups: TypeAlias = tuple[Ints, Ints]
# A call returns to Python this often, so that Ctrl-C is heard.
_MOST_ROUNDS = 12
# Conjugate gradients cut the residual of a Newton step to this share.
_ROUGHLY = 0.05


@kernel
def minimize(
    gram: Floats, groups: Groups, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats
) -> None:
    """Descend in place until no violation exceeds its slack, or for a bounded number of rounds."""
    curvatures = _curvatures(gram, groups)
    for _ in range(_MOST_ROUNDS):
        _sweep(gram, groups, curvatures, coef, gradient, threshold)
        for _ in range(2):
            worst_nonzero, worst_zero = _violations(groups, coef, gradient, threshold, slack)
            if max(worst_nonzero, worst_zero) <= TIGHTENING:
                return
            if worst_zero > worst_nonzero:
                break
            step, image = _newton_step(gram, groups, curvatures, coef, gradient, threshold)
            if not _take(gram, groups, step, image, coef, gradient, threshold):
                break


@subroutine
def _group_dot(left: Floats, right: Floats, own: Ints) -> float:
    total = 0.0
    for j in own:
        total += left[j] * right[j]
    return total


@subroutine
def _curvatures(gram: Floats, groups: Groups) -> Floats:
    """Gershgorin's bound on the largest eigenvalue of each group."""
    order, starts = groups
    out = np.empty(len(starts) - 1)
    for g in range(len(out)):
        own, out[g] = order[starts[g] : starts[g + 1]], 1e-300
        for j in own:
            row_sum = 0.0
            for k in own:
                row_sum += abs(gram[j, k])
            out[g] = max(out[g], row_sum)
    return out


@subroutine
def _sweep(
    gram: Floats,
    groups: Groups,
    curvatures: Floats,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
) -> None:
    """Take a proximal gradient step in each group. For an orthonormal one it is exact."""
    (order, starts), pull, change = groups, np.empty(len(coef)), np.empty(len(coef))
    for g, curvature in enumerate(curvatures):
        own = order[starts[g] : starts[g + 1]]
        for j in own:
            pull[j] = curvature * coef[j] - gradient[j]
        norm, limit = np.sqrt(_group_dot(pull, pull, own)), threshold[own[0]]
        shrinkage = (1 - limit / norm) / curvature if norm > limit else 0.0
        for i, j in enumerate(own):
            change[i], coef[j] = shrinkage * pull[j] - coef[j], shrinkage * pull[j]
        combine(gram, own, change, gradient, TOP)


@subroutine
def _violations(
    groups: Groups, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats
) -> tuple[float, float]:
    """The worst of the nonzero groups and the worst of the others, each over its slack."""
    order, starts = groups
    nonzero = zero = 0.0
    for g in range(len(starts) - 1):
        own = order[starts[g] : starts[g + 1]]
        norm, limit = np.sqrt(_group_dot(coef, coef, own)), threshold[own[0]]
        if norm:
            for j in own:
                nonzero = max(nonzero, abs(gradient[j] + limit * coef[j] / norm) / slack[j])
        else:
            zero = max(zero, (np.sqrt(_group_dot(gradient, gradient, own)) - limit) / slack[own[0]])
    return nonzero, zero


@subroutine
def _newton_step(
    gram: Floats,
    groups: Groups,
    curvatures: Floats,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
) -> tuple[Floats, Floats]:
    """The step on the nonzero groups by conjugate gradients, and its product with the Gram matrix.

    There t‖b‖ has the Hessian t(I − uuᵀ)/‖b‖, for u = b/‖b‖. The preconditioner is that plus the
    group's curvature.
    """
    (order, starts), size = groups, len(coef)
    u, residual, bends = np.zeros(size), np.zeros(size), np.zeros(len(curvatures))
    nonzero, count = np.empty(len(curvatures), np.int64), 0
    for g in range(len(bends)):
        own = order[starts[g] : starts[g + 1]]
        norm = np.sqrt(_group_dot(coef, coef, own))
        if norm:
            bends[g], nonzero[count], count = threshold[own[0]] / norm, g, count + 1
            for j in own:
                u[j], residual[j] = coef[j] / norm, -gradient[j] - bends[g] * coef[j]
    step, image, direction = np.zeros(size), np.zeros(size), np.zeros(size)
    scaled, curved, square, goal = np.zeros(size), np.zeros(size), np.inf, 0.0
    for _ in range(2 * size + 10):
        for g in nonzero[:count]:
            own = order[starts[g] : starts[g + 1]]
            along = _group_dot(u, residual, own) * bends[g] / curvatures[g]
            for j in own:
                scaled[j] = (residual[j] + along * u[j]) / (curvatures[g] + bends[g])
        last, square = square, dot(residual, scaled)
        goal = goal or _ROUGHLY * _ROUGHLY * square
        if not square > goal:
            break
        for j in range(size):
            direction[j] = scaled[j] + square / last * direction[j]
        product = np.zeros(size)
        combine(gram, np.arange(size), direction, product, TOP)
        for g in nonzero[:count]:
            own = order[starts[g] : starts[g + 1]]
            along, ridge = _group_dot(u, direction, own), RIDGE * curvatures[g]
            for j in own:
                bent = bends[g] * (direction[j] - along * u[j])
                curved[j] = product[j] + bent + ridge * direction[j]
        curvature = dot(direction, curved)
        if not curvature > 0.0:
            break
        add_multiple(step, square / curvature, direction)
        add_multiple(image, square / curvature, product)
        add_multiple(residual, -square / curvature, curved)
    return step, image


@subroutine
def _take(
    gram: Floats,
    groups: Groups,
    step: Floats,
    image: Floats,
    coef: Floats,
    gradient: Floats,
    threshold: Floats,
) -> bool:
    """Go as far along a step as lowers the objective. Returns whether that was all the way.

    A group that would turn round stops at zero.
    """
    (order, starts), size, length = groups, len(coef), 1.0
    change, overshoot, new_gradient = np.empty(size), np.empty(size), np.empty(size)
    for _ in range(24):
        rise = 0.0
        for g in range(len(starts) - 1):
            own = order[starts[g] : starts[g + 1]]
            old, limit = _group_dot(coef, coef, own), threshold[own[0]]
            turns = limit > 0.0 and old + length * _group_dot(coef, step, own) < 0.0
            for j in own:
                change[j] = -coef[j] if turns else length * step[j]
                overshoot[j] = change[j] - length * step[j]
            # The norm's rise, in a form that keeps its digits for a small step.
            growth = 2 * _group_dot(coef, change, own) + _group_dot(change, change, own)
            if old:
                rise += limit * growth / (np.sqrt(max(old + growth, 0.0)) + np.sqrt(old))
        assign(new_gradient, gradient)
        add_multiple(new_gradient, length, image)
        combine(gram, np.arange(size), overshoot, new_gradient, TOP)
        if rise + (dot(change, gradient) + dot(change, new_gradient)) / 2 < 0.0:
            add_multiple(coef, 1.0, change)
            assign(gradient, new_gradient)
            return length == 1.0
        length /= 4
    return False
