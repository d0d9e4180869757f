"""What is estimated in turns with β: a family's parameters, and variance components."""

from dataclasses import replace

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.effects import all_coefficients
from dar.design.problem import Problem
from dar.families.base import BaseFamily, is_least_squares
from dar.families.working import working_regression
from dar.latent.family import FamilyWithEffects, without_strata
from dar.latent.reml import Criterion, by_reml
from dar.latent.terms import packed_roots
from dar.latent.variances import Components, Likelihood, by_likelihood
from dar.linalg.columns import DenseColumns
from dar.linalg.elimination import Elimination
from dar.linalg.vectors import SparseVector
from dar.moments import dense
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized

_MOST_TURNS = 30


def has_variances(problem: Problem) -> bool:
    return any(term.is_estimated for term in problem.eliminated)


def with_family_parameters(
    problem: Problem, unknown: BaseFamily, coef: SparseVector | None
) -> tuple[Problem, Floats]:
    """The problem with the family's parameters estimated, and their values."""
    predictor, outcome = None, problem.rows.outcome
    if coef is not None:
        predictor = _predictor(problem, coef)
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
    start = SparseVector(chosen, coef.dense(len(problem.names))[chosen])
    if problem.family.is_location:
        return _with_robust_variances(problem, unknown, start)
    found = by_likelihood(likelihood_of(problem, unknown, start))
    updated = {(type(term), term.name): term for term in found.terms}
    terms = tuple(updated.get((type(t), t.name), t) for t in problem.eliminated)
    values = np.append(packed_roots(terms), found.family.shape / 4)
    return (
        replace(problem, family=found.family, eliminated=terms),
        values,
        found._replace(terms=terms),
    )


def _with_robust_variances(
    problem: Problem, unknown: BaseFamily, coef: SparseVector
) -> tuple[Problem, Floats, Components]:
    """For a loss of y − η, by REML on its working response (Fellner, 1986), in turns with the fit.

    That response has its outliers pulled in, where the loss's own likelihood would follow them.
    """
    rows, values = problem.rows, np.full(1, np.inf)
    columns = DenseColumns(rows.columns.take(coef.support))
    for _ in range(_MOST_TURNS):
        loss = FamilyWithEffects(problem.family, problem.eliminated).make_loss(rows.outcome)
        point = minimize_unpenalized(RowObjective(columns, loss, rows.offset), coef.values, 1e-8)
        coef, own = coef._replace(values=point.coef), np.empty(0)
        if unknown.has_unknown_parameters:
            problem, own = with_family_parameters(problem, unknown, coef)
        found = working_criterion(problem, coef).minimum()
        terms = tuple(replace(term, dispersion=found.residual_variance) for term in found.terms)
        problem = replace(problem, eliminated=terms)
        last, values = values, np.append(packed_roots(terms), own)
        if np.abs(values - last).max() < 1e-3:
            break
    return problem, values, Components(terms, problem.family, found.residual_variance)


def working_criterion(problem: Problem, coef: SparseVector) -> Criterion:
    """The restricted likelihood of these columns, on the working response at these coefficients."""
    rows, (y, weights, _) = problem.rows, problem.rows.outcome
    if not is_least_squares(problem.family):
        y, weights = working_regression(problem.family, rows.outcome, _predictor(problem, coef))
    columns, count = rows.columns.take(coef.support), rows.outcome.weights.sum()
    return Criterion(problem.eliminated, y - rows.offset, weights, columns, count=count)


def _predictor(problem: Problem, coef: SparseVector) -> Floats:
    """With the effects."""
    return problem.rows.predictor(coef) + next(all_coefficients(problem, None, [coef])).by_row


def refitted_columns(problem: Problem, coef: SparseVector, free: Ints) -> Ints:
    """A refit of too many columns would leave no rows to tell the variances by."""
    by_size = coef.support[np.argsort(-np.abs(coef.values), kind="stable")]
    return np.union1d(free, by_size[: int(np.count_nonzero(problem.rows.outcome.weights)) // 3])


def likelihood_of(problem: Problem, unknown: BaseFamily, coef: SparseVector) -> Likelihood:
    """That of the refit of these columns outside least squares, from these coefficients."""
    rows, family, dispersion = problem.rows, problem.family, None
    terms = tuple(without_strata(problem.eliminated, family))
    if family.has_dispersion and (dispersion := terms[0].dispersion) == 1:  # Not yet estimated.
        predictor = _predictor(problem, coef)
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
