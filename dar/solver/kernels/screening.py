"""Choosing a working set. In NumPy each of these would hand over the GIL several times."""

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.solver.kernels import allocate
from dar.solver.kernels.jit import brief_kernel, formula, optimize_for_size


@brief_kernel
def exceeding(
    gradient: Floats, margin: float, threshold: Floats, fraction: float, members: Ints
) -> Ints:
    """The non-members whose gradient comes within `margin` of a fraction of their threshold."""
    optimize_for_size()
    found = allocate.empty(len(gradient), np.int64)
    for j in range(len(gradient)):
        found[j] = abs(gradient[j]) + margin > fraction * threshold[j]
    for j in members:
        found[j] = 0
    count = 0
    for j in range(len(gradient)):
        if found[j]:
            found[count] = j
            count += 1
    return found[:count].copy()


@formula
def _threshold(factor: float, lambda_: float) -> float:
    """factor × λ, where a factor of 0 or inf overrules any λ."""
    return factor * lambda_ if (factor > 0.0) & (factor < np.inf) else factor


@brief_kernel
def scaled_thresholds(factor: Floats, structural: Bools, levels: Floats) -> Floats:
    """The thresholds at each row (λ1, λ2, λ3) of `levels`."""
    out = allocate.empty((len(levels), len(factor)))
    for k in range(len(levels)):
        lambda1, lambda3 = levels[k, 0], levels[k, 2]
        for j in range(len(factor)):
            out[k, j] = _threshold(factor[j], lambda1 if structural[j] else lambda3)
    return out


@brief_kernel
def count_clear(
    gradients: Floats,
    margins: Floats,
    factor: Floats,
    structural: Bools,
    levels: Floats,
    members: Ints,
) -> int:
    """How many levels pass before the first at which `exceeding` would find a column."""
    outside = factor.copy()
    for j in members:
        outside[j] = np.inf
    for k in range(len(levels)):
        lambda1, lambda3, margin, count = levels[k, 0], levels[k, 2], margins[k], 0
        for j in range(len(outside)):
            threshold = _threshold(outside[j], lambda1 if structural[j] else lambda3)
            count += abs(gradients[k, j]) + margin > threshold
        if count:
            return k
    return len(levels)


@brief_kernel
def select(
    members: Ints, threshold: Floats, unit: Floats, tolerance: float, floor: float
) -> tuple[Floats, Floats, Floats]:
    """The members' thresholds and units, and the violation that each may keep."""
    optimize_for_size()
    out = allocate.empty((3, len(members)))
    for i, j in enumerate(members):
        out[0, i], out[1, i], out[2, i] = threshold[j], unit[j], max(tolerance * unit[j], floor)
    return out[0], out[1], out[2]
