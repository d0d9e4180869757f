"""Natural cubic splines without their linear part, so that β stays the best linear slope."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Names, check_count, chosen_columns, require_memory


class Spline(NamedTuple):
    position: int
    name: Hashable
    knots: Floats
    mixing: Floats  # Makes the curved basis functions orthonormal, and orthogonal to 1 and x.


def summarize(design: Design, *, columns: Names | None = None, size: int = 3) -> list[Spline]:
    """Natural cubic splines of the chosen columns, without their linear part.

    Each of `columns`, by default all, gets `size` features, or fewer if it has few values.
    """
    positions, used = chosen_columns(design, columns), design.weights > 0
    require_memory(
        "H", len(used), len(positions) * check_count("size", size), "Name fewer columns."
    )
    shares, splines = design.weights[used] / design.weights.sum(), []
    for j in positions:
        x = design.take([j])[used, 0]
        order, levels = np.argsort(x), np.linspace(0.05, 0.95, size + 2) - 1e-9
        knots = np.unique(x[order[np.searchsorted(np.cumsum(shares[order]), levels)]])
        if len(knots) > 2:
            triangle = np.linalg.qr(np.sqrt(shares)[:, None] * _basis(x, knots), mode="r")
            splines.append(Spline(j, design.columns[j], knots, np.linalg.inv(triangle)[:, 2:]))
    return splines


def transform(design: Design, summary: list[Spline]) -> pd.DataFrame:
    features: dict[str, Floats] = {}
    for position, name, knots, mixing in summary:
        curves = _basis(design.take([position])[:, 0], knots) @ mixing
        features |= {f"spline{k + 1}({name})": curve for k, curve in enumerate(curves.T)}
    return pd.DataFrame(features, index=range(design.X.shape[0]))


def condense(summary: list[Spline], coef: Floats) -> tuple[list[Spline], Floats]:
    """One curve for each column that has one."""
    ends = np.cumsum([spline.mixing.shape[1] for spline in summary], dtype=int)
    curves = [
        Spline(position, name, knots, mixing @ own[:, None])
        for (position, name, knots, mixing), own in zip(summary, np.split(coef, ends), strict=False)
        if own.any()
    ]
    return curves, np.ones(len(curves))


def _basis(x: Floats, knots: Floats) -> Floats:
    """1, x and the truncated cubics, combined to be straight beyond the outer knots."""
    x, knots = ((values - knots[0]) / np.ptp(knots) for values in (x, knots))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    divided = (cubes[:, :-1] - cubes[:, -1:]) / (1 - knots[:-1])
    return np.column_stack([np.ones(len(x)), x, divided[:, :-1] - divided[:, -1:]])


MAP = FeatureMap(summarize, transform, condense=condense)
