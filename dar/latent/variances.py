"""Variance components outside least squares, by the marginal likelihood of a few columns' fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats
from dar.errors import ConvergenceWarning, InputError, warn
from dar.families import BaseFamily, Outcome
from dar.latent.expansion import Expansion, expansion
from dar.latent.family import FamilyWithEffects
from dar.latent.terms import EliminatedTerm, packed_roots, with_roots
from dar.linalg.columns import DenseColumns
from dar.solver.loss import Loss, hessian_times
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

# Of an effect, on the scale of the predictor, which is as far as the quadrature holds.
_LARGEST_SPREAD = 15.0
LARGEST_RATIO = 1e4  # Of an effect's spread to the root of a dispersion.
_MOST_STEPS = 100
# The search ends with a step that would lower the deviance by less than this.
_SETTLED = 1e-5


class Components(NamedTuple):
    terms: tuple[EliminatedTerm, ...]
    family: BaseFamily
    residual: float | None = None  # The variance or dispersion, where the family has one.


class Likelihood:
    """The deviance, with the coefficients profiled out, as a function of packed parameters.

    They are the roots, then a quarter of the log of any shape, such as θ, and of any dispersion.
    `columns` has a row for each column of the fit. Each evaluation starts where the last one ended.
    """

    def __init__(
        self,
        given: Components,
        outcome: Outcome,
        columns: Floats,
        offset: Floats,
        coef: Floats,
        *,
        estimates_shape: bool = False,
    ) -> None:
        self.given, self.outcome, self.columns, self.offset = given, outcome, columns, offset
        self.coef = coef
        self.loss: Loss | None = None  # That of the last deviance.
        roots = packed_roots(given.terms)
        shape = given.family.shape if estimates_shape else np.empty(0)
        dispersion = np.log([] if given.residual is None else [given.residual])
        self.start = np.concatenate([roots, shape / 4, dispersion / 4])
        self._ends = np.cumsum([len(roots), len(shape)])
        largest = np.arcsinh(LARGEST_RATIO if len(dispersion) else _LARGEST_SPREAD)
        counts = [len(roots), len(shape), len(dispersion)]
        self.bounds = np.repeat([largest, np.log(1e6) / 4, np.inf], counts)

    def components(self, parameters: Floats) -> Components:
        roots, shape, dispersion = np.split(parameters, self._ends)
        terms, family = with_roots(self.given.terms, roots), self.given.family
        family = family.with_shape(4 * shape) if len(shape) else family
        if not len(dispersion):
            return Components(terms, family)
        residual = float(np.exp(4 * dispersion[0]))
        return Components(tuple(replace(t, dispersion=residual) for t in terms), family, residual)

    def deviance(self, parameters: Floats) -> float:
        family, loss = self._model(parameters)
        if len(self.coef):
            objective = RowObjective(DenseColumns(self.columns), loss, self.offset)
            self.coef = minimize_unpenalized(objective, self.coef, 1e-8).coef
        self.loss = loss
        return family.deviance(self.outcome, loss, self.offset + self.coef @ self.columns)

    def expansion(self, parameters: Floats, loss: Loss) -> Expansion:
        """With the slopes of the best coefficients. `loss` is the one at these parameters.

        The coefficients must be near their best, so that one Newton step is as good as the minimum.
        """
        self.loss, columns, total = loss, self.columns, self.outcome.weights.sum()
        predictor = self.offset + self.coef @ columns
        curvature = hessian_times(loss.hessian(predictor), columns) @ columns.T
        inverse = 2 * np.linalg.pinv(curvature + curvature.T, 1e-12, hermitian=True)

        def nearby(point: Floats) -> tuple[float, Floats]:
            family, own = self._model(point, loss if point is parameters else None)
            gradient = columns @ own.gradient(predictor)
            step = -inverse @ gradient
            if not family.is_marginal:
                return family.deviance(self.outcome, own, predictor + step @ columns), step
            gain = total / family.dispersion * (gradient @ step)
            return family.deviance(self.outcome, own, predictor) + gain, step

        return expansion(nearby, parameters)

    def _model(
        self, parameters: Floats, loss: Loss | None = None
    ) -> tuple[FamilyWithEffects, Loss]:
        terms, base, _ = self.components(parameters)
        family = FamilyWithEffects(base, terms)
        if loss is not None:
            return family, loss
        loss = family.make_loss(self.outcome)
        if self.loss is not None:
            getattr(loss, "resume", id)(self.loss)
        return family, loss


def by_likelihood(likelihood: Likelihood) -> Components:
    """The maximum, by Newton's method with each curvature taken at its absolute value."""
    bounds, parameters = likelihood.bounds, likelihood.start.copy()
    is_spread = _diagonal_places(likelihood.given.terms, len(parameters))
    # A root of zero is a stationary point by symmetry, so the search starts away from it.
    parameters[is_spread] = np.maximum(parameters[is_spread], 0.1)
    value = likelihood.deviance(parameters)
    for _ in range(_MOST_STEPS):
        assert likelihood.loss is not None
        gradient, hessian, coef_slopes = likelihood.expansion(parameters, likelihood.loss)
        if not np.isfinite(hessian).all():
            break
        is_open = (np.abs(parameters) < bounds) | (gradient * parameters > 0)
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(is_open, is_open)])
        slopes, step = gradient[is_open] @ axes, np.zeros(len(parameters))
        step[is_open] = -axes @ np.clip(slopes / (np.abs(curvatures) + 1e-3), -0.7, 0.7)
        step = np.clip(parameters + step, -bounds, bounds) - parameters
        if abs(gradient @ step) < _SETTLED:
            parameters += step
            likelihood.coef = likelihood.coef + step @ coef_slopes
            parameters[is_spread & (np.abs(parameters) < 1e-3)] = 0
            return likelihood.components(parameters)
        coef = likelihood.coef
        for length in 0.3 ** np.arange(8):
            likelihood.coef = coef + length * step @ coef_slopes
            if (moved := likelihood.deviance(parameters + length * step)) < value:
                break
        else:
            if abs(gradient @ step) < 0.1:  # A wide prior's quadrature is no smoother than this.
                return likelihood.components(parameters)
            break
        parameters, value = parameters + length * step, moved
    raise InputError(
        "The search for the variances did not converge. Drop the random effect that the data say "
        "least about, or pass random=False."
    )


def _diagonal_places(terms: Sequence[EliminatedTerm], count: int) -> Bools:
    """Which of the packed parameters lie on the diagonal of a root."""
    marks = packed_roots([replace(term, root=np.eye(len(term.root))) for term in terms]) > 0
    return np.append(marks, np.zeros(count - len(marks), bool))


def warn_if_unbounded(components: Components) -> None:
    if components.residual is not None:  # Relative to a dispersion, the bound is far wider.
        return
    for term in components.terms:
        if term.is_estimated and np.abs(term.root).max() > 0.999 * _LARGEST_SPREAD:
            warn(
                f"The variance of {term.name!r} stopped at its limit, since the effects all but "
                "decide y. The coefficients grow with it, so only their signs and ratios hold.",
                ConvergenceWarning,
            )
