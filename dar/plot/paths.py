"""Plots along λ1: the coefficients and the tuning curve."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from dar.arrays import Floats
from dar.design.options import Ratio
from dar.errors import InputError
from dar.estimators.penalized.search import Curve, choose
from dar.estimators.penalized.tables import curve_table
from dar.inputs.checks import check_count
from dar.plot.style import BLUE, GREY, ORANGE, as_text, axes_for, checked, legend_above, per_unit
from dar.results.describe import score_name
from dar.results.fit import Fit, tuning_of
from dar.results.path import Path

_SEARCH = 'Fit it with tune="cv", and leave lambda1 out.'


def path(
    result: Fit | Path, *, ax: Axes | None = None, labels: int = 8, per_sd: bool = False
) -> Axes:
    """The coefficients against λ1: β in solid blue, and η in dashed orange.

    Parameters
    ----------
    result : Fit or Path
        A fit's chosen λ1 is marked.
    ax : Axes, optional
    labels : int, default 8
        How many of the largest β are named.
    per_sd : bool, default False
        Whether each is multiplied by its column's standard deviation, which makes them comparable.

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20)
    >>> dar.plot.path(dar.fit(data.X, data.y)).get_ylabel()
    'coefficient'
    """
    check_count("labels", labels, least=0)
    whole = result if isinstance(result, Path) else checked(result).path
    if len(whole.lambda1) < 2:
        raise InputError(f"result has one λ1, so there is no path to draw. {_SEARCH}")
    ax = axes_for(ax)
    beta, eta = whole.coef, whole.nuisance_coef
    if per_sd and whole._spread is not None:
        own, others = np.split(whole._spread, [beta.shape[1]])
        # Features under a ridge come last, and have no standard deviation.
        beta, eta = beta * own, eta.iloc[:, : len(others)] * others
    beta, eta = (table.loc[:, table.any()] for table in (beta, eta))
    for table, label, colour, dashes in [
        (eta, "η, of H", ORANGE, "--"),
        (beta, "β, of X", BLUE, "-"),
    ]:
        if table.shape[1]:
            lines = ax.plot(whole.lambda1, table.to_numpy(), dashes, color=colour, lw=1, alpha=0.8)
            lines[0].set_label(label)
    if not isinstance(result, Path):
        ax.axvline(checked(result).lambda1, color="black", linestyle=":", label="chosen λ1")
    _lambda_axis(ax, whole.lambda1)
    ax.set_ylabel(per_unit("coefficient", per_sd=per_sd))
    legend_above(ax)
    ends = beta.iloc[-1]
    _name_line_ends(ax, ends.iloc[np.argsort(-ends.abs().to_numpy())[:labels]])
    return ax


def cv(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The tuning curve with both rules, or a heat map if λ2 or λ3 was searched too.

    The upper axis counts the selected covariates, along the best λ2 and λ3.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20)
    >>> dar.plot.cv(dar.fit(data.X, data.y)).get_ylabel()
    'mean squared error'
    """
    fit = checked(fit)
    tuned = tuning_of(fit).tuned
    if not tuned.is_scored:
        raise InputError(f"fit has no tuning curve, since every λ was fixed or computed. {_SEARCH}")
    ax, curves, is_cv = axes_for(ax), tuned.curves, tuned.options.tune == "cv"
    label = score_name(tuned) if is_cv else str(tuned.options.tune).upper()
    lambdas = np.array(max((curve.lambda1 for curve in curves), key=len))
    if len(curves) == 1:
        scores, errors = np.ma.masked_invalid([curves[0].scores, curves[0].std_errors])
        ax.fill_between(lambdas, scores - errors, scores + errors, color=BLUE, alpha=0.2, lw=0)
        ax.plot(lambdas, scores, color=BLUE)
        ax.set_ylabel(label)
    else:
        _heat_map(ax, curves, lambdas, label)
    sparser = "paired" if tuning_of(fit).rule == "paired" else "1se"
    for rule, marker in [("min", "o"), (sparser, "s")] if is_cv else [("min", "o")]:
        curve, index = choose(curves, rule)
        row = next(row for row, each in enumerate(curves) if each is curve)
        height = row if len(curves) > 1 else curve.scores[index]
        lambda1 = curve.lambda1[index]
        text = f"{rule}: λ1 = {lambda1:.3g}"
        ax.plot(lambda1, height, marker, label=text, color=ORANGE, mec="white", ms=8, clip_on=False)
    _lambda_axis(ax, lambdas)
    best = choose(curves, "min")[0]
    sizes = curve_table(tuned, best)[["lambda1", "n_selected"]]
    sizes = sizes.iloc[np.unique(np.linspace(0, len(sizes) - 1, 9).round().astype(int))]
    top = ax.secondary_xaxis("top", xlabel="covariates selected")
    top.set_xticks(sizes["lambda1"], sizes["n_selected"])
    top.minorticks_off()
    legend_above(ax, gap=3.4)
    return ax


def _lambda_axis(ax: Axes, lambdas: Floats) -> None:
    if lambdas.min() > 0:
        ax.set_xscale("log")
        if lambdas.max() < 300 * lambdas.min():
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min(initial=1.0))
    if len(lambdas) > 1:
        ax.set_xlim(lambdas.max(), lambdas.min())
    ax.set_xlabel("λ1")


def _name_line_ends(ax: Axes, ends: pd.Series) -> None:
    """Names in the right margin, each moved down as far as it takes to clear the one above."""
    gap, above = 0.05 * np.ptp(ax.get_ylim()), np.inf
    ends = ends.sort_values(ascending=False)
    for name, height in zip(as_text(ends.index), ends, strict=True):
        above = min(height, above - gap)
        place = ax.get_yaxis_transform()
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "relpos": (0, 0.5)}
        ax.annotate(name, (1, height), (1.03, above), place, arrowprops=line, va="center", size=9)


def _heat_map(ax: Axes, curves: list[Curve], lambdas: Floats, label: str) -> None:
    """A row for each slice of λ2 and λ3. Where a curve had stopped, the row is blank."""
    scores = np.full((len(curves), len(lambdas)), np.nan)
    for row, curve in zip(scores, curves, strict=True):
        row[: len(curve.scores)] = curve.scores
    scores[np.isinf(scores)] = np.nan
    edges = np.concatenate([lambdas[:1], (lambdas[1:] + lambdas[:-1]) / 2, lambdas[-1:]])
    if len(lambdas) == 1:
        edges = edges * [1.1, 0.9]
    # The colours are spent near the minimum, which is where the choice is made.
    best, index = choose(curves, "min")
    top = np.fmax(np.nanmedian(scores), best.scores[index] + 1.5 * best.std_errors[index])
    mesh = ax.pcolormesh(edges, np.arange(len(curves) + 1) - 0.5, scores, vmax=top)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max")
    varying = [k for k in range(2) if len({curve.rule[k] for curve in curves}) > 1]

    def text(value: float | Ratio) -> str:
        return f"{value.ratio:.3g}·λ1" if isinstance(value, Ratio) else f"{value:.3g}"

    ax.set_yticks(range(len(curves)), [", ".join(text(c.rule[k]) for k in varying) for c in curves])
    ax.set_ylabel(", ".join(("λ2", "λ3")[k] for k in varying))
