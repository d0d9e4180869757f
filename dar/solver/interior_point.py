"""The exact quantile fit: a primal-dual interior-point method on a working set of columns.

With thresholds t, the problem is  min Σ wᵢ ρ_τ(yᵢ − zᵢᵀb) + Σ tⱼ|bⱼ| + λ2 bᵀKb / 2.  Each
penalty is one more absolute residual, so both sums are  Σ max(lowₖ rₖ, highₖ rₖ)  for r = c − Ab.
The dual variable aₖ lies in [lowₖ, highₖ], and Aᵀa = λ2 K b at the optimum. Memory is linear in n.
"""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.columns import Columns
from dar.solver.kernels import descent
from dar.solver.path import Solution, Status
from dar.solver.regularizer import Regularizer
from dar.solver.symmetric import Factored, SparseVector, Symmetric

_MOST_ITERATIONS = 100
_MOST_ROUNDS = 200
# The duality gap at which to stop, relative to the objective. Zeros stand out clearly by then.
_GAP = 1e-12


class QuantileProblem(NamedTuple):
    columns: Columns
    y: Floats  # Less the offset.
    weights: Floats
    tau: float
    regularizer: Regularizer
    lambda2: float


def exact_quantile(
    problem: QuantileProblem, thresholds: Floats, start: SparseVector, reference: float
) -> Solution:
    """Solve from the smoothed fit `start`. A nonconvex penalty goes through its tangents.

    The solution's `kkt` covers both the dual's constraints and the relative duality gap.
    """
    regularizer, everything = problem.regularizer, np.arange(len(thresholds))
    coef = start.dense(len(thresholds))
    members = (((coef != 0) & np.isfinite(thresholds)) | (thresholds == 0)).nonzero()[0]
    slopes = regularizer.slopes(everything, coef, thresholds)
    for _ in range(_MOST_ROUNDS):
        values, dual, gap = _solve_on(problem, members, slopes[members])
        coef = SparseVector(members, values).dense(len(thresholds))
        gradient = -problem.columns.correlate(everything, dual)
        if regularizer.k is not None:
            gradient += problem.lambda2 * regularizer.k.product(SparseVector(members, values))
        slopes = regularizer.slopes(everything, coef, thresholds)
        kkt = descent.worst_violation(coef, gradient, slopes, regularizer.unit) / reference
        excess = (np.abs(gradient) - slopes) / (regularizer.unit * reference)
        excess[members] = 0
        entering = np.argsort(-excess)[: min(np.count_nonzero(excess > 1e-9), 50 + len(members))]
        if not len(entering) and (regularizer.convex or kkt <= 1e-7):
            break
        members = np.concatenate([members, entering])
    kkt = max(kkt, gap)
    status = Status.SOLVED if kkt <= 1e-6 else Status.STALLED
    return Solution(SparseVector(everything, coef).trimmed(), kkt, status)


class _Restricted:
    """The matrix A: the members' columns over one unit row for each penalized member."""

    def __init__(self, columns: Columns, members: Ints, rows: Ints, penalized: Ints) -> None:
        self.columns, self.members, self.rows, self.penalized = columns, members, rows, penalized

    def times(self, coef: Floats) -> Floats:
        return np.append(self.columns.combine(self.members, coef)[self.rows], coef[self.penalized])

    def transposed_times(self, vector: Floats) -> Floats:
        out = self.columns.correlate(self.members, self.by_row(vector))
        out[self.penalized] += vector[len(self.rows) :]
        return out

    def gram(self, weights: Floats) -> Floats:
        out = Factored(self.columns, self.by_row(weights)).block(self.members, self.members)
        out[self.penalized, self.penalized] += weights[len(self.rows) :]
        return out

    def by_row(self, vector: Floats) -> Floats:
        return SparseVector(self.rows, vector[: len(self.rows)]).dense(self.columns.height)


def _solve_on(
    problem: QuantileProblem, members: Ints, slopes: Floats
) -> tuple[Floats, Floats, float]:
    """The members' coefficients, each row's dual variable, and the relative duality gap."""
    rows, penalized = problem.weights.nonzero()[0], slopes.nonzero()[0]
    matrix = _Restricted(problem.columns, members, rows, penalized)
    weights = problem.weights[rows]
    scale = weights @ np.abs(problem.y[rows]) or 1.0
    low = np.append((problem.tau - 1) * weights, -slopes[penalized])
    high = np.append(problem.tau * weights, slopes[penalized])
    target = np.append(problem.y[rows] / scale, np.zeros(len(penalized)))
    k: Symmetric | None = problem.regularizer.k
    quadratic = np.zeros((len(members),) * 2) if k is None else k.block(members, members)
    quadratic *= problem.lambda2 * scale
    coef, dual = _predictor_corrector(matrix, quadratic, target, low, high)
    # By complementarity, a coefficient or its dual's distance from the bound has gone to zero.
    room = 1 - np.abs(dual[len(rows) :]) / slopes[penalized]
    coef[penalized[np.abs(coef[penalized]) < room]] = 0
    residual = target - matrix.times(coef)
    value = np.maximum(low * residual, high * residual).sum()
    gap = (value - dual @ residual) / max(value + coef @ quadratic @ coef / 2, 1e-7)
    return coef * scale, matrix.by_row(dual), float(gap)


def _predictor_corrector(
    matrix: _Restricted, quadratic: Floats, target: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Mehrotra's method. Row 0 of `parts` and `room` is the positive side, row 1 the negative."""
    from scipy.linalg import cho_factor, cho_solve

    side = np.array([[1.0], [-1.0]])
    coef = np.zeros(len(quadratic))
    room = np.array([high, -low])  # The dual's distance from each bound.
    parts = np.maximum(side * target, 0) + 1  # The residual is parts[0] − parts[1].

    def direction(complement: Floats) -> tuple[Floats, Floats, Floats, float]:
        miss = target - matrix.times(coef) - (side * (parts + complement / room)).sum(axis=0)
        d_coef, d_dual = np.zeros(len(coef)), weights * miss
        for _ in range(3):  # Refinement, as the system grows ill-conditioned near the end.
            pull = matrix.transposed_times(high - room[0] + d_dual) - quadratic @ (coef + d_coef)
            correction = cho_solve(factor, pull, check_finite=False)
            d_coef, d_dual = d_coef + correction, d_dual - weights * matrix.times(correction)
        d_room = -side * d_dual
        d_parts = (complement - parts * d_room) / room
        fastest = max((-d_parts / parts).max(), (-d_room / room).max(), 1e-9)
        return d_coef, d_parts, d_room, min(1.0, 0.9995 / fastest)

    for _ in range(_MOST_ITERATIONS):
        gap = (parts * room).sum()
        if gap <= _GAP * max(high @ parts[0] - low @ parts[1], 1e-4):
            break
        weights = 1 / (parts / room).sum(axis=0)
        normal = matrix.gram(weights) + quadratic
        normal[np.diag_indices_from(normal)] *= 1 + 1e-13  # Collinear columns must factor too.
        try:
            factor = cho_factor(normal, check_finite=False)
        except np.linalg.LinAlgError:
            break
        _, d_parts, d_room, length = direction(-parts * room)
        shrinkage = ((parts + length * d_parts) * (room + length * d_room)).sum() / gap
        centre = shrinkage**3 * gap / parts.size
        d_coef, d_parts, d_room, length = direction(centre - parts * room - d_parts * d_room)
        coef, parts, room = coef + length * d_coef, parts + length * d_parts, room + length * d_room
    return coef, high - room[0]
