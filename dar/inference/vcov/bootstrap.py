"""The variance of bootstrap draws, for a quantile fit, whose sandwich would need a density."""

from dar.arrays import Floats
from dar.inference.vcov.base import ADJUSTED, Variance
from dar.inference.vcov.leverage import Clustered


def bootstrap(view: Clustered, contrast: Floats, draws: Floats) -> Variance:
    """It sees no more of the variance than the design leaves to a sandwich, so it is scaled up."""
    units, deviations = view.units, (draws - draws.mean(axis=0)) @ contrast
    value = deviations @ deviations / (len(draws) - 1) * units.count / (units.count - 1)
    direction, working = view.direction(contrast), view.working_variances
    moments = view.quick_moments(direction, working)
    seen = max(moments.mean / view.unit_variances(direction, working).sum(), 1e-3)
    df, parts = units.degrees_of_freedom(view.rank), [(1.0, deviations)]
    effective = min(df, max(moments.degrees_of_freedom, 1))
    if seen < 0.9 or moments.degrees_of_freedom < 20:
        return Variance(
            value / seen, effective, f"bootstrap, {ADJUSTED}", parts, 1 - seen, effective
        )
    return Variance(value, df, "bootstrap", parts, effective_df=effective)
