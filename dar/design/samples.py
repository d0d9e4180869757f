"""The data behind a problem, which hands out an objective and tests for each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.gram import Sums, explicit_sums, sums_by_part, total_of
from dar.families.base import BaseFamily, HeldOut, Outcome
from dar.linalg.columns import Columns, DenseColumns, StackedColumns
from dar.linalg.symmetric import Bordered, Explicit
from dar.linalg.vectors import SparseVector
from dar.plan import Plan
from dar.solver.loss import Loss
from dar.solver.objectives import GramObjective, GramState, RowObjective, RowState, State

# The mean error of some rows at each of a batch of an objective's states.
Errors: TypeAlias = Callable[[State], Floats]


class Fold(NamedTuple):
    """Training rows, and the test rows in one part or, for a validation sample, in several."""

    train: Ints
    tests: tuple[Ints, ...]


class Test(NamedTuple):
    weight: float
    errors: Errors


class FoldData(NamedTuple):
    objective: RowObjective | GramObjective
    tests: tuple[Test, ...] = ()
    # Of each column times the last, and of its square, if they are at hand.
    power_means: Floats | None = None

    def with_column(self, direction: SparseVector) -> "FoldData":
        """With Z @ direction as a last column. No Gram matrix is rebuilt."""
        objective = self.objective
        if isinstance(objective, RowObjective):
            extra = DenseColumns(objective.columns.combine(*direction)[None])
            return FoldData(
                replace(objective, columns=StackedColumns([objective.columns, extra])), self.tests
            )
        moments, products, size = objective.moments, objective.products, objective.moments.size
        products = np.append(products, products[direction.support] @ direction.values)
        return FoldData(
            replace(objective, moments=Bordered(moments, direction), products=products),
            tuple(Test(w, partial(_bordered_errors, e, direction, size)) for w, e in self.tests),
        )


class Sample(Protocol):
    def fold_data(self, family: BaseFamily, folds: Sequence[Any], plan: Plan) -> list[FoldData]:
        """That of all rows, then that of each fold."""

    def criterion_terms(self, family: BaseFamily, mean_loss: float) -> tuple[float, float]:
        """−2 log-likelihood and the sample size."""

    def combine(self, coef: SparseVector) -> Any:
        """Z @ coef, row by row. For Dask input it is lazy."""


@dataclass(frozen=True)
class Rows:
    """A sample that is in memory. A fold is the same rows, with no weight on the held-out ones."""

    columns: Columns
    outcome: Outcome
    offset: Floats
    ones: Floats | None = None  # What eliminated effects have made of the intercept's column.
    absorbed_rank: int = 0  # The degrees of freedom that fixed effects took from least squares.

    def fold_data(self, family: BaseFamily, folds: Sequence[Fold], plan: Plan) -> list[FoldData]:
        if plan.uses_gram and isinstance(self.columns, DenseColumns):
            return self._gram_folds(self.columns.values, folds)
        everything = Fold(np.arange(self.columns.height), ())
        found = [self.row_fold(family, fold) for fold in (everything, *folds)]
        weights = np.array([self.outcome.only(fold.train).weights for fold in (everything, *folds)])
        weights /= weights.sum(axis=1)[:, None]
        means = self.columns.power_sums(weights)  # One pass serves all folds.
        if self.ones is not None:
            means[0] = self.columns.cross(np.arange(self.columns.width), weights * self.ones)
        return [data._replace(power_means=means[:, i]) for i, data in enumerate(found)]

    def criterion_terms(self, family: BaseFamily, mean_loss: float) -> tuple[float, float]:
        deviance, count = family.criterion_terms(self.outcome, mean_loss)
        return deviance * (1 - self.absorbed_rank / count), max(count - self.absorbed_rank, 1)

    def make_loss(self, family: BaseFamily) -> Loss:
        return family.make_loss(self.outcome)

    def combine(self, coef: SparseVector) -> Floats:
        return self.columns.combine(*coef)

    def predictor(self, coef: SparseVector) -> Floats:
        return self.offset + self.combine(coef)

    def row_fold(self, family: BaseFamily, fold: Fold) -> FoldData:
        tests = tuple(
            Test(
                self.outcome.weights[rows].sum(),
                partial(_row_errors, family.held_out_error(self.outcome, fold.train, rows)),
            )
            for rows in fold.tests
        )
        loss = family.make_loss(self.outcome.only(fold.train))
        return FoldData(RowObjective(self.columns, loss, self.offset), tests)

    def _gram_folds(self, values: Floats, folds: Sequence[Fold]) -> list[FoldData]:
        height, data = values.shape[1], (self.outcome.y - self.offset, self.outcome.weights)
        parts = [rows for fold in folds for rows in fold.tests]
        sums = sums_by_part(values, parts, *data)
        covered = np.bincount(np.concatenate([np.empty(0, int), *parts]), minlength=height)
        if (covered == 1).all() and all(isinstance(part.gram, Explicit) for part in sums):
            total = total_of(sums)
        else:
            (total,) = explicit_sums(values, [np.arange(height)], *data)
        found, remaining = [gram_fold(total)], iter(sums)
        for fold in folds:
            tests = [next(remaining) for _ in fold.tests]
            rows = np.bincount(np.concatenate([fold.train, *fold.tests]), minlength=height)
            if (rows == 1).all() and sum(test.weight for test in tests) < 0.9 * total.weight:
                found.append(gram_fold(total.less(tests), tests))
            else:
                found.append(gram_fold(sums_by_part(values, [fold.train], *data)[0], tests))
        return found


def gram_fold(train: Sums, tests: Sequence[Sums] = ()) -> FoldData:
    return FoldData(train.objective(), tuple(Test(t.weight, t.squared_errors) for t in tests))


def without_extra_column(
    coef: SparseVector, direction: SparseVector | None, size: int
) -> SparseVector:
    """The same predictor from the first `size` columns, where the next is Z @ direction."""
    if direction is None:
        return coef
    whole = coef.dense(size + 1)
    whole[direction.support] += whole[size] * direction.values
    return SparseVector(np.arange(size), whole[:size]).trimmed()


def _row_errors(held_out: HeldOut, states: RowState) -> Floats:
    return held_out(states.predictor)


def _bordered_errors(
    errors: Errors, direction: SparseVector, size: int, states: GramState
) -> Floats:
    support, batch = states.coef
    coefs = (without_extra_column(SparseVector(support, row), direction, size) for row in batch)
    whole = np.array([coef.dense(size) for coef in coefs])
    return errors(GramState(SparseVector(np.arange(size), whole)))
