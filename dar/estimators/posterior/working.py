"""The Gaussian mixed model that stands in for the outcome, given some columns with effects.

Outside least squares it is the working regression of penalized quasi-likelihood (Breslow and
Clayton, 1993). Its rows' variances also allow for overdispersion and for outliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.estimators.posterior.rows import Rows
from dar.families.base import BaseFamily, is_least_squares
from dar.families.working import working_regression
from dar.latent.reml import Criterion, Minimum
from dar.latent.terms import EliminatedTerm, Random, of_kind
from dar.runtime import raise_if_cancelled
from dar.solver.line_search import minimize_along
from dar.solver.objectives import RowObjective

_MOST_STEPS = 25
_SETTLED = 1e-3  # A mean squared change, of the log weights and of the standardized response.
_DEVIANCE_TOLERANCE = 0.5
# In standard deviations, the residual that an outlier is given the variance to have. Other
# families than the normal are skewed, so that more is ordinary in them.
_OUTLYING, _OUTLYING_IF_SKEWED = 3.0, 8.0
# Where an effect all but decides y, the information at the fit vanishes, and with it the evidence
# for that effect (Hauck and Donner, 1977). So a row keeps this share of its weight under the null.
_LEAST_WEIGHT = 0.25


@dataclass(frozen=True)
class Working:
    """response = columns·coef + effects + noise, of variance dispersion / weights."""

    rows: Rows
    family: BaseFamily  # With its parameters estimated.
    terms: tuple[EliminatedTerm, ...]
    chosen: Ints  # The columns that were fitted, beside the free ones.
    is_within: Bools  # The columns that lose their cluster means.
    predictor: Floats
    response: Floats
    weights: Floats
    trust: Floats  # What multiplies each row's weight: 1, or less for an outlier.
    floor: Floats
    dispersion: float = 1.0
    overdispersion: float = 0.0  # The variance of an effect of each row.
    deviance: float = np.nan  # Restricted, and up to a constant that depends on the weights.

    @property
    def has_known_dispersion(self) -> bool:
        return not self.family.has_dispersion and not may_overdisperse(self.rows)

    @property
    def centring(self) -> Floats:
        """The weights of the cluster means that columns lose.

        For classes or events the working weights follow y, so they would bias the effects.
        """
        return self.weights if self.family.outcome_kind == "number" else self.rows.outcome.weights

    def take(self, columns: Ints) -> Floats:
        values, within = self.rows.columns.take(columns), self.is_within[columns]
        if within.any():
            values[within] -= self.rows.cluster_means(values[within], self.centring)
        return values

    def weighed(
        self,
        terms: Sequence[EliminatedTerm],
        columns: Floats | None = None,
        *,
        is_known: bool = False,
    ) -> Minimum:
        """The REML fit of the response, by default on the free and the chosen columns.

        With `is_known` the dispersion is 1, whatever the family.
        """
        if columns is None:
            columns = self.take(np.append(self.rows.free, self.chosen))
        criterion = Criterion(
            terms,
            self.response,
            self.weights,
            columns,
            count=float(self.rows.copies @ (self.weights > 0)),
            variance=1.0 if is_known or self.has_known_dispersion else None,
        )
        found = criterion.minimum(_DEVIANCE_TOLERANCE)
        # Proportions of few trials look underdispersed, which would inflate their log odds ratios.
        is_plain = self.family.outcome_kind == "binary" and not self.overdispersion
        if is_plain and found.residual_variance < 1 and not is_known:
            return self.weighed(terms, columns, is_known=True)
        return found

    def reweighed(self, terms: Sequence[EliminatedTerm]) -> "Working":
        """With the variances of these terms fitted again, and the rows' weights as they are."""
        found = self.weighed(terms)
        return replace(
            self, terms=found.terms, dispersion=found.residual_variance, deviance=found.deviance
        )

    @property
    def known_variance(self) -> float:
        """That of the whitened noise, in a family with no dispersion of its own."""
        return max(self.dispersion, self.rows.incidental_bias)

    def information(self) -> tuple[Floats, Floats]:
        """The likelihood's own weights, and those with overdispersion and outliers."""
        own = working_regression(self.family, self.rows.outcome, self.predictor).weights
        return own, self.trust * _overdispersed(self.rows, own, self.overdispersion)


