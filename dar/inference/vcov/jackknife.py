"""The jackknife Σ_g (θ̂₋g − θ̂)², which is CR3, or without clusters HC3.

In least squares θ̂₋g has a closed form, which other sums over rows take from their working problem.
Leaving a cluster out of a Cox model changes the others' risk sets, so that is refitted, and has
Tukey's factor (G − 1)/G. Two-stage least squares is refitted too, without that factor.
"""

import numpy as np

from dar.arrays import Floats
from dar.inference.vcov.base import Variance
from dar.inference.vcov.leverage import Clustered

# Past so many, each further unit has so little leverage that the closed form will do.
_MOST_REFITS = 200


def jackknife(view: Clustered, contrast: Floats) -> Variance:
    shifts = left_out_shifts(view, contrast, _MOST_REFITS)
    value, lost = float(shifts @ shifts), view.lost_share(view.direction(contrast))
    if lost > 1e-6:
        # Without some unit the term has no estimate, which Hansen (2025) takes to be 0.
        value += float(contrast @ view.equations.coef) ** 2
    return Variance(value, view.degrees_of_freedom, "jackknife", [(1, shifts)], lost)


def left_out_shifts(view: Clustered, contrast: Floats, most_refits: int) -> Floats:
    """θ̂ − θ̂₋g for each unit. Those with the most leverage are refitted, where that is needed."""
    shifts = view.scores(contrast, view.adjusted(view.direction(contrast), 1.0))
    units = view.units
    if not (view.sampling.has_baseline or view.estimator.needs_refits) or units.copies.max() > 1:
        return shifts
    for unit in np.argsort(-view.unit_leverages, kind="stable")[:most_refits].tolist():
        if units.copies[unit] and (shift := view.without(unit)) is not None:
            own = float(contrast @ np.where(contrast != 0, shift, 0))
            shifts[unit] = own if np.isfinite(own) else shifts[unit]
    return shifts * np.sqrt(1 - view.sampling.has_baseline / units.count)
