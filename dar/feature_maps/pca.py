"""Principal component scores, against a confounder that loads on many covariates."""

import pandas as pd

from dar.components import Projection, Standardized
from dar.feature_maps.shared import numbered
from dar.registry.contract import Design, FeatureMap


def summarize(design: Design, *, count: int | None = None) -> Projection:
    """Leading principal component scores of the standardized covariates.

    By default `count` reaches the last clear gap in the eigenvalues, and is from 1 to 20.
    """
    standardized = Standardized(design)
    return standardized.projection(standardized.leading(count)[1])


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "pc")


MAP = FeatureMap(summarize, transform)
