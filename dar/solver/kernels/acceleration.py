"""Guesses that save Newton steps. The caller checks what comes of them."""

import numpy as np

from dar.arrays import Floats
from dar.solver.kernels.jit import brief_kernel
from dar.solver.kernels.products import add_multiple, dot


@brief_kernel
def anderson(history: Floats, count: int, coef: Floats, target: Floats) -> Floats:
    """Anderson's extrapolation of the iteration coef → target, kept on the target's face.

    `history[0]` holds the last step and target. `history[1 : count]` holds their earlier
    differences, combined so that the step differences are orthonormal. This call adds one.
    """
    step = np.empty(len(coef))
    steps, targets = history[:, 0], history[:, 1]
    for j in range(len(coef)):
        step[j] = target[j] - coef[j]
        steps[count, j], targets[count, j] = step[j] - steps[0, j], target[j] - targets[0, j]
        steps[0, j], targets[0, j] = step[j], target[j]
    guess = target.copy()
    if count == 0:
        return guess
    new_step, new_target = history[count, 0], history[count, 1]
    before = dot(new_step, new_step)
    for k in range(1, count):
        overlap = dot(history[k, 0], new_step)
        add_multiple(new_step, -overlap, history[k, 0])
        add_multiple(new_target, -overlap, history[k, 1])
    after = dot(new_step, new_step)
    inverse = 1.0 / np.sqrt(after) if after > 1e-12 * before else 0.0
    for j in range(len(coef)):
        new_step[j] *= inverse
        new_target[j] *= inverse
    for k in range(1, count + 1):
        add_multiple(guess, -dot(history[k, 0], step), history[k, 1])
    for j in range(len(coef)):
        if guess[j] * target[j] <= 0.0:
            guess[j] = target[j]
    return guess


@brief_kernel
def extrapolate(
    gram: Floats, coef: Floats, gradient: Floats, old_coef: Floats, old_gradient: Floats, by: float
) -> tuple[Floats, Floats]:
    """Continue a path in a straight line, holding at zero whatever reaches it."""
    next_coef, next_gradient = np.empty(len(coef)), np.empty(len(coef))
    for j in range(len(coef)):
        next_coef[j] = coef[j] + by * (coef[j] - old_coef[j])
        next_gradient[j] = gradient[j] + by * (gradient[j] - old_gradient[j])
    for j in range(len(coef)):
        if next_coef[j] != 0.0 and next_coef[j] * coef[j] <= 0.0:
            add_multiple(next_gradient, -next_coef[j], gram[j])
            next_coef[j] = 0.0
    return next_coef, next_gradient
