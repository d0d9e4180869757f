"""The derivatives of the common losses, so that whole Newton steps can run without Python.

A loss travels as two arguments. `rows` is (code, y, weights), where a Cox loss's y is its events.
`slots` is the (span, ties, event_weight) of `risk_sets`, or None, which Numba then compiles away.
"""

from typing import TypeAlias

from dar.arrays import Floats, Ints
from dar.solver.kernels import allocate, products, risk_sets
from dar.solver.kernels.exponential import exp
from dar.solver.kernels.jit import inlined, kernel

GAUSSIAN, BINOMIAL, POISSON, BRESLOW, EFRON = range(5)

Rows: TypeAlias = tuple[int, Floats, Floats]
Slots: TypeAlias = tuple[Ints, Ints, Floats] | None
# What `bend` needs to know of a point. Outside Cox's loss, the first is the Hessian's diagonal.
Curvature: TypeAlias = tuple[Floats, Floats, Floats]


@kernel
def score(rows: Rows, slots: Slots, predictor: Floats) -> Floats:
    code, y, weights = rows
    if slots is not None:
        span, ties, event_weight = slots
        risk = risk_sets.risk(span, weights, predictor)[0]
        out = risk_sets.expected_events(span, y, ties, event_weight, code == EFRON, risk)
        for i in range(len(out)):
            out[i] -= weights[i] * y[i]
        return out
    out = allocate.empty(len(y))
    for i in range(len(y)):
        mean = predictor[i]
        if code != GAUSSIAN:
            mean = exp(mean) if code == POISSON else 1 / (1 + exp(-mean))
        out[i] = weights[i] * (mean - y[i]) if weights[i] > 0.0 else 0.0
    return out


@inlined
def bend(rows: Rows, slots: Slots, point: Curvature, vector: Floats, out: Floats) -> None:
    """Write the product of `vector` with the Hessian."""
    if slots is not None:
        risk_sets.bend(slots[0], rows[1], slots[1], point, vector, out)
    else:
        products.multiply(point[0], vector, out)
