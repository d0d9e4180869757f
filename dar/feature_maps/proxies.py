"""Proxies of a hidden confounder, moved from X to H."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Ints, Names, check_count


class Proxies(NamedTuple):
    positions: Ints
    names: list[Hashable]
    mean: Floats
    spread: Floats
    powers: list[tuple[int, int]]  # A place in `positions`, and an exponent.


def summarize(design: Design, *, columns: Names, degree: int = 1) -> Proxies:
    """The named columns, moved from X to H, with their powers up to `degree`."""
    positions = design.positions(columns)
    distinct = [len(np.unique(column)) for column in design.take(positions).T]
    # With v distinct values, a power from the v-th on repeats the lower ones.
    powers = [
        (place, power)
        for power in range(2, check_count("degree", degree) + 1)
        for place, count in enumerate(distinct)
        if power < count and design.spread[positions[place]] > 0
    ]
    names = [design.columns[j] for j in positions]
    return Proxies(positions, names, design.mean[positions], design.spread[positions], powers)


def transform(design: Design, summary: Proxies) -> pd.DataFrame:
    values = design.take(summary.positions)
    features = dict(zip(summary.names, values.T, strict=True))
    for place, power in summary.powers:
        standard = (values[:, place] - summary.mean[place]) / summary.spread[place]
        features[f"{summary.names[place]}^{power}"] = standard**power
    return pd.DataFrame(features, index=range(len(values)))


def takes(summary: Proxies) -> list[Hashable]:
    return summary.names


MAP = FeatureMap(summarize, transform, takes=takes)
