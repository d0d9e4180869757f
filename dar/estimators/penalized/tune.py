"""From a `Model` to its tuning curves, and from a point on them to a fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dar.arrays import Ints
from dar.design.blocks import orthonormalized
from dar.design.elimination import eliminate
from dar.design.model import Model
from dar.design.options import TuningOptions
from dar.design.parameters import has_variances, with_family_parameters, with_variances
from dar.design.problem import Problem
from dar.design.samples import Fold
from dar.errors import InputError
from dar.estimators.penalized.estimate import Tuned, Tuning, finish, warn_of_trouble
from dar.estimators.penalized.grids import lambda_rules
from dar.estimators.penalized.iteration import iterate
from dar.estimators.penalized.plugin import with_design_effects, with_plugin_penalty
from dar.estimators.penalized.search import Curve
from dar.estimators.penalized.tables import chosen_point
from dar.estimators.penalized.tracing import refit_of
from dar.estimators.solved import Solved
from dar.inputs.types import RuleLike
from dar.latent.terms import Ridge
from dar.latent.variances import warn_if_unbounded
from dar.linalg.vectors import SparseVector
from dar.solver.path import Status


def tune(
    model: Model,
    options: TuningOptions,
    make_folds: Callable[[], tuple[Sequence[Fold], object]],
    rebuild: Callable[[Ints], Problem] | None = None,
) -> Tuned:
    """Trace the curves, in turns with any variance components and parameters of the family.

    `make_folds` returns the folds, and how they are reported.
    """
    problem, unknown = model.problem, model.problem.family
    is_searched = options.is_searched(model.options)
    folds, reported = make_folds() if options.tune == "cv" and is_searched else ((), None)

    def traced(problem: Problem) -> Tuned:
        tuned = _traced(replace(model, problem=problem), options, folds, rebuild)
        return replace(tuned, folds=reported)

    values = np.zeros(1)
    if unknown.has_unknown_parameters:
        if options.tune is None:
            raise InputError(
                f"A path needs every parameter of the {unknown.name} family. Give them to its "
                "class, or pass the family of a tuned fit, as in family=dar.fit(...).family."
            )
        problem, values = with_family_parameters(problem, unknown, None)
    if has_variances(problem):
        tuned = _with_variances(replace(model, problem=problem), options, traced, is_searched)
        if options.tune is None and tuned.components:  # A path is reported at no one point.
            warn_if_unbounded(tuned.components)
        return tuned
    # A tuned λ can jump between neighbours, so there the parameters need only settle roughly.
    closeness, turns = (0.02, 5) if is_searched else (1e-8, 100)
    for _ in range(turns):
        tuned, last = traced(problem), values
        if not unknown.has_unknown_parameters:
            break
        problem, values = with_family_parameters(tuned.model.problem, unknown, _reported(tuned))
        if np.abs(values - last).max() < closeness:
            break
    return tuned


def chosen(tuned: Tuned, rule: RuleLike) -> Solved:
    """The fit that a rule picks."""
    is_chosen = tuned.is_scored or tuned.options.tune == "plugin"
    return solved_at(tuned, *chosen_point(tuned, rule), rule if is_chosen else None)


def solved_at(tuned: Tuned, curve: Curve, lambda1: float, rule: RuleLike | None) -> Solved:
    estimate = finish(tuned, curve, lambda1)
    warn_of_trouble(tuned, curve, estimate)
    size, regularizer = len(tuned.problem.names), tuned.full.regularizer
    is_free = (regularizer.thresholds(estimate.lambdas) == 0)[:size]
    if regularizer.ridge is not None and estimate.lambdas.lambda3:
        is_free &= regularizer.ridge.diagonal()[:size] == 0
    solved = Solved(
        tuned.model,
        tuned.problem,
        estimate.coef,
        is_free,
        np.isfinite(regularizer.factor[:size]) & ~is_free,
        estimate.kkt,
        estimate.status,
        tuned.components,
        estimate.lambdas,
        Tuning(tuned, curve, estimate, rule),
    )
    if estimate.is_relaxed and tuned.components and _refits_variances(tuned.model, tuned.options):
        solved = _with_own_variances(solved)
    if solved.components and tuned.options.tune is not None:
        warn_if_unbounded(solved.components)
    return solved


def _refits_variances(model: Model, options: TuningOptions) -> bool:
    """Whether one search serves, because the refit of its choice estimates the variances anew.

    The paired rule compares refits within each fold, and hardly depends on the variances. Under
    other rules, and for a ridge, which competes with the sparse effects, they take turns with it.
    """
    has_ridge = any(isinstance(term, Ridge) for term in model.problem.eliminated)
    is_paired = options.rule == "paired" and options.is_cross_validated(model.options)
    return options.relax and is_paired and not (options.iterate or has_ridge)


def _with_own_variances(solved: Solved) -> Solved:
    """The mixed model of the selected columns. The quadratics stay."""
    assert solved.tuning is not None
    model, (coef, free) = solved.model, _without_ridge(solved.tuning.tuned, solved.coef)
    source, _, components = with_variances(model.problem, model.options.family, coef, free)
    problem = eliminate(source)
    scalar = replace(problem.covariates, groups=None), *problem.terms[1:]
    (full,) = replace(problem, terms=scalar, plan=problem.plan.generic).fold_problems()
    refit = refit_of(full, solved.lambdas, solved.coef)
    if refit.status is not Status.SOLVED:
        return solved
    return replace(
        solved,
        model=replace(model, problem=source),
        problem=problem,
        coef=refit.coef,
        kkt=max(solved.kkt, refit.kkt),
        components=components,
    )


def _with_variances(
    model: Model,
    options: TuningOptions,
    traced: Callable[[Problem], Tuned],
    is_searched: bool,
) -> Tuned:
    """Folds of whole clusters say little about a variance, so it comes from a refit.

    A search starts from the set that the plug-in penalty selects, which needs no folds.
    """
    problem, unknown = model.problem, model.options.family
    values, components, coef = np.full(1, np.inf), None, None
    if is_searched and options.tune != "plugin":
        coef, free = _selection(_plugin_fit(model, options))
        problem, values, components = with_variances(problem, unknown, coef, free)
        if _refits_variances(model, options):
            return replace(traced(problem), components=components)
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


def _plugin_fit(model: Model, options: TuningOptions) -> Tuned:
    """On the generic route, since one solution repays no Gram matrix."""
    plugin = options._replace(
        lambda1=None,
        lambda2=(0.0,),
        lambda3=None,
        tune="plugin",
        iterate=None,
        relax=False,
        progress=False,
    )
    plain = replace(model, problem=replace(model.problem, plan=model.problem.plan.generic))
    return _traced(plain, plugin, (), None, is_robust=not _refits_variances(model, options))


def _selection(tuned: Tuned) -> tuple[SparseVector, Ints]:
    return _without_ridge(tuned, _reported(tuned))


def _without_ridge(tuned: Tuned, coef: SparseVector) -> tuple[SparseVector, Ints]:
    """The coefficients and the free columns, without any that are under a ridge."""
    curve, regularizer, (support, values) = tuned.curves[0], tuned.full.regularizer, coef
    is_free = regularizer.thresholds(curve.rule.at(curve.lambda1[-1])) == 0
    is_kept = np.ones(len(is_free), bool)
    if regularizer.ridge is not None:
        is_kept = regularizer.ridge.diagonal() == 0
    free = (is_free & is_kept)[: len(tuned.model.problem.names)].nonzero()[0]
    return SparseVector(support[is_kept[support]], values[is_kept[support]]), free


def _traced(
    model: Model,
    options: TuningOptions,
    folds: Sequence[Fold],
    rebuild: Callable[[Ints], Problem] | None,
    *,
    is_robust: bool = True,
) -> Tuned:
    source = model.problem

    def in_solvers_basis(problem: Problem) -> Problem:
        return problem if problem.covariates.groups is None else orthonormalized(problem)

    def rebuilt(train: Ints) -> Problem:
        assert rebuild is not None
        own = replace(rebuild(train), family=source.family, eliminated=source.eliminated)
        return in_solvers_basis(eliminate(own))

    problem = eliminate(source)
    problems = in_solvers_basis(problem).fold_problems(folds, rebuild and rebuilt)
    rules, searched = lambda_rules(problems[0], options), options
    is_survey = model.sample.units is not None or model.sample.weight_type == "sampling"
    if options.tune == "plugin":
        problems[0], lambda1 = with_plugin_penalty(
            problems[0], rules[0], model, is_robust=is_robust
        )
        searched = options._replace(lambda1=(lambda1,))
    elif options.tune not in ("cv", None) and options.is_searched(model.options) and is_survey:
        problems[0] = with_design_effects(problems[0], rules[0], model)
    full, curves, rounds = iterate(problems, rules, searched, model.sample.used)
    return Tuned(model, problem, options, full, curves, rounds)


def _reported(tuned: Tuned) -> SparseVector:
    return finish(tuned, *chosen_point(tuned, tuned.options.rule)).coef
