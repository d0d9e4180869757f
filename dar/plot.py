"""Pictures of fits. Each function draws on an Axes, a new one by default, and returns it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dar.errors import InputError
from dar.inference.comparison import Distortion
from dar.inference.comparison import distortion as compare
from dar.inference.intervals import infer
from dar.inputs.options import check_count
from dar.results.fit import Fit
from dar.results.path import Path
from dar.tuning.search import choose

try:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("dar.plot needs matplotlib. Install it: pip install matplotlib") from error

__all__ = ["coefficients", "cv", "distortion", "latent", "path", "survival"]

# Okabe and Ito's colours, which stay apart under colour blindness.
_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#999999"
_LONGEST_NAME = 32
_MOST_NAMED = 30


def path(result: Fit | Path, *, ax: Axes | None = None, labels: int = 8) -> Axes:
    """The coefficients against λ1: β in solid blue, and η in dashed orange.

    Parameters
    ----------
    result : Fit or Path
        A fit's chosen λ1 is marked.
    ax : Axes, optional
    labels : int, default 8
        How many of the largest β are named.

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
    whole = result if isinstance(result, Path) else _checked(result).path
    if len(whole.lambda1) < 2:
        raise InputError("result has one λ1, so there is no path to draw. Leave lambda1 out.")
    ax = _axes(ax)
    beta, eta = (table.loc[:, table.any()] for table in (whole.coef, whole.nuisance_coef))
    legend = []
    for table, label, style in [
        (eta, "η, of H", {"color": _ORANGE, "linestyle": "--", "linewidth": 0.8}),
        (beta, "β, of X", {"color": _BLUE, "linewidth": 1.2}),
    ]:
        if table.shape[1]:
            ax.plot(whole.lambda1, table.to_numpy(), alpha=0.8, **style)
            legend.insert(0, Line2D([], [], label=label, **style))  # type: ignore[arg-type]
    if isinstance(result, Fit):
        legend.append(ax.axvline(result.lambda1, color="black", linestyle=":", label="chosen λ1"))
    _lambda_axis(ax, whole.lambda1)
    ax.set_ylabel("coefficient")
    ax.legend(handles=legend, loc="upper left", frameon=False)
    ends = beta.iloc[-1]
    _name_line_ends(ax, ends.iloc[np.argsort(-ends.abs().to_numpy())[:labels]])
    return ax


