"""The chance Ĝ(t | X) of being still uncensored, against informative censoring."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dar import Design, FeatureMap, InputError
from dar.toolkit import Floats, Projection, check_number, first_stage, warn


class Censoring(NamedTuple):
    predictor: Projection
    times: Floats  # The landmarks, or for the own-time form every censoring time.
    at_mean: Floats  # Ĝ at those times, for a row of mean covariates.
    own_time: bool


def summarize(
    design: Design, *, times: ArrayLike | None = None, own_time: bool = False
) -> Censoring:
    """The survival function of the censoring, from a Cox lasso, at landmark times.

    `times` defaults to the quartiles of the censoring times. `own_time=True` is the paper's form,
    Ĝ at each row's own observed time. Every row that ends with no event counts as censored.
    """
    if design.y is None or design.y.ndim != 2:
        raise InputError('it models the censoring of survival times, so it needs family="cox".')
    if own_time not in (True, False):
        raise InputError(f"own_time must be True or False, not {own_time!r}.")
    if own_time:
        warn(
            "own_time makes H a function of each row's own event time, "
            "which can bias β badly. The default, landmark times, does not."
        )
    start, stop, event = design.y.T
    ends = stop[(event == 0) & (design.weights > 0)]
    if not len(ends):
        raise InputError("no row is censored, so there is no censoring to model. Drop this map.")
    if own_time:
        times = ends
    elif times is None:
        times = np.quantile(ends, [0.25, 0.5, 0.75])
    times = np.unique([check_number("Each of times", time) for time in np.ravel(times).tolist()])
    fit = first_stage(design, design.X, np.column_stack([start, stop, 1 - event]), family="cox")
    at_mean = fit.survival(design.mean[None], times=times).to_numpy()[0]
    return Censoring(
        Projection(np.array(design.mean), fit.coef.to_numpy()[:, None]), times, at_mean, own_time
    )


def transform(design: Design, summary: Censoring) -> pd.DataFrame:
    risk = np.exp(np.minimum(summary.predictor.scores(design.X), 600))
    if not summary.own_time:
        names = [f"uncensored({time:.10g})" for time in summary.times]
        return pd.DataFrame(summary.at_mean**risk, columns=names)
    if design.y is None:
        raise InputError('own_time needs each row\'s outcome, so predict with kind="structural".')
    at_mean = np.append(1.0, summary.at_mean)[np.searchsorted(summary.times, design.y[:, 1])]
    return pd.DataFrame({"uncensored(own time)": at_mean ** risk[:, 0]})


MAP = FeatureMap(summarize, transform, uses_outcome=True)
