"""Cluster means (Mundlak, 1978), against a random intercept or slope that depends on X."""

from collections.abc import Hashable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import ByGroup, Design, FeatureMap, InputError
from dar.toolkit import (
    Bools,
    ClusterTable,
    Floats,
    Ints,
    Matrix,
    Names,
    dense,
    group_means,
    mean_and_spread,
    require_memory,
)


class Means(NamedTuple):
    clusters: ClusterTable
    kept: Ints
    names: list[Hashable]
    slopes: Ints
    mean: Floats
    free: list[Hashable]  # The means of unpenalized covariates.
    columns: list[Hashable]  # The names of the kept columns.
    # In a saved model the table holds means @ mixing: a column for the level, and one by slope.
    mixing: Floats | None = None


def summarize(design: Design, *, screen: float | None = 0.05, slopes: Names = ()) -> Means:
    """Cluster means of the covariates that differ between clusters.

    `screen` is the level of a one-way ANOVA of each covariate, and None keeps all. Unpenalized
    covariates keep their means regardless, and those means are unpenalized too. For each covariate
    in `slopes`, H also gets its products with the means.
    """
    codes, labels = pd.factorize(design.groups)
    means, totals = group_means(design.X, codes, design.weights)
    between = mean_and_spread(means, totals)[1] ** 2
    between = np.where(_varies_within(design, means, codes), between, design.spread**2)
    count = max(totals.sum(), repeated_rows(totals.sum(), design.weights[design.weights > 0]))
    anova = between, design.spread**2, count, int(np.count_nonzero(totals))
    # A covariate that varies mostly over time fails the ANOVA, though its mean may confound it.
    every = _screened(*anova, None)
    kept = np.union1d(_screened(*anova, screen), every[design.free[every]])
    positions = design.positions(slopes)
    if len(positions):
        width = len(kept) * (1 + len(positions))
        require_memory("H", len(codes), width, "Name fewer slopes, or lower screen.")
    clusters = ClusterTable(pd.Index(labels, tupleize_cols=False), means[:, kept])
    columns = [design.columns[j] for j in kept]
    names: list[Hashable] = [f"mean({column})" for column in columns]
    free = [name for name, j in zip(names, kept, strict=True) if design.free[j]]
    names += [f"{name}:{design.columns[j]}" for j in positions for name in names]
    return Means(clusters, kept, names, positions, np.array(design.mean), free, columns)


def repeated_rows(total: float, weights: Floats) -> float:
    """The rows that weights would count as repeats of the lightest, or 0 if they cannot be repeats.

    The screen takes the larger sample, since a dropped mean can bias β and a spare one cannot.
    """
    multiples = weights / weights.min()
    return total / weights.min() if np.allclose(multiples, multiples.round(), 1e-9, 0) else 0.0


def frees(summary: Means) -> list[Hashable]:
    return summary.free


def transform(design: Design, summary: Means) -> ByGroup | pd.DataFrame:
    def means_of(X: Matrix, codes: Ints, weights: Floats) -> Matrix:
        means = group_means(X, codes, weights)[0][:, summary.kept]
        return means if summary.mixing is None else means @ summary.mixing

    table, rows = summary.clusters.extended(design, means_of)
    if not len(summary.slopes):
        return ByGroup(table, rows, summary.names)
    # Both factors are centred, so that β stays the average slope.
    means, centre = dense(table)[rows], summary.mean[summary.kept]
    covariates = design.take(summary.slopes) - summary.mean[summary.slopes]
    if summary.mixing is not None:
        products = (means - centre @ summary.mixing)[:, 1:] * covariates
        return pd.DataFrame({"means": means[:, 0] + products.sum(axis=1)})
    by_slope = [(means - centre) * covariate[:, None] for covariate in covariates.T]
    return pd.DataFrame(np.hstack([means, *by_slope]), columns=summary.names)


def averages(summary: Means) -> dict[Hashable, Hashable]:
    return dict(zip(summary.names, summary.columns, strict=False))


def condense(summary: Means, coef: Floats) -> tuple[Means, Floats]:
    """One number for each cluster, and one more for each slope."""
    labels, table = summary.clusters
    mixing = coef.reshape(1 + len(summary.slopes), len(summary.kept)).T
    clusters = ClusterTable(labels, table @ mixing)
    smaller = Means(clusters, summary.kept, ["means"], summary.slopes, summary.mean, [], [], mixing)
    return smaller, np.ones(1)


def _screened(between: Floats, total: Floats, count: float, clusters: int, screen: object) -> Ints:
    """The columns whose cluster means belong in H, from their variances between and in all.

    The mean of a column that is constant within clusters is the column itself, and its η would
    steal β. So it is left out, as is a mean that is the same in every cluster.
    """
    if screen is not None and not (isinstance(screen, Real) and 0 < float(screen) <= 1):
        raise InputError(f"screen must be a level in (0, 1], or None for all, not {screen!r}.")
    within = total - between
    keep = (within > 1e-10 * total) & (between > 1e-14 * total) & (total > 0)
    if screen is not None and keep.any():
        from scipy.special import fdtrc

        freedom = max(clusters - 1, 1), max(count - clusters, 1)
        statistic = (between[keep] / freedom[0]) / (within[keep] / freedom[1])
        keep[keep] = fdtrc(*freedom, statistic) <= screen
    return keep.nonzero()[0]


def _varies_within(design: Design, means: Matrix, codes: Ints) -> Bools:
    """With a large mean, rounding can make a cluster-constant column seem to vary."""
    varies = np.ones(len(design.mean), bool)
    used = design.weights > 0
    for j in np.flatnonzero(np.abs(design.mean) > 1e4 * design.spread):
        residual = (design.take([j]) - dense(means[:, [j]])[codes])[used]
        varies[j] = np.abs(residual).max() > 1e-14 * abs(design.mean[j])
    return varies


MAP = FeatureMap(
    summarize, transform, needs_groups=True, frees=frees, averages=averages, condense=condense
)
