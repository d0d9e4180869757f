"""Within-cluster spread and shape, against a latent effect that goes with them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import ByGroup, Design, FeatureMap, InputError
from dar.toolkit import (
    ClusterTable,
    Floats,
    Ints,
    Matrix,
    Names,
    check_count,
    chosen_columns,
    dense,
    group_means,
    require_memory,
)


class Moments(NamedTuple):
    clusters: ClusterTable
    terms: list[tuple[int, ...]]  # The columns whose deviations are multiplied.
    names: list[Hashable]
    mixing: Floats | None = None  # In a saved model, the table holds moments @ mixing.


def summarize(
    design: Design,
    *,
    columns: Names | None = None,
    orders: int | Sequence[int] = (2,),
    covariances: Sequence[Names] = (),
) -> Moments:
    """Within-cluster variances, higher central moments and chosen covariances.

    Each of `columns`, by default all, gets a moment of each of the `orders`. `covariances` holds
    pairs of columns.
    """
    powers = [check_count("Each of orders", order, least=2) for order in np.ravel(orders).tolist()]
    terms = [(j,) * power for power in powers for j in chosen_columns(design, columns)]
    for pair in covariances:
        if len(positions := design.positions(pair)) != 2:
            raise InputError(f"covariances must hold pairs of numeric columns, not {pair!r}.")
        terms.append(tuple(sorted(positions)))
    terms = list(dict.fromkeys(terms))
    codes, labels = pd.factorize(design.groups)
    require_memory("H", len(labels), len(terms), "Name fewer columns.")
    table = _moments(design.X, codes, design.weights, terms)
    # A column that is constant within clusters has moments of pure rounding error.
    sizes = np.array([design.spread[list(term)].prod() for term in terms])
    kept = np.flatnonzero(np.ptp(table, axis=0) > 1e-10 * sizes)
    terms = [terms[j] for j in kept]
    return Moments(
        ClusterTable(pd.Index(labels, tupleize_cols=False), table[:, kept]),
        terms,
        [_name(design, t) for t in terms],
    )


def transform(design: Design, summary: Moments) -> ByGroup:
    def moments_of(X: Matrix, codes: Ints, weights: Floats) -> Floats:
        moments = _moments(X, codes, weights, summary.terms)
        return moments if summary.mixing is None else moments @ summary.mixing

    return ByGroup(*summary.clusters.extended(design, moments_of), summary.names)


def condense(summary: Moments, coef: Floats) -> tuple[Moments, Floats]:
    """One number for each cluster."""
    (labels, table), used = summary.clusters, coef.nonzero()[0]
    clusters, terms = ClusterTable(labels, table @ coef[:, None]), [summary.terms[k] for k in used]
    return Moments(clusters, terms, ["moments"], coef[used, None]), np.ones(1)


def _moments(X: Matrix, codes: Ints, weights: Floats, terms: list[tuple[int, ...]]) -> Floats:
    table, at_once = np.empty((codes.max() + 1, len(terms))), max(1, 2**20 // len(codes))
    for start in range(0, len(terms), at_once):
        some = terms[start : start + at_once]
        needed = np.unique(np.concatenate(some))
        values = dense(X[:, needed])
        deviations = values - group_means(values, codes, weights)[0][codes]
        products = [deviations[:, np.searchsorted(needed, term)].prod(axis=1) for term in some]
        means, _ = group_means(np.column_stack(products), codes, weights)
        table[:, start : start + at_once] = means
    return table


def _name(design: Design, term: tuple[int, ...]) -> str:
    first, last = design.columns[term[0]], design.columns[term[-1]]
    if term[0] != term[-1]:
        return f"cov({first}, {last})"
    return f"var({first})" if len(term) == 2 else f"moment{len(term)}({first})"


MAP = FeatureMap(summarize, transform, needs_groups=True, condense=condense)
