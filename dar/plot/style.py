"""What all plots share: colours, a default Axes, and names that stay readable."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dar.errors import InputError
from dar.inference.report import Report
from dar.results.fit import Fit, solved

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LONGEST_NAME = 32


def checked(fit: object) -> Fit:
    if isinstance(fit, Report):
        return fit.fit
    if not isinstance(fit, Fit):
        raise InputError(f"This plot needs a Fit or a Report, not a {type(fit).__name__}.")
    return fit


def spreads(fit: Fit) -> pd.Series:
    """The standard deviation of each covariate."""
    return pd.Series(solved(fit).model.problem.covariates.scaling.spread, fit.coef.index)


def per_unit(label: str, *, per_sd: bool) -> str:
    return f"{label} per standard deviation" if per_sd else label


def axes_for(ax: Axes | None, *, rows: int = 0, ticks: Iterable[str] = ()) -> Axes:
    """A new Axes has room for this many named rows, or for these upright names below it."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    height = max(4, 1 + 0.22 * rows, 3.5 + 0.08 * max(map(len, ticks), default=0))
    ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_text(names: Iterable[object]) -> list[str]:
    """Short enough to leave room for the plot, still distinct, and never read as mathematics."""
    texts = [str(name) for name in names]
    short = _shortened(set(texts), _LONGEST_NAME // 2)
    return [short[text].replace("$", r"\$") for text in texts]


def _shortened(texts: set[str], half: int) -> dict[str, str]:
    """Each by its two ends, and also by where it departs from others with the same ends."""
    alike = defaultdict(set)
    for text in texts:
        alike[text if len(text) <= 2 * half else f"{text[:half]}…{text[1 - half :]}"].add(text)
    found = {}
    for ends, own in alike.items():
        if len(own) == 1:
            found[own.pop()] = ends
            continue
        is_shared = [len(set(letters)) == 1 for letters in zip(*own, strict=False)]
        start = max([*is_shared, False].index(False) - 6, 1)
        rests = _shortened({text[start:] for text in own}, _LONGEST_NAME // 3)
        found |= {text: f"{text[: min(start, 10)]}…{rests[text[start:]]}" for text in own}
    return found if len(set(found.values())) == len(texts) else {text: text for text in texts}


def name_rows(ax: Axes, names: Collection[object]) -> None:
    ax.set_yticks(np.arange(len(names)), as_text(names))
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)


def legend_above(ax: Axes, *entries: Iterable[object], gap: float = 0.5) -> None:
    """Off the data. `gap` is in units of the font's size."""
    ax.legend(
        *entries,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        borderaxespad=gap,
    )
