"""The variance components as users read them: by name, as shares, and with intervals."""

from collections.abc import Hashable
from functools import cache
from itertools import combinations
from statistics import NormalDist

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.errors import listing, warn
from dar.families import Outcome
from dar.latent.expansion import expansion
from dar.latent.restricted import RestrictedLikelihood
from dar.latent.terms import Random, of_kind
from dar.latent.variances import Components, Likelihood

_SINGULAR = 2e-3  # A root with a diagonal entry under this is on the boundary.


def variance_table(
    components: Components | None,
) -> tuple[pd.Series, list[tuple[str, str, float]]]:
    """The variances by name, and the correlations of each factor's intercept and slopes."""
    terms, _, residual = components or ((), None, None)
    variances, correlations = dict[Hashable, float](), []
    for term in terms:
        if not term.is_estimated:
            continue
        root = term.to_user_units @ term.root
        covariance = (residual or 1.0) * root @ root.T
        names = [term.name, *(f"{term.name}:{slope}" for slope in term.columns[1 : len(root)])]
        variances |= dict(zip(names, covariance.diagonal(), strict=True))
        for a, b in combinations(range(len(root)), 2):
            spread = np.sqrt(covariance[a, a] * covariance[b, b]) or np.inf
            correlations.append((str(names[a]), str(names[b]), float(covariance[a, b] / spread)))
    if residual is not None:
        variances["residual"] = residual
    return pd.Series(variances, dtype=float, name="variance"), correlations


def variance_shares(components: Components, outcome: Outcome) -> pd.Series:
    """Each term's share of the variance that the covariates leave, on the predictor's scale.

    With slopes, a term's variance is its mean over the rows (Johnson, 2014).
    """
    dispersion, weights = components.residual or 1.0, outcome.weights / outcome.weights.sum()
    parts = {
        term.name: dispersion * (weights @ term.block().values ** 2).sum()
        for term in components.terms
        if term.is_estimated
    }
    noise = components.family.latent_variance(outcome, dispersion)
    return pd.Series(parts, dtype=float, name="icc") / (sum(parts.values()) + noise)


def profile_intervals(likelihood: Likelihood | RestrictedLikelihood, level: float) -> pd.DataFrame:
    """The least and the largest of each variance and correlation that the likelihood allows.

    That is where the deviance is within the χ² quantile of its minimum (Neale and Miller, 1997).
    """
    from scipy.optimize import minimize

    start, radius = likelihood.start, NormalDist().inv_cdf((1 + level) / 2)
    variances, pairs = variance_table(likelihood.components(start))

    def figures(parameters: Floats) -> Floats:
        own, correlations = variance_table(likelihood.components(parameters))
        return np.append(np.sqrt(own.to_numpy()), [value for *_, value in correlations])

    # In units of about a standard error, in which the region is nearly a ball.
    local = expansion(lambda each: (likelihood.deviance(each), figures(each)), start)
    curvatures, axes = np.linalg.eigh(local.hessian)
    units, least = axes * np.sqrt(2 / np.maximum(curvatures, 8)), likelihood.deviance(start)

    def point(moves: Floats) -> Floats:
        return np.clip(start + units @ np.asarray(moves), -likelihood.bounds, likelihood.bounds)

    @cache
    def room(moves: tuple[float, ...]) -> float:
        return radius**2 + least - likelihood.deviance(point(np.array(moves)))

    def end(place: int, sign: int) -> float:
        # A square is smooth where a standard deviation reaches 0.
        power, direction = 1 + (place < len(variances)), sign * local.slopes[:, place] @ units
        size = np.linalg.norm(direction)
        guess = radius * direction / size if size > 1e-6 else np.full(len(start), 0.5)
        centre = figures(start)[place] ** power
        scale = abs(figures(point(guess))[place] ** power - centre) + 1e-3 * abs(centre) + 1e-300
        found = minimize(
            lambda moves: -sign * (figures(point(moves))[place] ** power - centre) / scale,
            guess,
            method="SLSQP",
            bounds=[(-12, 12)] * len(start),
            constraints={"type": "ineq", "fun": lambda moves: room(tuple(moves))},
            options={"ftol": 1e-5, "eps": 1e-4},
        )
        value = figures(point(found.x))[place] ** power
        return (
            0.0 if power == 2 and value < 1e-4 * centre else sign * max(sign * value, sign * centre)
        )

    names = [*variances.index, *(f"correlation of {a} and {b}" for a, b, _ in pairs)]
    estimates = [*variances, *(value for *_, value in pairs)]
    rows = [(value, end(k, -1), end(k, 1)) for k, value in enumerate(estimates)]
    return pd.DataFrame(rows, pd.Index(names, tupleize_cols=False), ["estimate", "lower", "upper"])


def boundary_terms(components: Components | None) -> list[Hashable]:
    """The random factors with a variance of 0, or a correlation of ±1."""
    return [
        term.name
        for term in of_kind(components.terms if components else (), Random)
        if term.is_estimated and np.abs(term.root.diagonal()).min() < _SINGULAR
    ]


def warn_if_singular(components: Components | None) -> None:
    if names := boundary_terms(components):
        warn(
            f"The fit is singular: the random effects of {listing(names)} have a variance of 0 or "
            "a correlation of ±1. That is the likeliest value, but the data say little about it. "
            "See variance_intervals(), or drop a slope."
        )
