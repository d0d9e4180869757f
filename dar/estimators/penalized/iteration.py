"""The paper's iterative estimator: Û = Hη̂ joins H as one more column, round after round."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar.design.options import TuningOptions
from dar.design.problem import FoldProblem
from dar.errors import ConvergenceWarning, warn
from dar.estimators.penalized.grids import LambdaRule
from dar.estimators.penalized.search import Curve, choose, search
from dar.estimators.penalized.tracing import refit_of
from dar.linalg.vectors import SparseVector
from dar.solver.path import Status


class Round(NamedTuple):
    round: int  # type: ignore[assignment]
    lambda1: float
    n_selected: int
    change: float


def iterate(
    folds: Sequence[FoldProblem], rules: Sequence[LambdaRule], options: TuningOptions, rows: int
) -> tuple[FoldProblem, list[Curve], list[Round]]:
    """The last round's full problem and curves, and the record of all rounds.

    Û depends on y, so each fold builds its own from its own η̂.
    """
    rule, rounds = options.iterate, list[Round]()
    while True:
        curves = search(folds, rules, options, rows)
        if rule is None:
            return folds[0], curves, rounds
        curve, index = choose(curves, rule.rule)
        point = curve.points[index]
        latents = [_latent(fold, record.scored) for fold, record in zip(folds, point, strict=True)]
        if options.relax and not point[0].scores:  # The full fit was not refitted along the way.
            latents[0] = _latent(folds[0], _refitted(folds[0], curve, index))
        change = _variance_of_change(folds[0], latents[0])
        selected = int(np.sum(point[0].solution.coef.support < folds[0].problem.p))
        rounds.append(Round(len(rounds), curve.lambda1[index], selected, change))
        if change == 0 or (change < rule.threshold and len(rounds) > 1):
            return folds[0], curves, rounds
        if len(rounds) > rule.max_rounds:
            warn(
                f"The iteration stopped after {rule.max_rounds} rounds, with a change of "
                f"{change:.3g} still above {rule.threshold:g}. Raise either in dar.Iterate.",
                ConvergenceWarning,
            )
            return folds[0], curves, rounds
        folds = [
            replace(fold, direction=latent) for fold, latent in zip(folds, latents, strict=True)
        ]


def _refitted(full: FoldProblem, curve: Curve, index: int) -> SparseVector:
    selection = curve.points[index][0].solution
    refit = refit_of(full, curve.rule.at(curve.lambda1[index]), selection.coef)
    return (refit if refit.status is Status.SOLVED else selection).coef


def _latent(fold: FoldProblem, coef: SparseVector) -> SparseVector:
    """η̂, with the last Û's coefficient moved into it."""
    return fold.own_coef(coef).within(fold.problem.p, fold.problem.intercept_column)


def _variance_of_change(full: FoldProblem, latent: SparseVector) -> float:
    """The mean squared change of Û, apart from a shift that the intercept absorbs."""
    moments = full.own_data.objective.moments
    change = latent.dense(moments.size)
    if full.direction is not None:
        change -= full.direction.dense(moments.size)
    vector = SparseVector(np.arange(moments.size), change).trimmed()
    mean = moments.product(vector, np.array([moments.size - 1])).item()
    return max(moments.form(vector) - full.problem.shift_is_free * mean**2, 0.0)
