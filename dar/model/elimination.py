"""From a problem with eliminated terms to an equivalent one without, which the solver can take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats
from dar.effects.family import FamilyWithEffects, check_terms
from dar.effects.terms import (
    EliminatedTerm,
    absorbed_rank,
    factor_term,
    is_nested,
    uninformative_rows,
)
from dar.errors import InputError
from dar.families.base import BaseFamily, Family, Outcome, is_least_squares
from dar.inputs.dataset import Dataset, Schema
from dar.linalg.elimination import Whitening
from dar.linalg.transformed import with_rows_mapped
from dar.model.problem import Problem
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
    terms = [
        factor_term(
            each.name, *factor, each.slopes, outcome.weights, is_random=each.option == "random"
        )
        for each, factor in zip(schema.factors, data.factors, strict=True)
    ]
    used = outcome.weights > 0
    codes = {term.name: term.codes[used] for term in terms if term.codes is not None}
    for term in (term for term in terms if term.kind == "random"):
        count, fault = len(np.unique(codes[term.name])), None
        if count < 2:
            fault = "has only one level"
        elif is_least_squares(family) and count * len(term.columns) >= outcome.weights.sum():
            fault = (
                "has as many effects as there are rows, so they cannot be told from the residuals"
            )
        for other in terms:
            if (
                other.kind == "fixed"
                and len(term.columns) == 1
                and is_nested(codes[other.name], codes[term.name])
            ):
                fault = f"is constant within the absorbed levels of {other.name!r}"
        if fault:
            raise InputError(
                f"random's factor {term.name!r} {fault}. Its variance cannot be estimated, "
                "so drop it."
            )
    return terms


def set_aside(
    terms: Sequence[EliminatedTerm], family: BaseFamily, outcome: Outcome
) -> SetAside | None:
    check_terms(family, terms, outcome)
    factors = [term.codes for term in terms if term.kind == "fixed" and term.codes is not None]
    if not factors or not family.has_intercept:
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
    is_declared = [term.kind == "ridge" and not term.is_estimated for term in problem.eliminated]
    if is_least_squares(problem.family) or not any(is_declared):
        return problem
    rows, family = problem.rows, problem.family
    if family.has_unknown_parameters:
        family = family.with_parameters(rows.outcome, None)[0]
    objective, predictor = (
        RowObjective(rows.columns, family.make_loss(rows.outcome), rows.offset),
        rows.offset,
    )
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
    rows, family, fixed = (
        problem.rows,
        problem.family,
        [term for term in terms if term.kind == "fixed"],
    )
    weights = rows.outcome.weights
    if mapped := terms if is_least_squares(family) else fixed:
        whitening = Whitening([term.block() for term in mapped], weights)
        columns = with_rows_mapped(rows.columns, whitening)
        ones = (
            np.zeros(len(weights))
            if fixed
            else columns.take(np.array([problem.intercept_column]))[0]
        )
        rows = replace(rows, columns=columns, ones=ones)
        if is_least_squares(family):
            y = whitening.times(rows.outcome.y[None])[0]
            rows = replace(
                rows,
                outcome=rows.outcome._replace(y=y),
                absorbed_rank=absorbed_rank(fixed, weights),
            )
            if not may_be_flat and weights @ y**2 <= 1e-24 * (weights @ problem.rows.outcome.y**2):
                raise InputError(
                    "y is constant within the levels of absorb, so nothing is left to fit. "
                    "Use random, or neither."
                )
    if not is_least_squares(family) and (
        inside := [t for t in terms if family.has_intercept or t.kind != "fixed"]
    ):
        family = FamilyWithEffects(family, inside)
    own_terms = problem.terms
    if fixed:
        left = rows.columns.power_sums(weights[None] / weights.sum())[1, 0]
        factors = np.split(
            np.where(left < _ABSORBED, np.inf, problem.factor),
            np.cumsum([len(t.columns) for t in own_terms]),
        )
        own_terms = tuple(
            replace(term, factor=factor) for term, factor in zip(own_terms, factors, strict=False)
        )
    return replace(
        problem, sample=rows, family=family, terms=own_terms, eliminated=(), source=problem
    )
