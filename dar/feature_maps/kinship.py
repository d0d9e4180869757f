"""The kinship mixed model: a random effect whose covariance is a relationship matrix."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap, InputError
from dar.toolkit import (
    ClusterTable,
    Floats,
    Ints,
    Matrix,
    Projection,
    Standardized,
    dense,
    match_labels,
    numbered,
    require_memory,
)

_Key = Literal["groups", "index", "covariates"]


class Relatives(NamedTuple):
    """The features of everyone in a given matrix, and what identifies them among new rows."""

    key: _Key
    known: ClusterTable


def summarize(
    design: Design, *, matrix: pd.DataFrame | Matrix | None = None
) -> Projection | Relatives:
    """A root of a relationship matrix, by default XXᵀ/p of the standardized covariates.

    A DataFrame `matrix` is labelled by `groups` or by X's index, and may hold relatives who are
    not among the fitted rows. An array has a row and a column for each fitted row.
    """
    if matrix is None:
        standardized = Standardized(design)
        directions = standardized.whole_spectrum()[1]
        return standardized.projection(directions / np.sqrt(np.count_nonzero(design.spread) or 1))
    size = max(np.shape(matrix), default=0)
    require_memory("The root of matrix", 3 * size, size, "Use fewer individuals.")
    values, count = np.asarray(dense(matrix), float), len(design.weights)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not np.isfinite(values).all():
        raise InputError(f"matrix must be square and finite, but its shape is {values.shape}.")
    if isinstance(matrix, pd.DataFrame) and matrix.index.is_unique:
        if set(matrix.columns) == set(matrix.index):
            values = values[:, matrix.columns.get_indexer(matrix.index)]
        # A matrix with as many rows as X is more likely of its rows than of its groups.
        keys: tuple[_Key, _Key] = (
            ("index", "groups") if len(values) == count else ("groups", "index")
        )
        for key in keys:
            if (labels := getattr(design, key)) is None:
                continue
            if (rows := match_labels(matrix.index, labels, key)).min() >= 0:
                return Relatives(key, ClusterTable(matrix.index, _features(values, rows)))
        if not isinstance(matrix.index, pd.RangeIndex):
            raise InputError(
                f"matrix has labels such as {matrix.index[:3].tolist()}, "
                "which cover neither groups nor X's index."
            )
    if len(values) != count:
        raise InputError(
            f"matrix has {len(values)} rows, but {count} are fitted. Pass a DataFrame that is "
            "labelled by groups or by X's index."
        )
    features = _features(values, np.arange(count))
    return Relatives("covariates", ClusterTable(_fingerprints(design), features))


def transform(design: Design, summary: Projection | Relatives) -> pd.DataFrame:
    if isinstance(summary, Projection):
        return numbered(summary.scores(design.X), "kinship")
    key, (known, features) = summary
    labels = _fingerprints(design) if key == "covariates" else getattr(design, key)
    if labels is None:
        return numbered(np.zeros((len(design.weights), features.shape[1])), "kinship")
    if not (key == "covariates" and known.equals(labels)):
        is_unique = ~known.duplicated(keep=False)  # Any other row counts as unrelated to all.
        rows = match_labels(known[is_unique], labels, key)
        features = np.vstack([features[is_unique], np.zeros(features.shape[1])])[rows]
    return numbered(features, "kinship")


def condense(
    summary: Projection | Relatives, coef: Floats
) -> tuple[Projection | Relatives, Floats]:
    """One effect for each covariate, or for each individual."""
    if isinstance(summary, Projection):
        return summary.condensed(coef)
    key, (labels, features) = summary
    return Relatives(key, ClusterTable(labels, features @ coef[:, None])), np.ones(1)


def _features(matrix: Floats, rows: Ints) -> Floats:
    """F with FFᵀ equal to the matrix wherever a fitted individual is concerned."""
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError("matrix is not symmetric. Use (K + K.T) / 2.")
    fitted = np.unique(rows)
    values, vectors = np.linalg.eigh(matrix[np.ix_(fitted, fitted)])
    if values[0] < -0.01 * values.mean() or not values[-1] > 0:
        raise InputError(
            f"matrix has the eigenvalue {values[0]:.3g}, but a covariance has none below 0. "
            "Clip them at 0."
        )
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
    return matrix[:, fitted] @ (vectors[:, kept] / np.sqrt(values[kept]))


def _fingerprints(design: Design) -> pd.Index:
    """A hash of each row's covariates, by which a fitted row is known again."""
    hashes, width = np.zeros(len(design.weights), np.uint64), len(design.columns)
    for strip in np.array_split(np.arange(width), width // 256 + 1):
        values = pd.DataFrame(design.take(strip) + 0.0)  # Adding 0 makes −0 hash as 0 does.
        own = pd.util.hash_pandas_object(values, index=False).to_numpy()
        hashes = hashes * np.uint64(1_000_003) + own
    return pd.Index(hashes)


MAP = FeatureMap(summarize, transform, penalty="ridge", condense=condense)
