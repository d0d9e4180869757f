"""Numerical checks of a user's loss, since a wrong derivative would give a wrong fit."""

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import BaseFamily, Family
from dar.runtime import current_call

METHODS = ("loss", "gradient", "curvature")


def check_own_family(family: BaseFamily, y: Floats) -> None:
    """Try the methods on the data. Those that wait for an estimated parameter cannot be tried."""
    is_built_in = type(family).__module__.startswith("dar.families.")
    if not isinstance(family, Family) or is_built_in or family.has_unknown_parameters:
        return
    eta, step = np.sin(np.arange(1.0, len(y) + 1)) / 2, 1e-5
    for method in METHODS:
        with np.errstate(**current_call().user_errstate):
            values = getattr(family, method)(y, eta)
        if np.shape(values) != y.shape or not np.isfinite(values).all():
            raise InputError(
                f"family: {method}(y, eta) must return one finite number per row, also where eta "
                "is far from y. Look for an overflow, as in np.cosh."
            )
    if family.curvature(y, eta).min() < 0:
        raise InputError("family: curvature(y, eta) is negative, but the loss must be convex.")
    slope = (family.loss(y, eta + step) - family.loss(y, eta - step)) / (2 * step)
    allowance = 1e-3 * np.abs(slope).mean() + 1e-9 * np.abs(family.loss(y, eta)).mean()
    if np.abs(slope - family.gradient(y, eta)).mean() > allowance:
        raise InputError("family: gradient(y, eta) is not the derivative of loss(y, eta) in eta.")
