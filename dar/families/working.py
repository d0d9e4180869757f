"""The weighted least-squares problem that approximates a family's loss near a predictor."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.families.base import BaseFamily, Family, Outcome


class WorkingRegression(NamedTuple):
    """Half of Σ weights·(response − η)² has the summed loss's gradient at the predictor.

    The response has the variance dispersion / weights, and holds any offset that the predictor has.
    """

    response: Floats
    weights: Floats  # They hold the outcome's weights. A row with no information has 0.


def working_regression(
    family: BaseFamily, outcome: Outcome, predictor: Floats
) -> WorkingRegression:
    """That of Fisher's scoring. For Cox's loss the weights are the expected events."""
    loss, used = family.make_loss(outcome), outcome.weights > 0
    if isinstance(family, Family) and not family.is_location:
        information = np.zeros(len(used))
        information[used] = loss.weights[used] * family.information(
            outcome.y[used], predictor[used]
        )
    else:
        information = loss.row_information(predictor)
    step = loss.gradient(predictor) / np.where(information > 0, information, np.inf)
    return WorkingRegression(predictor - step, information * outcome.weights.sum())
