"""The path driver: warm starts, screening, and the check of every column's optimality.

Nothing is reported until the optimality conditions hold on all columns. Outside the working set
they are checked in single precision, and a column within the error bound is looked at exactly.
"""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.vectors import SparseVector
from dar.plan import Plan
from dar.solver.compiled_newton import make_newton
from dar.solver.gradients import Gradients, whole_gradients
from dar.solver.line_search import minimize_along
from dar.solver.newton import Newton, Point, Target
from dar.solver.objectives import Objective, State
from dar.solver.regularizer import Lambdas, Regularizer

# No gradient is asked to be smaller than this, relative to the terms that it sums.
_ROUNDING = 2e-14
# A solve that stalls within this multiple of that has met the limit of the arithmetic.
_STALL_ALLOWANCE = 1e3
# A column stays in the working set while its gradient is within this fraction of what would add it.
_KEEP = 0.95


class Status(Enum):
    SOLVED = "solved"
    STALLED = "stalled"
    DIVERGED = "diverged"


class Solution(NamedTuple):
    coef: SparseVector
    kkt: float
    status: Status
    reference: float  # What `kkt` is relative to.
    separating: Ints = np.empty(0, np.int64)  # The columns that diverge.


class Segment(NamedTuple):
    """The solutions at some consecutive λ. Only one that stands alone can be unsolved."""

    coef: SparseVector  # A batch.
    kkt: Sequence[float]
    status: Status
    references: Sequence[float]
    separating: Ints = np.empty(0, np.int64)

    @classmethod
    def of(cls, solution: Solution) -> "Segment":
        (support, values), kkt, status, reference, separating = solution
        return cls(SparseVector(support, values[None]), [kkt], status, [reference], separating)

    def solution(self, k: int) -> Solution:
        coef = SparseVector(self.coef.support, self.coef.values[k]).trimmed()
        return Solution(coef, self.kkt[k], self.status, self.references[k], self.separating)


