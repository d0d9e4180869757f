"""What is estimated in turns with β: a family's parameters, and variance components."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.effects.variances import Components, Likelihood, by_likelihood, by_reml
from dar.families.base import BaseFamily, is_least_squares
from dar.linalg.vectors import SparseVector
from dar.model.effects import all_coefficients
from dar.model.problem import Problem


def has_variances(problem: Problem) -> bool:
    return any(term.is_estimated for term in problem.eliminated)


def with_family_parameters(
    solved: Problem, unknown: BaseFamily, coef: SparseVector | None
) -> tuple[Problem, Floats]:
    """The source of a solved problem with the family's parameters estimated, and their values."""
    problem, predictor = solved.source or solved, None
    if coef is not None:
        predictor = (
            problem.rows.predictor(coef) + next(all_coefficients(problem, None, [coef])).by_row
        )
    family, values = unknown.with_parameters(problem.rows.outcome, predictor)
    return replace(problem, family=family), values


def with_variances(
    problem: Problem, unknown: BaseFamily, coef: SparseVector, free: Ints
) -> tuple[Problem, Floats, Components]:
    """The same for the variance components, from the refit of the free and the selected columns."""
    rows, terms, whole = problem.rows, problem.eliminated, coef.dense(len(problem.names))
    selected = coef.support[np.argsort(-np.abs(coef.values), kind="stable")]
    chosen = np.union1d(free, selected[: int(np.count_nonzero(rows.outcome.weights)) // 3])
    if is_least_squares(problem.family):
        found = by_reml(terms, problem.family, rows.outcome, rows.columns.take(chosen))
    else:
        inside = tuple(
            term for term in terms if problem.family.has_intercept or term.kind != "fixed"
        )
        columns, estimates_theta = rows.columns.take(chosen), unknown.has_unknown_parameters
        found = by_likelihood(
            inside,
            problem.family,
            rows.outcome,
            columns,
            rows.offset,
            whole[chosen],
            estimates_theta=estimates_theta,
        )
        updated = {term.name: term for term in found.terms}
        found = found._replace(terms=tuple(updated.get(term.name, term) for term in terms))
    values = Likelihood(
        found.terms, found.family, rows.outcome, unknown.has_unknown_parameters
    ).parameters
    return replace(problem, family=found.family, eliminated=found.terms), values, found


def variance_table(components: Components | None) -> tuple[pd.Series, list[tuple[str, str, float]]]:
    """The variances by name, and the correlations of each factor's intercept and slopes."""
    variances, correlations = dict[object, float](), []
    for term in components.terms if components else ():
        if components and term.is_estimated:
            root = term.to_user_units @ term.root
            covariance = (components.residual or 1.0) * root @ root.T
            names = [term.name, *(f"{term.name}:{slope}" for slope in term.columns[1 : len(root)])]
            variances |= dict(zip(names, covariance.diagonal(), strict=True))
            for a, b in zip(*np.triu_indices(len(root), 1), strict=True):
                spread = np.sqrt(covariance[a, a] * covariance[b, b]) or np.inf
                correlations.append(
                    (str(names[a]), str(names[b]), float(covariance[a, b] / spread))
                )
    if components and components.residual is not None:
        variances["residual"] = components.residual
    return pd.Series(variances, dtype=float, name="variance"), correlations
