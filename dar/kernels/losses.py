"""The derivatives of the common losses, so that whole Newton steps can run without Python."""

from typing import NamedTuple, TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels import risk_sets
from dar.kernels.exponential import exp
from dar.kernels.jit import inlined, kernel

GAUSSIAN, BINOMIAL, POISSON, BRESLOW, EFRON = range(5)


class LossData(NamedTuple):
    code: int
    y: Floats  # For Cox, the events.
    weights: Floats


# The span, ties and event weights of `risk_sets`. For other losses Numba compiles the None away.
Slots: TypeAlias = tuple[Ints, Ints, Floats] | None
# What `hessian_times` needs to know of a point. Outside Cox's loss, the first is the diagonal.
Curvature: TypeAlias = tuple[Floats, Floats, Floats]


@kernel
def gradient(loss: LossData, slots: Slots, predictor: Floats) -> Floats:
    code, y, weights = loss
    if slots is not None:
        span, ties, event_weight = slots
        risk = risk_sets.risk(span, weights, predictor)[0]
        out = risk_sets.expected_events(span, y, ties, event_weight, code == EFRON, risk)
        for i in range(len(out)):
            out[i] -= weights[i] * y[i]
        return out
    out = np.empty(len(y))
    for i in range(len(y)):
        mean = predictor[i]
        if code != GAUSSIAN:
            mean = exp(mean) if code == POISSON else 1 / (1 + exp(-mean))
        out[i] = weights[i] * (mean - y[i]) if weights[i] > 0.0 else 0.0
    return out


@inlined
def hessian_times(loss: LossData, slots: Slots, at: Curvature, vector: Floats, out: Floats) -> None:
    if slots is not None:
        risk_sets.hessian_times(slots[0], loss.y, slots[1], at, vector, out)
    else:
        diagonal = at[0]
        for i in range(len(diagonal)):
            out[i] = diagonal[i] * vector[i]
