"""The Cox partial likelihood and its derivatives, each in one pass over the rows.

A slot is a distinct event time within a stratum. The slots of a stratum are consecutive and
followed by one blank slot, at which running sums restart. Row i is at risk in the slots
`span[i, 0] <= t < span[i, 1]`, and if it has an event, that is in the last of them.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import allocate
from dar.solver.kernels.exponential import exp
from dar.solver.kernels.jit import inlined, kernel, optimize_for_size


@kernel
def risk(span: Ints, weights: Floats, predictor: Floats) -> tuple[Floats, float]:
    """Each row's weight × exp(predictor − shift), and the shift that prevents overflow."""
    shift, out = -1e300, allocate.empty(len(weights))
    for i in range(len(weights)):
        out[i] = weights[i] if span[i, 0] < span[i, 1] else 0.0
        if out[i] > 0.0 and predictor[i] > shift:
            shift = predictor[i]
    for i in range(len(weights)):
        # The bound acts only on rows of no weight. A branch would keep `exp` from vectorizing.
        out[i] *= exp(np.minimum(predictor[i] - shift, 0.0))
    return out, shift


@kernel
def risk_sums(span: Ints, event: Floats, ties: Ints, values: Floats) -> tuple[Floats, Floats]:
    """For each slot, the sum of `values` over the rows at risk, and over those that fail."""
    optimize_for_size()
    at_risk, failing = allocate.zeros(len(ties)), allocate.zeros(len(ties))
    for i in range(len(values)):
        first, end = span[i, 0], span[i, 1]
        if first < end:
            at_risk[end - 1] += values[i]
            if ties[first - 1]:
                at_risk[first - 1] -= values[i]
            failing[end - 1] += event[i] * values[i]
    running = 0.0
    for t in range(len(ties) - 1, -1, -1):
        running = running + at_risk[t] if ties[t] else 0.0
        at_risk[t] = running
    return at_risk, failing


@kernel
def exposure(span: Ints, event: Floats, ties: Ints, hazard: Floats, relief: Floats) -> Floats:
    """For each row, `hazard` summed over its time at risk, less `relief` at its own event."""
    optimize_for_size()
    cumulative = allocate.empty(len(ties))
    running = 0.0
    for t in range(len(ties)):
        running = running + hazard[t] if ties[t] else 0.0
        cumulative[t] = running
    out = allocate.empty(len(event))
    for i in range(len(event)):
        first, end = span[i, 0], span[i, 1]
        out[i] = cumulative[end - 1] - cumulative[first - 1] - event[i] * relief[end - 1]
    return out


@kernel
def tie_sums(
    at_risk: Floats,
    failing: Floats,
    ties: Ints,
    event_weight: Floats,
    efron: bool,
    power: int | np.int64,
) -> Floats:
    """For each slot, Σ w·fᵐ / Dᵖᵒʷᵉʳ over its tied events, for m = 0, 1, 2.

    D is the risk set's sum less the fraction f of the failing rows' (Efron) or none of it
    (Breslow), and w is the events' mean weight. Power 0 stands for log D.
    """
    optimize_for_size()
    out = allocate.zeros((3, len(ties)))
    for t in range(len(ties)):
        count = ties[t] if efron else min(ties[t], 1)
        for k in range(count):
            fraction = k / count
            denominator = at_risk[t] - fraction * failing[t]
            term = event_weight[t] / count
            if power == 0:
                term *= np.log(denominator)
            else:
                term /= denominator if power == 1 else denominator * denominator
            out[0, t] += term
            out[1, t] += term * fraction
            out[2, t] += term * fraction * fraction
    return out


@inlined
def expected_events(
    span: Ints, event: Floats, ties: Ints, event_weight: Floats, efron: bool, risks: Floats
) -> Floats:
    at_risk, failing = risk_sums(span, event, ties, risks)
    sums = tie_sums(at_risk, failing, ties, event_weight, efron, np.int64(1))
    out = exposure(span, event, ties, sums[0], sums[1])
    for i in range(len(out)):
        out[i] *= risks[i]
    return out


@kernel
def log_likelihoods(
    span: Ints,
    event: Floats,
    ties: Ints,
    event_weight: Floats,
    efron: bool,
    weights: Floats,
    predictors: Floats,
) -> Floats:
    optimize_for_size()
    out = allocate.empty(len(predictors))
    for k in range(len(predictors)):
        risks, shift = risk(span, weights, predictors[k])
        at_risk, failing = risk_sums(span, event, ties, risks)
        logs, total = tie_sums(at_risk, failing, ties, event_weight, efron, np.int64(0))[0], 0.0
        for t in range(len(logs)):
            total -= logs[t]
        for i in range(len(event)):
            total += weights[i] * event[i] * (predictors[k, i] - shift)
        out[k] = total
    return out


@inlined
def bend(
    span: Ints,
    event: Floats,
    ties: Ints,
    point: tuple[Floats, Floats, Floats],
    vector: Floats,
    out: Floats,
) -> None:
    """Write the product of `vector` with the Hessian in the linear predictor.

    `point` is the expected events, the risks, and the `tie_sums` of power 2.
    """
    expected, risks, squares = point
    weighted = allocate.empty(len(risks))
    for i in range(len(risks)):
        weighted[i] = risks[i] * vector[i]
    hazard, relief = risk_sums(span, event, ties, weighted)
    for t in range(len(ties)):
        at_risk, failing = hazard[t], relief[t]
        hazard[t] = squares[0, t] * at_risk - squares[1, t] * failing
        relief[t] = squares[1, t] * at_risk - squares[2, t] * failing
    shared = exposure(span, event, ties, hazard, relief)
    for i in range(len(risks)):
        out[i] = expected[i] * vector[i] - risks[i] * shared[i]


@kernel
def hessian_product(
    span: Ints, event: Floats, ties: Ints, point: tuple[Floats, Floats, Floats], vectors: Floats
) -> Floats:
    """`bend` for each row of `vectors`."""
    out = allocate.empty(vectors.shape)
    for v in range(len(vectors)):
        bend(span, event, ties, point, vectors[v], out[v])
    return out
