"""The easy Newton steps of a lasso on dense columns, in one call that leaves the GIL free.

This is only a faster way through the common case of `solver.newton`. It has no safeguards: it
stops at the first step that does not clearly help, and its caller judges the result.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import acceleration, descent, products, scores
from dar.solver.kernels.jit import kernel

_MOST_STEPS = 12


@kernel
def sprint(
    design: tuple[Floats, Floats, Floats, Ints],
    loss: scores.Compiled,
    model: descent.Model,
    point: tuple[Floats, Floats, Floats, Floats],
    guess: tuple[Floats, Floats],
    threshold: Floats,
    slack: Floats,
) -> tuple[int, int, Floats, Floats, Floats, Floats]:
    """Step from `point`: its coefficients, gradient, predictor and score.

    `design` is the columns, their single-precision copy, the offset and the members. The first
    step starts from `guess`, which is coefficients and the gradient expected there. Changes are
    small, so single precision tracks them well, and the last point is evaluated exactly.

    Returns the factor's size, the number of steps, and the new point.
    """
    columns, rounded, offset, members = design
    gram, factor, order, size, ridge = model
    coef, gradient, predictor, score = point[0], point[1].copy(), point[2].copy(), point[3]
    history = np.empty((_MOST_STEPS, 2, len(coef)))
    coef_change = np.empty(len(coef), np.float32)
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
            coef_change[j] = target[j] - coef[j]
        for i in range(len(row_change)):
            row_change[i] = 0.0
        products.combine(rounded, members, coef_change, row_change)
        for i in range(len(predictor)):
            predictor[i] += row_change[i]
        new_score = scores.score(loss, predictor)
        for i in range(len(score)):
            row_change[i] = new_score[i] - score[i]
        products.add_multiple(gradient, 1.0, products.correlate(rounded, members, row_change))
        new_worst = descent.worst_violation(target, gradient, threshold, slack)
        if not new_worst < 0.9 * worst:
            break
        coef, score, shrinkage, worst = target, new_score, new_worst / worst, new_worst
        target, model_gradient = coef.copy(), gradient.copy()
    predictor = offset.copy()
    products.combine(columns, members, coef, predictor)
    score = scores.score(loss, predictor)
    return size, steps, coef, products.correlate(columns, members, score), predictor, score
