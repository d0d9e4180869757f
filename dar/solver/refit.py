"""The refit of a selected set without P and Q. The quadratics stay."""

from dataclasses import replace

import numpy as np

from dar.arrays import Floats, Ints
from dar.linalg.vectors import SparseVector
from dar.penalties import Lasso
from dar.plan import Plan
from dar.solver.compiled_newton import make_newton
from dar.solver.newton import Point, Target
from dar.solver.objectives import Objective, RowObjective
from dar.solver.path import PathState, Solution, Status
from dar.solver.regularizer import Lambdas, Regularizer

_FAR = 3.0


class Refitter:
    """Follows a path, and updates a Cholesky factor of its own as the selection changes."""

    def __init__(self, path: PathState, objective: Objective | None = None) -> None:
        plain = replace(path.regularizer, penalty=Lasso(), nuisance_penalty=Lasso(), groups=None)
        objective = objective or path.newton.objective
        self.path, self.newton = path, make_newton(objective, plain, path.newton.plan)
        self._last: tuple[Ints, Solution] | None = None
        # Separation takes many steps to show itself, so it is sought where steps are cheap.
        self._screen: Refitter | None = None
        if isinstance(objective, RowObjective) and (loss := objective.loss.cheaper()):
            self._screen = Refitter(path, replace(objective, loss=loss))

    def refit(self, selection: SparseVector, lambdas: Lambdas) -> Solution:
        """The refit, whose state is then `self.newton`'s. Unless it is solved, there is none.

        Where the set is collinear or larger than n, it is one of the many that fit equally well.
        """
        screened = self._screen and self._screen.refit(selection, lambdas)
        if screened and screened.status is Status.DIVERGED:
            return screened
        newton, terms = self.newton, self.newton.regularizer.quadratic_terms
        chosen = np.union1d(selection.support, (newton.regularizer.factor == 0).nonzero()[0])
        start = selection
        if self._last is not None:
            columns, last = self._last
            if last.status is not Status.SOLVED:
                if np.isin(columns, chosen).all():  # More columns separate the outcome too.
                    return last
                # Its Hessian has all but vanished. A step by it would leap to where the gradient
                # underflows, which then passes for a minimum.
                newton = make_newton(newton.objective, newton.regularizer, newton.plan)
                self.newton = newton
            elif np.array_equal(columns, chosen) and terms(lambdas) == terms(newton.target.lambdas):
                return last
            elif not newton.objective.is_quadratic:
                start = newton.coef
        thresholds = np.full(len(newton.regularizer.factor), np.inf)
        thresholds[chosen] = 0
        newton.retarget(self.path.target(thresholds, lambdas))
        first = SparseVector(chosen, start.dense(len(thresholds))[chosen])
        if self._screen:  # Without one of two columns that cancelled, the last refit is far out.
            cheap = self._screen.newton.objective
            other = SparseVector(chosen, selection.dense(len(thresholds))[chosen])
            first = min(first, other, key=lambda each: cheap.value(cheap.at(each)))
        newton.move_to(first)
        newton.prune(newton.point.gradient)
        before = newton.point.state
        newton.descend()
        # Separation shows itself on the way from the last refit, as a long move of some predictor.
        may_diverge = not (screened and screened.status is Status.SOLVED) and (
            start is selection or newton.objective.diverges(before, newton.point.state, _FAR)
        )
        self._last = chosen, self.path.solution(newton, lambdas, may_diverge=may_diverge)
        return self._last[1]


def minimize_unpenalized(objective: Objective, start: Floats, tol: float = 1e-13) -> Point:
    """The minimum over all columns, by default to rounding. Under separation it is far out."""
    size = len(start)
    regularizer = Regularizer(np.zeros(size), np.ones(size), np.zeros(size, bool), intercept=-1)
    newton = make_newton(objective, regularizer, Plan(most_cholesky=size))
    newton.move_to(SparseVector(np.arange(size), start))
    rounding = tol * objective.magnitude(newton.point.state) + 1e-300
    newton.retarget(Target(np.zeros(size), Lambdas(0.0), 0.0, rounding))
    newton.descend()
    return newton.point