class PathState:
    """One set of training rows on its way along a path. `start` makes them."""

    def __init__(
        self, objective: Objective, regularizer: Regularizer, plan: Plan, tol: float
    ) -> None:
        self.regularizer, self.tol = regularizer, tol
        self.newton = make_newton(objective, regularizer, plan)
        self._recent: list[Lambdas] = []  # The last two that were solved.
        self._earlier_gradient = np.empty(0)
        self._fit_intercept()

    @property
    def state(self) -> State:
        return self.newton.point.state

    def target(self, thresholds: Floats, lambdas: Lambdas) -> Target:
        # λmax is read off the fit at λ1 = inf, which must be tighter than the path that follows.
        tol = self.tol * (1e-4 if lambdas.lambda1 == math.inf else 1)
        return Target(thresholds, lambdas, tol * self._reference(lambdas), self.rounding)

    def solution(self, newton: Newton, lambdas: Lambdas, *, may_diverge: bool) -> Solution:
        """The point of this solver, or of one that refits it."""
        separating = newton.working_set[:0]
        # The intercept alone is fitted by a search that ends wherever the loss has flattened.
        if may_diverge and (newton.coef.trimmed().support != self.regularizer.intercept).any():
            separating = newton.separating_columns()
        reference = self._reference(lambdas)
        kkt = newton.violation(newton.point, newton.unit) / reference
        attainable = np.maximum(newton.slack, _STALL_ALLOWANCE * self.rounding)
        is_solved = kkt <= self.tol or newton.violation(newton.point, attainable) <= 1
        status = Status.SOLVED if is_solved else Status.STALLED
        status = Status.DIVERGED if len(separating) else status
        return Solution(newton.coef.trimmed(), kkt, status, reference, separating)

    def may_diverge(self, lambdas: Lambdas) -> bool:
        """Under a lasso, a fit exists at all λ that set no further coefficient free."""
        frees_nuisance = lambdas.lambda3 == 0 and self.regularizer.has_nuisance
        frees_large = not self.regularizer.is_convex and self.newton.objective.can_diverge
        return frees_large or frees_nuisance or lambdas.lambda1 in (0, math.inf)

    def screen(self, lambdas: Lambdas) -> None:
        """Set the next λ, and make the working set the columns that are likely to be needed."""
        newton, sequence = self.newton, [each.lambda1 for each in (*self._recent, lambdas)]
        step, fraction, expected = 0.0, 1.0, self.gradient
        if len(sequence) > 1 and 0 < sequence[-1] < sequence[-2] < math.inf:
            ratio = sequence[-2] / sequence[-1]
            # From further away, nothing can be told of which columns enter.
            fraction = max(1 - newton.screening_margin * (ratio - 1), 0.5) if ratio < 2 else 0.0
            if len(sequence) > 2 and sequence[0] > sequence[1]:
                step = min((sequence[1] - sequence[2]) / (sequence[0] - sequence[1]), 2.0) + 1e-9
                expected = self.gradient + step * (self.gradient - self._earlier_gradient)
        self._recent, self._earlier_gradient = [*self._recent[-1:], lambdas], self.gradient
        newton.retarget(self.target(self.regularizer.thresholds(lambdas), lambdas), step)
        newton.prune(expected[newton.working_set], _KEEP * fraction)
        self.add_violators(expected, fraction)

    def add_violators(self, gradient: Floats, fraction: float = 1.0) -> bool:
        """Add columns whose gradient may pass a fraction of their threshold. Were there any?"""
        thresholds, working_set = self.newton.target.thresholds, self.newton.working_set
        bounds = self.regularizer.norms(np.abs(gradient) + self.error)
        found, most = self._may_enter(bounds, fraction * thresholds), 100 + len(working_set)
        if len(found) > most:  # Far from the optimum most violators are false, so grow by stages.
            urgency = bounds[found] / (thresholds[found] + self.rounding)
            found = found[~(urgency < np.partition(urgency, -most)[-most])]
        is_exact = self.error == 0 and self.gradient_at is self.state
        self.newton.add(found, self.gradient[found] if is_exact else None)
        return len(found) > 0

    def note_gradient(self, gradient: Floats, error: float) -> None:
        """Keep that of all columns at the present point."""
        self.gradient, self.error = gradient, error
        self.gradient_at = self.state
        if not self._recent:  # The intercept-only fit gives the scale where no λ1 does.
            usable = np.isfinite(self.regularizer.factor) & np.isfinite(self.gradient)
            largest = np.abs(self.gradient / self.regularizer.unit)[usable].max(initial=0)
            # Where nothing is left to fit, it would be rounding error itself.
            self.null_gradient = max(float(largest), 1e7 * self.rounding)

    def propose_block(self, path: Sequence[Lambdas], index: int, *, may_stop: bool) -> Point | None:
        """Likely optima from `path[index]` on, all on a working set that is chosen for the last."""
        newton, terms = self.newton, self.regularizer.quadratic_terms
        if not newton.proposes_blocks:
            return None
        nonzeros = int(np.count_nonzero(newton.point.coef))
        length = newton.plan.block_length(len(newton.working_set), nonzeros, may_stop=may_stop)
        last = self._recent[-1]
        lowest = last.lambda1 / newton.plan.widest_ratio
        block = [
            each for each in path[index : index + length - index % length] if each.lambda1 > lowest
        ]
        # λ2 and λ3 are fixed or tied to λ1, so the last point speaks for all.
        if len(block) < 2 or terms(block[-1]) != terms(last) or self.may_diverge(block[-1]):
            return None
        self.screen(block[-1])
        # The step before the first is taken to have had the same ratio.
        sequence = [last.lambda1**2 / block[0].lambda1, *(each.lambda1 for each in (last, *block))]
        gaps = np.diff(sequence)
        steps = np.minimum(gaps[1:] / np.where(gaps[:-1] < 0, gaps[:-1], -np.inf), 2.0)
        return newton.propose(block, steps)

    def accept(self, block: Sequence[Lambdas], batch: Point, gradients: Gradients) -> Segment:
        """The proposed points before the first that is not optimal. The path goes on from there."""
        newton, (values, errors) = self.newton, gradients
        # Only a column that may pass the block's lowest threshold needs a look at each point.
        bounds = self.regularizer.norms(np.abs(values).max(axis=0) + errors.max())
        inside, doubtful = newton.working_set, self._may_enter(bounds, newton.target.thresholds)
        thresholds = self.regularizer.thresholds_along(block, np.concatenate([inside, doubtful]))
        own, outside = thresholds[:, : len(inside)].copy(), thresholds[:, len(inside) :]
        lambda1 = [each.lambda1 for each in block]
        kkt = self.regularizer.violations(inside, *batch[:2], own, newton.unit) / lambda1
        solved = int(np.append(kkt <= self.tol, False).argmin())
        count = min(solved, self._count_clear(batch, doubtful, gradients, outside))

        last = min(count, len(block) - 1)
        newton.advance(batch, last)
        self._recent[-1] = block[last]
        if errors[last] > errors[-1]:  # An interpolated gradient is too rough to screen by.
            _update_gradients([self])
        else:
            self.note_gradient(values[last], errors[last])
        coef = SparseVector(inside, batch.coef[:count]).trimmed()
        return Segment(coef, kkt[:count].tolist(), Status.SOLVED, lambda1)

    def waypoints(self, lambdas: Lambdas) -> Iterator[Lambdas]:
        """Points between the last and the next. A nonconvex fit is defined by short steps."""
        last = self._recent[-1] if self._recent else lambdas
        if 0 < lambdas.lambda1 < last.lambda1 < math.inf:
            longest = 0.7 if self.regularizer.is_convex else 0.9
            count = min(math.ceil(math.log(lambdas.lambda1 / last.lambda1, longest)), 60)
            for step in range(1, count):
                ends = zip(last, lambdas, strict=True)
                yield Lambdas(*(a * (b / a) ** (step / count) if a else b for a, b in ends))

    def _count_clear(
        self, batch: Point, columns: Ints, gradients: Gradients, thresholds: Floats
    ) -> int:
        """How many points come before the first at which one of these columns leaves zero."""
        if not len(columns):
            return len(thresholds)
        norms, bounds = self.regularizer.norms, np.abs(gradients.values[:, columns])
        is_clear = norms(bounds + gradients.errors[:, None], columns) <= thresholds
        for k in np.flatnonzero(~is_clear.all(axis=1)).tolist():
            unsure, point = ~is_clear[k], batch.select(k)
            exact = self.newton.gradient(point.coef, point.state, columns[unsure])
            if not (norms(exact, columns[unsure]) <= thresholds[k, unsure]).all():
                return k
        return len(thresholds)

    def _may_enter(self, bounds: Floats, thresholds: Floats) -> Ints:
        """The columns outside the working set that are not shown to stay at zero, as at NaN."""
        stays = bounds <= thresholds
        stays[self.newton.working_set] = True
        found = (~stays).nonzero()[0]
        return found[self.newton.target.thresholds[found] < np.inf]

    def _reference(self, lambdas: Lambdas) -> float:
        return lambdas.lambda1 if 0 < lambdas.lambda1 < math.inf else self.null_gradient

    def _fit_intercept(self) -> None:
        newton, intercept = self.newton, self.regularizer.intercept
        if self.regularizer.factor[intercept] == 0:
            newton.move_to(minimize_along(newton.objective, intercept))
        self.rounding = _ROUNDING * newton.objective.magnitude(self.state) + 1e-300


