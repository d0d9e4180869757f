"""The kinds of standard error, and the choice among them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.inference.linearized import Linearized
from dar.inputs.types import Errors
from dar.model.units import Units

# CR1 is kept wherever the working model says that its 5% test rejects no more often than this.
_TOLERATED_SIZE = 0.065
_PLAINLY_AMPLE = 200
ADJUSTED = "adjusted"


class Variance(NamedTuple):
    value: float
    degrees_of_freedom: float
    kind: str
    # Signed parts whose products give the covariances between terms, up to each term's scale.
    parts: Sequence[tuple[float, Floats]]
    lost_share: float = 0.0  # How much of it lies in units that are fitted exactly.


def variance_of(
    views: Sequence[Linearized], place: int, errors: Errors, *, far_tail: bool = False
) -> Variance:
    """`views` has the refit under each clustering, and for two also under their intersection.

    With `far_tail`, the degrees of freedom are always Satterthwaite's, as tiny p-values need.
    """
    if errors == "model":
        return _model_based(views[0], place)
    if len(views) > 1:
        return _two_way(views, place, errors)
    (view,), name = views, "cr" if views[0].units.are_clusters else "hc"
    direction, df = view.direction(place), view.units.degrees_of_freedom(view.counted_rank)
    if errors == "cr2":
        adjusted = view.adjusted_for_weights(direction)
        scores, df = (
            view.scores(place, adjusted),
            view.moments(adjusted, (1.0, 0.0)).degrees_of_freedom,
        )
        return Variance(
            float(scores @ scores), df, f"{name}2", [(1, scores)], view.lost_share(direction)
        )
    if errors == "jackknife":
        scores, lost = view.scores(place, view.adjusted(direction, 1.0)), view.lost_share(direction)
        # Without such a unit the term has no estimate, which Hansen (2025) takes to be 0.
        value = scores @ scores + (lost > 1e-6) * view.source.coef[place] ** 2
        return Variance(value, df, errors, [(1, scores)], lost)
    if errors != "auto" or (effective := _effective_units(view, direction)) is not None:
        scores = view.scores(place)
        df = min(df, effective) if far_tail and errors == "auto" and effective else df
        return Variance(_correction(view) * float(scores @ scores), df, f"{name}1", [(1, scores)])
    if view.units.are_clusters and not view.setting.problem.family.has_intercept:
        # In a Cox model CR2 is still too small (Wang, Turner and Li, 2023).
        return _adjusted(view, place, f"jackknife, {ADJUSTED}", power=1.0)
    return _adjusted(view, place, f"{name}2, {ADJUSTED}")


def _effective_units(view: Linearized, direction: Floats) -> float | None:
    """The term's effective number of units if that is ample for CR1, and else None."""
    from scipy.special import stdtr, stdtrit

    units, variances = view.units, view.working_variances
    shares = view.unit_variances(direction, variances)
    if not (total := shares.sum()) > 0:
        return math.inf
    count = total**2 / (shares**2 @ (1 / np.maximum(units.copies, 1)))
    if count > _PLAINLY_AMPLE and shares @ view.unit_leverages < 0.05 * total:
        return float(count)
    moments = view.moments(direction, variances)
    critical = -stdtrit(units.degrees_of_freedom(view.counted_rank), 0.025)
    bias = max(units.correction(view.counted_rank) * moments.mean / total, 0)
    size = 2 * stdtr(moments.degrees_of_freedom, -critical * math.sqrt(bias))
    return moments.degrees_of_freedom if size <= _TOLERATED_SIZE else None


