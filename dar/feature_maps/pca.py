"""Principal component scores, against a confounder that loads on many covariates."""

from typing import NamedTuple

import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Floats, Names, Projection, Standardized, numbered


class Scores(NamedTuple):
    projection: Projection
    are_free: bool


def summarize(design: Design, *, columns: Names | None = None, count: int | None = None) -> Scores:
    """Leading principal component scores of the standardized covariates.

    They come from `columns`, by default all. By default `count` is as many as stand above the
    noise, and at least 1. If over three end at a clear gap, they are unpenalized.
    """
    standardized = Standardized(design, columns)
    _, vectors, are_free = (
        standardized.above_noise() if count is None else (*standardized.leading(count), False)
    )
    return Scores(standardized.projection(vectors), are_free)


def transform(design: Design, summary: Scores) -> pd.DataFrame:
    return numbered(summary.projection.scores(design.X), "pc")


def frees(summary: Scores) -> list[str]:
    return [f"pc{k + 1}" for k in range(summary.projection.loadings.shape[1] * summary.are_free)]


def condense(summary: Scores, coef: Floats) -> tuple[Scores, Floats]:
    projection, coef = summary.projection.condensed(coef)
    return Scores(projection, False), coef


MAP = FeatureMap(summarize, transform, frees=frees, condense=condense)
