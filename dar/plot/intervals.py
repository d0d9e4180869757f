"""Plots of estimates with their intervals: cluster effects, and sensitivity."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dar.causal.sensitivity import Sensitivity
from dar.errors import InputError, listing
from dar.inference.effect_intervals import effect_errors
from dar.inference.intervals import interval
from dar.inference.report import Report
from dar.inputs.checks import check_level
from dar.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    as_text,
    axes_for,
    checked,
)
from dar.results.fit import Fit

_MOST_NAMED = 60
_PALE_BLUE = "#B3D5E8"
_GRID = 120  # The points along each axis of a contour plot.


def effects(
    fit: Fit | Report,
    factor: Hashable | None = None,
    *,
    slope: Hashable | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each level's absorbed or random effect with its interval, in rising order.

    The intervals take the coefficients, the variances and any other factor's effects as known.

    Parameters
    ----------
    fit : Fit or Report
    factor : name, optional
        A key of `fit.effects`, by default the first.
    slope : name, optional
        Show this slope, and not the intercept.
    level : float, default 0.95
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=20, p=20)
    >>> dar.plot.effects(dar.fit(data.X, data.y, groups=data.groups, random=True)).get_ylabel()
    'groups'
    """
    check_level(level)
    fit = checked(fit)
    if not (found := fit.effects):
        raise InputError("fit has no effects by level. Give it absorb or random.")
    if (factor := next(iter(found)) if factor is None else factor) not in found:
        raise InputError(f"factor={factor!r} is not among the fit's: {listing(found)}.")
    errors, own = effect_errors(fit, factor), pd.DataFrame(found[factor])
    if slope is not None and slope not in errors.columns[1:]:
        raise InputError(f"slope={slope!r} is not among those of {factor!r}.")
    values = own.iloc[:, 0] if slope is None else own[slope]
    values = values[np.isfinite(values)].sort_values()
    spread = errors["intercept" if slope is None else slope].reindex(values.index).to_numpy()
    ends = interval(values.to_numpy(), spread, np.inf, level)
    is_named = len(values) <= _MOST_NAMED
    names = as_text(values.index) if is_named else []
    ax, rows = axes_for(ax, rows=len(names)), np.arange(len(values))
    ax.hlines(rows, ends["lower"], ends["upper"], color=BLUE if is_named else _PALE_BLUE)
    ax.plot(values, rows, "o", color=BLUE, markersize=4 if is_named else 1.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(rows[: len(names)], names)
    what, name = as_text(["effect" if slope is None else f"slope on {slope}", factor])
    ax.set_ylabel(name if is_named else f"{name}: {len(values):,} levels, by their effect")
    ax.set_xlabel(f"{what}, with its {100 * level:g}% interval")
    return ax


def sensitivity(result: Sensitivity, *, ax: Axes | None = None, bound: bool = False) -> Axes:
    """Contours of the adjusted estimate, over a confounder's two strengths.

    Parameters
    ----------
    result : the result of `dar.sensitivity`
    ax : Axes, optional
    bound : bool, default False
        Show the interval's end that is nearer to zero, in place of the estimate.

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
    >>> result = dar.sensitivity(dar.treatment_effect(data.X, data.y, treatment="a"))
    >>> dar.plot.sensitivity(result).get_ylabel()
    'share of y that the confounder explains'
    """
    if not isinstance(result, Sensitivity):
        raise InputError(
            f"result must come from dar.sensitivity, not be a {type(result).__name__}."
        )
    marks = result.adjusted(0.0, 0.0).set_axis(["unadjusted"])
    marks = marks if result.bounds is None else pd.concat([marks, result.bounds])
    column = ("lower" if result.estimate > 0 else "upper") if bound else "estimate"
    least = max(2 * result.robustness_value, 0.02)
    limits = (min(max(least, 1.2 * marks[name].max()), 0.99) for name in ("r2_term", "r2_outcome"))
    grid = [np.linspace(0, limit, _GRID) for limit in limits]
    heights = result.adjusted(*np.meshgrid(*grid))[column].to_numpy().reshape(_GRID, _GRID)
    levels = np.unique(np.quantile(heights, np.linspace(0.1, 0.9, 7)))
    ax = axes_for(ax)
    contours = ax.contour(*grid, heights, levels, colors=GREY, linewidths=0.8, linestyles="-")
    ax.clabel(contours, fmt="%.2g", fontsize=8)
    if heights.min() < 0 < heights.max():
        ax.clabel(ax.contour(*grid, heights, [0], colors=ORANGE, linestyles="--"), fmt="%g")
    _mark_points(ax, marks[["r2_term", "r2_outcome", column]])
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(f"share of {as_text([result.term])[0]} that the confounder explains")
    ax.set_ylabel("share of y that the confounder explains")
    ax.set_title(f"adjusted {column + ' end of the interval' if bound else column}", size=10)
    return ax


def _mark_points(ax: Axes, points: pd.DataFrame) -> None:
    """Each row is a place and the value there."""
    ax.plot(points.iloc[:, 0], points.iloc[:, 1], "D", color=BLUE, clip_on=False)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    for name, (x, y, value) in zip(as_text(points.index), points.to_numpy(), strict=True):
        text = f"{name} ({value:.2g})"
        ax.annotate(text, (x, y), (8, 4), textcoords="offset points", bbox=box, size=9)
