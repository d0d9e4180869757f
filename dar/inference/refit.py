"""The fit of a few columns with no penalty at all."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.errors import InputError
from dar.inference.subject import Setting
from dar.linalg.columns import DenseColumns
from dar.linalg.systems import independent_columns
from dar.memory import require_memory
from dar.solver.loss import hessian_times
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

# A direction is lost to collinearity if it has this share of its column's mean square.
_SINGULAR = 1e-11


class Refit(NamedTuple):
    """Arrays have an entry, or a row, for each of an independent set of columns."""

    columns: Ints  # −1 for a cluster mean that a covariate brought.
    values: Floats
    curved: Floats  # The values times the loss's Hessian.
    coef: Floats
    predictor: Floats
    inverse: Floats  # Of the Hessian in the coefficients.
    is_identified: Bools
    is_finite: Bools  # Under separation some coefficients run away.


def refit(setting: Setting, wanted: Ints, *, one_step: bool = False) -> Refit:
    """Newton's method from the penalized fit, or with `one_step` only its first step."""
    rows, loss = setting.rows, setting.loss
    require_memory(
        "The refit", rows.columns.height, len(wanted), "Use a fit with fewer free columns."
    )
    values = setting.values(wanted)
    columns = np.append(wanted, np.full(len(values) - len(wanted), -1))
    moments = values * loss.weights @ values.T
    kept, is_identified = _independent(moments)
    if len(kept) + setting.absorbed_rank >= setting.subject.information_count:
        raise InputError(
            f"fit leaves {len(kept)} columns to adjust for, too many for its "
            f"{setting.subject.units.rows:,.0f} rows. Leave fewer of them unpenalized."
        )
    start = np.append(setting.start[wanted], np.zeros(len(values) - len(wanted)))
    if len(kept) < len(values):
        start = np.linalg.solve(moments[np.ix_(kept, kept)], moments[kept] @ start)
        columns, values, moments = columns[kept], values[kept], moments[np.ix_(kept, kept)]
    is_finite = np.ones(len(values), bool)
    if setting.is_linear:
        curved, inverse = values * loss.weights, np.linalg.inv(moments)
        coef = inverse @ (curved @ rows.outcome.y)
        # Normal equations lose digits, which one step of refinement restores.
        coef += inverse @ (curved @ (rows.outcome.y - coef @ values))
        predictor = coef @ values
    else:
        if one_step:
            coef = _damped_step(setting, values, moments, start)
        else:
            objective = RowObjective(DenseColumns(values), loss, rows.offset)
            coef = minimize_unpenalized(objective, start, 1e-12).coef
        predictor, curved, inverse, step = _newton(setting, values, moments, coef)
        if loss.can_diverge and not one_step:
            # A separated column has lost nearly all its curvature, or its next step is still long.
            flattening = inverse.diagonal() / np.linalg.inv(moments).diagonal()
            is_finite = (np.abs(step) < 1e-3) & (flattening * setting.information.sum() < 1e9)
    return Refit(columns, values, curved, coef, predictor, inverse, is_identified, is_finite)


def _newton(
    setting: Setting, values: Floats, moments: Floats, coef: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The predictor, the values times the Hessian, the inverse Hessian and Newton's step."""
    predictor = setting.rows.offset + coef @ values
    curved = hessian_times(setting.loss.hessian(predictor), values)
    hessian = curved @ values.T
    jitter = np.diag(1e-15 * hessian.diagonal() + 1e-30 * moments.diagonal())
    inverse = np.linalg.inv((hessian + hessian.T) / 2 + jitter)
    return predictor, curved, inverse, -inverse @ (values @ setting.loss.gradient(predictor))


def _damped_step(setting: Setting, values: Floats, moments: Floats, start: Floats) -> Floats:
    """One Newton step, halved until the loss does not rise."""
    predictor, _, _, step = _newton(setting, values, moments, start)
    change, before = step @ values, setting.loss.value(predictor)
    for length in 0.5 ** np.arange(40):
        if setting.loss.value(predictor + length * change) <= before:
            return start + length * step
    return start


def logistic_bias(setting: Setting, source: Refit) -> Floats:
    """The first-order bias of maximum likelihood (Cordeiro and McCullagh, 1991).

    It grows with the number of columns.
    """
    leverages = (source.inverse @ source.values * source.curved).sum(axis=0)
    skew = leverages * np.tanh(source.predictor / 2) / 2
    return source.inverse @ (source.values @ skew) / setting.subject.information_count


def _independent(moments: Floats) -> tuple[Ints, Bools]:
    """A basis of the columns, and which of its members no other column can stand in for."""
    sizes = np.sqrt(np.where(moments.diagonal() > 1e-20, moments.diagonal(), np.inf))
    unit = moments / sizes / sizes[:, None]
    kept = independent_columns(unit, _SINGULAR)
    if len(kept) == len(moments):
        return kept, np.ones(len(kept), bool)
    shares = np.linalg.solve(unit[np.ix_(kept, kept)], np.delete(unit[kept], kept, axis=1))
    return kept, np.abs(shares).max(axis=1, initial=0) < 1e-5
