"""Covariances between terms, and tests of several at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.inference.estimates import Estimate

# Hotelling's distribution fits a Wald statistic only if every restriction has this many degrees of
# freedom, and this many for each restriction. One heavy-tailed t would otherwise dominate it.
_LEAST_DF, _DF_PER_RESTRICTION = 10, 3


class JointTest(NamedTuple):
    """Simes's test has no statistic and no denominator, and has NaN in their place."""

    statistic: float
    df_numerator: int
    df_denominator: float
    p_value: float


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


def all_are_zero(estimates: Sequence[Estimate]) -> JointTest | None:
    """The test that all of these terms are zero."""
    return joint_test(estimates, np.eye(len(estimates)), np.zeros(len(estimates)))


def joint_test(estimates: Sequence[Estimate], matrix: Floats, values: Floats) -> JointTest | None:
    """The test of matrix @ β = values, or None if the errors cannot support it.

    Classical errors get the classical F test. Those that measure their own degrees of freedom get
    Hotelling's T² (as in Pustejovsky and Tipton, 2018), or with too few for that, Simes's (1986)
    combination of the restrictions' t tests.
    """
    from scipy.special import fdtrc

    count, variances = len(matrix), [each.variance for each in estimates]
    middle = matrix @ covariance(estimates) @ matrix.T
    if not count or np.linalg.matrix_rank(matrix) < count or not (middle.diagonal() > 0).all():
        return None
    errors = np.sqrt(middle.diagonal())
    scores = (matrix @ [each.value for each in estimates] - values) / errors
    correlation = middle / errors / errors[:, None]
    is_singular = np.linalg.eigvalsh(correlation)[0] < 1e-10

    def least_involved(by_term: Sequence[float]) -> Floats:
        return np.where(matrix != 0, by_term, np.inf).min(axis=1)

    own_df = least_involved([each.degrees_of_freedom for each in variances])
    effective_df = least_involved([each.effective_df for each in variances])
    df, shrinkage = float(own_df.min()), 1.0
    if count > 1 and np.isfinite(effective_df).all():
        if is_singular or effective_df.min() < max(_LEAST_DF, _DF_PER_RESTRICTION * count):
            return JointTest(math.nan, count, math.nan, _simes(scores, own_df))
        wishart_df = _wishart_df(effective_df)
        df = wishart_df - count + 1
        shrinkage = df / wishart_df
    elif is_singular:
        return None
    statistic = float(shrinkage * scores @ np.linalg.solve(correlation, scores) / count)
    return JointTest(statistic, count, df, float(fdtrc(count, min(df, 1e10), statistic)))


def _wishart_df(df: Floats) -> float:
    """Those of the Wishart matrix whose entries vary as much in all as the covariances can.

    In standard units a variance varies by 2/ν, and a covariance by at most 1/√(νν').
    """
    return float(len(df) * (len(df) + 1) / ((1 / df).sum() + (df**-0.5).sum() ** 2))


def _simes(scores: Floats, df: Floats) -> float:
    from scipy.special import stdtr

    p_values = np.sort(2 * stdtr(np.minimum(df, 1e10), -np.abs(scores)))
    return float((p_values * len(p_values) / np.arange(1, len(p_values) + 1)).min())
