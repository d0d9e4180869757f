"""The inverse of the observed information, times Pearson's dispersion where there is one."""

import math

from dar.arrays import Floats
from dar.inference.vcov.base import Variance
from dar.inference.vcov.leverage import Clustered


def model_based(view: Clustered, contrast: Floats) -> Variance:
    estimator, df = view.estimator, view.all_units.rows - view.rank
    dispersion = estimator.dispersion
    if dispersion is None:
        dispersion = view.residuals @ view.residuals / df
    value = float(contrast @ view.equations.bread @ contrast) * dispersion
    df = df if estimator.has_dispersion else math.inf
    return Variance(value, df, "model", [(1, view.direction(contrast))])
