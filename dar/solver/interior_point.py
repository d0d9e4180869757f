"""Exact fits of a piecewise linear loss, by a primal-dual interior-point method on a working set.

Each penalty t|b| is one more absolute residual, so the problem is
    min Σ max(lowₖ rₖ, highₖ rₖ) + bᵀQb / 2,  for r = c − Ab.
The dual variable aₖ lies in [lowₖ, highₖ], and Aᵀa = Qb at the optimum. Memory is linear in n.
"""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.columns import Columns
from dar.linalg.symmetric import Factored
from dar.linalg.vectors import SparseVector
from dar.solver.loss import PiecewiseLinear
from dar.solver.path import Solution, Status
from dar.solver.regularizer import Lambdas, Regularizer

_MOST_ITERATIONS = 100
_MOST_ROUNDS = 200
# The duality gap at which to stop, relative to the objective. Zeros stand out clearly by then.
_GAP = 1e-12


class PiecewiseProblem(NamedTuple):
    columns: Columns
    loss: PiecewiseLinear  # With any offset taken off its kinks.
    regularizer: Regularizer
    lambdas: Lambdas


def solve_piecewise(
    problem: PiecewiseProblem, thresholds: Floats, start: SparseVector, reference: float
) -> Solution:
    """Solve from the smoothed fit `start`. A nonconvex penalty goes through its tangents.

    The solution's `kkt` covers both the dual's constraints and the relative duality gap.
    """
    regularizer, everything = problem.regularizer, np.arange(len(thresholds))
    coef = start.dense(len(thresholds))
    working_set = (((coef != 0) & np.isfinite(thresholds)) | (thresholds == 0)).nonzero()[0]
    slopes, scale = regularizer.slopes(everything, coef, thresholds), regularizer.unit * reference
    for _ in range(_MOST_ROUNDS):
        values, dual, gap = _solve_on(problem, working_set, slopes[working_set])
        coef = SparseVector(working_set, values).dense(len(thresholds))
        gradient = -problem.columns.correlate(everything, dual)
        for multiple, matrix in regularizer.quadratic_terms(problem.lambdas):
            gradient += multiple * matrix.product(SparseVector(working_set, values))
        slopes = regularizer.slopes(everything, coef, thresholds)
        kkt = regularizer.violation(everything, coef, gradient, thresholds, scale)
        excess = (np.abs(gradient) - slopes) / scale
        excess[working_set] = 0
        count = min(int(np.count_nonzero(excess > 1e-9)), 50 + len(working_set))
        if not count and (regularizer.is_convex or kkt <= 1e-7):
            break
        working_set = np.concatenate([working_set, np.argsort(-excess)[:count]])
    kkt = max(kkt, gap) if np.isfinite(gap) else np.inf
    status = Status.SOLVED if kkt <= 1e-6 else Status.STALLED
    return Solution(SparseVector(everything, coef).trimmed(), kkt, status, reference)


class _Restricted:
    """The matrix A: the chosen columns, over a unit row for each penalized one."""

    def __init__(self, columns: Columns, chosen: Ints, rows: Ints, penalized: Ints) -> None:
        self.columns, self.chosen, self.rows, self.penalized = columns, chosen, rows, penalized

    def times(self, coef: Floats) -> Floats:
        return np.append(self.columns.combine(self.chosen, coef)[self.rows], coef[self.penalized])

    def transposed_times(self, vector: Floats) -> Floats:
        out = self.columns.correlate(self.chosen, self.by_row(vector))
        out[self.penalized] += vector[len(self.rows) :]
        return out

    def gram(self, weights: Floats) -> Floats:
        out = Factored(self.columns, self.by_row(weights)).block(self.chosen, self.chosen)
        out[self.penalized, self.penalized] += weights[len(self.rows) :]
        return out

    def by_row(self, vector: Floats) -> Floats:
        return SparseVector(self.rows, vector[: len(self.rows)]).dense(self.columns.height)


def _solve_on(
    problem: PiecewiseProblem, chosen: Ints, slopes: Floats
) -> tuple[Floats, Floats, float]:
    """The coefficients, each row's dual variable, and the relative duality gap."""
    kinks, low, high = problem.loss
    rows, penalized = (high > low).nonzero()[0], slopes.nonzero()[0]
    matrix = _Restricted(problem.columns, chosen, rows, penalized)
    scale = (high - low)[rows] @ np.abs(kinks[rows]) or 1.0
    low, high = np.append(low[rows], -slopes[penalized]), np.append(high[rows], slopes[penalized])
    target = np.append(kinks[rows] / scale, np.zeros(len(penalized)))
    quadratic = np.zeros((len(chosen),) * 2)
    for multiple, term in problem.regularizer.quadratic_terms(problem.lambdas):
        quadratic += multiple * scale * term.block(chosen, chosen)
    coef, dual = _predictor_corrector(matrix, quadratic, target, low, high)
    # By complementarity, a coefficient or its dual's distance from the bound has gone to zero.
    room = 1 - np.abs(dual[len(rows) :]) / slopes[penalized]
    stiffness = np.maximum(quadratic.diagonal()[penalized] / slopes[penalized], 1)
    coef[penalized[np.abs(coef[penalized]) * stiffness < room]] = 0
    residual = target - matrix.times(coef)
    value = np.maximum(low * residual, high * residual).sum()
    gap = (value - dual @ residual) / max(value + coef @ quadratic @ coef / 2, 1e-7)
    return coef * scale, matrix.by_row(dual), float(gap)


def _predictor_corrector(
    matrix: _Restricted, quadratic: Floats, target: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Mehrotra's (1992) method. `parts` and `room` have a row for each sign."""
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

    # A stiff quadratic keeps the coefficients far smaller than the residuals, and the gap must
    # shrink with them.
    allowed = _GAP / max(quadratic.max(initial=0), 1)
    for _ in range(_MOST_ITERATIONS):
        gap = (parts * room).sum()
        if gap <= allowed * max(high @ parts[0] - low @ parts[1], 1e-4):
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