def start(problems: Sequence[tuple[Objective, Regularizer, float]], plan: Plan) -> list[PathState]:
    """Paths at their intercept-only fits, each with its tolerance. They share their columns."""
    paths = [PathState(objective, penalty, plan, tol) for objective, penalty, tol in problems]
    _update_gradients(paths)
    return paths


def solve(paths: Sequence[PathState], lambdas: Lambdas) -> list[Solution]:
    """Alternate between solving the working sets and checking all columns, until none violates."""
    for stop in (*paths[0].waypoints(lambdas), lambdas):
        unfinished = paths
        for path in paths:
            path.screen(stop)
        while unfinished:
            for path in unfinished:
                path.newton.descend()
            _update_gradients([path for path in unfinished if path.gradient_at is not path.state])
            unfinished = [path for path in unfinished if path.add_violators(path.gradient)]
    return [
        each.solution(each.newton, lambdas, may_diverge=each.may_diverge(lambdas)) for each in paths
    ]


def follow(
    paths: Sequence[PathState], grid: Sequence[Lambdas], *, may_stop: bool
) -> Iterator[dict[PathState, tuple[Segment, State]]]:
    """For each λ, the solutions and states from there on, of each path that has not passed it.

    A path solves a block of λ at once where it can, while its columns are in the cache.
    """
    reached = dict.fromkeys(paths, 0)
    for index in range(len(grid)):
        due = [path for path in paths if reached[path] == index]
        found = _solve_from(due, grid, index, may_stop=may_stop) if due else {}
        for path, (segment, _) in found.items():
            reached[path] += len(segment.kkt)
        yield found


def _solve_from(
    paths: Sequence[PathState], grid: Sequence[Lambdas], index: int, *, may_stop: bool
) -> dict[PathState, tuple[Segment, State]]:
    offers = ((path, path.propose_block(grid, index, may_stop=may_stop)) for path in paths)
    proposed = [(path, batch) for path, batch in offers if batch is not None]
    gradients = whole_gradients([(path.newton, batch) for path, batch in proposed])
    found = {}
    for (path, batch), own in zip(proposed, gradients, strict=True):
        segment = path.accept(grid[index : index + len(batch.coef)], batch, own)
        if segment.kkt:
            found[path] = segment, batch.state.select(slice(len(segment.kkt)))
    if left := [path for path in paths if path not in found]:
        for path, solution in zip(left, solve(left, grid[index]), strict=True):
            found[path] = Segment.of(solution), path.state.select(None)
    return found


def _update_gradients(paths: Sequence[PathState]) -> None:
    found = whole_gradients([(path.newton, path.newton.point.select(None)) for path in paths])
    for path, (values, errors) in zip(paths, found, strict=True):
        path.note_gradient(values[0], errors[0])
