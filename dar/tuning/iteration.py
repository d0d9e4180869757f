"""The paper's iterative estimator: Û = Hη̂ joins H as one more column, round after round."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dar.assembly.problem import Split
from dar.errors import ConvergenceWarning, warn
from dar.inputs.options import Tuning
from dar.solver.symmetric import SparseVector
from dar.tuning.grids import Slice
from dar.tuning.search import Curve, choose, search
from dar.tuning.tracing import refit_of


class Round(NamedTuple):
    round: int  # type: ignore[assignment]
    lambda1: float
    n_selected: int
    change: float


def iterate(
    splits: Sequence[Split], slices: Sequence[Slice], tuning: Tuning, rows: int
) -> tuple[Split, list[Curve], list[Round]]:
    """The last round's full split and curves, and the record of all rounds.

    Û depends on y, so each fold builds its own from its own η̂.
    """
    rule, rounds = tuning.iterate, list[Round]()
    while True:
        curves = search(splits, slices, tuning, rows)
        if rule is None:
            return splits[0], curves, rounds
        curve, index = choose(curves, rule.rule)
        point = curve.points[index]
        latents = [
            _latent(split, record.scored) for split, record in zip(splits, point, strict=True)
        ]
        if tuning.relax and not point[0].scores:  # The full fit was not refitted along the way.
            latents[0] = _latent(splits[0], _refitted(splits[0], curve, index))
        change = _variance_of_change(splits[0], latents[0])
        selected = int(np.sum(point[0].solution.coef.support < splits[0].problem.p))
        rounds.append(Round(len(rounds), curve.lambdas[index], selected, change))
        if change == 0 or (change < rule.threshold and len(rounds) > 1):
            return splits[0], curves, rounds
        if len(rounds) > rule.max_rounds:
            warn(
                f"The iteration stopped after {rule.max_rounds} rounds, with a change of "
                f"{change:.3g} still above {rule.threshold:g}. Raise either in dar.Iterate.",
                ConvergenceWarning,
            )
            return splits[0], curves, rounds
        splits = [
            replace(split, direction=latent) for split, latent in zip(splits, latents, strict=True)
        ]


def _refitted(full: Split, curve: Curve, index: int) -> SparseVector:
    selection = curve.points[index][0].solution
    return (refit_of(full, curve.along.at(curve.lambdas[index]), selection.coef) or selection).coef


def _latent(split: Split, coef: SparseVector) -> SparseVector:
    """η̂, with the last Û's coefficient moved into it."""
    support, values = split.folded(coef)
    nuisance = (support >= split.problem.p) & (support < len(split.problem.scale))
    return SparseVector(support[nuisance], values[nuisance])


def _variance_of_change(full: Split, latent: SparseVector) -> float:
    """The mean squared change of Û, apart from a shift that the intercept absorbs."""
    moments = full.trial.objective.moments
    change = latent.dense(moments.size)
    if full.direction is not None:
        change -= full.direction.dense(moments.size)
    vector = SparseVector(np.arange(moments.size), change).trimmed()
    mean = moments.product(vector, np.array([moments.size - 1])).item()
    return max(moments.form(vector) - full.problem.shift_is_free * mean**2, 0.0)
