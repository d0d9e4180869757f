"""What the weights stand for."""

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.families.base import BaseFamily
from dar.inputs.dataset import Dataset
from dar.inputs.types import WeightKind, WeightType


def weight_kind(data: Dataset, family: BaseFamily, given: WeightType | None) -> WeightKind | None:
    """Sampling weights, unless they are declared frequencies or are a proportion's trials."""
    weights = data.weights
    are_whole = weights is None or not (weights % 1).any()
    check_weights(given, are_given=weights is not None, are_whole=are_whole)
    if weights is None:
        return None
    if not weights.any():
        raise InputError("weights are all zero. At least two rows need a positive weight.")
    if given != "sampling" and family.outcome_kind == "binary" and are_whole:
        assert data.y is not None
        used = (weights > 0) & ~np.isnan(data.y)
        shares = data.y[used]
        if (shares % 1).any() and (given or _are_shares_of(shares, weights[used])):
            return "trials"
    return given or "sampling"


def check_weights(given: WeightType | None, *, are_given: bool, are_whole: bool) -> None:
    if given and not are_given:
        raise InputError(
            "weight_type says how to read weights, and none are given. Add them, or drop it."
        )
    if given == "frequency" and not are_whole:
        raise InputError(
            'weights must be whole numbers to count rows. For others, use weight_type="sampling".'
        )


def _are_shares_of(shares: Floats, trials: Floats) -> bool:
    """Whether each is a whole number of its trials, to the decimals that the shares have."""
    decimals = next((d for d in range(1, 7) if np.allclose(shares.round(d), shares, 0, 1e-9)), 7)
    errors = np.abs(np.rint(shares * trials) / trials - shares)
    return bool(errors.max() <= 0.51 * 10.0**-decimals)
