"""V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller, 2011), with the smaller G in the factor and df."""

from collections.abc import Sequence

from dar.arrays import Floats
from dar.inference.vcov.auto import adjusted, effective_units
from dar.inference.vcov.base import ADJUSTED, Variance
from dar.inference.vcov.leverage import Clustered


def two_way(views: Sequence[Clustered], contrast: Floats, *, may_adjust: bool) -> Variance:
    """`views` has the equations under each clustering, and then under their intersection."""
    one_way = views[:2]
    smaller = min(one_way, key=lambda view: view.units.count)
    scores = [view.scores(contrast) for view in views]
    parts = list(zip((1.0, 1.0, -1.0), scores, strict=True))
    sums = [smaller.correction * float(each @ each) for each in scores]
    df, effective = smaller.units.count - 1, float("inf")
    if may_adjust:
        counts = [effective_units(view, smaller.direction(contrast)) for view in one_way]
        if None in counts:
            first, second = (adjusted(view, contrast) for view in one_way)
            value = max(first.value + second.value - sums[2], first.value, second.value)
            df = min(first.degrees_of_freedom, second.degrees_of_freedom)
            kind, lost = f"{first.base_kind}, two-way, {ADJUSTED}", first.lost_share
            return Variance(value, df, kind, parts, max(lost, second.lost_share), df)
        effective = min(df, *(count for count in counts if count is not None))
    if (value := sums[0] + sums[1] - sums[2]) > 0:
        return Variance(value, df, "cr1, two-way", parts, effective_df=effective)
    # The difference can be negative, and then the larger one-way variance stands in.
    larger, kind = int(sums[1] > sums[0]), "cr1, the larger one-way"
    return Variance(sums[larger], df, kind, [parts[larger]], effective_df=effective)
