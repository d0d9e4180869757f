"""The tuning curves as tables, and the point on them that a rule picks."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from dar.errors import InputError
from dar.estimators.penalized.estimate import Tuned
from dar.estimators.penalized.search import Curve, choose
from dar.inputs.types import RuleLike


def tuning_table(tuned: Tuned) -> pd.DataFrame:
    return pd.concat([curve_table(tuned, curve) for curve in tuned.curves], ignore_index=True)


def fold_scores(curves: Sequence[Curve]) -> pd.DataFrame:
    scores = [curve.fold_errors(k) for curve in curves for k in range(len(curve.points))]
    return pd.DataFrame(scores).rename_axis(columns="fold")


def chosen_point(tuned: Tuned, rule: RuleLike) -> tuple[Curve, float]:
    """The curve, and the λ1 on it."""
    if isinstance(rule, str) or not tuned.is_scored:
        curve, index = choose(tuned.curves, rule if isinstance(rule, str) else "min")
        return curve, curve.lambda1[index]
    points = [(curve, lambda1) for curve in tuned.curves for lambda1 in curve.lambda1]
    answer = rule(tuning_table(tuned))
    row = answer.name if isinstance(answer, pd.Series) else answer
    if isinstance(row, bool) or not isinstance(row, Integral) or not 0 <= int(row) < len(points):
        raise InputError(
            f"rule must return a row of the tuning table, or its label from 0 to "
            f'{len(points) - 1}, as table["score"].idxmin() does. It returned {answer!r}.'
        )
    return points[int(row)]


def curve_table(tuned: Tuned, curve: Curve) -> pd.DataFrame:
    p, end = tuned.full.problem.p, tuned.full.problem.intercept_column
    supports = [tuned.full.own_coef(point[0].solution.coef).support for point in curve.points]
    table = pd.DataFrame([curve.rule.at(lambda1) for lambda1 in curve.lambda1])
    table["score"] = curve.scores
    if tuned.options.tune == "cv":
        table["std_error"] = curve.std_errors
    else:
        table["df"] = [point[0].scores[1] for point in curve.points]
    table["n_selected"] = [np.sum(support < p) for support in supports]
    table["n_nuisance"] = [np.sum((support >= p) & (support < end)) for support in supports]
    return table