def may_overdisperse(rows: Rows) -> bool:
    """Counts and proportions may. Two classes and events have no variance but their mean's."""
    kind = rows.family.outcome_kind
    if rows.family.has_dispersion or kind == "survival":
        return False
    return kind == "number" or bool((rows.outcome.used()[0] % 1).any())


def null_model(rows: Rows, terms: Sequence[EliminatedTerm]) -> Working:
    """The fit of the free columns and these terms."""
    family, ones = rows.family, np.ones(len(rows.offset))
    if family.has_unknown_parameters:
        family = family.with_parameters(rows.outcome, None)[0]
    predictor = rows.offset
    if family.is_location:
        predictor = predictor + rows.outcome.quantile(rows.outcome.y - rows.offset, 0.5)
    elif family.has_intercept:
        objective = RowObjective(rows.columns, family.make_loss(rows.outcome), rows.offset)
        coef = minimize_along(objective, rows.columns.width - 1)
        predictor = predictor + rows.columns.combine(*coef)
    nothing, none_within = np.empty(0, int), np.zeros(rows.columns.width, bool)
    start = Working(
        rows, family, tuple(terms), nothing, none_within, predictor, ones, ones, ones, 0 * ones
    )
    found = refitted(_linearized(start, ones < 0), terms, nothing, none_within)
    return replace(found, floor=_LEAST_WEIGHT * found.information()[0])


def refitted(
    working: Working, terms: Sequence[EliminatedTerm], chosen: Ints, is_within: Bools
) -> Working:
    """With the effects, their variances and the rows' weights fitted beside these columns."""
    rows, columns = working.rows, np.append(working.rows.free, chosen)
    working = replace(working, terms=tuple(terms), chosen=chosen, is_within=is_within)
    whole = rows.columns.take(columns)
    working = _with_weights(working)
    for _ in range(_MOST_STEPS):
        raise_if_cancelled()
        own, root, response = working.take(columns), np.sqrt(working.weights), working.response
        # The cluster means that columns have lost are an offset, so they bear on no coefficient.
        between, is_pivotal = whole - own, _leverages(own, working.weights) > 0.45
        shift = np.zeros(len(root))
        if is_within[columns].any():
            within = own - rows.cluster_means(own, working.weights)
            within *= is_within[columns, None] * root
            shift = np.linalg.lstsq(within.T, root * response, 1e-9)[0] @ between
        found = replace(working, response=response - shift).weighed(working.terms, own)
        fitted = replace(
            working, terms=found.terms, dispersion=found.residual_variance, deviance=found.deviance
        )
        moved = replace(
            fitted, predictor=_damped(working, rows.offset + response - found.residuals)
        )
        if may_overdisperse(rows):
            moved = _with_overdispersion(moved, found.residuals)
        working = _linearized(moved, is_pivotal)
        if _change(fitted, working) < _SETTLED:
            break
    return replace(fitted, response=response - shift)


def _linearized(working: Working, is_pivotal: Bools) -> Working:
    """At its predictor. A pivotal row is fitted by a column of its own, so it gains no trust."""
    rows, family = working.rows, working.family
    if rows.family.has_unknown_parameters:
        family = rows.family.with_parameters(rows.outcome, working.predictor)[0]
    trust = working.trust
    if may_have_outliers(rows):
        response, weights = working_regression(family, rows.outcome, working.predictor)
        weights = _overdispersed(rows, weights, working.overdispersion)
        squares = weights / _row_weights(rows) * (response - working.predictor) ** 2
        limit = _OUTLYING if is_least_squares(family) else _OUTLYING_IF_SKEWED
        trust = _winsorizing(squares, rows.copies, limit**2)
        trust = np.where(is_pivotal, np.minimum(trust, working.trust), trust)
    return _with_weights(replace(working, family=family, trust=trust))


def _with_weights(working: Working) -> Working:
    rows, predictor = working.rows, working.predictor
    response, own = working_regression(working.family, rows.outcome, predictor)
    if rows.family.outcome_kind == "binary":
        response = response - _laplace_shift(working, own)
    floored = np.maximum(own, working.floor) * (own > 0)
    response = predictor + (response - predictor) * own / np.maximum(floored, 1e-300)
    weights = working.trust * _overdispersed(rows, floored, working.overdispersion)
    return replace(working, response=response - rows.offset, weights=weights)


