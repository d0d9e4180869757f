"""Sparse component scores, by thresholded power iteration (Ma, 2013; Yuan and Zhang, 2013)."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Names, Projection, Standardized, check_count, numbered

_Product = Callable[[Floats], Floats]

_STEPS = 25
_SETTLED = 1e-10
_COLUMN_STARTS = 8
_WIDEST_CORRELATION = 3000


def summarize(
    design: Design,
    *,
    columns: Names | None = None,
    count: int | None = None,
    nonzero: int | None = None,
) -> Projection:
    """Scores of sparse principal components of the standardized covariates.

    They come from `columns`, by default all. By default `count` reaches the last clear gap in the
    eigenvalues, and is from 1 to 20. A component keeps its `nonzero` largest loadings, by default
    those that stand out from noise.
    """
    if nonzero is not None:
        check_count("nonzero", nonzero, least=2)
    standardized, width = Standardized(design, columns), len(design.columns)
    noise = np.sqrt(2 * np.log(max(width, 2)) / design.weights.sum())
    principal = standardized.leading(count)[1]
    correlation = None
    if standardized.whole is not None and width <= _WIDEST_CORRELATION:
        correlation = standardized.whole.T @ standardized.whole

    def product(vectors: Floats) -> Floats:
        """With the correlation matrix. Thresholded vectors need only a few of its columns."""
        used = np.flatnonzero(vectors.any(axis=1))
        is_sparse = 4 * len(used) < width
        if correlation is not None:
            return correlation[used].T @ vectors[used] if is_sparse else correlation @ vectors
        if standardized.whole is not None and is_sparse:
            return standardized.transposed_times(standardized.whole[:, used] @ vectors[used])
        return standardized.transposed_times(standardized.times(vectors))

    # A weak sparse component can miss the leading eigenvectors, yet show in a few correlations.
    promise = np.zeros(width) if correlation is None else ((correlation**2) ** 2).sum(axis=0)
    found = np.empty((width, 0))
    for _ in principal.T:
        hubs = np.argsort(-promise * ~found.any(axis=1), kind="stable")[:_COLUMN_STARTS]
        starts = np.hstack([principal, np.arange(width)[:, None] == hubs])
        best = _best_component(_deflated(product, found), starts, noise, nonzero)
        found = np.column_stack([found, best * np.sign(best[np.abs(best).argmax()])])
    return standardized.projection(found)


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "spc")


def _deflated(product: _Product, found: Floats) -> _Product:
    """The product with the components that were found projected off both sides."""
    basis = np.linalg.qr(found)[0] * found.any(axis=1, keepdims=True)  # Its zeros stay exact.

    def deflated(vectors: Floats) -> Floats:
        image = product(vectors - basis @ (basis.T @ vectors))
        return image - basis @ (basis.T @ image)

    return deflated


def _best_component(product: _Product, starts: Floats, noise: float, nonzero: int | None) -> Floats:
    """Iterates each start until it settles, and returns the one with the most variance."""
    vectors, moving = starts.copy(), np.arange(starts.shape[1])
    for _ in range(_STEPS):
        last = vectors[:, moving]
        image = product(last)
        variances = np.maximum((last * image).sum(axis=0), 0)
        # An entry must stand out by more than it adds to its own image.
        vectors[:, moving] = _thresholded(image, noise * np.sqrt(variances) + np.abs(last), nonzero)
        moving = moving[np.abs(vectors[:, moving] - last).max(axis=0) > _SETTLED]
        if not len(moving):
            break
    return vectors[:, (vectors * product(vectors)).sum(axis=0).argmax()]


def _thresholded(image: Floats, noise: Floats, nonzero: int | None) -> Floats:
    """At least two entries stay, or the component would be a copy of a covariate."""
    sizes = np.abs(image)
    count = min(nonzero or 2, len(image))
    level = np.partition(sizes, -count, axis=0)[-count]
    kept = image * (sizes >= (level if nonzero else np.minimum(level, noise)))
    return kept / np.maximum(np.linalg.norm(kept, axis=0), 1e-300)


MAP = FeatureMap(summarize, transform, condense=Projection.condensed)
