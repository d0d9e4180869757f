"""Plots of one fit: its distortion, its latent effect and its survival curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dar.errors import InputError
from dar.inference.distortion import Distortion
from dar.inference.distortion import distortion as compare
from dar.inference.report import Report
from dar.inputs.types import Table
from dar.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    as_text,
    axes_for,
    checked,
    legend_above,
    per_unit,
    spreads,
)
from dar.results.fit import Fit, solved

# More names than this do not fit along an axis.
_MOST_NAMED = 30


def distortion(result: Fit | Distortion, *, ax: Axes | None = None, per_sd: bool = False) -> Axes:
    """The plain lasso's coefficients beside the design-assisted fit's, in the order of X.

    The scale is linear near zero and logarithmic beyond, so that small false positives show.

    Parameters
    ----------
    result : Fit, or the result of `dar.distortion`
    ax : Axes, optional
    per_sd : bool, default False
        Whether each is multiplied by its covariate's standard deviation, to be comparable.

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
    both = result if isinstance(result, Distortion) else compare(checked(result))
    table = both.table[["plain", "design_assisted"]]
    if per_sd:
        table = table.mul(spreads(both.plain).reindex(table.index), axis=0)
    names = as_text(table.index) if len(table) <= _MOST_NAMED else []
    ax, places = axes_for(ax, ticks=names), np.arange(len(table))
    for column, colour, marker in [("plain", ORANGE, "x"), ("design_assisted", BLUE, "o")]:
        values = table[column].to_numpy()
        chosen = values != 0
        ax.vlines(places[chosen], 0, values[chosen], color=colour, alpha=0.3)
        label = f"{column.replace('_', '-')}: {chosen.sum()} selected"
        ax.plot(places[chosen], values[chosen], marker, color=colour, mfc="none", label=label)
    largest = np.abs(table.to_numpy()).max(initial=0) or 1.0
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(largest) - 1))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xticks(places[: len(names)], names, rotation=90)
    ax.set_xlabel(f"the {len(table)} covariates that either fit selects")
    ax.set_ylabel(per_unit("coefficient", per_sd=per_sd))
    legend_above(ax)
    return ax


def latent(fit: Fit | Report, *, ax: Axes | None = None) -> Axes:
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
    if not len((fit := checked(fit)).nuisance_coef):
        raise InputError("fit has no features H, so it has no latent effect. Give it an h.")
    if not isinstance(fit.latent, pd.Series):
        raise InputError("fit is of Dask input. Compute the part of fit.latent that you want.")
    groups = solved(fit).model.sample.groups
    keys = np.arange(len(fit.latent)) if groups is None else groups
    table = fit.latent.groupby(keys, sort=False).agg(["mean", "min", "max"]).sort_values("mean")
    names = as_text(table.index) if groups is not None and len(table) <= _MOST_NAMED else []
    ax, places = axes_for(ax, ticks=names), np.arange(len(table))
    ax.vlines(places, table["min"], table["max"], color=ORANGE, alpha=0.4)
    ax.plot(places, table["mean"], "o", color=ORANGE, markersize=6 if len(table) < 100 else 2)
    if names:
        ax.set_xticks(places, names, rotation=90)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    noun = "rows" if groups is None else "clusters"
    ax.set(xlabel=f"{len(table):,} {noun}, by their effect", ylabel="latent effect Hη")
    return ax


def survival(fit: Fit | Report, X: Table, *, ax: Axes | None = None, **options: Any) -> Axes:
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
    curves = checked(fit).survival(X, **options).sort_index(axis=1)
    if options.get("times") is None and curves.columns[0] > 0:
        curves.insert(0, 0.0, 1.0)
    ax, is_named = axes_for(ax), len(curves) <= 10
    style: dict[str, Any] = {} if is_named else {"color": BLUE, "alpha": 0.3, "linewidth": 0.8}
    lines = ax.step(curves.columns, curves.to_numpy().T, where="post", **style)
    if is_named:
        ax.legend(
            lines, as_text(curves.index), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
    ax.set(xlabel="time", ylabel="probability of surviving", ylim=(0, 1.02))
    return ax
