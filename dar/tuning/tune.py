"""From a prepared problem to its tuning curves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dar.arrays import Ints
from dar.errors import InputError
from dar.inputs.options import TuningOptions
from dar.linalg.vectors import SparseVector
from dar.model.blocks import orthonormalized
from dar.model.elimination import eliminate
from dar.model.parameters import has_variances, with_family_parameters, with_variances
from dar.model.prepare import Prepared
from dar.model.problem import Problem
from dar.plan import Plan
from dar.tuning.estimate import Tuned, finish
from dar.tuning.grids import lambda_rules
from dar.tuning.iteration import iterate
from dar.tuning.plugin import with_plugin_penalty
from dar.tuning.tables import chosen_point


def tune(
    prepared: Prepared,
    options: TuningOptions,
    make_folds: Callable[[], tuple[Sequence[Any], Any]],
    rebuild: Callable[[Ints], Problem] | None = None,
) -> Tuned:
    """Trace the curves, in turns with any variance components and parameters of the family.

    `make_folds` returns the folds, and how they are reported.
    """
    problem, unknown = prepared.problem, prepared.problem.family
    is_searched = options.is_searched(prepared.options)
    folds, reported = make_folds() if options.tune == "cv" and is_searched else ((), None)

    def traced(problem: Problem) -> Tuned:
        return replace(
            _traced(replace(prepared, problem=problem), options, folds, rebuild), folds=reported
        )

    values = np.zeros(1)
    if unknown.has_unknown_parameters:
        if options.tune is None:
            raise InputError(
                f"A path needs every parameter of the {unknown.name} family. "
                "Give them to its class, "
                "or pass the family of a tuned fit, as in family=dar.fit(...).family."
            )
        problem, values = with_family_parameters(problem, unknown, None)
    if has_variances(problem):
        return _with_variances(replace(prepared, problem=problem), options, traced, is_searched)
    # A tuned λ can jump between neighbours, so there the parameters need only settle roughly.
    closeness, turns = (0.02, 5) if is_searched else (1e-8, 100)
    for _ in range(turns):
        tuned, last = traced(problem), values
        if not unknown.has_unknown_parameters:
            break
        problem, values = with_family_parameters(tuned.prepared.problem, unknown, _reported(tuned))
        if np.abs(values - last).max() < closeness:
            break
    return tuned


def _with_variances(
    prepared: Prepared,
    options: TuningOptions,
    traced: Callable[[Problem], Tuned],
    is_searched: bool,
) -> Tuned:
    """Folds of whole clusters say little about a variance, so it comes from a refit.

    A search starts from the set that the plug-in penalty selects, which costs no folds.
    """
    problem, unknown = prepared.problem, prepared.options.family
    values, components, coef = np.full(1, np.inf), None, None
    if is_searched and options.tune != "plugin":
        pilot = options._replace(
            lambda1=None,
            lambda2=(0.0,),
            lambda3=None,
            tune="plugin",
            iterate=None,
            relax=False,
            progress=False,
        )
        plain = replace(
            prepared, problem=replace(problem, plan=Plan(most_cholesky=problem.plan.most_cholesky))
        )
        coef, free = _selection(_traced(plain, pilot, (), None))
        problem, values, components = with_variances(problem, unknown, coef, free)
    turns_left = 3 if is_searched else 10
    while True:
        tuned, last_values, last_coef = traced(problem), values, coef
        coef, free = _selection(tuned)
        is_same = last_coef is not None and set(coef.support) == set(last_coef.support)
        if is_same or (options.tune is None and is_searched):
            return replace(tuned, components=components)
        problem, values, components = with_variances(problem, unknown, coef, free)
        turns_left -= 1
        if not turns_left or np.abs(values - last_values).max() < (0.05 if is_searched else 1e-6):
            return replace(tuned, components=components)
        del tuned  # It holds a whitened copy of the columns.


def _selection(tuned: Tuned) -> tuple[SparseVector, Ints]:
    """The reported coefficients and the free columns, without any that are under a ridge."""
    curve, regularizer, (support, values) = (
        tuned.curves[0],
        tuned.full.regularizer,
        _reported(tuned),
    )
    is_free = regularizer.thresholds(curve.rule.at(curve.lambda1[-1])) == 0
    is_kept = (
        np.ones(len(is_free), bool)
        if regularizer.ridge is None
        else regularizer.ridge.diagonal() == 0
    )
    free = (is_free & is_kept)[: len(tuned.prepared.problem.names)].nonzero()[0]
    return SparseVector(support[is_kept[support]], values[is_kept[support]]), free


def _traced(
    prepared: Prepared,
    options: TuningOptions,
    folds: Sequence[Any],
    rebuild: Callable[[Ints], Problem] | None,
) -> Tuned:
    source = prepared.problem

    def in_solvers_basis(problem: Problem) -> Problem:
        return problem if problem.covariates.groups is None else orthonormalized(problem)

    def rebuilt(train: Ints) -> Problem:
        assert rebuild is not None
        return in_solvers_basis(
            eliminate(replace(rebuild(train), family=source.family, eliminated=source.eliminated))
        )

    problem = eliminate(source)
    problems = in_solvers_basis(problem).fold_problems(folds, rebuild and rebuilt)
    rules, searched = lambda_rules(problems[0], options), options
    if options.tune == "plugin":
        problems[0], lambda1 = with_plugin_penalty(problems[0], rules[0], prepared.units())
        searched = options._replace(lambda1=(lambda1,))
    full, curves, rounds = iterate(problems, rules, searched, prepared.sample.used)
    return Tuned(replace(prepared, problem=problem), options, full, curves, rounds)


def _reported(tuned: Tuned) -> SparseVector:
    return finish(tuned, *chosen_point(tuned, tuned.options.rule)).coef
