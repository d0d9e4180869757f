"""Guesses that save Newton steps. The caller checks what comes of them."""

import numpy as np

from dar.arrays import Floats
from dar.kernels.jit import kernel, subroutine
from dar.kernels.products import add_multiple, assign, dot


@kernel
def anderson(steps: Floats, targets: Floats, count: int, coef: Floats, target: Floats) -> Floats:
    """Anderson's (1965) extrapolation of the iteration coef → target, with the target's signs.

    Row 0 of `steps` and `targets` holds the last of each. Rows 1 to `count` − 1 hold their earlier
    differences, combined so that those of the steps are orthonormal. This call adds one.
    """
    step, new_step, new_target = steps[0], steps[count], targets[count]
    guess = np.empty(len(coef))
    for j in range(len(coef)):
        new_step[j], new_target[j] = target[j] - coef[j] - step[j], target[j] - targets[0, j]
        step[j], targets[0, j], guess[j] = target[j] - coef[j], target[j], target[j]
    if count == 0:
        return guess
    before = dot(new_step, new_step)
    for k in range(1, count):
        overlap = dot(steps[k], new_step)
        add_multiple(new_step, -overlap, steps[k])
        add_multiple(new_target, -overlap, targets[k])
    after = dot(new_step, new_step)
    inverse = 1.0 / np.sqrt(after) if after > 1e-12 * before else 0.0
    for j in range(len(coef)):
        new_step[j] *= inverse
        new_target[j] *= inverse
    for k in range(1, count + 1):
        add_multiple(guess, -dot(steps[k], step), targets[k])
    for j in range(len(coef)):
        if guess[j] * target[j] <= 0.0:
            guess[j] = target[j]
    return guess


@subroutine
def extend_line(values: Floats, old_values: Floats, by: float) -> None:
    """Continue in a straight line, in place."""
    for i in range(len(values)):
        values[i] += by * (values[i] - old_values[i])


@subroutine
def secant_step(
    coef: Floats, gradient: Floats, threshold: Floats, old_coef: Floats, old_gradient: Floats
) -> float:
    """How far to `extrapolate` to the minimum on the line through both points, by their secant."""
    slope = curvature = 0.0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            slope += (coef[j] - old_coef[j]) * (gradient[j] + np.copysign(threshold[j], coef[j]))
            curvature += (coef[j] - old_coef[j]) * (gradient[j] - old_gradient[j])
    # A secant says little about what lies further off than half its length.
    return -slope / curvature if 2 * abs(slope) < curvature else 0.0


@kernel
def extrapolate(
    gram: Floats, coef: Floats, gradient: Floats, old_coef: Floats, old_gradient: Floats, by: float
) -> tuple[Floats, Floats]:
    """Continue a path in a straight line, holding at zero whatever reaches it."""
    next_coef, next_gradient = np.empty(len(coef)), np.empty(len(coef))
    assign(next_coef, coef)
    assign(next_gradient, gradient)
    extend_line(next_coef, old_coef, by)
    extend_line(next_gradient, old_gradient, by)
    for j in range(len(coef)):
        if next_coef[j] != 0.0 and next_coef[j] * coef[j] <= 0.0:
            add_multiple(next_gradient, -next_coef[j], gram[j])
            next_coef[j] = 0.0
    return next_coef, next_gradient
