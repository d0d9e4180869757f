"""The inclusion probabilities of a selection."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dar.errors import InputError, listing
from dar.inputs.types import Column
from dar.plot.style import COLOURS, GREY, as_text, axes_for, legend_above
from dar.results.selection import Selection

_MOST_NAMED = 30  # More names than this do not fit along an axis.


def inclusion(found: Selection, positions: Column | None = None, *, ax: Axes | None = None) -> Axes:
    """Each covariate's probability of an effect, with the credible sets in colour.

    Parameters
    ----------
    found : Selection
    positions : numbers, optional
        Where each covariate stands on the horizontal axis, such as its place in a genome. A Series
        or a dict is matched by name. By default they stand in the order of X.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20)
    >>> dar.plot.inclusion(dar.select(data.X, data.y, groups=data.groups)).get_ylabel()
    'Probability of an effect'
    """
    if not isinstance(found, Selection):
        raise InputError(f"This plot needs a result of dar.select, not a {type(found).__name__}.")
    heights, index = found.inclusion.to_numpy(), found.inclusion.index
    names = as_text(index) if positions is None and len(index) <= _MOST_NAMED else []
    places = np.arange(len(index)) if positions is None else _places(positions, index)
    ax = axes_for(ax, ticks=names)
    ax.scatter(places, heights, 10, GREY, linewidths=0)
    leads, marks = as_text(found.selected), []
    for members, colour in zip(found.sets["members"], cycle(COLOURS)):
        own = index.get_indexer(pd.Index(members, tupleize_cols=False))
        marks.append(ax.scatter(places[own], heights[own], 30, colour, linewidths=0))
    if 0 < len(marks) <= len(COLOURS):
        legend_above(ax, marks, leads)
    if names:
        ax.set_xticks(places, names, rotation=90)
    label = "Covariate" if positions is None else getattr(positions, "name", None) or "Position"
    ax.set(xlabel=as_text([label])[0], ylabel="Probability of an effect", ylim=(-0.03, 1.03))
    return ax


def _places(positions: Column, names: pd.Index) -> np.ndarray:
    given = pd.Series(positions) if isinstance(positions, dict) else positions
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        if len(absent := names[~names.isin(given.index)]):
            raise InputError(f"positions has no entry for the covariate {listing(absent)}.")
        given = given.loc[names]
    places = np.asarray(given)
    if places.shape != (len(names),) or places.dtype.kind not in "iuf":
        raise InputError(
            f"positions must have a number for each of the {len(names):,} covariates in "
            "found.inclusion, or be a Series by name."
        )
    return places
