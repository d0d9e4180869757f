"""Choosing a working set. In NumPy each of these would hand over the GIL several times."""

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.solver.kernels.jit import brief_kernel


@brief_kernel
def exceeding(
    gradient: Floats, margin: float, threshold: Floats, fraction: float, members: Ints
) -> Ints:
    """The non-members whose gradient comes within `margin` of a fraction of their threshold."""
    found = np.empty(len(gradient), np.int64)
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


@brief_kernel
def count_exceeding(gradient: Floats, margin: float, threshold: Floats) -> int:
    count = 0
    for j in range(len(gradient)):
        count += abs(gradient[j]) + margin > threshold[j]
    return count


@brief_kernel
def scaled_thresholds(factor: Floats, structural: Bools, lambda1: float, lambda3: float) -> Floats:
    """factor × λ, where a factor of 0 or inf overrules any λ."""
    out = np.empty(len(factor))
    for j in range(len(factor)):
        scaled = factor[j] * (lambda1 if structural[j] else lambda3)
        out[j] = scaled if (factor[j] > 0.0) & (factor[j] < np.inf) else factor[j]
    return out


@brief_kernel
def select(
    members: Ints, threshold: Floats, unit: Floats, tolerance: float, floor: float
) -> tuple[Floats, Floats, Floats]:
    """The members' thresholds and units, and the violation that each may keep."""
    out = np.empty((3, len(members)))
    for i, j in enumerate(members):
        out[0, i], out[1, i], out[2, i] = threshold[j], unit[j], max(tolerance * unit[j], floor)
    return out[0], out[1], out[2]
