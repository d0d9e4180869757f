"""A variable's effect along its range."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dar.errors import InputError, suggestion
from dar.inference.report import Report
from dar.plot.style import BLUE, GREY, as_text, axes_for

_POINTS = 101


def curve(
    report: Report,
    variable: Hashable,
    *,
    reference: float | None = None,
    at: Mapping[Hashable, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The contrast of each value of a variable with a reference, and its pointwise intervals.

    Odds, rate and hazard ratios are drawn on a log axis.

    Parameters
    ----------
    report : Report
    variable : name
        A numeric variable of the report's terms, such as one in a spline.
    reference : float, optional
        By default its median.
    at : dict, optional
        The values of variables that interact with it, by default their medians or commonest levels.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> made = dar.simulate.clustered(m=50, p=20)
    >>> report = dar.regress("y ~ bs(x15, df=4)", made.X.assign(y=made.y), groups=made.groups)
    >>> dar.plot.curve(report, "x15", reference=0).get_ylabel()
    'Difference from x15 = 0'
    """
    if not isinstance(report, Report):
        raise InputError(f"report must be a Report, not a {type(report).__name__}.")
    variables = report._variables
    known = {name: None for j in report._terms for name in variables.uses[j]}
    if variable not in known:
        raise InputError(
            f"{variable!r} is no variable of the report. {suggestion(variable, known)}"
        )
    if variables.levels(variable) is not None:
        raise InputError(f"{variable!r} has levels, and no range. Use dar.plot.coefficients.")
    values = variables.values(variable).astype(float)
    reference = float(values.median() if reference is None else reference)
    partners = {name for uses in variables.uses if variable in uses for name in uses} - {variable}
    held = {name: variables.typical(name) for name in partners} | dict(at or {})
    grid = np.union1d(np.linspace(values.min(), values.max(), _POINTS), [reference])
    table = report.contrast(pd.DataFrame({variable: grid}), {**held, variable: reference})
    figures, ratio = table[["estimate", "lower", "upper"]], report._subject.family.ratio_name
    figures = np.exp(figures) if ratio else figures
    ax = axes_for(ax)
    ax.plot(grid, figures["estimate"], color=BLUE)
    ax.fill_between(grid, figures["lower"], figures["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.axhline(1.0 if ratio else 0.0, color=GREY, linewidth=0.8)
    (name,) = as_text([variable])
    quantity = f"{ratio.capitalize()} against" if ratio else "Difference from"
    ax.set(xlabel=name, ylabel=f"{quantity} {name} = {reference:.4g}")
    ax.set_title(", ".join(as_text(f"{k} = {v}" for k, v in held.items())), fontsize="medium")
    ax.set_yscale("log" if ratio else "linear")
    return ax
