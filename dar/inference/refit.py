"""The fit of a few columns with no penalty, and what it leaves unidentified or infinite."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from dar.arrays import Bools, Floats, Ints
from dar.errors import InputError
from dar.inference.setting import Setting
from dar.linalg.columns import DenseColumns
from dar.linalg.systems import independent_columns
from dar.linalg.vectors import SparseVector
from dar.memory import require_memory
from dar.solver.interior_point import PiecewiseProblem, solve_piecewise
from dar.solver.loss import hessian_times
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized
from dar.solver.regularizer import Lambdas, Regularizer

# A standardized column is collinear if the others leave it a smaller standard deviation. A cubic in
# the calendar year keeps about 1e-6, which only a QR decomposition can tell from nothing.
_COLLINEAR = 1e-8
_WELL_CONDITIONED = 1e-6


class Refit(NamedTuple):
    """Arrays have an entry, or a row, for each of an independent set of columns."""

    columns: Ints  # −1 for a cluster mean that a covariate brought.
    values: Floats
    curved: Floats  # The values times the loss's Hessian.
    coef: Floats
    predictor: Floats
    inverse: Floats  # Of the Hessian, without the directions along which the outcome is separated.
    is_identified: Bools
    is_finite: Bools


def refit(setting: Setting, wanted: Ints, *, one_step: bool = False) -> Refit:
    """Newton's method from the subject's fit, or with `one_step` only its first step."""
    rows, loss = setting.rows, setting.loss
    require_memory(
        "The refit", rows.columns.height, len(wanted), "Use a fit with fewer free columns."
    )
    values = setting.values(wanted)
    columns = np.append(wanted, np.full(len(values) - len(wanted), -1))
    basis, loadings = _orthonormal(setting, values)
    if len(basis) + setting.absorbed_rank >= setting.subject.information_count:
        raise InputError(
            f"fit leaves {len(basis)} columns to adjust for, too many for its "
            f"{setting.subject.units.rows:,.0f} rows. Leave fewer of them unpenalized."
        )
    kept, is_identified = _independent(loadings)
    mixing, is_finite = np.linalg.inv(loadings[kept]).T, np.ones(len(kept), bool)
    if setting.is_linear:
        predictor, coef = np.zeros(len(loss.weights)), np.zeros(len(basis))
        for _ in range(2):  # The second pass restores the digits that the basis lost.
            coef += basis @ (loss.weights * (rows.outcome.y - predictor))
            predictor = coef @ basis
        inverse = np.eye(len(basis))
    else:
        coef = setting.start[wanted] @ loadings[: len(wanted)]
        if one_step:
            coef = _damped_step(setting, basis, coef)
        elif len(coef):
            objective = RowObjective(DenseColumns(basis), loss, rows.offset)
            coef = minimize_unpenalized(objective, coef, 1e-12).coef
        predictor = rows.offset + coef @ basis
        inverse, lost = _inverse_hessian(setting, basis, predictor, at_minimum=not one_step)
        is_finite = np.linalg.norm(mixing @ lost, axis=1) < 1e-4 * np.linalg.norm(mixing, axis=1)
    values = values[kept] if len(kept) < len(values) else values
    curved, inverse = hessian_times(loss.hessian(predictor), values), mixing @ inverse @ mixing.T
    return Refit(
        columns[kept], values, curved, mixing @ coef, predictor, inverse, is_identified, is_finite
    )


def exact_coefficients(setting: Setting, source: Refit, weights: Floats) -> Floats:
    """Those of a piecewise linear loss, which a refit only smooths, under these weights."""
    free = np.zeros(len(source.values))
    loss = setting.problem.family.finishing_loss(setting.rows.outcome._replace(weights=weights))
    assert loss is not None
    loss = loss._replace(kinks=loss.kinks - setting.rows.offset)
    regularizer = Regularizer(free, free + 1, free > 0, intercept=-1)
    problem = PiecewiseProblem(DenseColumns(source.values), loss, regularizer, Lambdas(0.0))
    zero = SparseVector(np.arange(len(free)), free)
    return solve_piecewise(problem, free, zero, 1.0).coef.dense(len(free))


def _orthonormal(setting: Setting, values: Floats) -> tuple[Floats, Floats]:
    """A basis of what the loss can see of the values, and each one's loadings on it."""
    loss = setting.loss
    moments = values * loss.weights @ values.T
    least = _WELL_CONDITIONED * moments.diagonal().max(initial=1.0)
    if len(independent_columns(moments, least)) == len(values):
        loadings = np.linalg.cholesky(moments)
        basis = np.linalg.inv(loadings) @ values
    else:
        triangle, order = qr((values * np.sqrt(loss.weights)).T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > _COLLINEAR)
        loadings = triangle[:rank, np.argsort(order)].T
        basis = solve_triangular(triangle[:rank, :rank], values[order[:rank]], trans="T")
    if not setting.problem.family.is_partial_likelihood or not len(basis):
        return basis, loadings
    # It is blind to whatever is constant within each risk set, such as a trait of the strata.
    flat = setting.rows.offset
    sizes, axes = np.linalg.eigh(hessian_times(loss.hessian(flat), basis) @ basis.T)
    axes = axes[:, sizes > 1e-10 * loss.row_information(flat).sum()]
    return axes.T @ basis, loadings @ axes


def _independent(loadings: Floats) -> tuple[Ints, Bools]:
    """An independent set of the columns, and which of its members no other can stand in for."""
    count, rank = loadings.shape
    if rank in (0, count):
        return np.arange(rank), np.ones(rank, bool)
    kept = np.sort(qr(loadings.T, mode="r", pivoting=True)[1][:rank])
    shares = np.linalg.solve(loadings[kept].T, np.delete(loadings, kept, axis=0).T)
    return kept, np.abs(shares).max(axis=1) * np.linalg.norm(loadings[kept], axis=1) < 1e-5


def _inverse_hessian(
    setting: Setting, basis: Floats, predictor: Floats, *, at_minimum: bool
) -> tuple[Floats, Floats]:
    """The inverse, and the directions of separation, which it leaves out.

    Along those the curvature has all but vanished, and Newton's next step is as long as ever.
    """
    loss = setting.loss
    sizes, axes = np.linalg.eigh(hessian_times(loss.hessian(predictor), basis) @ basis.T)
    floor = 1e-14 * sizes.max(initial=0) + 1e-30
    sizes, is_lost = np.maximum(sizes, floor), np.zeros(len(sizes), bool)
    if loss.can_diverge and at_minimum:
        steps = axes.T @ (basis @ loss.gradient(predictor)) / sizes
        is_moving = np.abs(steps) * np.sqrt(np.count_nonzero(loss.weights)) > 0.05
        is_lost = sizes <= max(100 * sizes[is_moving].max(initial=0), 10 * floor)
    return axes / np.where(is_lost, np.inf, sizes) @ axes.T, axes[:, is_lost]


def _damped_step(setting: Setting, basis: Floats, start: Floats) -> Floats:
    """One Newton step, halved until the loss does not rise."""
    loss, predictor = setting.loss, setting.rows.offset + start @ basis
    inverse = _inverse_hessian(setting, basis, predictor, at_minimum=False)[0]
    step = -inverse @ (basis @ loss.gradient(predictor))
    change, before = step @ basis, loss.value(predictor)
    for length in 0.5 ** np.arange(40):
        if loss.value(predictor + length * change) <= before:
            return start + length * step
    return start
