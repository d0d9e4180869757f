"""The gradients of the common losses, so that whole Newton steps can run without Python.

A loss travels as the tuple (code, y, weights, span, ties, event_weight). The last three are those
of `risk_sets` for a Cox loss, whose y is its events, and are empty otherwise.
"""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import risk_sets
from dar.solver.kernels.jit import kernel

BINOMIAL, POISSON, BRESLOW, EFRON = range(4)

Compiled: TypeAlias = tuple[int, Floats, Floats, Ints, Ints, Floats]


def row_loss(code: int, y: Floats, weights: Floats) -> Compiled:
    empty = np.empty((0, 2), np.int64), np.empty(0, np.int64), np.empty(0)
    return code, np.array(y), weights, *empty


@kernel
def score(loss: Compiled, predictor: Floats) -> Floats:
    code, y, weights, span, ties, event_weight = loss
    if code >= BRESLOW:
        risk = risk_sets.risk(span, weights, predictor)[0]
        out = risk_sets.expected_events(span, y, ties, event_weight, code == EFRON, risk)
        for i in range(len(out)):
            out[i] -= weights[i] * y[i]
        return out
    out = np.zeros(len(y))
    for i in range(len(y)):
        if weights[i] > 0.0:
            mean = np.exp(predictor[i]) if code == POISSON else 1 / (1 + np.exp(-predictor[i]))
            out[i] = weights[i] * (mean - y[i])
    return out
