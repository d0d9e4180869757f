"""A fit as inference sees it: its rows, its loss, and which rows are independent."""

from functools import cached_property

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError
from dar.linalg.vectors import SparseVector
from dar.model.problem import Problem
from dar.model.samples import Rows
from dar.model.units import Units
from dar.results.fit import Fit, solved
from dar.solver.loss import Loss
from dar.solver.path import Status
from dar.tuning.estimate import Solved
from dar.tuning.tracing import PathSpec, trace

# With this many observations for each column, and no more columns than a refit takes in a moment,
# every column is a control and nothing rests on sparsity.
_OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS = 10, 500


def is_narrow(columns: int, observations: float) -> bool:
    return columns <= min(observations / _OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS)


class Subject:
    """Columns are numbered as in `Problem`: X, then H, then ones."""

    def __init__(self, fit: Fit, caller: str) -> None:
        self.solved = tuned, _, estimate, _ = solved(fit)
        prepared = tuned.prepared
        if not isinstance(prepared.problem.sample, Rows):
            raise InputError(f"{caller} needs the rows in memory, and fit is of Dask input.")
        if estimate.status is Status.DIVERGED:
            raise InputError(
                f"fit diverged, so {caller} has nothing to start from. Penalize or drop the "
                "columns that separate the outcome."
            )
        self.fit = fit
        self.problem: Problem = prepared.problem
        self.rows, self.ones = self.problem.rows, self.problem.intercept_column
        y, weights, _ = self.rows.outcome
        # The weight of a proportion is its number of trials, which do not share its residual.
        repeated = not (weights % 1).any() and not (
            fit.family.outcome_kind == "binary" and (y % 1).any()
        )
        groups = prepared.sample.groups if prepared.recipe.clusters.are_units else None
        self.units = Units.of(groups, weights, repeated=repeated)
        self.factor = tuned.full.regularizer.factor[: self.ones + 1]
        self.usable = np.isfinite(self.factor).nonzero()[0]
        thresholds = tuned.full.regularizer.thresholds(estimate.lambdas)
        self.free = (thresholds[: self.ones + 1] == 0).nonzero()[0]
        self.coef = estimate.coef
        if fit.lambda2 and fit.lambda1 and not self.is_narrow:
            self.coef = _without_k(self.solved)
        self.predictor = self.rows.predictor(self.coef)
        self.loss: Loss = self.problem.family.make_loss(self.rows.outcome).adapted(self.predictor)

    @property
    def is_unpenalized(self) -> bool:
        return len(self.free) == len(self.usable) and not self.fit.lambda2

    @cached_property
    def observations(self) -> float:
        """What carries the information: events, the rarer class, or rows."""
        (y, weights, _), kind = self.rows.outcome, self.fit.family.outcome_kind
        if kind == "binary":
            return min(float(weights @ y), float(weights @ (1 - y)))
        return float(weights @ y[:, 2] if kind == "survival" else weights.sum())

    @property
    def is_narrow(self) -> bool:
        """Whether every column can be a control."""
        return self.is_unpenalized or is_narrow(len(self.usable), self.observations)

    @cached_property
    def curvature(self) -> Floats:
        """Row weights under which columns are regressed on each other. They sum to one."""
        weights = self.loss.row_information(self.predictor)
        return weights / weights.sum()


def _without_k(solved: Solved) -> SparseVector:
    """The fit at λ2 = 0. Under K other columns make up for the shrinkage, and mislead a refit."""
    full, curve = solved.tuned.full, solved.curve
    spec = PathSpec(
        curve.rule._replace(lambda2=0.0), curve.lambda_max, [solved.estimate.lambdas.lambda1]
    )
    (record,) = next(trace([full], spec))
    return full.own_coef(record.solution.coef)
