"""A standardized problem, and the problems of its folds."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dar.arrays import Floats, Ints
from dar.families.base import BaseFamily
from dar.linalg.symmetric import Embedded
from dar.linalg.vectors import SparseVector, unit_vector
from dar.model.samples import Fold, FoldData, Rows, Sample, without_extra_column
from dar.model.terms import Role, Scaling, Term
from dar.plan import Plan
from dar.solver.objectives import Objective
from dar.solver.path import PathState, start
from dar.solver.regularizer import Regularizer

# A column is constant in a fold if this share of its overall spread, squared, is all it has there.
_CONSTANT = 1e-13


@dataclass(frozen=True)
class Problem:
    """The columns are those of the terms: p covariates, q features, and the intercept."""

    sample: Sample
    family: BaseFamily
    terms: tuple[Term, ...]
    outcome_center: float  # What was taken off the predictor, and belongs to the intercept.
    standardize: bool
    tol: float
    plan: Plan

    @property
    def covariates(self) -> Term:
        return self.terms[0]

    @property
    def p(self) -> int:
        return len(self.covariates.columns)

    @property
    def q(self) -> int:
        return self.intercept_column - self.p

    @cached_property
    def intercept_column(self) -> int:
        return len(self.names) - 1

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(name for term in self.terms for name in term.columns)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(
            *map(np.concatenate, zip(*(term.scaling for term in self.terms), strict=True))
        )

    @cached_property
    def factor(self) -> Floats:
        return np.concatenate([term.factor for term in self.terms])

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms[-1].factor[0] == 0)

    @property
    def shift_is_free(self) -> bool:
        return self.has_intercept or not self.family.has_intercept

    @property
    def rows(self) -> Rows:
        """The sample, for work that is offered only in memory."""
        assert isinstance(self.sample, Rows)
        return self.sample

    def fold_problems(
        self, folds: Sequence[Fold] = (), rebuild: Callable[[Ints], "Problem"] | None = None
    ) -> list["FoldProblem"]:
        """The full fit, then the folds. `rebuild` gives a fold its own H from its own rows."""
        if rebuild is None:
            return [
                FoldProblem(self, data)
                for data in self.sample.fold_data(self.family, folds, self.plan)
            ]
        problems = self.fold_problems()
        for fold in folds:
            own = replace(rebuild(fold.train), family=self.family)
            problems.append(FoldProblem(own, own.rows.row_fold(self.family, fold)))
        return problems

    def in_user_units(self, coef: SparseVector) -> tuple[Floats, float]:
        """(β, η) and the intercept."""
        whole = coef.dense(len(self.names)) / self.scaling.scale
        intercept = whole[-1] + self.outcome_center - whole @ self.scaling.center
        return whole[:-1], float(intercept) if self.has_intercept else 0.0


@dataclass(frozen=True)
class FoldProblem:
    """The problem on one set of training rows, which for the full fit is all of them.

    With a `direction`, Z @ direction is one more feature, after the intercept.
    """

    problem: Problem
    own_data: FoldData
    direction: SparseVector | None = None

    @cached_property
    def data(self) -> FoldData:
        return (
            self.own_data if self.direction is None else self.own_data.with_column(self.direction)
        )

    @property
    def objective(self) -> Objective:
        return self.data.objective

    @cached_property
    def regularizer(self) -> Regularizer:
        """A fold's own standard deviations enter here, as units, so no fold needs a copy of Z."""
        problem, moments, intercept = (
            self.problem,
            self.objective.moments,
            self.problem.intercept_column,
        )
        extra = np.ones(moments.size - len(problem.names))
        if self.data.power_means is not None:
            means, squares = self.data.power_means
        else:
            means, squares = moments.product(unit_vector(intercept)), moments.diagonal()
        variance = squares - means**2
        constant = variance <= _CONSTANT * np.maximum(squares, 1)
        factor = np.append(problem.factor, extra)
        if problem.standardize:
            unit = np.sqrt(np.where(constant, 1.0, variance))
            # With no intercept a constant may stand in for one, and its standard deviation is 0.
            factor[constant & np.isfinite(factor)] = 0
        else:
            unit = np.append(1 / problem.scaling.scale, extra)
        factor[constant if problem.shift_is_free else squares <= _CONSTANT] = np.inf
        factor[intercept] = problem.factor[intercept]
        covariates = problem.covariates
        nuisance = next((term for term in problem.terms if term.role is Role.NUISANCE), covariates)
        return Regularizer(
            factor,
            unit,
            is_nuisance=np.arange(moments.size) >= problem.p,
            intercept=intercept,
            penalty=covariates.penalty,
            nuisance_penalty=nuisance.penalty,
            k=covariates.quadratic and Embedded(covariates.quadratic, 0, moments.size),
        )

    def own_coef(self, coef: SparseVector) -> SparseVector:
        """Coefficients of the problem's own columns, with the further feature's moved into η."""
        return without_extra_column(coef, self.direction, len(self.problem.names))

    def start_path(self) -> PathState:
        return start_paths([self])[0]


def start_paths(folds: Sequence[FoldProblem]) -> list[PathState]:
    problem = folds[0].problem
    return start([(fold.objective, fold.regularizer) for fold in folds], problem.plan, problem.tol)
