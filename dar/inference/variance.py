"""The kinds of standard error, and the choice among them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.design.units import Units
from dar.families import Family
from dar.inference.linearized import Linearized, WorkingVariances
from dar.inputs.types import Errors
from dar.latent.profiled import ProfiledLoss
from dar.latent.terms import Random

# CR1 is kept wherever the working model says that its 5% test rejects no more often than this.
_TOLERATED_SIZE = 0.065
# So many effective units, of little leverage, pass that check without it being made.
_PLAINLY_AMPLE = 200
ADJUSTED = "adjusted"


class Variance(NamedTuple):
    value: float
    degrees_of_freedom: float
    kind: str  # The kind of error, and after commas its qualifiers.
    # Signed parts whose products give the covariances between terms, up to each term's scale.
    parts: Sequence[tuple[float, Floats]]
    # How much of it lies in units that are fitted exactly.
    lost_share: float = 0.0
    # Satterthwaite's degrees of freedom, or infinity if the kind of error does not measure them.
    effective_df: float = math.inf

    @property
    def base_kind(self) -> str:
        return self.kind.partition(",")[0]

    @property
    def is_adjusted(self) -> bool:
        return self.kind.endswith(ADJUSTED)


def variance_of(
    views: Sequence[Linearized], place: int, errors: Errors, *, far_tail: bool = False
) -> Variance:
    """`views` has the refit under each clustering, and for two also under their intersection.

    With `far_tail`, "auto" always has Satterthwaite's degrees of freedom, as tiny p-values need.
    """
    found = _of_kind(views, place, errors, far_tail=far_tail)
    if errors == "auto" and not views[0].units.are_clusters:
        df = min(found.degrees_of_freedom, _between_df(views[0], place))
        return found._replace(degrees_of_freedom=df)
    return found


def _of_kind(
    views: Sequence[Linearized], place: int, errors: Errors, *, far_tail: bool
) -> Variance:
    view = views[0]
    if errors == "model":
        return _model_based(view, place)
    if len(views) > 1:
        return _two_way(views, place, errors)
    if errors == "cr2":
        return _cr2(view, place)
    if errors == "jackknife":
        return _jackknife(view, place)
    if errors != "auto":
        return _cr1(view, place)._replace(lost_share=view.lost_share(view.direction(place)))
    if (effective := _effective_units(view, view.direction(place))) is not None:
        plain = _cr1(view, place)
        df = min(plain.degrees_of_freedom, effective)
        plain = plain._replace(effective_df=df)
        return plain._replace(degrees_of_freedom=df) if far_tail else plain
    if view.units.are_clusters and not view.setting.problem.family.has_intercept:
        # In a Cox model CR2 is still too small (Wang, Turner and Li, 2023).
        return _adjusted(view, place, f"jackknife, {ADJUSTED}", power=1.0)
    return _adjusted(view, place, f"{_prefix(view)}2, {ADJUSTED}")


def _prefix(view: Linearized) -> str:
    return "cr" if view.units.are_clusters else "hc"


def _cr1(view: Linearized, place: int) -> Variance:
    scores, kind = view.scores(place), f"{_prefix(view)}1"
    value = _correction(view) * float(scores @ scores)
    return Variance(value, view.degrees_of_freedom, kind, [(1, scores)])


def _cr2(view: Linearized, place: int) -> Variance:
    """Bell and McCaffrey's (2002), under a working model of independent rows."""
    direction, kind = view.direction(place), f"{_prefix(view)}2"
    adjusted = view.adjusted_for_weights(direction)
    scores = view.scores(place, adjusted)
    df = view.moments(adjusted, WorkingVariances(1.0, 0.0)).degrees_of_freedom
    return Variance(float(scores @ scores), df, kind, [(1, scores)], view.lost_share(direction), df)


def _jackknife(view: Linearized, place: int) -> Variance:
    direction = view.direction(place)
    scores = view.scores(place, view.adjusted(direction, 1.0))
    value, lost = float(scores @ scores), view.lost_share(direction)
    if lost > 1e-6:
        # Without some unit the term has no estimate, which Hansen (2025) takes to be 0.
        value += view.source.coef[place] ** 2
    return Variance(value, view.degrees_of_freedom, "jackknife", [(1, scores)], lost)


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
    critical = -stdtrit(view.degrees_of_freedom, 0.025)
    bias = max(units.correction(view.counted_rank) * moments.mean / total, 0)
    size = 2 * stdtr(moments.degrees_of_freedom, -critical * math.sqrt(bias))
    return moments.degrees_of_freedom if size <= _TOLERATED_SIZE else None


