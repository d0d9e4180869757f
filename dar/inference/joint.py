"""Covariances between terms, and Wald tests of several at once."""

from collections.abc import Sequence

import numpy as np

from dar.arrays import Floats
from dar.inference.estimates import Estimate
from dar.inference.variance import ADJUSTED


def covariance(estimates: Sequence[Estimate]) -> Floats:
    """The correlations come from the units' shares of each error. Variances are the table's."""
    products = np.zeros((len(estimates),) * 2)
    for place in range(max((len(each.variance.parts) for each in estimates), default=0)):
        own = [k for k, each in enumerate(estimates) if place < len(each.variance.parts)]
        signs, parts = zip(*(estimates[k].variance.parts[place] for k in own), strict=True)
        for length in {len(part) for part in parts}:
            alike = [k for k, part in zip(own, parts, strict=True) if len(part) == length]
            rows = np.array([part for part in parts if len(part) == length])
            products[np.ix_(alike, alike)] += signs[0] * rows @ rows.T
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    correlation = np.clip(products / sizes / sizes[:, None], -1, 1)
    np.fill_diagonal(correlation, 1.0)
    errors = np.sqrt([each.variance.value for each in estimates])
    return correlation * errors * errors[:, None]


def wald_test(
    estimates: Sequence[Estimate], matrix: Floats, values: Floats
) -> tuple[float, int, float, float] | None:
    """F, its two degrees of freedom and the p-value of matrix @ β = values, if the errors allow it.

    Where a term's own degrees of freedom are adjusted, F is referred to Hotelling's distribution.
    """
    from scipy.special import fdtrc

    middle = matrix @ covariance(estimates) @ matrix.T
    gap, count = matrix @ [each.value for each in estimates] - values, len(matrix)
    sizes = np.sqrt(np.maximum(middle.diagonal(), 1e-300))
    if np.linalg.eigvalsh(middle / sizes / sizes[:, None])[0] < 1e-10:
        return None
    involved = [
        each.variance for each, column in zip(estimates, matrix.T, strict=True) if column.any()
    ]
    statistic, df = (
        gap @ np.linalg.solve(middle, gap) / count,
        min(v.degrees_of_freedom for v in involved),
    )
    if any("2" in each.kind or ADJUSTED in each.kind for each in involved) and count > 1:
        df = float(np.mean([variance.degrees_of_freedom for variance in involved]))
        if df - count + 1 <= 0:
            return None
        statistic, df = statistic * (df - count + 1) / df, df - count + 1
    return float(statistic), count, float(df), float(fdtrc(count, min(df, 1e10), statistic))