def cv(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The tuning curve with both rules, or a heat map if λ2 or λ3 was searched too.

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
    tuned = _checked(fit)._tuned
    if not tuned.is_scored:
        raise InputError("fit has no tuning curve, because every λ was fixed.")
    ax, curves, is_cv = _axes(ax), tuned.curves, tuned.tuning.tune == "cv"
    label = fit.family._error_name if is_cv else str(tuned.tuning.tune).upper()
    lambdas = np.array(max((curve.lambdas for curve in curves), key=len))
    if len(curves) == 1:
        scores, errors = np.ma.masked_invalid([curves[0].scores, curves[0].std_errors])
        ax.fill_between(lambdas, scores - errors, scores + errors, color=_BLUE, alpha=0.2, lw=0)
        ax.plot(lambdas, scores, color=_BLUE)
        ax.set_ylabel(label)
    else:
        _heat_map(ax, curves, lambdas, label)
    for rule, marker in [("min", "o"), ("1se", "s")][: 1 + is_cv]:
        curve, index = choose(curves, rule)
        row = next(row for row, each in enumerate(curves) if each is curve)
        height, lambda1 = row if len(curves) > 1 else curve.scores[index], curve.lambdas[index]
        style = {"color": _ORANGE, "markeredgecolor": "white", "markersize": 8}
        ax.plot(lambda1, height, marker, label=f"{rule}: λ1 = {lambda1:.3g}", **style)
    _lambda_axis(ax, lambdas)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def coefficients(result: Fit | pd.DataFrame, *, ax: Axes | None = None, most: int = 25) -> Axes:
    """Debiased estimates with their intervals.

    Parameters
    ----------
    result : Fit, or a table from `dar.infer`
    ax : Axes, optional
    most : int, default 25
        With more terms, those with the smallest p-values are shown.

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
    table = result if isinstance(result, pd.DataFrame) else infer(_checked(result))
    if not {"estimate", "lower", "upper", "p_value"} <= set(table.columns):
        raise InputError("result must be a Fit, or a table from dar.infer.")
    shown = table.iloc[np.sort(np.argsort(table["p_value"].to_numpy(), kind="stable")[:most])]
    ax, rows = _axes(ax, rows=len(shown)), np.arange(len(shown))
    ax.hlines(rows, shown["lower"], shown["upper"], color=_BLUE)
    ax.plot(shown["estimate"], rows, "o", color=_BLUE)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    _name_rows(ax, shown.index)
    cut = f" ({len(shown)} of {len(table)} terms)" if len(shown) < len(table) else ""
    ax.set_xlabel(f"estimate and interval{cut}")
    return ax


def distortion(result: Fit | Distortion, *, ax: Axes | None = None) -> Axes:
    """The plain lasso's coefficients beside the design-assisted fit's, in the order of X.

    The scale is linear near zero and logarithmic beyond, so that small false positives show.

    Parameters
    ----------
    result : Fit, or the result of `dar.distortion`
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.plot.distortion(fit).get_yscale()
    'symlog'
    """
    both = result if isinstance(result, Distortion) else compare(_checked(result))
    ax, table = _axes(ax), both.table
    places = np.arange(len(table))
    for column, label, style in [
        ("plain", "plain", {"color": _ORANGE, "marker": "x"}),
        ("design_assisted", "design-assisted", {"color": _BLUE, "marker": "o", "mfc": "none"}),
    ]:
        values = table[column].to_numpy()
        chosen = values != 0
        ax.vlines(places[chosen], 0, values[chosen], color=style["color"], alpha=0.3)
        text = f"{label}: {chosen.sum()} selected"
        ax.plot(places[chosen], values[chosen], linestyle="", label=text, **style)  # type: ignore[arg-type]
    largest = np.abs(table[["plain", "design_assisted"]].to_numpy()).max(initial=0) or 1.0
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(largest) - 1))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.axhline(0, color=_GREY, linewidth=0.8)
    if len(table) <= _MOST_NAMED:
        ax.set_xticks(places, _names(table.index), rotation=90)
    else:
        ax.set_xticks([])
    ax.set(xlabel=f"the {len(table)} covariates that either fit selects", ylabel="coefficient")
    ax.legend(frameon=False)
    return ax


def latent(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The fitted latent effect Hη by cluster, in rising order. Without clusters, by row.

    A bar spans the rows of a cluster, where they differ.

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
    >>> dar.plot.latent(dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)).get_xlabel()
    '50 clusters, by their effect'
    """
    if not len(_checked(fit).nuisance_coef):
        raise InputError("fit has no features H, so it has no latent effect. Give it an h.")
    if not isinstance(fit.latent, pd.Series):
        raise InputError("fit is of Dask input. Compute the part of fit.latent that you want.")
    groups = fit._tuned.prepared.labels.groups
    keys = np.arange(len(fit.latent)) if groups is None else groups
    table = fit.latent.groupby(keys, sort=False).agg(["mean", "min", "max"]).sort_values("mean")
    ax, places = _axes(ax), np.arange(len(table))
    ax.vlines(places, table["min"], table["max"], color=_ORANGE, alpha=0.4)
    ax.plot(places, table["mean"], "o", color=_ORANGE, markersize=6 if len(table) < 100 else 2)
    if groups is not None and len(table) <= _MOST_NAMED:
        ax.set_xticks(places, _names(table.index), rotation=90)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    noun = "rows" if groups is None else "clusters"
    ax.set(xlabel=f"{len(table):,} {noun}, by their effect", ylabel="latent effect Hη")
    return ax


def survival(fit: Fit, X: Any, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Survival curves of a Cox fit, one for each row of X. Up to ten are named by X's index.

    Parameters
    ----------
    fit : Fit
    X : table or array
    ax : Axes, optional
    **options
        As for `Fit.survival`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.frailty(m=50, p=20)
    >>> len(dar.plot.survival(dar.fit(data.X, data.y, family="cox"), data.X[:3]).lines)
    3
    """
    curves = _checked(fit).survival(X, **options).sort_index(axis=1)
    if options.get("times") is None and curves.columns[0] > 0:
        curves.insert(0, 0.0, 1.0)
    ax, is_named = _axes(ax), len(curves) <= 10
    style: dict[str, Any] = {} if is_named else {"color": _BLUE, "alpha": 0.3, "linewidth": 0.8}
    lines = ax.step(curves.columns, curves.to_numpy().T, where="post", **style)
    if is_named:
        ax.legend(lines, _names(curves.index), frameon=False)
    ax.set(xlabel="time", ylabel="probability of surviving", ylim=(0, 1.02))
    return ax


def _checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"This plot needs a result of dar.fit, not a {type(fit).__name__}.")
    return fit


def _axes(ax: Axes | None, rows: int = 0) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(7, max(4, 1 + 0.22 * rows)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _names(names: Iterable[Any]) -> list[str]:
    """Short enough to leave room for the plot, and never read as mathematics."""
    half = _LONGEST_NAME // 2
    texts = (str(name) for name in names)
    cut = (t if len(t) <= _LONGEST_NAME else f"{t[:half]}…{t[1 - half :]}" for t in texts)
    return [text.replace("$", r"\$") for text in cut]


def _name_rows(ax: Axes, names: Any) -> None:
    ax.set_yticks(np.arange(len(names)), _names(names))
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)


def _lambda_axis(ax: Axes, lambdas: Any) -> None:
    if lambdas.min() > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min(initial=1.0))
    if len(lambdas) > 1:
        ax.set_xlim(lambdas.max(), lambdas.min())
    ax.set_xlabel("λ1")


def _name_line_ends(ax: Axes, ends: pd.Series) -> None:
    """Names in the right margin, each moved down as far as it takes to clear the one above."""
    gap, above = 0.05 * np.ptp(ax.get_ylim()), np.inf
    ends = ends.sort_values(ascending=False)
    for name, height in zip(_names(ends.index), ends, strict=True):
        above = min(height, above - gap)
        place = ax.get_yaxis_transform()
        line = {"arrowstyle": "-", "color": _GREY, "linewidth": 0.6, "relpos": (0, 0.5)}
        ax.annotate(name, (1, height), (1.03, above), place, arrowprops=line, va="center", size=9)


def _heat_map(ax: Axes, curves: list[Any], lambdas: Any, label: str) -> None:
    """A row for each slice of λ2 and λ3. Where a curve had stopped, the row is blank."""
    scores = np.full((len(curves), len(lambdas)), np.nan)
    for row, curve in zip(scores, curves, strict=True):
        row[: len(curve.scores)] = curve.scores
    scores[np.isinf(scores)] = np.nan
    edges = np.concatenate([lambdas[:1], (lambdas[1:] + lambdas[:-1]) / 2, lambdas[-1:]])
    if len(lambdas) == 1:
        edges = edges * [1.1, 0.9]
    # The colours are spent on the better half, which is where the choice is made.
    top = np.nanmedian(scores)
    mesh = ax.pcolormesh(edges, np.arange(len(curves) + 1) - 0.5, scores, vmax=top)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max")
    varying = [k for k in range(2) if len({curve.along[k] for curve in curves}) > 1]

    def text(value: Any) -> str:
        return f"{value.ratio:.3g}·λ1" if hasattr(value, "ratio") else f"{value:.3g}"

    ax.set_yticks(
        range(len(curves)), [", ".join(text(c.along[k]) for k in varying) for c in curves]
    )
    ax.set_ylabel(", ".join(("λ2", "λ3")[k] for k in varying))
