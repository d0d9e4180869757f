"""The minimum along one column, from the sign of the derivative alone."""

import numpy as np

from dar.linalg.vectors import SparseVector, unit_vector
from dar.solver.objectives import Objective

_MOST_STEPS = 200


def minimize_along(objective: Objective, column: int) -> SparseVector:
    """Regula falsi (the Illinois variant), in a bracket that is found by doubling.

    Newton's method would fail where the curvature vanishes, as a robust loss's does far from y.
    """
    chosen = np.array([column])

    def slope(value: float) -> tuple[float, bool]:
        """Also whether it is zero to within rounding. An overflow counts as past the minimum."""
        state = objective.at(SparseVector(chosen, np.array([value])))
        found = objective.gradient(state, chosen).item()
        if not np.isfinite(found):
            return np.copysign(np.inf, value), False
        return found, abs(found) <= 1e-14 * objective.magnitude(state) + 1e-300

    (near_slope, is_done), near, far = slope(0.0), 0.0, 0.0
    if objective.is_quadratic and not is_done:
        curvature = objective.hessian(objective.at(unit_vector(column))).form(unit_vector(column))
        return SparseVector(chosen, np.array([-near_slope / curvature]))
    far_slope, width = near_slope, -np.copysign(0.25, near_slope)
    for _ in range(_MOST_STEPS):
        if is_done or abs(far - near) < 1e-15 * abs(far):
            break
        if not np.sign(near_slope) * far_slope < 0:
            near, near_slope, far, width = far, far_slope, far + width, 4 * width
            far_slope, is_done = slope(far)
            continue
        share = far_slope / (far_slope - near_slope)
        # Where one slope dwarfs the other, interpolation would creep.
        is_lopsided = abs(far - near) > 1 and not 0.1 < share < 0.9
        inner = far + (0.5 if is_lopsided or not 0 < share < 1 else share) * (near - far)
        inner_slope, is_done = slope(inner)
        near, near_slope = (
            (far, far_slope) if inner_slope * far_slope < 0 else (near, near_slope / 2)
        )
        far, far_slope = inner, inner_slope
    return SparseVector(chosen, np.array([far]))
