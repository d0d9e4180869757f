"""Sparse component scores, by thresholded power iteration (Ma, 2013; Yuan and Zhang, 2013)."""

from typing import Any

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Projection, Standardized, check_count, numbered

_STEPS = 25
_COLUMN_STARTS = 8
_WIDEST_CORRELATION = 3000


def summarize(
    design: Design, *, columns: Any = None, count: int | None = None, nonzero: int | None = None
) -> Projection:
    """Scores of sparse principal components of the standardized covariates.

    `columns` and `count` are as for `pca`. A component keeps its `nonzero` largest loadings, by
    default those that stand out from noise.
    """
    if nonzero is not None:
        check_count("nonzero", nonzero, least=2)
    standardized, width = Standardized(design, columns), len(design.columns)
    noise = np.sqrt(2 * np.log(max(width, 2)) / design.weights.sum())
    principal = standardized.leading(count)[1]
    correlation = None
    if standardized.whole is not None and width <= _WIDEST_CORRELATION:
        correlation = standardized.whole.T @ standardized.whole
    found = np.empty((width, 0))

    def deflated_product(vectors: Floats) -> Floats:
        basis = np.linalg.qr(found)[0]
        vectors = vectors - basis @ (basis.T @ vectors)
        if correlation is None:
            image = standardized.transposed_times(standardized.times(vectors))
        else:
            image = correlation @ vectors
        return image - basis @ (basis.T @ image)

    # A weak sparse component can miss the leading eigenvectors, yet show in a few correlations.
    promise = np.zeros(width) if correlation is None else ((correlation**2) ** 2).sum(axis=0)
    for _ in principal.T:
        hubs = np.argsort(-promise * ~found.any(axis=1), kind="stable")[:_COLUMN_STARTS]
        vectors = np.hstack([principal, np.arange(width)[:, None] == hubs])
        for _ in range(_STEPS):
            image = deflated_product(vectors)
            variances = np.maximum((vectors * image).sum(axis=0), 0)
            # An entry must stand out by more than it adds to its own image.
            vectors = _thresholded(image, noise * np.sqrt(variances) + np.abs(vectors), nonzero)
        variances = (vectors * deflated_product(vectors)).sum(axis=0)
        best = vectors[:, variances.argmax()]
        found = np.column_stack([found, best * np.sign(best[np.abs(best).argmax()])])
    return standardized.projection(found)


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "spc")


def _thresholded(image: Floats, noise: Floats, nonzero: int | None) -> Floats:
    """At least two entries stay, or the component would be a copy of a covariate."""
    sizes = np.abs(image)
    level = np.sort(sizes, axis=0)[-min(nonzero or 2, len(image))]
    kept = image * (sizes >= (level if nonzero else np.minimum(level, noise)))
    return kept / np.maximum(np.linalg.norm(kept, axis=0), 1e-300)


MAP = FeatureMap(summarize, transform)
