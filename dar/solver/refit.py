"""The refit of a selected set without P and Q. The K term stays."""

from dataclasses import replace

import numpy as np

from dar.arrays import Ints
from dar.penalties import Lasso
from dar.solver.path import Lane, Solution, Status
from dar.solver.regularizer import Level
from dar.solver.sprinter import newton_for
from dar.solver.symmetric import SparseVector


class Refitter:
    """Follows a lane, with a factor of its own that is updated as the selected set changes."""

    def __init__(self, lane: Lane) -> None:
        regularizer = replace(lane.regularizer, penalty=Lasso(), nuisance_penalty=Lasso())
        self.lane = lane
        self.newton = newton_for(lane.newton.objective, regularizer, lane.newton.settings)
        self._last: tuple[Ints, float, Solution] | None = None
        self._separating: Ints | None = None

    def refit(self, selection: SparseVector, level: Level) -> Solution | None:
        """The refit, whose state is then `self.newton`'s, or None if it does not exist.

        Where the set is collinear or larger than n, it is one of the many that fit equally well.
        """
        lambda2, newton = level.lambda2, self.newton
        chosen = np.union1d(selection.support, (newton.regularizer.factor == 0).nonzero()[0])
        if self._last and self._last[1] == lambda2 and np.array_equal(self._last[0], chosen):
            return self._last[2]
        if self._separating is not None and np.isin(self._separating, chosen).all():
            return None
        thresholds = np.full(len(newton.regularizer.factor), np.inf)
        thresholds[chosen] = 0
        newton.retarget(self.lane.target(thresholds, level, self.lane.tol))
        newton.admit(np.setdiff1d(chosen, newton.members))
        # An iterative loss gains from the last refit as its start, and least squares does not.
        start = newton.coef if self._last and not newton.objective.quadratic else selection
        newton.move_to(SparseVector(chosen, start.dense(len(thresholds))[chosen]))
        newton.prune(newton.point.gradient)
        newton.descend()
        solution = self.lane.solution(newton, level, polish=True)
        if solution.status is not Status.SOLVED:
            self._last, self._separating = None, chosen
            return None
        self._last = chosen, lambda2, solution
        return solution
