"""Factor scores, which unlike principal components give noisy covariates less say."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Names, Projection, Standardized, numbered

_MOST_EM_STEPS = 100
# Without a floor, a factor can collapse onto one covariate (a Heywood case).
_LEAST_UNIQUENESS = 0.02


class Scores(NamedTuple):
    projection: Projection
    are_free: bool


def summarize(design: Design, *, columns: Names | None = None, count: int | None = None) -> Scores:
    """Regression scores of a factor model, fitted by maximum likelihood.

    `columns` and `count` are as for `pca`. The fit is by EM (Rubin and Thayer, 1982).
    """
    standardized = Standardized(design, columns)
    values, vectors, are_free = (
        standardized.above_noise() if count is None else (*standardized.leading(count), False)
    )
    loadings, uniqueness = vectors * np.sqrt(values), np.full(len(vectors), 0.5)
    for _ in range(_MOST_EM_STEPS):
        scoring, doubt = _posterior(loadings, uniqueness)
        covariances = standardized.transposed_times(standardized.times(scoring))
        loadings = np.linalg.solve(doubt + scoring.T @ covariances, covariances.T).T
        last = uniqueness
        uniqueness = np.maximum(1 - (loadings * covariances).sum(axis=1), _LEAST_UNIQUENESS)
        if np.abs(uniqueness - last).max() < 1e-4:
            break
    return Scores(standardized.projection(_posterior(loadings, uniqueness)[0]), are_free)


def transform(design: Design, summary: Scores) -> pd.DataFrame:
    return numbered(summary.projection.scores(design.X), "factor")


def _posterior(loadings: Floats, uniqueness: Floats) -> tuple[Floats, Floats]:
    """The weights that give the factors' mean from a row, and their covariance given it."""
    weighted = loadings / uniqueness[:, None]
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
    return weighted @ covariance, covariance


def frees(summary: Scores) -> list[str]:
    return [
        f"factor{k + 1}" for k in range(summary.projection.loadings.shape[1] * summary.are_free)
    ]


def condense(summary: Scores, coef: Floats) -> tuple[Scores, Floats]:
    projection, coef = summary.projection.condensed(coef)
    return Scores(projection, False), coef


MAP = FeatureMap(summarize, transform, frees=frees, condense=condense)
