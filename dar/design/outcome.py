"""y, the weights and the offset, checked against the family and centred."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Labels
from dar.errors import InputError
from dar.families.base import BaseFamily, Outcome
from dar.families.checks import check_own_family
from dar.inputs.dataset import Dataset
from dar.inputs.effects import FactorSchema

# No logged exposure makes one row's mean so many times another's.
_LARGEST_RATIO = 1e20


class Centred(NamedTuple):
    outcome: Outcome
    offset: Floats
    center: float  # What was taken off the predictor, and belongs to the intercept.


def checked_outcome(data: Dataset, family: BaseFamily) -> tuple[Outcome, pd.Index | None]:
    """Also returns the labels of the strata's codes."""
    assert data.y is not None
    if len(data) < 2 or np.count_nonzero(data.counts) < 2:
        raise InputError("X and y have one sample or none that is usable. At least two are needed.")
    codes, labels = np.zeros(len(data), np.int64), None
    if data.strata is not None:
        codes, labels = pd.factorize(data.strata)
        labels = pd.Index(labels, tupleize_cols=False)
    used = data.counts > 0
    family.check_outcome(data.y[used])
    check_own_family(family, data.y[used])
    if data.offset is not None and not family.is_location:
        _check_offset(data.offset[used], family)
    return Outcome(data.y, data.counts, codes), labels


def centred(
    outcome: Outcome, offset: Floats | None, family: BaseFamily, *, shift_is_free: bool
) -> Centred:
    """With the means taken out of y and the offset, a large mean costs no digits and no steps."""
    used = outcome.weights > 0
    offset = np.where(used, 0.0 if offset is None else offset, 0.0)
    if family.is_location:
        y = np.where(used, outcome.y - offset, 0.0)
        center = float(np.average(y, weights=outcome.weights)) if shift_is_free else 0.0
        return Centred(outcome._replace(y=y - center), np.zeros(len(y)), center)
    shift = float(np.median(offset[used])) if shift_is_free else 0.0
    return Centred(outcome, offset - shift, -shift)


def _check_offset(offset: Floats, family: BaseFamily) -> None:
    low, high = offset.min(), offset.max()
    base, top = family.mean(np.array([0.0, high - low]))
    if low >= 0 and base > 0 and not top < _LARGEST_RATIO * base:
        raise InputError(
            f"offset runs from {low:g} to {high:g}, which on the scale of the linear predictor "
            f"makes some means more than {_LARGEST_RATIO:g} times others. For an exposure, such as "
            "a population or a time at risk, pass its log."
        )


def joint_strata(data: Dataset, schemas: Sequence[FactorSchema]) -> Labels | None:
    """A Cox model absorbs a factor by giving each of its levels a baseline hazard of its own."""
    pairs = zip(schemas, data.factors, strict=False)
    parts = [data.strata] * (data.strata is not None) + [
        f.labels for each, f in pairs if each.option == "absorb"
    ]
    if len(parts) < 2:
        return next(iter(parts), None)
    return pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False).to_numpy()
