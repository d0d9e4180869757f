"""Features of what is missing, against selection and dropout."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Ints, Projection, check_count, first_stage

# With fewer rows in a class than folds, the response model cannot be tuned.
_LEAST_IN_CLASS = 10


class Response(NamedTuple):
    predictor: Projection | None
    log_odds_at_mean: float
    degree: int
    incomplete: Ints


def summarize(design: Design, *, degree: int = 2) -> Response:
    """A basis of the fitted response probability, and indicators of missing covariates.

    The probability π comes from a logistic lasso on all rows, those with no outcome included.
    Its basis is the inverse Mills ratio and the powers of π up to `degree`.
    """
    check_count("degree", degree, least=0)
    incomplete, observed = np.empty(0, int), design.observed
    if design.missing is not None:
        incomplete = design.missing.sum(axis=0).nonzero()[0]
    if observed is not None and min(observed.sum(), (~observed).sum()) >= _LEAST_IN_CLASS:
        fit = first_stage(design, design.X, observed, family="binomial", relax=True)
        if fit.selected:
            at_mean = fit.intercept + design.mean @ fit.coef.to_numpy()
            predictor = Projection(np.array(design.mean), fit.coef.to_numpy()[:, None])
            return Response(predictor, at_mean, degree, incomplete)
    return Response(None, 0.0, degree, incomplete)


def transform(design: Design, summary: Response) -> pd.DataFrame:
    from scipy.special import expit, ndtri

    features = {}
    if summary.predictor is not None:
        log_odds = summary.log_odds_at_mean + summary.predictor.scores(design.X)[:, 0]
        chance = expit(np.clip(log_odds, -30, 30))
        density = np.exp(-(ndtri(chance) ** 2) / 2) / np.sqrt(2 * np.pi)
        features["mills(response)"] = density / chance
        features |= {f"response^{power}": chance**power for power in range(1, summary.degree + 1)}
    for j in summary.incomplete:
        gaps = 0.0 if design.missing is None else design.missing[:, [j]].toarray()[:, 0]
        features[f"missing({design.columns[j]})"] = gaps
    return pd.DataFrame(features, index=range(design.X.shape[0]))


MAP = FeatureMap(summarize, transform, handles_missing=True)
