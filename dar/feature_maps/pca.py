"""Principal component scores, against a confounder that loads on many covariates."""

import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Names, Projection, Standardized, numbered


def summarize(
    design: Design, *, columns: Names | None = None, count: int | None = None
) -> Projection:
    """Leading principal component scores of the standardized covariates.

    They come from `columns`, by default all. By default `count` is as many as stand above the
    noise, and at least 1.
    """
    standardized = Standardized(design, columns)
    _, vectors = standardized.above_noise() if count is None else standardized.leading(count)
    return standardized.projection(vectors)


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "pc")


MAP = FeatureMap(summarize, transform, condense=Projection.condensed)