def _adjusted(view: Linearized, place: int, kind: str, power: float = 0.5) -> Variance:
    """CR2, plus what the working model says that it misses, with Satterthwaite's df for the sum.

    It misses all the variance that lies where a unit is fitted exactly, and some of a large
    cluster's random effect (Imbens and Kolesár, 2016).
    """
    direction, variances, units = view.direction(place), view.working_variances, view.units
    adjusted, total = (
        view.adjusted(direction, power),
        view.unit_variances(direction, variances).sum(),
    )
    scores, moments = view.scores(place, adjusted), view.moments(adjusted, variances)
    if not total > 0:
        return Variance(0.0, 1.0, kind, [(1.0, scores)])
    missing = float(np.clip(total - moments.mean, 0, total))
    model_df = units.degrees_of_freedom(view.rank)
    if units.are_clusters:
        model_df = max(units.count - view.between_rank, 1)
    df = (moments.mean + missing) ** 2 / (max(moments.square, 0) + missing**2 / model_df)
    df = min(max(df, 1.0), units.degrees_of_freedom(view.counted_rank))
    parts = [(1.0, scores / math.sqrt(scores @ scores + 1e-300) * math.sqrt(1 - missing / total))]
    parts.append((1.0, direction * math.sqrt(missing / total / (direction @ direction))))
    return Variance(float(scores @ scores + missing), df, kind, parts, view.lost_share(direction))


def _two_way(views: Sequence[Linearized], place: int, errors: Errors) -> Variance:
    """Cameron, Gelbach and Miller's (2011), with the smaller count of clusters in every factor."""
    one_way, smaller = views[:2], min(views[:2], key=lambda view: view.units.count)
    scores, direction = [view.scores(place) for view in views], smaller.direction(place)
    parts = list(zip((1.0, 1.0, -1.0), scores, strict=True))
    sums = [_correction(smaller) * float(each @ each) for each in scores]
    df, kind, value = smaller.units.count - 1, "cr1, two-way", sums[0] + sums[1] - sums[2]
    if errors == "auto" and any(_effective_units(view, direction) is None for view in one_way):
        first, second = (_adjusted(view, place, kind) for view in one_way)
        value = max(first.value + second.value - sums[2], first.value, second.value)
        df = min(first.degrees_of_freedom, second.degrees_of_freedom)
        return Variance(
            value,
            df,
            f"cr2, two-way, {ADJUSTED}",
            parts,
            max(first.lost_share, second.lost_share),
        )
    # The difference can be negative, and then the larger one-way variance stands in.
    if value <= 0:
        larger = int(sums[1] > sums[0])
        return Variance(sums[larger], df, "cr1, the larger one-way", [parts[larger]])
    return Variance(value, df, kind, parts)


def _model_based(view: Linearized, place: int) -> Variance:
    """From the Hessian, times the Pearson dispersion where the family has a free scale."""
    setting, direction = view.setting, view.direction(place)
    value, df = view.source.inverse[place, place] / setting.subject.information_count, math.inf
    if setting.source.family.has_dispersion:
        df = view.units.rows - view.rank
        pearson = view.residuals @ view.residuals
        if not setting.source.family.is_location:  # A row's expected information is its weight.
            pearson = (view.residuals * view.root) ** 2 @ (
                1 / np.where(view.root > 0, setting.loss.weights, np.inf)
            )
        value = view.source.inverse[place, place] * pearson / df
        df = min(df, _between_df(view, place))
    return Variance(value, df, "model", [(1, direction)])


def _between_df(view: Linearized, place: int) -> float:
    """A term that is constant within a random factor, or has a slope, rests on its levels."""
    source, df = view.setting.source, math.inf
    column, used = view.source.columns[place], source.rows.outcome.weights > 0
    for term in source.eliminated:
        if term.kind == "random" and term.codes is not None:
            values = source.rows.columns.take(view.source.columns)[:, used]
            by_level = pd.DataFrame(values.T).groupby(term.codes[used])
            is_between = ((by_level.max() - by_level.min()).max() < 1e-9).to_numpy()
            if is_between[place] or source.names[column] in term.columns[1:]:
                df = min(df, max(by_level.ngroups - is_between.sum(), 1))
    return df


def _correction(view: Linearized) -> float:
    """An unpenalized Cox fit is reported as R's survival package reports it, with none."""
    subject = view.setting.subject
    is_plain_cox = subject.is_unpenalized and not subject.fit.family.has_intercept
    return 1.0 if is_plain_cox else view.units.correction(view.counted_rank)


def with_intersection(clusterings: Sequence[Units], weights: Floats) -> list[Units]:
    if len(clusterings) == 1:
        return list(clusterings)
    first, second = (units.codes for units in clusterings)
    return [*clusterings, Units.of(first * (second.max() + 1) + second, weights, repeated=False)]
