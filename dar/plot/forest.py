"""`coefficients`: a forest plot of estimates or ratios, or an event study along its time axis."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dar.arrays import Floats
from dar.causal.result import TreatmentEffect
from dar.errors import InputError
from dar.inference.intervals import infer
from dar.inference.report import Report
from dar.inputs.checks import check_choice, check_count
from dar.inputs.types import Names
from dar.plot.style import (
    COLOURS,
    GREY,
    as_text,
    axes_for,
    checked,
    legend_above,
    name_rows,
    per_unit,
    spreads,
)
from dar.results.comparison import by_heading, labelled_terms, with_common_names
from dar.results.fit import Fit, solved

Estimates: TypeAlias = Fit | Report | TreatmentEffect | pd.DataFrame
_FIGURES = ["estimate", "lower", "upper"]
_MOST_TIMES = 12  # That are named along the time axis.


def coefficients(
    result: Estimates | Sequence[Estimates] | Mapping[str, Estimates],
    *,
    ax: Axes | None = None,
    most: int = 25,
    terms: Names | Mapping[Hashable, str] | None = None,
    per_sd: bool = False,
    show: Literal["auto", "estimate", "ratio"] = "auto",
) -> Axes:
    """Debiased estimates with their intervals, of one result or of several.

    A term with a column for each time, as in an event study, is drawn in time order with its
    reference at no effect. Alone, it runs from left to right. An arrow marks an unbounded interval.

    Parameters
    ----------
    result : Fit, Report, TreatmentEffect, a table from `dar.infer`, or a list or dict of these
    ax : Axes, optional
    most : int, default 25
        With more terms, those with the smallest p-values are shown, and every time.
    terms : names, or a dict of labels by name, optional
        Those to show.
    per_sd : bool, default False
        Whether each is multiplied by its covariate's standard deviation, to be comparable.
    show : {"auto", "estimate", "ratio"}
        "ratio" draws odds, rate or hazard ratios on a log axis. "auto" does so if every result
        has them.

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20)
    >>> table = dar.infer(dar.fit(data.X, data.y), ["x0", "x1"])
    >>> [label.get_text() for label in dar.plot.coefficients(table).get_yticklabels()]
    ['x0', 'x1']
    """
    check_count("most", most)
    results = by_heading(result)
    tables = with_common_names([_estimates(each, per_sd=per_sd) for each in results.values()])
    fits = [checked(each) for each in results.values() if isinstance(each, Fit | Report)]
    ratio = _ratio_name(fits, len(results), show)
    p_values = pd.concat([t["p_value"] for t in tables]).groupby(level=0, sort=False).min()
    labels = labelled_terms(terms, p_values.index)
    own = terms if isinstance(terms, Mapping) else {}
    axis_name, times = _times(fits, list(labels), own)
    others = p_values[[name for name in labels if name not in times]]
    left_out = set(others.index[np.argsort(others.to_numpy(), kind="stable")[most:]])
    names = list(dict.fromkeys(n for own in labels for n in (times if own in times else [own])))
    names = [name for name in names if name not in left_out]
    is_timeline = bool(times) and others.empty

    ax = axes_for(ax, rows=0 if is_timeline else len(names) * (len(tables) + 1) // 2)
    figures = [_figures(table, names, times, is_ratio=bool(ratio)) for table in tables]
    places = _along_time(list(times.values())) if is_timeline else np.arange(len(names))
    _draw(ax, dict(zip(results, figures, strict=True)), places, is_timeline, bool(ratio))
    cut = f" ({len(labels) - len(left_out)} of {len(labels)} terms)" if left_out else ""
    title = per_unit(f"{ratio or 'estimate'} and interval", per_sd=per_sd) + cut
    if is_timeline:
        step = -(-len(times) // _MOST_TIMES)
        shown = slice(
            [isinstance(name, _Reference) for name in names].index(True) % step, None, step
        )
        ax.set_xticks(
            places[shown], as_text(own.get(n, _time_text(times[n])) for n in names[shown])
        )
        ax.set(xlabel=as_text([axis_name])[0], ylabel=title)
    else:
        labels |= {n: own.get(n, f"{axis_name} {_time_text(time)}") for n, time in times.items()}
        name_rows(ax, [labels[name] for name in names])
        ax.set_xlabel(title)
    return ax


class _Reference:
    """Stands for the column that a reference level does not have."""


def _estimates(result: object, *, per_sd: bool) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame | TreatmentEffect):
        table = result.table if isinstance(result, TreatmentEffect) else result
        if not {*_FIGURES, "p_value"} <= set(table.columns):
            raise InputError("result must be a Fit, a Report, or a table from dar.infer.")
        if per_sd:
            raise InputError("per_sd needs a Fit or a Report, which know the standard deviations.")
        return table
    fit = checked(result)
    table = result.table if isinstance(result, Report) else infer(fit)
    if not per_sd:
        return table
    return table.assign(**table[_FIGURES].mul(spreads(fit)[table.index], axis=0))


def _ratio_name(fits: list[Fit], count: int, show: str) -> str | None:
    check_choice("show", show, ("auto", "estimate", "ratio"))
    names = dict.fromkeys(fit.family.ratio_name for fit in fits)
    if show == "ratio" and None in names:
        raise InputError('show="ratio" needs families with a log or logit link.')
    if show == "ratio" or (show == "auto" and len(fits) == count and None not in names):
        return " or ".join(map(str, names)) or "ratio"
    return None


def _times(
    fits: list[Fit], names: list[Hashable], labels: Mapping[Hashable, str]
) -> tuple[str, dict[Hashable, object]]:
    """The label of the first term whose levels are numbers or dates, and each column's level."""
    formulas = [f for fit in fits if (f := solved(fit).model.recipe.schema.formula) is not None]
    for term in dict.fromkeys(term for each in formulas for term in each.owners.values()):
        pairs = [
            (column, level)
            for each in formulas
            if term in each.owners.values()
            for level, column in (each.by_level(term) or {}).items()
        ]
        found: dict[Hashable, Any] = {c: level for c, level in pairs if c in names}
        references = {level for column, level in pairs if column is None}
        kind = pd.api.types.infer_dtype([level for _, level in pairs])
        if len(found) > 1 and len(references) == 1 and kind not in ("string", "mixed", "boolean"):
            found[_Reference()] = references.pop()
            variable = re.search(r"\bC\(([^,()]+)[,)]", term)
            label = labels.get(term, variable[1] if variable else term)
            return label, dict(sorted(found.items(), key=lambda pair: pair[1]))
    return "", {}


