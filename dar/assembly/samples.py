"""The data behind a problem, which hands out an objective and a test for each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from dar.arrays import Floats, Ints
from dar.families import Gaussian
from dar.families.base import BaseFamily, HeldOut, Outcome
from dar.passes import map_pieces
from dar.solver.columns import Columns, DenseColumns
from dar.solver.kernels.products import gather_parts
from dar.solver.objectives import GramObjective, GramState, Objective, RowObjective, RowState
from dar.solver.symmetric import Explicit, Factored, SparseVector, Sum, Symmetric, stacked

# A Gram matrix costs n·P²/2 operations once. The residual route costs about n·P for each λ of
# each fold, at a few times less per operation.
_GRAM_COLUMNS_PER_FOLD, _MOST_FOLDS = 200, 10
_GRAM_STRIP_ENTRIES = 2**20


class Fold(NamedTuple):
    """Training rows, and the test rows in one part or, for a validation sample, in several."""

    train: Ints
    tests: tuple[Ints, ...]


class Test(NamedTuple):
    weight: float
    errors: Callable[[Sequence[Any]], Floats]  # At each of some states of the objective.


class Trial(NamedTuple):
    objective: Objective
    tests: tuple[Test, ...] = ()
    power_means: Floats | None = None  # Of each column and of its square, if they are at hand.


class Sample(Protocol):
    def trials(self, family: BaseFamily, folds: Any) -> list[Trial]:
        """The trial on all rows, then one for each fold."""

    def misfit(self, family: BaseFamily, loss: float) -> tuple[float, float]:
        """−2 log-likelihood and the sample size, for an information criterion."""

    def combine(self, coef: SparseVector) -> Any:
        """Z @ coef, row by row."""


@dataclass(frozen=True)
class Sums:
    """Weighted sums over some rows of z zᵀ, z y, y² and 1."""

    gram: Symmetric
    products: Floats
    square: float
    weight: float

    def less(self, others: Sequence["Sums"]) -> "Sums":
        return Sums(
            Sum((1.0, self.gram), *((-1.0, other.gram) for other in others)),
            self.products - sum(other.products for other in others),
            self.square - sum(other.square for other in others),
            self.weight - sum(other.weight for other in others),
        )

    def trial(self, tests: Sequence["Sums"] = ()) -> Trial:
        gram = Sum((1 / self.weight, self.gram))
        objective = GramObjective(gram, self.products / self.weight, self.square / self.weight)
        return Trial(objective, tuple(Test(test.weight, test.squared_errors) for test in tests))

    def squared_errors(self, states: Sequence[GramState]) -> Floats:
        support, batch = stacked([state.coef for state in states], self.gram.size)
        linear = self.square - 2 * (batch @ self.products[support])
        return np.maximum(linear + self.gram.forms(support, batch), 0.0) / self.weight


@dataclass(frozen=True)
class Rows:
    """A sample that is in memory."""

    columns: Columns
    outcome: Outcome
    offset: Floats

    def trials(self, family: BaseFamily, folds: Sequence[Fold]) -> list[Trial]:
        width, height = self.columns.width, self.columns.height
        if isinstance(self.columns, DenseColumns) and suits_gram(family, height, width, len(folds)):
            return self._gram_trials(self.columns.values, folds)
        trials = [Trial(self.objective(family)), *(self.row_trial(family, fold) for fold in folds)]
        weights = np.array([cast(RowObjective, each.objective).loss.weights for each in trials])
        means = self.columns.power_sums(weights)  # One pass serves all folds.
        return [trial._replace(power_means=means[:, i]) for i, trial in enumerate(trials)]

    def misfit(self, family: BaseFamily, loss: float) -> tuple[float, float]:
        return family._misfit(self.outcome, loss)

    def objective(self, family: BaseFamily) -> RowObjective:
        return RowObjective(self.columns, family._loss(self.outcome), self.offset)

    def combine(self, coef: SparseVector) -> Floats:
        return self.columns.combine(*coef)

    def predictor(self, coef: SparseVector) -> Floats:
        return self.offset + self.combine(coef)

    def row_trial(self, family: BaseFamily, fold: Fold) -> Trial:
        tests = tuple(
            Test(
                self.outcome.weights[rows].sum(),
                partial(_row_errors, family._held_out(self.outcome, fold.train, rows)),
            )
            for rows in fold.tests
        )
        loss = family._loss(self.outcome.only(fold.train))
        return Trial(RowObjective(self.columns, loss, self.offset), tests)

    def _gram_trials(self, values: Floats, folds: Sequence[Fold]) -> list[Trial]:
        """A fold's sums are those of all rows less the held-out rows'."""
        height = values.shape[1]
        parts = [rows for fold in folds for rows in fold.tests]
        sums = self._sums(values, parts)
        covered = np.bincount(np.concatenate([np.empty(0, int), *parts]), minlength=height)
        if (covered == 1).all() and all(isinstance(part.gram, Explicit) for part in sums):
            total = total_of(sums)
        else:
            y, weights = self.outcome.y - self.offset, self.outcome.weights
            (total,) = long_sums(values, [np.arange(height)], y, weights)
        trials, remaining = [total.trial()], iter(sums)
        for fold in folds:
            tests = [next(remaining) for _ in fold.tests]
            rows = np.bincount(np.concatenate([fold.train, *fold.tests]), minlength=height)
            if (rows == 1).all() and sum(test.weight for test in tests) < 0.9 * total.weight:
                trials.append(total.less(tests).trial(tests))
            else:
                trials.append(self._sums(values, [fold.train])[0].trial(tests))
        return trials

    def _sums(self, values: Floats, parts: Sequence[Ints]) -> list[Sums]:
        """A part with fewer rows than columns keeps its rows in place of their Gram matrix."""
        y, weights = self.outcome.y - self.offset, self.outcome.weights
        long = iter(long_sums(values, [r for r in parts if len(r) > len(values)], y, weights))
        short = iter(_short_sums(values, [r for r in parts if len(r) <= len(values)], y, weights))
        return [next(long if len(rows) > len(values) else short) for rows in parts]


def suits_gram(family: BaseFamily, height: int, width: int, folds: int = _MOST_FOLDS) -> bool:
    """Whether a dense design is best fitted from its Gram matrix."""
    widest = _GRAM_COLUMNS_PER_FOLD * (min(folds, _MOST_FOLDS) + 2)
    return type(family) is Gaussian and width <= min(widest, 2 * height)


def long_sums(values: Floats, parts: Sequence[Ints], y: Floats, weights: Floats) -> list[Sums]:
    """The sums over each part, whose rows are sorted, with explicit Gram matrices."""
    pairs = zip(parts, _grams(values, parts, np.sqrt(weights), y), strict=True)
    return [
        Sums(Explicit(gram), product, weights[rows] @ y[rows] ** 2, weights[rows].sum())
        for rows, (gram, product) in pairs
    ]


def _short_sums(values: Floats, parts: Sequence[Ints], y: Floats, weights: Floats) -> list[Sums]:
    roots, sums = np.sqrt(weights), []
    for rows, block in zip(parts, _weighted_parts(values, parts, roots), strict=True):
        own = y[rows] * roots[rows]
        sums.append(
            Sums(Factored(DenseColumns(block)), block @ own, own @ own, weights[rows].sum())
        )
    return sums


def _grams(
    values: Floats, parts: Sequence[Ints], roots: Floats, y: Floats
) -> list[tuple[Floats, Floats]]:
    width, height = values.shape
    if len(parts) == 1 and np.array_equal(parts[0], np.arange(height)) and (roots == 1).all():
        return [(values @ values.T, values @ y)]
    sums = [(np.zeros((width, width)), np.zeros(width)) for _ in parts]

    def add(piece: tuple[tuple[Floats, Floats], Ints, Floats]) -> None:
        (gram, product), rows, block = piece
        gram += block @ block.T
        product += block @ (y[rows] * roots[rows])

    # Strips of rows are the outer loop, so that the design leaves memory only once.
    step = max(_GRAM_STRIP_ENTRIES // width, 2048)
    for top in range(0, height if parts else 0, step):
        strips = [rows[slice(*np.searchsorted(rows, (top, top + step)))] for rows in parts]
        blocks = _weighted_parts(values, strips, roots)
        # A Gram matrix reads each entry many times, so even a short strip is worth sharing.
        map_pieces(add, zip(sums, strips, blocks, strict=True), values.size)
    return sums


def _weighted_parts(values: Floats, parts: Sequence[Ints], roots: Floats) -> list[Floats]:
    """(values * roots)[:, rows] for each part, in one pass over the design."""
    if not parts:
        return []
    rows, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
    flat = np.empty(len(values) * len(rows))
    gather_parts(values, rows, roots[rows], ends, flat)
    return [
        block.reshape(len(values), len(block) // len(values))
        for block in np.split(flat, len(values) * ends[:-1])
    ]


def total_of(parts: Sequence[Any]) -> Sums:
    """The sums of disjoint parts whose Gram matrices are explicit."""
    return Sums(
        Explicit(sum(part.gram.matrix for part in parts)),
        np.sum([part.products for part in parts], axis=0),
        sum(part.square for part in parts),
        sum(part.weight for part in parts),
    )


def _row_errors(held_out: HeldOut, states: Sequence[RowState]) -> Floats:
    return held_out(np.array([state.predictor for state in states]))