def _laplace_shift(working: Working, weights: Floats) -> Floats:
    """The derivative of Laplace's log determinant for random intercepts, over the weights.

    Without it, small clusters shrink a binary outcome's coefficients (Breslow and Lin, 1995).
    """
    variances = np.zeros(len(weights))  # Of each row's effects, given the data.
    for term in of_kind(working.terms, Random):
        ratio = term.root[0, 0] ** 2
        variances += (ratio / (1 + ratio * np.bincount(term.codes, weights)))[term.codes]
    if not variances.any():
        return variances
    moved = working_regression(working.family, working.rows.outcome, working.predictor + 1e-4)
    return variances * (moved.weights - weights) / np.maximum(2e-4 * weights, 1e-300)


def _row_weights(rows: Rows) -> Floats:
    """The part of the weights that says how much a row counts, and not how precise it is."""
    weights = rows.outcome.weights
    is_proportion = rows.family.outcome_kind == "binary"
    return np.where(weights > 0, np.maximum(rows.copies, 1) if is_proportion else weights, 1)


def _overdispersed(rows: Rows, weights: Floats, variance: float) -> Floats:
    return weights / (1 + variance * weights / _row_weights(rows)) if variance else weights


def _with_overdispersion(working: Working, residuals: Floats) -> Working:
    """With the rows' own variance at which the dispersion would be 1 (Breslow, 1984)."""
    from scipy.optimize import brentq

    rows, squares = working.rows, working.trust * residuals**2
    own = working_regression(working.family, rows.outcome, working.predictor).weights
    own = np.maximum(own, working.floor)

    def excess(variance: float) -> float:
        before = squares @ _overdispersed(rows, own, working.overdispersion)
        return float(squares @ _overdispersed(rows, own, variance) - before / working.dispersion)

    if excess(0.0) <= 0:
        return replace(working, overdispersion=0.0)
    variance = brentq(excess, 0, 1e6, xtol=1e-12, rtol=1e-4) if excess(1e6) < 0 else 1e6
    scale = np.sqrt(working.dispersion)
    terms = (replace(t, root=t.root * scale) if t.is_estimated else t for t in working.terms)
    return replace(working, terms=tuple(terms), dispersion=1.0, overdispersion=variance)


def may_have_outliers(rows: Rows) -> bool:
    """Not if most rows have one value, since all the others would then count as outliers."""
    if rows.family.outcome_kind != "number":
        return False
    y = rows.outcome.used()[0]
    return bool(np.mean(y == np.median(y)) <= 0.5)


def _winsorizing(squares: Floats, copies: Floats, limit: float) -> Floats:
    """Weights that bring every square within `limit` times their mean (Huber's proposal 2)."""
    order = np.argsort(squares)
    ranked, counts = squares[order], copies[order]
    above = counts.sum() - np.cumsum(counts)
    # The mean is piecewise linear in the cap, so the last square that stays below it gives it.
    room = counts.sum() / limit - above
    caps = np.cumsum(counts * ranked) / np.where(room > 0, room, np.nan)
    fitting = np.flatnonzero((ranked <= caps) & (counts > 0) & (caps > 0))
    if not len(fitting):  # Nearly every residual is 0.
        return np.ones(len(squares))
    return caps[fitting[-1]] / np.maximum(squares, caps[fitting[-1]])


def _leverages(columns: Floats, weights: Floats) -> Floats:
    centred = (columns - (columns @ weights)[:, None] / weights.sum()) * np.sqrt(weights)
    return (np.linalg.pinv(centred @ centred.T, 1e-10, hermitian=True) @ centred * centred).sum(0)


def _damped(working: Working, proposal: Floats) -> Floats:
    """The step to a predictor, halved while it goes far beyond what the approximation holds for."""
    if is_least_squares(working.family):
        return proposal
    outcome = working.rows.outcome
    loss = working.family.make_loss(outcome._replace(weights=outcome.weights * working.trust))
    value, step = loss.value(working.predictor), proposal - working.predictor
    quadratic = working.weights @ step**2 / outcome.weights.sum()
    for length in 0.5 ** np.arange(20):
        linear = length * loss.gradient(working.predictor) @ step
        if loss.value(working.predictor + length * step) <= value + linear + length * quadratic:
            break
        if working.overdispersion and np.abs(length * step).max() < 2:
            break
    return working.predictor + length * step


def _change(before: Working, after: Working) -> float:
    used = (before.weights > 0) & (after.weights > 0)
    moved = after.weights * (after.response - before.response) ** 2 / after.dispersion
    return float(np.mean(moved[used] + np.log(after.weights[used] / before.weights[used]) ** 2))
