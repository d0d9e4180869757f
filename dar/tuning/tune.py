"""From a prepared problem to its tuning curves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dar.arrays import Ints
from dar.errors import InputError
from dar.inputs.options import TuningOptions
from dar.model.prepare import Prepared
from dar.model.problem import Problem
from dar.tuning.estimate import Tuned, finish
from dar.tuning.grids import lambda_rules
from dar.tuning.iteration import iterate
from dar.tuning.search import choose


def tune(
    prepared: Prepared,
    options: TuningOptions,
    make_folds: Callable[[], tuple[Sequence[Any], Any]],
    rebuild: Callable[[Ints], Problem] | None = None,
) -> Tuned:
    """Trace the curves. A family's unknown parameters are estimated in turns with them.

    `make_folds` returns the folds, and how they are reported.
    """
    problem, family = prepared.problem, prepared.problem.family
    has_k = problem.covariates.quadratic is not None
    folds, reported = make_folds() if options.is_cross_validated(has_k=has_k) else ((), None)

    def with_problem(problem: Problem) -> Tuned:
        problems = problem.fold_problems(folds, rebuild)
        rules = lambda_rules(problems[0], options)
        full, curves, rounds = iterate(problems, rules, options, prepared.sample.used)
        return Tuned(replace(prepared, problem=problem), options, full, curves, rounds, reported)

    if not family.has_unknown_parameters:
        return with_problem(problem)
    if options.tune is None:
        raise InputError(
            f"A path needs every parameter of the {family.name} family. Give them to its class, "
            "or pass the family of a tuned fit, as in family=dar.fit(...).family."
        )
    # A tuned λ can jump between neighbours, so there the parameters need only settle roughly.
    closeness, turns = (0.02, 5) if options.is_searched(has_k=has_k) else (1e-8, 100)
    known, values = family.with_parameters(problem.rows.outcome, None)
    for _ in range(turns):
        tuned, last = with_problem(replace(problem, family=known)), values
        curve, index = choose(tuned.curves, options.rule)
        predictor = problem.rows.predictor(finish(tuned, curve, curve.lambda1[index]).coef)
        known, values = family.with_parameters(problem.rows.outcome, predictor)
        if np.abs(values - last).max() < closeness:
            break
    return tuned
