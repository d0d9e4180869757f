"""The tuning curves over all slices of λ2 and λ3, and the choice of a point on them."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from dar.assembly.problem import Split
from dar.errors import InputError
from dar.inputs.options import Tuning
from dar.progress import is_shown, progress_bar
from dar.tuning.criteria import mean_and_error
from dar.tuning.grids import POINTS, Slice, automatic_grid, lambda_max
from dar.tuning.tracing import Course, Record
from dar.tuning.workers import records

# A curve has turned up once it is this many points past its minimum and clearly above it.
_PATIENCE = 8
# What counts as clearly above, for an information criterion, which has no standard error.
_CRITERION_MARGIN = 50.0

COMPLETE = "the whole grid was solved"
DIVERGED = "the fit diverges at the next λ1, where unpenalized columns separate the outcome"


@dataclass
class Curve:
    """One slice's path. `points[i][0]` is the full fit at `lambdas[i]`, and the folds follow."""

    along: Slice
    top: float
    lambdas: list[float] = field(default_factory=list)
    points: list[list[Record]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    std_errors: list[float] = field(default_factory=list)
    ended: str = COMPLETE


def is_tuned(tuning: Tuning, slices: Sequence[Slice]) -> bool:
    is_fixed = tuning.lambda1 is not None and len(tuning.lambda1) == len(slices) == 1
    return tuning.tune is not None and not is_fixed


def search(
    splits: Sequence[Split], slices: Sequence[Slice], tuning: Tuning, rows: int
) -> list[Curve]:
    """A curve for each slice, all on one grid of λ1."""
    top = max(lambda_max(splits[0], along) for along in slices)
    grid = tuning.lambda1 or automatic_grid(splits[0].problem, rows, top)
    tuned = is_tuned(tuning, slices)
    if tuning.lambda1 is None and not tuned:
        grid = grid[:POINTS]
    criterion = tuning.tune if tuned and tuning.tune != "cv" else None
    expected = len(tuning.lambda1 or grid[:POINTS])
    curves = []
    with progress_bar(tuning.progress, expected * len(slices), "dar") as advance:
        for along in slices:
            course = Course(
                along, top, grid, tuning.relax and tuned, criterion, tuned and not tuning.lambda1
            )
            curves.append(_curve(splits, course, tuning, advance))
            advance(max(expected - len(curves[-1].lambdas), 0))
    return curves


def choose(curves: Sequence[Curve], rule: str) -> tuple[Curve, int]:
    """The best point of all curves, or the largest λ1 on its curve within a standard error."""
    curve = min(curves, key=lambda curve: min(curve.scores))
    best = int(np.argmin(curve.scores))
    if len(curve.scores) > 1 and curve.scores[best] == math.inf:
        raise InputError(
            "No λ could be scored: the held-out loss overflows, or every model is too large for "
            "the criterion. Look for extreme values in X, or give larger values of lambda1."
        )
    if rule == "1se" and curve.std_errors[best] > 0:
        best = int(np.argmax(np.array(curve.scores) <= curve.scores[best] + curve.std_errors[best]))
    return curve, best


def _curve(
    splits: Sequence[Split],
    course: Course,
    tuning: Tuning,
    advance: Callable[[int], object],
) -> Curve:
    curve = Curve(course.along, course.top)
    weights = np.array([test.weight for split in splits for test in split.trial.tests])
    points = records(splits, course, tuning.n_jobs, is_watched=is_shown(tuning.progress))
    with closing(cast(Any, points)):
        for lambda1, point in zip(course.lambdas, points, strict=False):
            diverged = any(record.ends_path for record in point)
            if not (diverged and curve.points):
                errors = np.array([score for record in point for score in record.scores])
                if len(weights):
                    score, std_error = mean_and_error(errors, weights)
                else:
                    score, std_error = errors[0] if course.criterion else 0.0, math.nan
                curve.lambdas.append(lambda1)
                curve.points.append(point)
                curve.scores.append(score)
                curve.std_errors.append(std_error)
                advance(int(not course.may_stop or len(curve.points) <= POINTS))
            if diverged:
                curve.ended = DIVERGED + ("" if point[0].ends_path else " in a fold")
                break
            if course.may_stop and (reason := _reason_to_stop(curve)):
                curve.ended = reason
                break
    return curve


def _reason_to_stop(curve: Curve) -> str | None:
    scores = curve.scores
    best = int(np.argmin(scores))
    margin = _CRITERION_MARGIN if math.isnan(curve.std_errors[best]) else curve.std_errors[best]
    if len(scores) - 1 - best >= _PATIENCE and min(scores[-3:]) > scores[best] + margin:
        return "the tuning curve had turned up"
    if len(scores) >= POINTS and best < len(scores) - 1:
        return COMPLETE
    if len(scores) >= POINTS and scores[-_PATIENCE] - scores[-1] < 1e-3 * margin:
        return "the tuning curve had flattened out"
    return None
