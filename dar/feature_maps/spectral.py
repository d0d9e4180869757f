"""The trim transform of Ćevid, Bühlmann and Meinshausen (2020), against dense confounding."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Projection, Standardized, numbered


def summarize(design: Design, *, columns: Sequence[Hashable] | None = None) -> Projection:
    """Principal components above the median, under a ridge that trims them to the median.

    With singular values d of the standardized `columns`, by default all, and their median τ, a
    component's prior variance is (d² − τ²)/τ². That needs no count of confounders.
    """
    standardized = Standardized(design, columns)
    values, vectors = standardized.whole_spectrum()
    median = np.median(np.sqrt(values)) ** 2 if len(values) else 1.0
    above = values > median * (1 + 1e-9)
    variances = (values[above] - median) / median
    return standardized.projection(
        vectors[:, above] * np.sqrt(variances / (values[above] * design.weights.sum()))
    )


def transform(design: Design, summary: Projection) -> pd.DataFrame:
    return numbered(summary.scores(design.X), "spectral")


MAP = FeatureMap(summarize, transform, penalty="ridge", variance=1.0, condense=Projection.condensed)
