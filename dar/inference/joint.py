"""Covariances between terms, and tests of several restrictions at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, fdtrc, stdtr

from dar.arrays import Floats
from dar.inference.estimates import Estimate
from dar.inference.vcov import Variance

# Hotelling's distribution fits a Wald statistic only if every restriction has this many degrees of
# freedom, and this many for each restriction. One heavy-tailed t would otherwise dominate it.
_LEAST_DF, _DF_PER_RESTRICTION = 10, 3


class JointTest(NamedTuple):
    statistic: float
    df_numerator: float
    df_denominator: float
    p_value: float


class Contrasts(NamedTuple):
    """Some linear functions of the terms."""

    values: Floats
    covariance: Floats
    df: Floats
    effective_df: Floats
    kind: str  # Of the first one's error.
    is_canonical: bool = False


def covariance(variances: Sequence[Variance]) -> Floats:
    """The correlations come from the units' shares of each error. Variances stay as they are."""
    products = np.zeros((len(variances),) * 2)
    for place in range(max((len(each.parts) for each in variances), default=0)):
        own = [k for k, each in enumerate(variances) if place < len(each.parts)]
        signs, parts = zip(*(variances[k].parts[place] for k in own), strict=True)
        for length in {len(part) for part in parts}:
            alike = [k for k, part in zip(own, parts, strict=True) if len(part) == length]
            rows = np.array([part for part in parts if len(part) == length])
            rows /= [[_size(variances[k])] for k in alike]
            products[np.ix_(alike, alike)] += signs[0] * rows @ rows.T
    correlation = np.clip(products, -1, 1)
    np.fill_diagonal(correlation, 1.0)
    errors = np.sqrt([each.value for each in variances])
    return correlation * errors * errors[:, None]


def _size(variance: Variance) -> float:
    square = sum(sign * float(part @ part) for sign, part in variance.parts)
    return math.sqrt(square) if square > 0 else math.inf


def contrasts_of(estimates: Sequence[Estimate], matrix: Floats, values: Floats) -> Contrasts:
    """matrix @ β − values, or for several rows within one refit, their canonical mixtures.

    Within one refit each gets an error of its own, so a reference level makes no difference.
    """
    gaps = matrix @ [each.value for each in estimates] - values
    involved = np.flatnonzero(matrix.any(axis=0)).tolist()
    source, *others = (estimates[k].source for k in involved)
    if source is None or not others or any(each is not source for each in others):
        variances = [each.variance for each in estimates]
        df = np.array([(each.degrees_of_freedom, each.effective_df) for each in variances]).T
        least = (np.where(matrix != 0, each, np.inf).min(axis=1) for each in df)
        return Contrasts(
            gaps,
            matrix @ covariance(variances) @ matrix.T,
            next(least),
            next(least),
            variances[involved[0]].kind,
        )
    own = np.zeros((len(matrix), len(source.equations.coef)))
    own[:, [estimates[k].place for k in involved]] = matrix[:, involved]
    mixing = source.canonical(own) if len(own) > 1 else np.ones((1, 1))
    variances = [source.of(each) for each in mixing @ own]
    df = np.array([(each.degrees_of_freedom, each.effective_df) for each in variances]).T
    return Contrasts(mixing @ gaps, covariance(variances), df[0], df[1], variances[0].kind, True)


def all_are_zero(estimates: Sequence[Estimate]) -> JointTest | None:
    """The test that all of these terms are zero."""
    return joint_test(estimates, np.eye(len(estimates)), np.zeros(len(estimates)))


def joint_test(estimates: Sequence[Estimate], matrix: Floats, values: Floats) -> JointTest | None:
    """The test of matrix @ β = values, or None if the errors cannot support it.

    Classical errors get the classical F test. Those that measure their own degrees of freedom get
    Hotelling's T² (as in Pustejovsky and Tipton, 2018), or with too few for that, Box's test.
    Terms of different refits get Simes's in its place, which has no statistic.
    """
    if not (count := len(matrix)) or np.linalg.matrix_rank(matrix) < count:
        return None
    gaps, middle, df, effective_df, _, is_canonical = contrasts_of(estimates, matrix, values)
    if not (middle.diagonal() > 0).all():
        return None
    errors = np.sqrt(middle.diagonal())
    scores, correlation = gaps / errors, middle / errors / errors[:, None]
    is_singular = np.linalg.eigvalsh(correlation)[0] < 1e-10
    denominator, shrinkage = float(df.min()), 1.0
    if count > 1 and np.isfinite(effective_df).all():
        if is_singular or effective_df.min() < max(_LEAST_DF, _DF_PER_RESTRICTION * count):
            if is_canonical:
                return _box(gaps, middle, effective_df)
            return JointTest(math.nan, count, math.nan, _simes(scores, df))
        wishart_df = _wishart_df(effective_df)
        denominator = wishart_df - count + 1
        shrinkage = denominator / wishart_df
    elif is_singular:
        return None
    return _f_test(
        shrinkage * float(scores @ np.linalg.solve(correlation, scores)) / count, count, denominator
    )


def _wishart_df(df: Floats) -> float:
    """Those of the Wishart matrix whose entries vary as much in all as the covariances can.

    In standard units a variance varies by 2/ν, and a covariance by at most 1/√(νν').
    """
    return float(len(df) * (len(df) + 1) / ((1 / df).sum() + (df**-0.5).sum() ** 2))


def _box(gaps: Floats, middle: Floats, df: Floats) -> JointTest:
    """|gaps|² / tr V, whose two sides get Satterthwaite's df (Brunner, Dette and Munk, 1997).

    It inverts no estimated covariance, so it serves with more restrictions than clusters.
    """
    total, squares = middle.trace(), middle**2
    denominator = total**2 / (df**-0.5 @ squares @ df**-0.5)
    test = _f_test(gaps @ gaps / total, total**2 / squares.sum(), denominator)
    # It is reported as the F statistic of all the restrictions that has the same p-value.
    share = max(betaincinv(denominator / 2, len(gaps) / 2, test.p_value), 1e-300)
    statistic = float(denominator * (1 - share) / (len(gaps) * share))
    return test._replace(statistic=statistic, df_numerator=len(gaps))


def _simes(scores: Floats, df: Floats) -> float:
    """min q·p₍ₖ₎/k, over the sorted p-values of the restrictions' t tests (Simes, 1986)."""
    p_values = np.sort(2 * stdtr(np.minimum(df, 1e10), -np.abs(scores)))
    return float((p_values * len(p_values) / np.arange(1, len(p_values) + 1)).min())


def _f_test(statistic: float, numerator: float, denominator: float) -> JointTest:
    p_value = fdtrc(numerator, min(denominator, 1e10), statistic)
    return JointTest(float(statistic), numerator, float(denominator), float(p_value))
