"""Variance components, estimated on the unpenalized fit of a few columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.effects.family import FamilyWithEffects
from dar.effects.profiled import ProfiledLoss
from dar.effects.terms import EliminatedTerm, absorbed_rank, packed_roots, with_roots
from dar.errors import InputError
from dar.families import BaseFamily, NegativeBinomial, Outcome
from dar.linalg.columns import DenseColumns
from dar.linalg.elimination import Elimination, Factorization, Gram, Whitening, blockwise
from dar.linalg.systems import independent_columns
from dar.solver.loss import Loss
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

# The largest standard deviations, in residual ones for least squares, else in the predictor's.
_LARGEST_RATIO, _LARGEST_EFFECT = 1e5, 30.0


class Components(NamedTuple):
    terms: tuple[EliminatedTerm, ...]
    family: BaseFamily
    residual: float | None = None  # The variance, where the family has one.


def by_reml(
    terms: Sequence[EliminatedTerm], family: BaseFamily, outcome: Outcome, columns: Floats
) -> Components:
    """Restricted maximum likelihood for least squares, with σ² profiled out (Bates et al., 2015).

    `columns` has a row for each column of the fit.
    """
    weights, y = outcome.weights, outcome.y
    if free := [term.block() for term in terms if term.kind == "fixed"]:
        projection = Whitening(free, weights)
        columns, y = projection.times(columns), projection.times(y[None])[0]
    # Orthonormal columns, and y's residual on them, keep the digits in what is subtracted below.
    moments = np.reshape([columns @ (weights * each) for each in columns], (len(columns),) * 2)
    kept = independent_columns(moments, 1e-10 * weights.sum())
    basis = np.zeros((len(kept), len(columns)))
    basis[:, kept] = np.linalg.inv(np.linalg.cholesky(moments[np.ix_(kept, kept)]))
    y = y - basis.T @ (basis @ (columns @ (weights * y))) @ columns
    df = weights.sum() - len(kept) - absorbed_rank(terms, weights)
    if df < 1:
        raise InputError(
            "The fit leaves no rows to estimate the variance components from. Raise lambda1."
        )
    elimination = Elimination([term.block(scaled=False) for term in terms], weights)
    gram, pooled = elimination.gram(weights), np.empty((len(elimination.ridge), len(kept) + 1))
    for k, combination in enumerate(basis):
        pooled[:, k] = elimination.pool(weights * (combination @ columns))
    pooled[:, -1] = elimination.pool(weights * y)
    plain = np.diag(np.append(np.ones(len(kept)), weights @ y**2))

    def deviance_and_variance(packed: Floats) -> tuple[float, float]:
        scaled, right = _scaled(
            elimination, gram, pooled, [term.root for term in with_roots(terms, packed)]
        )
        factors = Factorization(scaled, elimination.ridge)
        half = factors.forward(right)
        left = plain - half.T @ half
        values, axes = np.linalg.eigh(left[:-1, :-1])
        values = np.maximum(values, 1e-15)
        residual = max(
            left[-1, -1] - ((axes.T @ left[:-1, -1]) ** 2 / values).sum(),
            1e-15 * plain[-1, -1],
            1e-300,
        )
        return factors.log_determinant + np.log(values).sum() + df * np.log(
            residual / df
        ), residual / df

    best = _minimize(
        lambda packed: deviance_and_variance(packed)[0],
        packed_roots(terms),
        np.arcsinh(_LARGEST_RATIO),
    )
    return Components(with_roots(terms, best), family, deviance_and_variance(best)[1])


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

    return likelihood.components(
        _minimize(deviance, likelihood.parameters, np.arcsinh(_LARGEST_EFFECT))
    )


class Likelihood(NamedTuple):
    """The marginal likelihood as a function of the packed roots, then of any unknown θ."""

    terms: tuple[EliminatedTerm, ...]
    family: BaseFamily
    outcome: Outcome
    estimates_theta: bool

    @property
    def parameters(self) -> Floats:
        # A quarter of log θ, so that one bound serves all.
        theta = [np.log(getattr(self.family, "theta", 1.0)) / 4] * self.estimates_theta
        return np.append(packed_roots(self.terms), theta)

    def components(self, parameters: Floats) -> Components:
        family = (
            NegativeBinomial(float(np.exp(4 * parameters[-1])))
            if self.estimates_theta
            else self.family
        )
        return Components(with_roots(self.terms, parameters), family)

    def loss(self, parameters: Floats) -> Loss:
        terms, family, _ = self.components(parameters)
        return FamilyWithEffects(family, terms).make_loss(self.outcome)

    def deviance(self, parameters: Floats, loss: Loss, predictor: Floats) -> float:
        """−2 log-likelihood up to a constant, given the loss at these parameters."""
        (terms, family, _), outcome = self.components(parameters), self.outcome
        value = 2 * outcome.weights.sum() * loss.value(predictor) + _dispersion_terms(
            family, outcome
        )
        if isinstance(loss, ProfiledLoss) and any(
            t.kind == "ridge" and t.is_estimated for t in terms
        ):
            return value + loss.log_determinant(predictor)
        frailties = [term for term in terms if term.kind == "random" and not family.has_intercept]
        return value + sum(_frailty_terms(term, outcome) for term in frailties)


def _minimize(function: Callable[[Floats], float], start: Floats, bound: float) -> Floats:
    """A root of zero is a stationary point by symmetry, so the search starts away from it."""
    from scipy.optimize import minimize, minimize_scalar

    if len(start) == 1:
        best = minimize_scalar(
            lambda x: function(np.array([x])), bounds=(0, bound), options={"xatol": 2e-6}
        )
        return np.array([best.x if best.x > 1e-3 else 0.0])
    if not len(start):
        return start
    start, origin = np.where(np.abs(start) < 0.1, 0.1, start), function(start)
    options = {
        "ftol": 1e-12,
        "gtol": 1e-5,
        "finite_diff_rel_step": 1e-4,
        "maxfun": 200 * len(start) ** 2,
    }
    bounds = [(-bound, bound)] * len(start)
    shift = 2 * bound  # SciPy's differences are relative, and would vanish at zero.
    found = minimize(
        lambda x: function(x - shift) - origin,
        start + shift,
        method="L-BFGS-B",
        jac="3-point",
        bounds=np.add(bounds, shift),
        options=options | {"finite_diff_rel_step": 1e-4 / shift},
    )
    return found.x - shift


def _scaled(
    elimination: Elimination, gram: Gram, pooled: Floats, roots: Sequence[Floats]
) -> tuple[Gram, Floats]:
    """DᵀWD and DᵀWv, once each block's columns are multiplied by its root."""
    order, (lead, cross, corner) = elimination.order, gram
    has_lead, size = bool(len(lead)), cross.shape[0]
    root = roots[order[0]] if has_lead else np.ones((1, 1))
    each = np.broadcast_to(root.T, (len(lead), *root.shape))
    right, lead, cross = (
        blockwise(each, pooled[:size]),
        root.T @ lead @ root,
        blockwise(each, cross),
    )
    if others := order[has_lead:]:
        parts = [
            sparse.kron(sparse.eye_array(elimination.blocks[k].size // len(roots[k])), roots[k])
            for k in others
        ]
        scaling: Matrix = sparse.csr_array(sparse.block_diag(parts))
        cross, corner = cross @ scaling, scaling.T @ corner @ scaling
        right = np.vstack([right, scaling.T @ pooled[size:]])
    return Gram(lead, cross, corner), right


def _dispersion_terms(family: BaseFamily, outcome: Outcome) -> float:
    """−2 times the part of the saturated log-likelihood that depends on θ."""
    if not isinstance(family, NegativeBinomial) or not (theta := family.theta):
        return 0.0
    from scipy.special import betaln

    y, weights = outcome.y[outcome.y > 0], outcome.weights[outcome.y > 0]
    return float(
        2 * weights @ (betaln(y, theta) + y * np.log1p(theta / y) + theta * np.log1p(y / theta))
    )


def _frailty_terms(term: EliminatedTerm, outcome: Outcome) -> float:
    """From the penalized partial likelihood to the marginal one (Therneau and Grambsch, 2000)."""
    from scipy.special import betaln, gammaln

    assert term.codes is not None
    events, shape = (
        np.bincount(term.codes, outcome.weights * outcome.y[:, 2]),
        max(term.root.item(), 1e-4) ** -2,
    )
    events = events[events > 0]
    rising = gammaln(events) - betaln(events, shape)
    return float(
        -2
        * (
            rising - shape * np.log1p(events / shape) - events * np.log(shape + events) + events
        ).sum()
    )
