"""What proximal Newton asks of an inner solver."""

from abc import ABC, abstractmethod

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.linalg.symmetric import Symmetric
from dar.linalg.vectors import SparseVector


class InnerSolver(ABC):
    """Minimizes gᵀ(b − b₀) + (b − b₀)ᵀA(b − b₀)/2 + Σ t_g‖b_g‖, for a Hessian A.

    Vectors have an entry for each column of the working set.
    """

    stores_hessian = False  # Whether a new Hessian has a cost.

    def __init__(self, hessian: Symmetric) -> None:
        self.working_set: Ints = np.empty(0, np.int64)
        self.reset(hessian)

    def reset(self, hessian: Symmetric) -> None:
        self.hessian = hessian

    def cover(self, working_set: Ints) -> None:
        """Catch up with a working set that has grown at its end."""
        self.working_set = working_set

    def keep(self, wanted: Bools) -> Ints:
        """Shrink the working set. Returns the positions kept, which include the wanted ones."""
        return wanted.nonzero()[0]

    def extrapolate(
        self, now: tuple[Floats, Floats], before: tuple[Floats, Floats], by: float
    ) -> tuple[Floats, Floats]:
        """Continue coefficients and gradient in a line, holding at zero whatever reaches it."""
        coef, gradient = (new + by * (new - old) for new, old in zip(now, before, strict=True))
        overshoot = np.where(coef * now[0] > 0, 0.0, coef)
        gradient -= self.hessian.product(
            SparseVector(self.working_set, overshoot), self.working_set
        )
        return coef - overshoot, gradient

    @abstractmethod
    def minimize(self, coef: Floats, gradient: Floats, threshold: Floats, slack: Floats) -> Floats:
        """The minimum to within `slack`, or at least a lower point. `gradient` is at `coef`."""
