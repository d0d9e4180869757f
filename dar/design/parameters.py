"""What is estimated in turns with β: a family's parameters, and variance components."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.design.effects import all_coefficients
from dar.design.problem import Problem
from dar.families.base import BaseFamily, is_least_squares
from dar.latent.family import without_strata
from dar.latent.reml import by_reml
from dar.latent.variances import Components, Likelihood, by_likelihood
from dar.linalg.vectors import SparseVector


def has_variances(problem: Problem) -> bool:
    return any(term.is_estimated for term in problem.eliminated)


def with_family_parameters(
    problem: Problem, unknown: BaseFamily, coef: SparseVector | None
) -> tuple[Problem, Floats]:
    """The problem with the family's parameters estimated, and their values."""
    predictor = None
    if coef is not None:
        effects = next(all_coefficients(problem, None, [coef])).by_row
        predictor = problem.rows.predictor(coef) + effects
    family, values = unknown.with_parameters(problem.rows.outcome, predictor)
    return replace(problem, family=family), values


def with_variances(
    problem: Problem, unknown: BaseFamily, coef: SparseVector, free: Ints
) -> tuple[Problem, Floats, Components]:
    """The same for the variance components, from the refit of the free and the selected columns."""
    rows, terms, family = problem.rows, problem.eliminated, problem.family
    estimates_theta = unknown.has_unknown_parameters
    # A refit of too many columns would leave no rows to tell the variances by.
    by_size = coef.support[np.argsort(-np.abs(coef.values), kind="stable")]
    chosen = np.union1d(free, by_size[: int(np.count_nonzero(rows.outcome.weights)) // 3])
    columns = rows.columns.take(chosen)
    if is_least_squares(family):
        found = by_reml(terms, family, rows.outcome, columns)
    else:
        found = by_likelihood(
            without_strata(terms, family),
            family,
            rows.outcome,
            columns,
            rows.offset,
            coef.dense(len(problem.names))[chosen],
            estimates_theta=estimates_theta,
        )
        updated = {(type(term), term.name): term for term in found.terms}
        found = found._replace(terms=tuple(updated.get((type(t), t.name), t) for t in terms))
    values = Likelihood(found.terms, found.family, rows.outcome, estimates_theta).parameters
    return replace(problem, family=found.family, eliminated=found.terms), values, found


def variance_table(components: Components | None) -> tuple[pd.Series, list[tuple[str, str, float]]]:
    """The variances by name, and the correlations of each factor's intercept and slopes."""
    terms, _, residual = components or ((), None, None)
    variances, correlations = dict[object, float](), []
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
