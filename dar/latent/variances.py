"""Variance components outside least squares, by the marginal likelihood of a few columns' fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.errors import ConvergenceWarning, warn
from dar.families import BaseFamily, NegativeBinomial, Outcome
from dar.latent.family import FamilyWithEffects
from dar.latent.profiled import ProfiledLoss
from dar.latent.search import minimize_deviance
from dar.latent.terms import EliminatedTerm, Random, Ridge, packed_roots, with_roots
from dar.linalg.columns import DenseColumns
from dar.solver.loss import Loss
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

_LARGEST_SPREAD = (
    15.0  # Of an effect, on the scale of the predictor. The quadrature holds that far.
)


class Components(NamedTuple):
    terms: tuple[EliminatedTerm, ...]
    family: BaseFamily
    residual: float | None = None  # The variance, where the family has one.


def by_likelihood(
    terms: Sequence[EliminatedTerm],
    family: BaseFamily,
    outcome: Outcome,
    columns: Floats,
    offset: Floats,
    start: Floats,
    *,
    estimates_theta: bool,
) -> Components:
    """The maximum of the marginal likelihood, with the coefficients profiled out.

    It is exact for a random intercept and for a gamma frailty, and Laplace's approximation for
    ridge-penalized features.
    """
    likelihood, coef = Likelihood(tuple(terms), family, outcome, estimates_theta), start

    def deviance(parameters: Floats) -> float:
        nonlocal coef
        loss = likelihood.loss(parameters)
        point = minimize_unpenalized(RowObjective(DenseColumns(columns), loss, offset), coef, 1e-8)
        coef = point.coef
        return likelihood.deviance(parameters, loss, point.state.predictor)

    best = minimize_deviance(deviance, likelihood.parameters, np.arcsinh(_LARGEST_SPREAD), terms)
    return likelihood.components(best)


def warn_if_unbounded(components: Components) -> None:
    if components.residual is not None:  # Least squares has a far wider bound.
        return
    for term in components.terms:
        if term.is_estimated and term.root.item() > 0.999 * _LARGEST_SPREAD:
            warn(
                f"The variance of {term.name!r} stopped at its limit, since the effects all but "
                "decide y. The coefficients grow with it, so only their signs and ratios hold.",
                ConvergenceWarning,
            )


class Likelihood(NamedTuple):
    """The marginal likelihood as a function of the packed roots, then of any unknown θ."""

    terms: tuple[EliminatedTerm, ...]
    family: BaseFamily
    outcome: Outcome
    estimates_theta: bool

    @property
    def parameters(self) -> Floats:
        """θ enters as a quarter of its logarithm, so that one bound serves all."""
        roots = packed_roots(self.terms)
        if not self.estimates_theta:
            return roots
        return np.append(roots, np.log(getattr(self.family, "theta", 1.0)) / 4)

    def components(self, parameters: Floats) -> Components:
        family = self.family
        if self.estimates_theta:
            family = NegativeBinomial(float(np.exp(4 * parameters[-1])))
        return Components(with_roots(self.terms, parameters), family)

    def loss(self, parameters: Floats) -> Loss:
        terms, family, _ = self.components(parameters)
        return FamilyWithEffects(family, terms).make_loss(self.outcome)

    def deviance(self, parameters: Floats, loss: Loss, predictor: Floats) -> float:
        """−2 log-likelihood up to a constant, given the loss at these parameters."""
        terms, family, _ = self.components(parameters)
        value = 2 * self.outcome.weights.sum() * loss.value(predictor)
        value += _dispersion_terms(family, self.outcome)
        has_ridge = any(isinstance(term, Ridge) and term.is_estimated for term in terms)
        if has_ridge and isinstance(loss, ProfiledLoss):
            return value + loss.log_determinant(predictor)
        frailties = [
            term for term in terms if isinstance(term, Random) and not family.has_intercept
        ]
        return value + sum(_frailty_terms(term, self.outcome) for term in frailties)


def _dispersion_terms(family: BaseFamily, outcome: Outcome) -> float:
    """−2 times the part of the saturated log-likelihood that depends on θ."""
    if not isinstance(family, NegativeBinomial) or not (theta := family.theta):
        return 0.0
    from scipy.special import betaln

    y, weights = outcome.y[outcome.y > 0], outcome.weights[outcome.y > 0]
    by_row = betaln(y, theta) + y * np.log1p(theta / y) + theta * np.log1p(y / theta)
    return float(2 * weights @ by_row)


def _frailty_terms(term: EliminatedTerm, outcome: Outcome) -> float:
    """From the penalized partial likelihood to the marginal one (Therneau and Grambsch, 2000)."""
    from scipy.special import betaln, gammaln

    assert term.codes is not None
    shape = max(term.root.item(), 1e-4) ** -2
    events = np.bincount(term.codes, outcome.weights * outcome.y[:, 2])
    events = events[events > 0]
    log_rising_factorial = gammaln(events) - betaln(events, shape)
    normalizer = shape * np.log1p(events / shape) + events * np.log(shape + events) - events
    return float(-2 * (log_rising_factorial - normalizer).sum())
