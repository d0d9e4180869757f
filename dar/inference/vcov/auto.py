"""The default: CR1 where its test holds under the working model, and else an adjusted CR2."""

import math

import numpy as np
from scipy.special import stdtr, stdtrit

from dar.arrays import Floats
from dar.inference.vcov.base import ADJUSTED, Variance
from dar.inference.vcov.cr1 import cr1
from dar.inference.vcov.jackknife import left_out_shifts
from dar.inference.vcov.leverage import Clustered

# CR1 is kept wherever the working model says that its 5% test rejects no more often than this.
_TOLERATED_SIZE = 0.065
# So many effective units, of little leverage, pass that check without it being made.
_PLAINLY_AMPLE = 200
_MOST_REFITS = 30
# The residuals of a few rare events are mostly near zero, and seldom large. So with fewer degrees
# of freedom, the error of a GLM is at least the working model's and the likelihood's.
_FEW = 6
# Past this error of the predictor for one standard deviation of a term, a log is far from normal.
_IMPRECISE = 0.2


def automatic(view: Clustered, contrast: Floats, *, far_tail: bool) -> Variance:
    """With `far_tail`, CR1 too has Satterthwaite's degrees of freedom, as tiny p-values need."""
    if (effective := effective_units(view, view.direction(contrast))) is None:
        found = adjusted(view, contrast)
    else:
        found = cr1(view, contrast)
        df = min(found.degrees_of_freedom, effective)
        found = found._replace(effective_df=df, lost_share=0.0)
        found = found._replace(degrees_of_freedom=df) if far_tail else found
    if view.sampling.is_skewed:
        slopes, weights = contrast @ view.equations.bread, view.sampling.weights
        column = view.equations.design @ slopes / (slopes @ contrast)
        spread = np.average((column - np.average(column, weights=weights)) ** 2, weights=weights)
        if found.value * spread > _IMPRECISE**2:
            return _with_observed_df(view, contrast, found)
    return found


def _with_observed_df(view: Clustered, contrast: Floats, variance: Variance) -> Variance:
    """A few large counts can hold most of the variance, whatever the design. Then there are no
    more degrees of freedom than (Σs²)²/Σs⁴, for the units' scores s."""
    squares = view.scores(contrast) ** 2
    count = squares.sum() ** 2 / (squares**2 @ (1 / np.maximum(view.units.copies, 1)) + 1e-300)
    df = min(variance.degrees_of_freedom, max(float(count), 1.0))
    kind = f"{variance.base_kind}, {ADJUSTED}"
    return variance._replace(degrees_of_freedom=df, effective_df=df, kind=kind)


def effective_units(view: Clustered, direction: Floats) -> float | None:
    """The effective number of units if that is ample for CR1, and else None."""
    units, variances = view.units, view.working_variances
    shares = view.unit_variances(direction, variances)
    if not (total := shares.sum()) > 0:
        return math.inf
    count = total**2 / (shares**2 @ (1 / np.maximum(units.copies, 1)))
    if count > _PLAINLY_AMPLE and shares @ view.unit_leverages < 0.05 * total:
        return float(count)
    moments = view.quick_moments(direction, variances)
    critical = -stdtrit(view.degrees_of_freedom, 0.025)
    bias = max(units.correction(view.counted_rank) * moments.mean / total, 0)
    size = 2 * stdtr(moments.degrees_of_freedom, -critical * math.sqrt(bias))
    return moments.degrees_of_freedom if size <= _TOLERATED_SIZE else None


def adjusted(view: Clustered, contrast: Floats) -> Variance:
    """CR2, plus what the working model says that it misses, with Satterthwaite's df for the sum.

    It misses all the variance that lies where a unit is fitted exactly, and some of a large
    cluster's random effect (Imbens and Kolesár, 2016). In a clustered Cox model CR2 is still too
    small (Wang, Turner and Li, 2023), so the jackknife takes its place.
    """
    direction, variances, units = view.direction(contrast), view.working_variances, view.units
    if view.sampling.has_baseline and units.are_clusters:
        kind, widened = f"jackknife, {ADJUSTED}", view.adjusted(direction, 1.0)
        scores = left_out_shifts(view, contrast, _MOST_REFITS)
    else:
        kind, widened = f"{view.prefix}2, {ADJUSTED}", view.adjusted(direction, 0.5)
        scores = view.scores(contrast, widened)
    total = view.unit_variances(direction, variances).sum()
    if not total > 0:
        return Variance(0.0, 1.0, kind, [(1.0, scores)])
    moments = view.quick_moments(widened, variances)
    missing = float(np.clip(total - moments.mean, 0, total))
    model_df = units.degrees_of_freedom(view.rank)
    if units.are_clusters:
        model_df = max(units.count - view.between_rank, 1)
    df = (moments.mean + missing) ** 2 / (max(moments.square, 0) + missing**2 / model_df)
    df = min(max(df, 1.0), view.degrees_of_freedom)
    observed = scores / math.sqrt(scores @ scores + 1e-300) * math.sqrt(1 - missing / total)
    imputed = direction * math.sqrt(missing / total / (direction @ direction))
    value, parts = float(scores @ scores + missing), [(1.0, observed), (1.0, imputed)]
    if not (view.sampling.is_linear or view.sampling.has_baseline) and df < _FEW:
        value = max(value, total, view.mean_square * float(view.psi @ direction**2))
    return Variance(value, df, kind, parts, view.lost_share(direction), df)
