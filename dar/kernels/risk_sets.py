"""The Cox partial likelihood and its derivatives, each in one pass over the rows.

A slot is a distinct event time within a stratum. The slots of a stratum are consecutive and
followed by one blank slot, at which running sums restart. Row i is at risk in the slots
`span[i, 0] <= t < span[i, 1]`, and if it has an event, that is in the last of them.

A row that enters late is summed through a segment tree over the slots. Subtracting it from a
running sum would lose every digit where risks differ greatly over time.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.exponential import exp
from dar.kernels.jit import inlined, kernel


@kernel
def risk(span: Ints, weights: Floats, predictor: Floats) -> tuple[Floats, float]:
    """Each row's weight × exp(predictor − shift), and the shift that prevents overflow."""
    shift, out = -1e300, np.empty(len(weights))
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
    count = len(ties)
    leaving, failing, tree = np.zeros(count), np.zeros(count), np.zeros(2 * count)
    for i in range(len(values)):
        first, end = span[i, 0], span[i, 1]
        if first < end:
            failing[end - 1] += event[i] * values[i]
            if not ties[first - 1]:
                leaving[end - 1] += values[i]
                continue
        first, end = first + count, end + count
        while first < end:
            tree[first] += values[i] * (first & 1)
            tree[end - 1] += values[i] * (end & 1)
            first, end = (first + 1) >> 1, end >> 1
    for node in range(2, 2 * count):
        tree[node] += tree[node >> 1]
    running = 0.0
    for t in range(count - 1, -1, -1):
        running = running + leaving[t] if ties[t] else 0.0
        tree[count + t] += running
    return tree[count:], failing


@kernel
def exposure(span: Ints, event: Floats, ties: Ints, hazard: Floats, relief: Floats) -> Floats:
    """For each row, `hazard` summed over its time at risk, less `relief` at its own event."""
    count, running = len(ties), 0.0
    cumulative, tree, out = np.empty(count), np.empty(2 * count), np.empty(len(event))
    for t in range(count):
        running = running + hazard[t] if ties[t] else 0.0
        cumulative[t], tree[count + t] = running, hazard[t]
    for node in range(count - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(len(event)):
        first, end = span[i, 0], span[i, 1]
        out[i] = -event[i] * relief[end - 1]
        if not ties[first - 1]:
            out[i] += cumulative[end - 1]
            continue
        first, end = first + count, end + count
        while first < end:
            out[i] += tree[first] * (first & 1) + tree[end - 1] * (end & 1)
            first, end = (first + 1) >> 1, end >> 1
    return out


@kernel
def tie_sums(
    at_risk: Floats, failing: Floats, ties: Ints, event_weight: Floats, efron: bool, power: int
) -> Floats:
    """For each slot, Σ w·fᵐ / Dᵖᵒʷᵉʳ over its tied events, for m = 0, 1, 2.

    D is the risk set's sum less the fraction f of the failing rows' (Efron) or none of it
    (Breslow), and w is the events' mean weight. Power 0 stands for log D.
    """
    out = np.zeros((3, len(ties)))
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
    sums = tie_sums(at_risk, failing, ties, event_weight, efron, 1)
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
    out = np.empty(len(predictors))
    for k in range(len(predictors)):
        risks, shift = risk(span, weights, predictors[k])
        at_risk, failing = risk_sums(span, event, ties, risks)
        logs, total = tie_sums(at_risk, failing, ties, event_weight, efron, 0)[0], 0.0
        for t in range(len(logs)):
            total -= logs[t]
        for i in range(len(event)):
            total += weights[i] * event[i] * (predictors[k, i] - shift)
        out[k] = total
    return out


@inlined
def hessian_times(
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
    weighted = np.empty(len(risks))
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
    """`hessian_times` for each row of `vectors`."""
    out = np.empty(vectors.shape)
    for v in range(len(vectors)):
        hessian_times(span, event, ties, point, vectors[v], out[v])
    return out
