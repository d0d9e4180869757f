"""The features that `treatment_effect` makes of the proxies' factors, as a saved fit needs them."""

from typing import NamedTuple

import pandas as pd

from dar.contract import Design, FeatureMap
from dar.toolkit import Projection

NAME = "confounder"


class Scores(NamedTuple):
    projection: Projection
    products: list[tuple[int, int]]


def given(design: Design, *, scores: Scores) -> Scores:
    return scores


def transform(design: Design, summary: Scores) -> pd.DataFrame:
    scores = summary.projection.scores(design.X).T
    features = {f"{NAME}[{k + 1}]": score for k, score in enumerate(scores)}
    features |= {f"{NAME}[{a + 1}×{b + 1}]": scores[a] * scores[b] for a, b in summary.products}
    return pd.DataFrame(features)


MAP: FeatureMap = FeatureMap(given, transform, name="confounder_scores")
