"""The fit of some columns with no penalty: least squares, or maximum likelihood."""

from dataclasses import replace

import numpy as np

from dar.arrays import Ints
from dar.design.elimination import eliminate
from dar.design.model import Model
from dar.design.parameters import has_variances, with_family_parameters, with_variances
from dar.design.problem import Problem
from dar.estimators.certificate import certified, warn_if_unsolved
from dar.estimators.solved import NO_PENALTY, Solved
from dar.latent.variances import warn_if_unbounded
from dar.solver.path import Solution, solve

_MOST_TURNS = 100


def unpenalized(model: Model, columns: Ints | None = None, *, quiet: bool = False) -> Solved:
    """The fit of the intercept and these columns of [X, H], by default all, and of no others.

    Variances that are marked as estimated, and a family's unknown parameters, are estimated too.
    With `quiet`, the caller answers for a `status` that is not solved.
    """
    problem, unknown = _with_only(model.problem, columns), model.options.family
    values, components = np.zeros(1), None
    if problem.family.has_unknown_parameters:
        problem, values = with_family_parameters(problem, unknown, None)
    solved, solution = _solve(replace(model, problem=problem))
    if has_variances(problem):
        free = solved.is_free.nonzero()[0]
        problem, _, components = with_variances(problem, unknown, solved.coef, free)
        warn_if_unbounded(components)
        solved, solution = _solve(replace(model, problem=problem))
    elif unknown.has_unknown_parameters:
        for _ in range(_MOST_TURNS):
            last, (problem, values) = values, with_family_parameters(problem, unknown, solved.coef)
            if np.abs(values - last).max() < 1e-8:
                break
            solved, solution = _solve(replace(model, problem=problem))
    if not quiet:
        warn_if_unsolved(solved.problem, solution)
    return replace(solved, components=components)


def _with_only(problem: Problem, columns: Ints | None) -> Problem:
    factor = np.where(np.isfinite(problem.factor), 0.0, np.inf)
    if columns is not None:
        factor[np.setdiff1d(np.arange(problem.intercept_column), columns)] = np.inf
    terms = tuple(replace(term, quadratic=None, groups=None) for term in problem.terms)
    return replace(problem, terms=terms).with_factor(factor)


def _solve(model: Model) -> tuple[Solved, Solution]:
    problem = eliminate(model.problem)
    plan = problem.plan.for_solution(int(np.isfinite(problem.factor).sum()), len(problem.factor))
    (full,) = replace(problem, plan=plan).fold_problems()
    solution = certified(full, NO_PENALTY, solve([full.start_path()], NO_PENALTY)[0])
    is_free = np.isfinite(full.regularizer.factor)
    found = Solved(
        model,
        problem,
        solution.coef,
        is_free,
        np.zeros_like(is_free),
        solution.kkt,
        solution.status,
    )
    return found, solution
