"""A standardized problem, and the problems of its folds."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints
from dar.design.samples import Fold, FoldData, Rows, Sample, without_extra_column
from dar.design.terms import Role, Scaling, Term
from dar.families.base import BaseFamily
from dar.latent.terms import EliminatedTerm
from dar.linalg.symmetric import Embedded, Sum
from dar.linalg.vectors import SparseVector, unit_vector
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
    shift_is_free: bool  # Whether an intercept, or the loss itself, takes up a constant.
    standardize: bool
    tol: float
    plan: Plan
    eliminated: tuple[EliminatedTerm, ...] = ()  # The solver takes only a problem with none.
    has_effects: bool = False  # Whether effects were taken out of the rows, or put into the loss.
    basis: sparse.csc_array | None = None  # If the sample holds Z @ basis in place of Z.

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
    def rows(self) -> Rows:
        """The sample, for work that is offered only in memory."""
        assert isinstance(self.sample, Rows)
        return self.sample

    def with_factor(self, factor: Floats) -> "Problem":
        """With this penalty factor for each column."""
        ends = np.cumsum([len(term.columns) for term in self.terms])[:-1]
        pairs = zip(self.terms, np.split(factor, ends), strict=True)
        return replace(self, terms=tuple(replace(term, factor=own) for term, own in pairs))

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
    loadings: Floats | None = None  # They multiply the penalty factors.
    design_effects: Floats | None = None  # Of each column, for an information criterion.

    @cached_property
    def data(self) -> FoldData:
        return (
            self.own_data if self.direction is None else self.own_data.with_column(self.direction)
        )

    @property
    def objective(self) -> Objective:
        return self.data.objective

    @property
    def tol(self) -> float:
        """A nonconvex fold keeps the full precision, which may decide its local minimum."""
        is_rough = self.own_data.tests and self.regularizer.is_convex
        tol = self.problem.tol
        return max(min(tol * self.problem.plan.fold_slack, 1e-3), tol) if is_rough else tol

    @cached_property
    def regularizer(self) -> Regularizer:
        """A fold's own standard deviations enter here, as units, so no fold needs a copy of Z."""
        problem, size = self.problem, self.objective.moments.size
        covariates, groups = problem.covariates, self._groups(size)
        nuisance = next((term for term in problem.terms if term.role is Role.NUISANCE), covariates)
        starts = np.cumsum([0] + [len(term.columns) for term in problem.terms])
        ridges = [
            (1.0, Embedded(term.quadratic, start, size))
            for term, start in zip(problem.terms, starts, strict=False)
            if term.role is Role.NUISANCE and term.quadratic is not None
        ]
        return Regularizer(
            *self._factors_and_units(groups),
            is_nuisance=np.arange(size) >= problem.p,
            intercept=problem.intercept_column,
            penalty=covariates.penalty,
            nuisance_penalty=nuisance.penalty,
            k=covariates.quadratic and Embedded(covariates.quadratic, 0, size),
            ridge=Sum(*ridges) if ridges else None,
            groups=groups,
        )

    def own_coef(self, coef: SparseVector) -> SparseVector:
        """Coefficients of the problem's own columns, with the further feature's moved into η."""
        size, basis = len(self.problem.names), self.problem.basis
        coef = without_extra_column(coef, self.direction, size)
        return (
            coef
            if basis is None
            else SparseVector(np.arange(size), basis @ coef.dense(size)).trimmed()
        )

    def start_path(self) -> PathState:
        return start_paths([self])[0]

    def _factors_and_units(self, groups: Ints | None) -> tuple[Floats, Floats]:
        problem, intercept = self.problem, self.problem.intercept_column
        variance, squares = self.second_moments()
        extra, in_block = np.ones(len(squares) - len(problem.names)), np.zeros(len(squares), bool)
        if groups is not None:  # A block's columns stand or fall together.
            sizes = np.bincount(groups)[groups]
            variance = np.bincount(groups, variance)[groups] / sizes
            squares = np.bincount(groups, squares)[groups] / sizes
            in_block = sizes > 1
        constant = variance <= _CONSTANT * np.maximum(squares, 1)
        factor = np.append(problem.factor, extra)
        if self.loadings is not None:
            factor *= self.loadings
        if problem.standardize:
            unit = np.sqrt(np.where(constant, 1.0, variance))
            # With no intercept a constant may stand in for one, and its standard deviation is 0.
            factor[constant & np.isfinite(factor)] = 0
        else:
            unit = np.append(1 / problem.scaling.scale, extra)
        unit[in_block] = 1.0  # A block is orthonormalized once, on all rows.
        factor[constant if problem.shift_is_free else squares <= _CONSTANT] = np.inf
        factor[intercept] = problem.factor[intercept]
        return factor, unit

    def second_moments(self) -> tuple[Floats, Floats]:
        """Each column's variance and mean square, on the training rows."""
        moments, intercept = self.objective.moments, self.problem.intercept_column
        if self.data.power_means is not None:
            means, squares = self.data.power_means
        else:
            means, squares = moments.product(unit_vector(intercept)), moments.diagonal()
        has_ones = squares[intercept] > _CONSTANT  # Fixed effects absorb them.
        return squares - means**2 / squares[intercept] if has_ones else squares, squares

    def _groups(self, size: int) -> Ints | None:
        if (own := self.problem.covariates.groups) is None:
            return None
        return np.unique(
            np.append(own, own.max() + 1 + np.arange(size - len(own))), return_inverse=True
        )[1]


def start_paths(folds: Sequence[FoldProblem]) -> list[PathState]:
    return start([(f.objective, f.regularizer, f.tol) for f in folds], folds[0].problem.plan)
