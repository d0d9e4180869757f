"""What is estimated in turns with β: a family's parameters, and variance components."""

from dataclasses import replace

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.effects import all_coefficients
from dar.design.problem import Problem
from dar.families.base import BaseFamily, is_least_squares
from dar.latent.family import without_strata
from dar.latent.reml import by_reml
from dar.latent.terms import packed_roots
from dar.latent.variances import Components, Likelihood, by_likelihood
from dar.linalg.elimination import Elimination
from dar.linalg.vectors import SparseVector
from dar.moments import dense

_MOST_TURNS = 30


def has_variances(problem: Problem) -> bool:
    return any(term.is_estimated for term in problem.eliminated)


def with_family_parameters(
    problem: Problem, unknown: BaseFamily, coef: SparseVector | None
) -> tuple[Problem, Floats]:
    """The problem with the family's parameters estimated, and their values."""
    predictor, outcome = None, problem.rows.outcome
    if coef is not None:
        effects = next(all_coefficients(problem, None, [coef])).by_row
        predictor = problem.rows.predictor(coef) + effects
        if unknown.is_location and has_variances(problem):
            # Effects take up a part of the noise, and with one for each row they could take all.
            room = np.sqrt(np.maximum(1 - _leverages(problem), 1e-6))
            predictor = outcome.y - (outcome.y - predictor) / room
    family, values = unknown.with_parameters(outcome, predictor)
    return replace(problem, family=family), values


def with_variances(
    problem: Problem, unknown: BaseFamily, coef: SparseVector, free: Ints
) -> tuple[Problem, Floats, Components]:
    """The same for the variance components, from the refit of the free and the selected columns.

    This is the one way to estimate them: by REML in least squares, and else by maximum likelihood.
    """
    chosen = refitted_columns(problem, coef, free)
    if is_least_squares(problem.family):
        rows = problem.rows
        found = by_reml(problem.eliminated, problem.family, rows.outcome, rows.columns.take(chosen))
        return replace(problem, eliminated=found.terms), packed_roots(found.terms), found
    # A parameter of the likelihood joins the search, and any other takes turns with it.
    takes_turns = unknown.has_unknown_parameters and not len(problem.family.shape)
    start, values = coef.dense(len(problem.names))[chosen], np.full(1, np.inf)
    for _ in range(_MOST_TURNS):
        likelihood = likelihood_of(problem, unknown, SparseVector(chosen, start))
        found, start = by_likelihood(likelihood), likelihood.coef
        updated = {(type(term), term.name): term for term in found.terms}
        terms = tuple(updated.get((type(t), t.name), t) for t in problem.eliminated)
        problem = replace(problem, family=found.family, eliminated=terms)
        if not takes_turns:
            break
        last, (moved, values) = (
            values,
            with_family_parameters(problem, unknown, SparseVector(chosen, start)),
        )
        if np.abs(values - last).max() < 3e-3:
            break
        problem = moved
    values = np.append(packed_roots(terms), found.family.shape / 4)
    return problem, values, found._replace(terms=terms)


def refitted_columns(problem: Problem, coef: SparseVector, free: Ints) -> Ints:
    """A refit of too many columns would leave no rows to tell the variances by."""
    by_size = coef.support[np.argsort(-np.abs(coef.values), kind="stable")]
    return np.union1d(free, by_size[: int(np.count_nonzero(problem.rows.outcome.weights)) // 3])


def likelihood_of(problem: Problem, unknown: BaseFamily, coef: SparseVector) -> Likelihood:
    """That of the refit of these columns outside least squares, from these coefficients."""
    rows, family, dispersion = problem.rows, problem.family, None
    terms = tuple(without_strata(problem.eliminated, family))
    if family.has_dispersion and (dispersion := terms[0].dispersion) == 1:  # Not yet estimated.
        predictor = rows.predictor(coef) + next(all_coefficients(problem, None, [coef])).by_row
        dispersion = max(2 * family.make_loss(rows.outcome).value(predictor), 1e-300)
    return Likelihood(
        Components(terms, family, dispersion),
        rows.outcome,
        rows.columns.take(coef.support),
        rows.offset,
        coef.values,
        estimates_shape=unknown.has_unknown_parameters,
    )


def _leverages(problem: Problem) -> Floats:
    """Those that the effects give the rows in least squares."""
    blocks, weights = [term.block() for term in problem.eliminated], problem.rows.outcome.weights
    elimination = Elimination([block._replace(values=dense(block.values)) for block in blocks])
    factors = elimination.factor(weights, elimination.null_space(weights > 0))
    return elimination.leverages(factors) * np.minimum(weights, 1)
