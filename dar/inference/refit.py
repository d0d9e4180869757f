"""The fit of a few columns with no penalty at all, and its sandwich variance."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.errors import InputError
from dar.inference.subject import Subject
from dar.linalg.columns import DenseColumns
from dar.memory import require_memory
from dar.solver.loss import hessian_times
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

# A direction is lost to collinearity if it has this share of the largest curvature.
_SINGULAR = 1e-11


class Refit(NamedTuple):
    columns: Ints  # Independent, and spanning those that were asked for.
    values: Floats  # Z[:, columns], transposed.
    coef: Floats
    predictor: Floats
    inverse: Floats  # Of the Hessian.
    identified: Bools
    finite: Bools  # Under separation some coefficients run away.

    def direction(self, place: int) -> Floats:
        """The rows' weights in a coefficient's influence: its residual on the others, scaled."""
        return self.inverse[place] @ self.values


def refit(subject: Subject, wanted: Ints, *, hold: bool = True, steps: int | None = None) -> Refit:
    """Newton's method from the fit. Other columns keep their coefficients, or else get none."""
    rows, loss = subject.rows, subject.loss
    require_memory("The refit", rows.columns.height, len(wanted), "Use a fit with a larger λ1.")
    values = rows.columns.take(wanted)
    hessian = curved(subject, subject.predictor, values) @ values.T
    kept, identified = _independent(hessian)
    _require_room(subject, len(kept))
    inverse = np.linalg.inv(hessian[np.ix_(kept, kept)])
    coef = inverse @ hessian[kept] @ subject.coef.dense(rows.columns.width)[wanted]
    values = values[kept]
    predictor = subject.predictor if hold else rows.offset + coef @ values
    objective = RowObjective(DenseColumns(values), loss, predictor - coef @ values)
    if steps is None:
        coef = minimize_unpenalized(objective, coef).coef
    elif steps:
        step, value = -inverse @ (values @ loss.gradient(predictor)), loss.value(predictor)
        lengths = (
            0.5**k for k in range(40) if loss.value(predictor + 0.5**k * step @ values) <= value
        )
        coef = coef + next(lengths, 0.0) * step
    predictor = objective.offset + coef @ values
    if not loss.is_quadratic:
        hessian = curved(subject, predictor, values) @ values.T
        inverse = np.linalg.inv(hessian + 1e-15 * np.diag(hessian.diagonal() + 1e-200))
    finite = np.abs(inverse @ (values @ loss.gradient(predictor))) < 1e-3
    finite |= not loss.can_diverge or steps is not None
    return Refit(wanted[kept], values, coef, predictor, inverse, identified, finite)


def finite_refit(subject: Subject, wanted: Ints, *, hold: bool = True) -> Refit:
    """`refit`, or its first step alone if the columns separate the outcome."""
    full = refit(subject, wanted, hold=hold)
    return full if full.finite.all() else refit(subject, wanted, hold=hold, steps=1)


def sandwich(subject: Subject, source: Refit, place: int) -> float:
    """A coefficient's variance, or 0 if the rows' contributions cancel within every cluster."""
    contributions = subject.loss.contributions(source.predictor, source.direction(place))
    variance = subject.units.variance(contributions)
    plain = contributions @ contributions / subject.units.copies.max()
    return variance if variance > 1e-12 * plain else 0.0


def logistic_bias(subject: Subject, source: Refit) -> Floats:
    """The first-order bias of maximum likelihood (Cordeiro and McCullagh, 1991).

    It grows with the number of columns.
    """
    bent = curved(subject, source.predictor, source.values)
    leverages = (source.inverse @ source.values * bent).sum(axis=0)
    skew = leverages * np.tanh(source.predictor / 2) / 2
    return source.inverse @ (source.values @ skew) / subject.rows.outcome.weights.sum()


def curved(subject: Subject, predictor: Floats, vectors: Floats) -> Floats:
    """The loss's Hessian in the predictor, applied to each row of `vectors`."""
    return hessian_times(subject.loss.hessian(predictor), vectors)


def _independent(hessian: Floats) -> tuple[Ints, Bools]:
    """A basis of the columns, and which of its members no other column can stand in for."""
    from scipy.linalg import lapack

    if not len(hessian):
        return np.empty(0, np.int64), np.empty(0, bool)
    _, pivots, rank, _ = lapack.dpstrf(hessian, tol=_SINGULAR * hessian.diagonal().max())
    kept, lost = np.sort(pivots[:rank] - 1), pivots[rank:] - 1
    shares = np.linalg.solve(hessian[np.ix_(kept, kept)], hessian[np.ix_(kept, lost)])
    return kept, np.abs(shares).max(axis=1, initial=0) < 1e-5


def _require_room(subject: Subject, rank: int) -> None:
    rows = subject.units.rows
    if rank >= (rows if subject.is_unpenalized else rows / 2):
        raise InputError(
            f"fit leaves {rank} columns to adjust for, too many for its {rows:,.0f} rows. Use a "
            'sparser one, such as fit.at("1se") or one with a larger lambda1.'
        )
