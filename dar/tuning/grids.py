"""The values of λ1, λ2 and λ3 that are searched."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dar.assembly.problem import Problem, Split
from dar.errors import InputError
from dar.inputs.options import Ratio, Tuning
from dar.solver.crew import SOLO, Crew
from dar.solver.newton import Settings
from dar.solver.path import Lane, solve, start
from dar.solver.regularizer import Level

POINTS = 100
# An automatic grid may grow down to this fraction of λmax.
_SMALLEST = 1e-7
# At 1, the K term curves as much as the loss does: with k="cov" that halves least squares.
_K_STRENGTHS = (0.001, 0.01, 0.1, 1.0)
_PATH_K_STRENGTH = 0.01


class Slice(NamedTuple):
    """λ2 and λ3 along one path of λ1."""

    lambda2: float | Ratio
    lambda3: float | Ratio

    def at(self, lambda1: float) -> Level:
        return Level(lambda1, _tied(self.lambda2, lambda1), _tied(self.lambda3, lambda1))

    def null(self, top: float) -> Level:
        """The level at which all that is tied to λ1 is zero. It agrees with `at(λmax)`."""
        return Level(math.inf, _tied(self.lambda2, top), _tied(self.lambda3, math.inf))


def make_slices(full: Split, tuning: Tuning) -> list[Slice]:
    problem = full.problem
    default_ratio = math.sqrt(math.log(max(problem.q, 2)) / math.log(max(problem.p, 2)))
    lambda3 = tuning.lambda3 or (Ratio(default_ratio if problem.q else 0.0),)
    lambda2 = tuning.lambda2 or _automatic_lambda2(full, tuning)
    if tuning.tune is None and len(lambda2) * len(lambda3) > 1:
        raise InputError(
            "A path has one lambda2 and one lambda3, each a number or a dar.Ratio. To search "
            "several, use dar.fit."
        )
    return [Slice(second, third) for second in lambda2 for third in lambda3]


def new_lanes(splits: Sequence[Split], crew: Crew = SOLO) -> list[Lane]:
    problem = splits[0].problem
    settings = Settings(problem.tol, problem.is_sparse, crew)
    return start([(split.objective, split.regularizer) for split in splits], settings)


def new_lane(split: Split) -> Lane:
    return new_lanes([split])[0]


def lambda_max(full: Split, along: Slice) -> float:
    """The least λ1 at which every coefficient tied to it is zero, from the fitted null model."""
    lane, regularizer = new_lane(full), full.regularizer
    ratio = along.lambda3.ratio if isinstance(along.lambda3, Ratio) else 0.0
    per_unit = regularizer.thresholds(Level(1.0, 0.0, ratio))
    tied = regularizer.penalized & (per_unit > 0)
    top, state = 0.0, None
    # A λ2 that is tied to λ1, or a smoothed loss, makes the null model depend on the answer.
    for _ in range(50):
        solve([lane], along.null(top))
        if lane.state is state:
            break
        state, gradient = lane.state, np.maximum(np.abs(lane.exact_gradient()), lane.floor)
        last, top = top, float((gradient[tied] / per_unit[tied]).max(initial=0))
        if abs(top - last) <= 1e-10 * top:
            break
    return top


def automatic_grid(problem: Problem, rows: int, top: float) -> list[float]:
    """The usual `POINTS` values, then those by which the grid may grow."""
    if top == 0:  # Nothing is penalized.
        return [0.0]
    step = (0.01 if rows < problem.p + problem.q else 1e-4) ** (1 / (POINTS - 1))
    return (top * step ** np.arange(math.log(_SMALLEST, step))).tolist()


def _tied(value: float | Ratio, lambda1: float) -> float:
    return (value.ratio and value.ratio * lambda1) if isinstance(value, Ratio) else value


def _automatic_lambda2(full: Split, tuning: Tuning) -> tuple[float, ...]:
    problem, regularizer = full.problem, full.regularizer
    usable = np.isfinite(regularizer.factor[: problem.p])
    stiffness = problem.k.diagonal()[usable].mean() if problem.k and usable.any() else 0.0
    if stiffness <= 0:
        return (0.0,)
    if problem.family._kind == "survival":
        outcome = problem.rows.outcome
        curvature = np.average(outcome.y[:, 2], weights=outcome.weights)
    else:
        ones = np.array([regularizer.ones])
        curvature = new_lane(full).newton.hessian().block(ones, ones).item()
    strengths = _K_STRENGTHS if tuning.tune else (_PATH_K_STRENGTH,)
    return tuple(float(f"{strength * curvature / stiffness:.3g}") for strength in strengths)
