"""Factor scores, which unlike principal components give noisy covariates less say."""

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Names, Projection, Standardized, numbered

_MOST_EM_STEPS = 100
# Without a floor, a factor can collapse onto one covariate (a Heywood case).
_LEAST_UNIQUENESS = 0.02


def summarize(
    design: Design, *, columns: Names | None = None, count: int | None = None
) -> Projection:
    """Regression scores of a factor model, fitted by maximum likelihood.

    `columns` and `count` are as for `pca`. The fit is by EM (Rubin and Thayer, 1982).
    """
    standardized = Standardized(design, columns)
    values, vectors = standardized.above_noise() if count is None else standardized.leading(count)
    loadings, uniqueness = vectors * np.sqrt(values), np.full(len(vectors), 0.5)
    for _ in range(_MOST_EM_STEPS):
        scoring, doubt = _posterior(loadings, uniqueness)
        covariances = standardized.transposed_times(standardized.times(scoring))
        loadings = np.linalg.solve(doubt + scoring.T @ covariances, covariances.T).T
        last = uniqueness
        uniqueness = np.maximum(1 - (loadings * covariances).sum(axis=1), _LEAST_UNIQUENESS)
        if np.abs(uniqueness - last).max() < 1e-4:
            break
    return standardized.projection(_posterior(loadings, uniqueness)[0])


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "factor")


def _posterior(loadings: Floats, uniqueness: Floats) -> tuple[Floats, Floats]:
    """The weights that give the factors' mean from a row, and their covariance given it."""
    weighted = loadings / uniqueness[:, None]
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
    return weighted @ covariance, covariance


MAP = FeatureMap(summarize, transform, condense=Projection.condensed)
