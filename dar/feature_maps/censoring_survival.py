"""The chance Ĝ(t | X) of being still uncensored, against informative censoring."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dar import Design, FeatureMap, InputError
from dar.toolkit import Floats, Projection, check_number, first_stage


class Censoring(NamedTuple):
    predictor: Projection
    times: Floats
    at_mean: Floats  # Ĝ at those times, for a row of mean covariates.


def summarize(design: Design, *, times: ArrayLike | None = None) -> Censoring:
    """The survival function of the censoring, from a Cox lasso, at landmark times.

    `times` defaults to the quartiles of the censoring times. Every row that ends with no event
    counts as censored. Ĝ at a row's own time would be a function of its outcome, and bias β.
    """
    if design.y is None or design.y.ndim != 2:
        raise InputError('it models the censoring of survival times, so it needs family="cox".')
    start, stop, event = design.y.T
    ends = stop[(event == 0) & (design.weights > 0)]
    if not len(ends):
        raise InputError("no row is censored, so there is no censoring to model. Drop this map.")
    if times is None:
        times = np.quantile(ends, [0.25, 0.5, 0.75])
    times = np.unique([check_number("Each of times", time) for time in np.ravel(times).tolist()])
    fit = first_stage(design, design.X, np.column_stack([start, stop, 1 - event]), family="cox")
    at_mean = fit.survival(design.mean[None], times=times).to_numpy()[0]
    if np.isnan(at_mean).any():
        raise InputError(f"times holds {times[-1]:g}, which is past the end of follow-up.")
    return Censoring(
        Projection(np.array(design.mean), fit.coef.to_numpy()[:, None]), times, at_mean
    )


def transform(design: Design, summary: Censoring) -> pd.DataFrame:
    risk = np.exp(np.minimum(summary.predictor.scores(design.X), 600))
    names = [f"uncensored({time:.10g})" for time in summary.times]
    return pd.DataFrame(summary.at_mean**risk, columns=names)


MAP = FeatureMap(summarize, transform, uses_outcome=True, cross_fit=False)