def _adjusted(view: Linearized, place: int, kind: str, power: float = 0.5) -> Variance:
    """CR2, plus what the working model says that it misses, with Satterthwaite's df for the sum.

    It misses all the variance that lies where a unit is fitted exactly, and some of a large
    cluster's random effect (Imbens and Kolesár, 2016).
    """
    direction, variances, units = view.direction(place), view.working_variances, view.units
    adjusted = view.adjusted(direction, power)
    total = view.unit_variances(direction, variances).sum()
    scores, moments = view.scores(place, adjusted), view.moments(adjusted, variances)
    if not total > 0:
        return Variance(0.0, 1.0, kind, [(1.0, scores)])
    missing = float(np.clip(total - moments.mean, 0, total))
    model_df = units.degrees_of_freedom(view.rank)
    if units.are_clusters:
        model_df = max(units.count - view.between_rank, 1)
    df = (moments.mean + missing) ** 2 / (max(moments.square, 0) + missing**2 / model_df)
    df = min(max(df, 1.0), view.degrees_of_freedom)
    observed = scores / math.sqrt(scores @ scores + 1e-300) * math.sqrt(1 - missing / total)
    imputed = direction * math.sqrt(missing / total / (direction @ direction))
    value, parts = float(scores @ scores + missing), [(1.0, observed), (1.0, imputed)]
    return Variance(value, df, kind, parts, view.lost_share(direction), df)


def _two_way(views: Sequence[Linearized], place: int, errors: Errors) -> Variance:
    """Cameron, Gelbach and Miller's (2011), with the smaller count of clusters in every factor."""
    one_way = views[:2]
    smaller = min(one_way, key=lambda view: view.units.count)
    scores = [view.scores(place) for view in views]
    parts = list(zip((1.0, 1.0, -1.0), scores, strict=True))
    sums = [_correction(smaller) * float(each @ each) for each in scores]
    df, effective = smaller.units.count - 1, math.inf
    if errors == "auto":
        counts = [_effective_units(view, smaller.direction(place)) for view in one_way]
        if None in counts:
            kind = f"cr2, two-way, {ADJUSTED}"
            first, second = (_adjusted(view, place, kind) for view in one_way)
            value = max(first.value + second.value - sums[2], first.value, second.value)
            df = min(first.degrees_of_freedom, second.degrees_of_freedom)
            return Variance(value, df, kind, parts, max(first.lost_share, second.lost_share), df)
        effective = min(df, *(count for count in counts if count is not None))
    if (value := sums[0] + sums[1] - sums[2]) > 0:
        return Variance(value, df, "cr1, two-way", parts, effective_df=effective)
    # The difference can be negative, and then the larger one-way variance stands in.
    larger, kind = int(sums[1] > sums[0]), "cr1, the larger one-way"
    return Variance(sums[larger], df, kind, [parts[larger]], effective_df=effective)


def _model_based(view: Linearized, place: int) -> Variance:
    """From the Hessian, times the Pearson dispersion where the family has a free scale."""
    setting, direction = view.setting, view.direction(place)
    value, df = view.source.inverse[place, place] / setting.subject.information_count, math.inf
    if setting.source.family.has_dispersion:
        df = view.units.rows - view.rank
        if setting.source.family.is_location:
            pearson = view.residuals @ view.residuals
        else:
            expected = np.where(view.root > 0, _expected_information(view), np.inf)
            pearson = (view.residuals * view.root) ** 2 @ (1 / expected)
        value = view.source.inverse[place, place] * pearson / df
        df = min(df, _between_df(view, place))
    return Variance(value, df, "model", [(1, direction)])


def _expected_information(view: Linearized) -> Floats:
    """Each row's curvature, were its outcome at the fitted mean."""
    loss, family, predictor = view.setting.loss, view.setting.source.family, view.source.predictor
    if not isinstance(family, Family):
        return loss.row_information(predictor)
    if isinstance(loss, ProfiledLoss):
        predictor = loss.minimum(predictor).predictor
    return loss.weights * family.curvature(family.mean(predictor), predictor)


def _between_df(view: Linearized, place: int) -> float:
    """A term that is constant within a random factor, or has a slope, rests on its levels."""
    source, df = view.setting.source, math.inf
    column, used = view.source.columns[place], source.rows.outcome.weights > 0
    for term in source.eliminated:
        if isinstance(term, Random) and term.codes is not None:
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
