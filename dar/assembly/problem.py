"""A standardized problem, and its split into the full fit and the folds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dar.arrays import Floats, Ints
from dar.assembly.samples import Rows, Sample, Trial
from dar.families.base import BaseFamily
from dar.penalties import Penalty
from dar.solver.augmented import Augmented, folded
from dar.solver.objectives import Objective
from dar.solver.regularizer import Regularizer
from dar.solver.symmetric import Padded, SparseVector, Symmetric

# A column is constant in a fold if this share of its overall spread, squared, is all it has there.
_CONSTANT = 1e-13


@dataclass(frozen=True)
class Problem:
    """The columns are X's p, then H's q, then ones. Column j is (raw − center_j) / scale_j."""

    sample: Sample
    family: BaseFamily
    p: int
    center: Floats
    scale: Floats
    outcome_center: float
    factor: Floats
    k: Symmetric | None
    penalty: Penalty
    nuisance_penalty: Penalty
    standardize: bool
    intercept: bool
    tol: float
    is_sparse: bool

    @property
    def q(self) -> int:
        return len(self.scale) - self.p

    @property
    def shift_is_free(self) -> bool:
        return self.intercept or self.family._kind == "survival"

    @property
    def rows(self) -> Rows:
        """The sample, for work that is offered only in memory."""
        assert isinstance(self.sample, Rows)
        return self.sample

    def splits(
        self, folds: Any = (), rebuild: Callable[[Ints], "Problem"] | None = None
    ) -> list["Split"]:
        """The full fit, then the folds. `rebuild` gives a fold its own H from its own rows."""
        if rebuild is None:
            return [Split(self, trial) for trial in self.sample.trials(self.family, folds)]
        splits = self.splits()
        for fold in folds:
            own = replace(rebuild(fold.train), family=self.family)
            splits.append(Split(own, own.rows.row_trial(self.family, fold)))
        return splits

    def in_user_units(self, coef: SparseVector) -> tuple[Floats, float]:
        """(β, η) and the intercept."""
        whole = coef.dense(len(self.scale) + 1)
        slopes = whole[:-1] / self.scale
        intercept = whole[-1] + self.outcome_center - slopes @ self.center
        return slopes, float(intercept) if self.intercept else 0.0


@dataclass(frozen=True)
class Split:
    """One set of training rows. With a `direction`, Z @ direction is a further column of H."""

    problem: Problem
    trial: Trial
    direction: SparseVector | None = None

    @cached_property
    def objective(self) -> Objective:
        objective = self.trial.objective
        return objective if self.direction is None else Augmented(objective, self.direction)

    @cached_property
    def regularizer(self) -> Regularizer:
        problem, moments = self.problem, self.objective.moments
        ones, extra = len(problem.scale), moments.size - len(problem.scale) - 1
        if self.direction is None and self.trial.power_means is not None:
            means, squares = self.trial.power_means
        else:
            means = moments.product(SparseVector(np.array([ones]), np.ones(1)))
            squares = moments.diagonal()
        variance = squares - means**2
        constant = variance <= _CONSTANT * np.maximum(squares, 1)
        factor = np.concatenate([problem.factor, np.ones(1 + extra)])
        if problem.standardize:
            unit = np.sqrt(np.where(constant, 1.0, variance))
            # With no intercept a constant may stand in for one, and its standard deviation is 0.
            factor[constant & np.isfinite(factor)] = 0
        else:
            unit = np.concatenate([1 / problem.scale, np.ones(1 + extra)])
        factor[constant if problem.shift_is_free else squares <= _CONSTANT] = np.inf
        factor[ones] = 0 if problem.intercept else np.inf
        k = None if problem.k is None else Padded(problem.k, moments.size)
        structural = np.arange(moments.size) < problem.p
        return Regularizer(
            factor, unit, structural, problem.penalty, problem.nuisance_penalty, k, ones
        )

    def folded(self, coef: SparseVector) -> SparseVector:
        """Coefficients of the problem's own columns, with the further column's moved into η."""
        return folded(coef, self.direction, len(self.problem.scale) + 1)
