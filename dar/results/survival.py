"""Survival curves, from the baseline hazard that matches the fit's rule for ties."""

from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.assembly.prepare import Prepared
from dar.errors import InputError, listing
from dar.families.cox import PartialLikelihood
from dar.inputs.columns import as_list, as_numbers
from dar.inputs.dataset import Dataset
from dar.memory import require_memory
from dar.solver.symmetric import SparseVector


def survival_curves(
    prepared: Prepared, coef: SparseVector, link: Floats, data: Dataset, times: Any
) -> pd.DataFrame:
    """`link` is the new rows' predictor, centred as the fitted rows' is."""
    rows = prepared.problem.rows
    loss = prepared.problem.family._loss(rows.outcome)
    assert isinstance(loss, PartialLikelihood)
    risk, shift = loss.risk(rows.predictor(coef))
    jumps = loss.tie_sums(risk)[0]
    if times is None:
        times = np.unique(loss.slot_times[loss.ties > 0])
    times = as_numbers(pd.Series(as_list(times)), "times")
    if np.isnan(times).any():
        raise InputError("times has missing values. Leave them out.")
    require_memory("The curves", len(link), len(times), "Pass fewer times.")
    strata = _stratum_codes(prepared.labels.strata, data)
    hazard = np.empty((len(link), len(times)))
    for stratum in np.unique(strata):
        own = (loss.slot_strata == stratum) & (loss.ties > 0)
        passed = np.searchsorted(loss.slot_times[own], times, side="right")
        hazard[strata == stratum] = np.append(0, np.cumsum(jumps[own]))[passed]
    hazard *= np.exp(np.minimum(link - shift, 600))[:, None]
    return pd.DataFrame(np.exp(-hazard), data.index, pd.Index(times, name="time"))


def _stratum_codes(known: pd.Index | None, data: Dataset) -> Ints:
    if (known is None) != (data.strata is None):
        raise InputError("strata must be given if the fit had strata, and only then.")
    if known is None:
        return np.zeros(len(data), int)
    codes = known.get_indexer(data.strata)
    if codes.min() < 0:
        raise InputError(
            f"strata holds {listing(pd.unique(data.strata[codes < 0]))}, which has no baseline "
            f"hazard. The fitted strata are {listing(known)}."
        )
    return codes
