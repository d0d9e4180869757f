"""Principal component scores, against a confounder that loads on many covariates."""

import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Names, Projection, Standardized, numbered


def summarize(
    design: Design, *, columns: Names | None = None, count: int | None = None
) -> Projection:
    """Leading principal component scores of the standardized covariates.

    They come from `columns`, by default all. By default `count` reaches the last clear gap in the
    eigenvalues, and is from 1 to 20.
    """
    standardized = Standardized(design, columns)
    values, vectors = standardized.leading(count)
    standardized.warn_if_more_are_strong(len(values))
    return standardized.projection(vectors)


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "pc")


MAP = FeatureMap(summarize, transform)
