"""`table`: several reports side by side."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from dar.causal.result import TreatmentEffect
from dar.errors import InputError, listing
from dar.inference.report import Report
from dar.inputs.checks import check_choice, check_count
from dar.inputs.columns import as_list
from dar.inputs.types import Names
from dar.results.comparison import by_heading, labelled_terms, with_common_names
from dar.results.table import Table

Result: TypeAlias = Report | TreatmentEffect
Shown: TypeAlias = Literal["std_error", "interval", "ratio"]
# Each statistic's label and decimals.
_STATISTICS = {
    "r2": ("R²", 3),
    "within_r2": ("Within R²", 3),
    "loglik": ("Log-likelihood", 1),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
}


class _Figures(NamedTuple):
    estimate: float
    std_error: float
    lower: float
    upper: float
    note: str
    shows_error: bool  # Or else its interval.


def table(
    reports: Sequence[Result] | Mapping[str, Result],
    *,
    terms: Names | Mapping[Hashable, str] | None = None,
    show: Shown = "std_error",
    digits: int = 3,
    statistics: Names = tuple(_STATISTICS),
    rows: Mapping[str, object] | None = None,
) -> Table:
    """Reports side by side, with their samples, clusters, effects and controls beneath.

    Parameters
    ----------
    reports : list of Report or TreatmentEffect, or a dict of them by heading
    terms : names, or a dict of labels by name, optional
        The terms to show, by default those of every report.
    show : {"std_error", "interval", "ratio"}
        What stands under each estimate. "ratio" shows odds, rate or hazard ratios in place of the
        estimates, with their intervals.
    digits : int, default 3
        The decimals. A row gets more if an error would have under two significant digits.
    statistics : names, optional
        Those of "r2", "within_r2", "loglik", "aic" and "bic" to show, by default all that exist.
    rows : dict, optional
        Rows of your own, by label. Each is a list with a value for each report, a dict by heading,
        or one value for all. One with the label of a note replaces that note.

    Returns
    -------
    Table

    Examples
    --------
    >>> made = dar.simulate.clustered(m=100, p=20)
    >>> data = made.X.assign(y=made.y, site=made.groups)
    >>> fits = [dar.regress("y ~ x0", data, groups="site", absorb=each) for each in (None, True)]
    >>> dar.table(fits, rows={"Sample": "all"}).notes.loc["Fixed effects"].tolist()
    ['', 'site']
    """
    check_choice("show", show, get_args(Shown))
    check_count("digits", digits, least=0)
    wanted = [] if statistics is None else as_list(statistics)
    for name in wanted:
        check_choice("statistics", name, tuple(_STATISTICS))
    named: dict[str, Result] = by_heading(reports)
    if not all(isinstance(each, Result) for each in named.values()):
        raise InputError(
            "reports must come from dar.regress, dar.report or dar.treatment_effect. For a fit, "
            "pass dar.report(fit)."
        )
    frames = with_common_names([_figures(each, show) for each in named.values()])
    figures = [{name: _Figures(*values) for name, *values in f.itertuples()} for f in frames]
    labels: list[str] = []
    lines: list[Sequence[str]] = []
    for name, label in labelled_terms(terms, [name for own in figures for name in own]).items():
        labels += [label, ""]
        lines += _two_lines([each.get(name) for each in figures], digits)
    by_result = [_notes(each, show, wanted) for each in named.values()]
    notes = {label: [own.get(label, "") for own in by_result] for label in _merged(by_result)}
    notes |= _own_rows({} if rows is None else rows, list(named), digits)
    filled = {label: cells for label, cells in notes.items() if any(cells)}
    return Table(
        pd.DataFrame(lines, labels, list(named)),
        pd.DataFrame(list(filled.values()), list(filled), list(named)),
    )


def _figures(result: Result, show: Shown) -> pd.DataFrame:
    figures = result.table.assign(note=result.table.get("note", ""))
    figures = figures.assign(shows_error=_shows_error(result, show))[list(_Figures._fields)]
    if show != "ratio":
        return figures
    if not isinstance(result, Report) or (ratios := result.ratios) is None:
        name = result.fit.family.name if isinstance(result, Report) else "a treatment effect"
        raise InputError(f'show="ratio" needs a family with a log or logit link, not {name}.')
    ratio = ratios.iloc[:, 0]
    # The error, by the delta method, only sets the decimals.
    error = ratio * figures["std_error"]
    return figures.assign(estimate=ratio, std_error=error, lower=ratios.lower, upper=ratios.upper)


def _shows_error(result: Result, show: Shown) -> bool:
    """With weak instruments a standard error would claim too much, so the interval stands in."""
    is_weak = isinstance(result, Report) and "Intervals" in dict(result._facts)
    return show == "std_error" and not is_weak and not np.isinf(result.table["upper"]).any()


def _notes(result: Result, show: Shown, statistics: list[str]) -> dict[str, str]:
    notes, ratio = result._notes(), None
    if isinstance(result, Report):
        if "first_stage_f" in result.diagnostics:
            notes["First-stage F"] = f"{result.diagnostics['first_stage_f']:,.1f}"
        for name in statistics:
            label, decimals = _STATISTICS[name]
            value = result.statistics.get(name, math.nan)
            notes[label] = "" if math.isnan(value) else f"{value:z,.{decimals}f}"
        ratio = result.fit.family.ratio_name if show == "ratio" else None
    brackets = "std. error" if _shows_error(result, show) else f"{100 * result.level:g}% interval"
    return notes | {"Estimates": ratio or "", "In brackets": brackets}


def _merged(notes: list[dict[str, str]]) -> list[str]:
    """All labels, with each one that only some have placed after its predecessor."""
    found: list[str] = []
    for own in notes:
        place = 0
        for label in own:
            if label not in found:
                found.insert(place, label)
            place = found.index(label) + 1
    return found


def _own_rows(rows: Mapping[str, object], headings: list[str], digits: int) -> dict[str, list[str]]:
    def text(value: object) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, bool) or not isinstance(value, Real):
            return str(value)
        return f"{value:,}" if isinstance(value, Integral) else f"{value:z,.{digits}f}"

    if not isinstance(rows, Mapping):
        raise InputError('rows must be a dict by label, such as {"Sample": ["all", "men"]}.')
    found = {}
    for label, values in rows.items():
        if isinstance(values, Mapping | pd.Series):
            given = {str(heading): value for heading, value in values.items()}
            if unknown := [heading for heading in given if heading not in headings]:
                raise InputError(
                    f"The row {label!r} names {listing(unknown)}, and the headings are "
                    f"{listing(headings, 10)}. Use those, or give a list."
                )
            cells = [given.get(heading) for heading in headings]
        else:
            cells = as_list(values) if is_list_like(values) else [values] * len(headings)
        if len(cells) != len(headings):
            raise InputError(
                f"The row {label!r} has {len(cells)} values for {len(headings)} reports. Give one "
                "for each."
            )
        found[str(label)] = list(map(text, cells))
    return found


def _two_lines(row: list[_Figures | None], digits: int) -> list[Sequence[str]]:
    """A term's estimates, and what stands under them."""
    needed = [max(digits, _decimals_for(each.std_error) if each else 0) for each in row]
    # The cells share their decimals, unless their scales are far apart.
    cells = [
        _cell(each, max(n for n in needed if n <= own + 2))
        for each, own in zip(row, needed, strict=True)
    ]
    return list(zip(*cells, strict=True))


def _decimals_for(error: float) -> int:
    """Those that show two significant digits."""
    return 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 0


def _cell(figures: _Figures | None, decimals: int) -> tuple[str, str]:
    if figures is None:
        return "", ""
    if math.isnan(figures.estimate):
        return figures.note or "not estimable", ""
    estimate, error, lower, upper = (f"{value:z,.{decimals}f}" for value in figures[:4])
    if math.isnan(figures.std_error):
        return estimate, ""
    return estimate, f"({error})" if figures.shows_error else f"[{lower}, {upper}]"