def _along_time(times: list[object]) -> Floats:
    """Numbers keep their distances. Dates and periods are evenly spaced."""
    index = pd.Index(times)
    return index.to_numpy(float) if index.dtype.kind in "iuf" else np.arange(len(times))


def _time_text(time: object) -> str:
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _figures(
    table: pd.DataFrame, names: list[Hashable], times: Mapping[Hashable, object], *, is_ratio: bool
) -> Floats:
    """The estimates, the lower ends and the upper ends."""
    values = table[_FIGURES].reindex(pd.Index(names, tupleize_cols=False)).to_numpy(float, True)
    if any(name in table.index for name in times):
        values[[isinstance(name, _Reference) for name in names]] = 0
    with np.errstate(over="ignore"):
        return np.exp(values.T) if is_ratio else values.T


def _draw(
    ax: Axes, figures: dict[str, Floats], places: Floats, is_upright: bool, is_ratio: bool
) -> None:
    count, gap = len(figures), np.diff(places).min() if len(places) > 1 else 1
    every = np.append(np.hstack(list(figures.values())), float(is_ratio))
    scaled = np.log(every[every > 0]) if is_ratio else every
    scaled = scaled[np.isfinite(scaled)]
    reach = np.array([scaled.min(), scaled.max()]) + np.array([-0.1, 0.1]) * (np.ptp(scaled) or 1)
    ends = np.exp(reach) if is_ratio else reach
    points = []
    for k, (heading, (estimate, lower, upper)) in enumerate(figures.items()):
        at, colour = places + 0.6 * gap * (k - (count - 1) / 2) / count, COLOURS[k % len(COLOURS)]
        bars = ax.vlines if is_upright else ax.hlines
        bars(at, lower.clip(*ends), upper.clip(*ends), color=colour)
        pair = (at, estimate) if is_upright else (estimate, at)
        points += ax.plot(*pair, "osD^v"[k % 5], color=colour, label=heading)
        arrows = "v^" if is_upright else "<>"
        for end, is_past, arrow in zip(
            ends, (lower < ends[0], upper > ends[1]), arrows, strict=True
        ):
            if is_past.any():
                pair = at[is_past], np.full(is_past.sum(), end)
                ax.scatter(*pair[:: 1 if is_upright else -1], marker=arrow, color=colour)
    if count > 1:
        legend_above(ax, points, as_text(figures))
    (ax.axhline if is_upright else ax.axvline)(float(is_ratio), color=GREY, linewidth=0.8)
    if is_ratio:
        (ax.set_yscale if is_upright else ax.set_xscale)("log")
        axis, decades = ax.yaxis if is_upright else ax.xaxis, np.ptp(reach) / np.log(10)
        steps = LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        axis.set(major_locator=MaxNLocator(7) if decades < 0.9 else steps)
        axis.set(major_formatter="{x:g}", minor_locator=NullLocator())
