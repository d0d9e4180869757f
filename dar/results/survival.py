"""The baseline hazard of a Cox fit, and survival curves from it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints
from dar.errors import InputError, listing
from dar.families.base import Outcome
from dar.families.cox import PartialLikelihood
from dar.inputs.columns import as_list, as_numbers
from dar.inputs.dataset import Dataset
from dar.inputs.labels import match_labels
from dar.inputs.types import Column
from dar.memory import require_memory
from dar.results.averages import Mixture


@dataclass(frozen=True)
class BaselineHazard:
    """The hazard's jump at each event time of each stratum, for a predictor of `reference`."""

    times: Floats
    strata: Ints
    jumps: Floats
    reference: float
    labels: pd.Index | None  # Of the strata's codes.
    ends: Floats  # Where each stratum's follow-up ends.

    def without(self, is_dropped: Bools) -> "BaselineHazard":
        """With only the other strata."""
        if self.labels is None or not is_dropped.any():
            return self
        kept, codes = ~is_dropped[self.strata], np.cumsum(~is_dropped) - 1
        return replace(
            self,
            times=self.times[kept],
            strata=codes[self.strata[kept]],
            jumps=self.jumps[kept],
            labels=self.labels[~is_dropped],
            ends=self.ends[~is_dropped],
        )

    def survival(self, predictor: Mixture, data: Dataset, times: Column | None) -> pd.DataFrame:
        wanted = np.unique(self.times) if times is None else times
        wanted = as_numbers(pd.Series(as_list(wanted)), "times")
        if np.isnan(wanted).any():
            raise InputError("times has missing values. Leave them out.")
        require_memory("The curves", len(data), len(wanted), "Pass fewer times.")
        strata, hazard = self._stratum_codes(data), np.empty((len(data), len(wanted)))
        for stratum in np.unique(strata):
            own = self.strata == stratum
            passed = np.searchsorted(self.times[own], wanted, side="right")
            hazard[strata == stratum] = np.append(0, np.cumsum(self.jumps[own]))[passed]
        hazard[wanted > self.ends[strata, None]] = np.nan

        def curves(link: Floats) -> Floats:
            return np.exp(-hazard * np.exp(np.minimum(link - self.reference, 600))[:, None])

        return pd.DataFrame(predictor.expected(curves), data.index, pd.Index(wanted, name="time"))

    def _stratum_codes(self, data: Dataset) -> Ints:
        if (self.labels is None) != (data.strata is None):
            raise InputError("strata must be given if the fit had strata, and only then.")
        if self.labels is None:
            return np.zeros(len(data), int)
        codes = match_labels(self.labels, data.strata, "strata")
        if codes.min() < 0:
            raise InputError(
                f"strata holds {listing(pd.unique(data.strata[codes < 0]))}, which has no baseline "
                f"hazard. The fitted strata are {listing(self.labels)}."
            )
        return codes


def baseline_hazard(
    outcome: Outcome, link: Floats, labels: pd.Index | None, *, efron: bool
) -> BaselineHazard:
    """The estimate that matches the fit's rule for ties."""
    loss = PartialLikelihood(outcome, efron=efron)
    risk, shift = loss.risk(link)
    events = loss.ties > 0
    jumps = loss.tie_sums(risk)[0, events]
    ends, used = np.full(1 if labels is None else len(labels), -np.inf), outcome.weights > 0
    np.maximum.at(ends, outcome.strata[used], outcome.y[used, 1])
    times, strata = loss.slot_times[events], loss.slot_strata[events]
    return BaselineHazard(times, strata, jumps, shift, labels, ends)
