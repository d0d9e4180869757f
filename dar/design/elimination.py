"""From a problem with eliminated terms to an equivalent one without, which the solver can take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats
from dar.design.problem import Problem
from dar.design.samples import Rows
from dar.errors import InputError
from dar.families.base import BaseFamily, Family, Outcome, is_least_squares
from dar.inputs.dataset import Dataset, Schema
from dar.latent.family import FamilyWithEffects, check_terms, without_strata
from dar.latent.terms import (
    EliminatedTerm,
    Fixed,
    Random,
    Ridge,
    absorbed_rank,
    factor_term,
    of_kind,
    uninformative_rows,
)
from dar.linalg.elimination import Whitening
from dar.linalg.null_space import is_constant_within
from dar.linalg.transformed import with_rows_mapped
from dar.solver.line_search import minimize_along
from dar.solver.objectives import RowObjective

# A column is absorbed if the fixed effects leave less than this share of its variance.
_ABSORBED = 1e-13


class SetAside(NamedTuple):
    """The rows that fixed effects fit perfectly. They get no weight in the fit."""

    singletons: Bools
    separated: Bools
    weights: Floats  # Of all rows, as they were before.


def factor_terms(
    data: Dataset, schema: Schema, family: BaseFamily, outcome: Outcome
) -> list[EliminatedTerm]:
    terms: list[EliminatedTerm] = [
        factor_term(
            each.name, *factor, each.slope_names, outcome.weights, is_random=each.option == "random"
        )
        for each, factor in zip(schema.factors, data.factors, strict=True)
    ]
    for term in terms:
        if isinstance(term, Random) and (fault := _why_inestimable(term, terms, family, outcome)):
            raise InputError(
                f"random's factor {term.name!r} {fault}. Its variance cannot be estimated, "
                "so drop it."
            )
    return terms


def _why_inestimable(
    term: Random, terms: Sequence[EliminatedTerm], family: BaseFamily, outcome: Outcome
) -> str | None:
    used = outcome.weights > 0
    codes = term.codes[used]
    count = np.count_nonzero(np.bincount(codes))
    if count < 2:
        return "has only one level"
    for other in of_kind(terms, Fixed):
        if len(term.columns) == 1 and is_constant_within(codes, other.codes[used]):
            return f"is constant within the absorbed levels of {other.name!r}"
    if is_least_squares(family) and count * len(term.columns) >= outcome.weights.sum():
        return "has as many effects as there are rows, so they cannot be told from the residuals"
    y = outcome.y[used]
    is_binary = family.outcome_kind == "binary" and not (y % 1).any()
    if (is_binary or is_least_squares(family)) and is_constant_within(y, codes):
        return "has no level within which y varies"
    for name, slope in zip(term.columns[1:], term.values[used].T[1:], strict=True):
        if is_constant_within(slope, codes):
            return f"has a slope on {name!r}, which never varies within a level"
    return None


def set_aside(
    terms: Sequence[EliminatedTerm], family: BaseFamily, outcome: Outcome
) -> SetAside | None:
    check_terms(family, terms, outcome)
    factors = [term.codes for term in of_kind(terms, Fixed)]
    if not factors or family.is_partial_likelihood:
        return None
    if family.has_unknown_parameters:
        family = family.with_parameters(outcome, None)[0]
    y, weights, extremes = outcome.y, outcome.weights, []
    if isinstance(family, Family) and family.can_diverge:  # Where the loss falls for ever.
        far = np.full(len(y), 300.0)
        extremes = [family.gradient(y, -far) >= 0, family.gradient(y, far) <= 0]
    found = SetAside(*uninformative_rows(factors, weights, extremes), weights)
    if not (weights * ~found.singletons * ~found.separated).any():
        raise InputError(
            "absorb leaves no row to fit: each level has one row, or a y that is all 0 or all 1. "
            "Use a coarser factor, or random in its place."
        )
    return found


def with_fixed_variances(problem: Problem) -> Problem:
    """A declared variance is in units of σ², or in other families of 1 / the null curvature."""
    is_declared = [isinstance(term, Ridge) and not term.is_estimated for term in problem.eliminated]
    if is_least_squares(problem.family) or not any(is_declared):
        return problem
    rows, family = problem.rows, problem.family
    if family.has_unknown_parameters:
        family = family.with_parameters(rows.outcome, None)[0]
    objective = RowObjective(rows.columns, family.make_loss(rows.outcome), rows.offset)
    predictor = rows.offset
    if problem.has_intercept:
        predictor = rows.predictor(minimize_along(objective, problem.intercept_column))
    scale = objective.loss.row_information(predictor).sum() ** -0.5
    terms = (
        replace(t, root=t.root * scale) if own else t
        for t, own in zip(problem.eliminated, is_declared, strict=True)
    )
    return replace(problem, eliminated=tuple(terms))


def eliminate(problem: Problem, *, may_be_flat: bool = False) -> Problem:
    """Least squares gets whitened rows, and any other family a loss with the effects inside it.

    In every family the columns lose their fixed effects, so that they are standardized by their
    variation within levels.
    """
    if not (terms := problem.eliminated):
        return problem
    rows, family = problem.rows, problem.family
    fixed = [term for term in terms if isinstance(term, Fixed)]
    if is_least_squares(family):
        rows = _whitened(problem, terms)
        weights, before = rows.outcome.weights, problem.rows.outcome.y
        if not may_be_flat and weights @ rows.outcome.y**2 <= 1e-24 * (weights @ before**2):
            raise InputError(
                "y is constant within the levels of absorb, so nothing is left to fit. "
                "Drop that factor."
            )
    else:
        rows = _whitened(problem, fixed) if fixed else rows
        if inside := without_strata(terms, family):
            family = FamilyWithEffects(family, inside)
            problem = replace(problem, plan=problem.plan.with_effects)
    problem = _without_absorbed(problem, rows) if fixed else problem
    return replace(problem, sample=rows, family=family, eliminated=(), has_effects=True)


def _whitened(problem: Problem, terms: Sequence[EliminatedTerm]) -> Rows:
    """The rows with these terms taken out of the columns, and for least squares out of y."""
    rows, outcome = problem.rows, problem.rows.outcome
    whitening = Whitening([term.block() for term in terms], outcome.weights)
    columns = with_rows_mapped(rows.columns, whitening)
    if any(isinstance(term, Fixed) for term in terms):
        ones = np.zeros(len(outcome.weights))
    else:
        ones = columns.take(np.array([problem.intercept_column]))[0]
    rows = replace(rows, columns=columns, ones=ones)
    if not is_least_squares(problem.family):
        return rows
    return replace(
        rows,
        outcome=outcome._replace(y=whitening.times(outcome.y[None])[0]),
        absorbed_rank=absorbed_rank(terms, outcome.weights),
    )


def _without_absorbed(problem: Problem, within: Rows) -> Problem:
    """With an infinite penalty on each column that has nothing left."""
    weights = within.outcome.weights
    left = within.columns.power_sums(weights[None] / weights.sum())[1, 0]
    return problem.with_factor(np.where(left < _ABSORBED, np.inf, problem.factor))
