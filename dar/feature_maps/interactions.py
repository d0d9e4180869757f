"""Products of pairs of covariates, without their linear part."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Ints, Names, Projection, chosen_columns, require_memory


class Products(NamedTuple):
    positions: Ints
    standardize: Projection
    pairs: Ints  # Two rows of places in `positions`.
    linear_part: Floats  # Each product's coefficients on 1 and its own two columns.
    names: list[str]


def summarize(design: Design, *, columns: Names | None = None) -> Products:
    """Products of all pairs of the chosen columns, less what each pair explains linearly."""
    named = len(design.columns) if columns is None else len(design.positions(columns))
    require_memory("H", design.X.shape[0], named * (named - 1) // 2, "Name fewer columns.")
    positions = chosen_columns(design, columns)
    standardize = Projection(design.mean[positions], np.diag(1 / design.spread[positions]))
    values = standardize.scores(design.take(positions))
    weighted = values * (design.weights / design.weights.sum())[:, None]
    second, third = weighted.T @ values, (weighted * values).T @ values
    a, b = np.triu_indices(len(positions), 1)
    correlation, with_a, with_b = second[a, b], third[a, b], third[b, a]
    room = 1 - correlation**2
    slope_b = (with_b - correlation * with_a) / np.where(room > 1e-10, room, np.inf)
    slope_a = with_a - correlation * slope_b
    # Two dummies of one categorical, say, have a product that is linear in them.
    fourth = ((weighted * values).T @ values**2)[a, b]
    kept = fourth - correlation**2 - slope_a * with_a - slope_b * with_b > 1e-10 * fourth
    pairs = np.array([a, b])[:, kept]
    linear_part = np.array([correlation, slope_a, slope_b])[:, kept]
    names = [f"{design.columns[i]}:{design.columns[j]}" for i, j in positions[pairs].T]
    return Products(positions, standardize, pairs, linear_part, names)


def transform(design: Design, summary: Products) -> pd.DataFrame:
    values = summary.standardize.scores(design.take(summary.positions))
    features = np.empty((len(summary.names), len(values)))
    for out, (a, b), (level, slope_a, slope_b) in zip(
        features, summary.pairs.T, summary.linear_part.T, strict=True
    ):
        out[:] = values[:, a] * (values[:, b] - slope_a) - slope_b * values[:, b] - level
    return pd.DataFrame(features.T, columns=summary.names, copy=False)


def condense(summary: Products, coef: Floats) -> tuple[Products, Floats]:
    """Only the products that are in use."""
    used = coef.nonzero()[0]
    names = [summary.names[k] for k in used]
    smaller = summary._replace(
        pairs=summary.pairs[:, used], linear_part=summary.linear_part[:, used]
    )
    return smaller._replace(names=names), coef[used]


MAP = FeatureMap(summarize, transform, condense=condense)
