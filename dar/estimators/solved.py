"""What every estimator of a point returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dar.arrays import Bools
from dar.design.model import Model
from dar.design.problem import Problem
from dar.errors import InputError
from dar.latent.variances import Components
from dar.linalg.vectors import SparseVector
from dar.solver.path import Status
from dar.solver.regularizer import Lambdas

if TYPE_CHECKING:
    from dar.estimators.penalized.estimate import Tuning

NO_PENALTY = Lambdas(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Solved:
    """All that stands behind a `Fit`, the training rows included."""

    model: Model  # With its variances and its family's parameters as they were estimated.
    problem: Problem  # The model's, with its effects eliminated.
    coef: SparseVector
    is_free: Bools  # Which columns were fitted with no penalty.
    is_penalized: Bools  # The columns that are neither were left out.
    kkt: float
    status: Status
    components: Components | None = None
    lambdas: Lambdas = NO_PENALTY
    tuning: "Tuning | None" = None
    is_instrumented: bool = False  # Then `coef` does not minimize the problem's loss.


def check_not_instrumented(source: Solved) -> None:
    """Before anything that would estimate its coefficients again."""
    if source.is_instrumented:
        raise InputError(
            "This fit was estimated with instruments or proxies, which this call would ignore. "
            "Use the result of dar.regress or dar.treatment_effect that it came from: its table "
            "has the estimates and intervals. For other options, repeat that call."
        )
