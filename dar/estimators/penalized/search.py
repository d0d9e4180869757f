"""The tuning curves over all values of λ2 and λ3, and the choice of a point on them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dar.design.options import TuningOptions
from dar.design.problem import FoldProblem
from dar.errors import InputError
from dar.estimators.certificate import name_separating
from dar.estimators.penalized.criteria import mean_and_error
from dar.estimators.penalized.grids import POINTS, LambdaRule, automatic_grid, find_lambda_max
from dar.estimators.penalized.tracing import PathSpec, Record
from dar.estimators.penalized.workers import records
from dar.progress import is_shown, progress_bar

# A curve has turned up once it is this many points past its minimum and clearly above it.
_PATIENCE = 8
# What counts as clearly above, for an information criterion, which has no standard error.
_CRITERION_MARGIN = 50.0
_COMPLETE = "the whole grid was solved"


@dataclass
class Curve:
    """One path's scores. `points[i][0]` is the full fit at `lambda1[i]`, and the folds follow."""

    rule: LambdaRule
    lambda_max: float
    lambda1: list[float] = field(default_factory=list)
    points: list[list[Record]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    std_errors: list[float] = field(default_factory=list)
    ended: str = _COMPLETE
    has_diverged: bool = False
    shares: list[float] = field(default_factory=list)  # Of the held-out weight, for each test.

    def fold_errors(self, place: int) -> list[float]:
        return [score for record in self.points[place] for score in record.scores]


def search(
    folds: Sequence[FoldProblem], rules: Sequence[LambdaRule], options: TuningOptions, rows: int
) -> list[Curve]:
    """A curve for each rule, all on one grid of λ1. The first of the folds is the full fit."""
    lambda_max = max(find_lambda_max(folds[0], rule) for rule in rules)
    grid = options.lambda1 or automatic_grid(folds[0].problem, rows, lambda_max)
    is_fixed = options.lambda1 is not None and len(options.lambda1) == len(rules) == 1
    is_tuned = options.tune is not None and not is_fixed
    if options.lambda1 is None and not is_tuned:
        grid = grid[:POINTS]
    criterion = options.tune if is_tuned and options.tune != "cv" else None
    expected, may_stop = len(options.lambda1 or grid[:POINTS]), is_tuned and not options.lambda1
    curves = []
    with progress_bar(options.progress, expected * len(rules), "dar") as advance:
        for rule in rules:
            spec = PathSpec(rule, lambda_max, grid, options.relax and is_tuned, criterion, may_stop)
            curves.append(_curve(folds, spec, advance, is_watched=is_shown(options.progress)))
            advance(max(expected - len(curves[-1].lambda1), 0))
    return curves


def choose(curves: Sequence[Curve], rule: str) -> tuple[Curve, int]:
    """The best point of all curves, or the largest λ1 on its curve within a standard error.

    That is the error of the best score, or under the paired rule that of the excess over it.
    """
    curve = min(curves, key=lambda curve: min(curve.scores))
    best = int(np.argmin(curve.scores))
    if len(curve.scores) > 1 and curve.scores[best] == math.inf:
        raise InputError(
            "No λ could be scored: the held-out loss overflows, or every model is too large for "
            "the criterion. Look for extreme values in X, or give larger values of lambda1."
        )
    if rule == "1se" and curve.std_errors[best] > 0:
        best = int(np.argmax(np.array(curve.scores) <= curve.scores[best] + curve.std_errors[best]))
    elif rule == "paired" and len(curve.shares) > 1:
        least = curve.fold_errors(best)
        for place in range(best):
            score, error = mean_and_error(curve.fold_errors(place), least, curve.shares)
            # Refits of one set agree only to the solver's tolerance.
            if score - curve.scores[best] <= error + 1e-9 * abs(score) < math.inf:
                return curve, place
    return curve, best


def _curve(
    folds: Sequence[FoldProblem],
    spec: PathSpec,
    advance: Callable[[int], object],
    *,
    is_watched: bool,
) -> Curve:
    curve = Curve(spec.rule, spec.lambda_max)
    weights = np.array([test.weight for fold in folds for test in fold.data.tests])
    shares = curve.shares = (weights / weights.sum()).tolist()
    points = records(folds, spec, is_watched=is_watched)
    for lambda1, point in zip(spec.lambda1, points, strict=False):
        diverged = next((i for i, record in enumerate(point) if record.ends_path), None)
        if diverged is None or not curve.points:
            errors = [score for record in point for score in record.scores]
            if shares:
                null_errors = [score for record in point for score in record.null_scores]
                score, std_error = mean_and_error(errors, null_errors, shares)
            else:
                score, std_error = errors[0] if spec.criterion else 0.0, math.nan
            curve.lambda1.append(lambda1)
            curve.points.append(point)
            curve.scores.append(score)
            curve.std_errors.append(std_error)
            advance(int(not spec.may_stop or len(curve.points) <= POINTS))
        if diverged is not None:
            columns = name_separating(folds[diverged].problem, point[diverged].solution)
            curve.has_diverged = True
            curve.ended = (
                f"the fit diverges at the next λ1, where columns that are no longer penalized"
                f"{columns} separate the outcome{' in a fold' if diverged else ''}"
            )
            break
        if spec.may_stop and spec.relax and _is_saturated(curve, folds):
            curve.ended = "every column had entered, so that the refits no longer changed"
            break
        if spec.may_stop and (reason := _reason_to_stop(curve)):
            curve.ended = reason
            break
    return curve


def _is_saturated(curve: Curve, folds: Sequence[FoldProblem]) -> bool:
    """Whether the last two points refit every column, under the same quadratics."""
    terms = [folds[0].regularizer.quadratic_terms(curve.rule.at(x)) for x in curve.lambda1[-2:]]
    return (
        len(terms) == 2
        and terms[0] == terms[1]
        and all(
            (record.refit is not None or not record.scores)
            and fold.regularizer.is_penalized[record.solution.coef.support].sum()
            == fold.regularizer.is_penalized.sum()
            for point in curve.points[-2:]
            for record, fold in zip(point, folds, strict=True)
        )
    )


def _reason_to_stop(curve: Curve) -> str | None:
    scores = curve.scores
    best = scores.index(min(scores))
    margin = _CRITERION_MARGIN if math.isnan(curve.std_errors[best]) else curve.std_errors[best]
    if len(scores) - 1 - best >= _PATIENCE and min(scores[-3:]) > scores[best] + margin:
        return "the tuning curve had turned up"
    if len(scores) >= POINTS and best < len(scores) - 1:
        return _COMPLETE
    if len(scores) >= POINTS and scores[-_PATIENCE] - scores[-1] < 1e-3 * margin:
        return "the tuning curve had flattened out"
    return None
