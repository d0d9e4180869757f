"""The coefficients along a grid of λ1."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.design.effects import all_coefficients
from dar.estimators.penalized.estimate import Tuned
from dar.estimators.penalized.search import Curve
from dar.results.printing import printable


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The penalized fits along a falling grid of λ1. `dar.path` and `Fit.path` give one.

    Attributes
    ----------
    lambda1, lambda2, lambda3 : array
        The penalties at each point.
    coef, nuisance_coef : DataFrame
        β and η in the user's units, with one row for each λ1.
    intercept : array
    kkt : array
        The worst violation of the optimality conditions at each point, relative to λ1. For a
        quantile path they are those of the smoothed loss.
    ended : str
        Why the path stops where it does.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> dar.path(data.X, data.y, lambda1=[0.5, 0.1]).coef.shape
    (2, 20)
    """

    lambda1: Floats
    lambda2: Floats
    lambda3: Floats
    coef: pd.DataFrame
    nuisance_coef: pd.DataFrame
    intercept: Floats
    kkt: Floats
    ended: str
    _spread: Floats | None = None  # Of the columns of X, then of H.

    def __repr__(self) -> str:
        selected = np.count_nonzero(self.coef, axis=1)
        return printable(
            f"Path of {len(self.lambda1)} fits, λ1 from {self.lambda1[0]:.4g} to "
            f"{self.lambda1[-1]:.4g}, with {selected[0]} to {selected[-1]} of "
            f"{self.coef.shape[1]:,} covariates selected\n"
            f"Worst KKT violation {self.kkt.max():.1e}; it ended because {self.ended}."
        )


def make_path(tuned: Tuned, curve: Curve) -> Path:
    full, recipe = tuned.full, tuned.model.recipe
    problem = tuned.model.problem
    solutions = [point[0].solution for point in curve.points]
    coefs = [full.own_coef(solution.coef) for solution in solutions]
    fits = [each[:2] for each in all_coefficients(problem, tuned.model.sample.set_aside, coefs)]
    coef = frozen([slopes for slopes, _ in fits])
    index, p = pd.Index(curve.lambda1, name="lambda1"), full.problem.p
    lambda1, lambda2, lambda3 = frozen([curve.rule.at(each) for each in curve.lambda1]).T
    return Path(
        lambda1=lambda1,
        lambda2=lambda2,
        lambda3=lambda3,
        coef=pd.DataFrame(coef[:, :p], index, as_index(recipe.names), copy=False),
        nuisance_coef=pd.DataFrame(coef[:, p:], index, as_index(recipe.nuisance_names), copy=False),
        intercept=frozen([intercept for _, intercept in fits]),
        kkt=frozen([solution.kkt for solution in solutions]),
        ended=curve.ended,
        _spread=problem.scaling.spread[:-1],
    )


def frozen(values: object) -> Floats:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def as_index(names: Sequence[Hashable]) -> pd.Index:
    return pd.Index(list(names), tupleize_cols=False)
