"""What a family provides, and the loss that sums over rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.solver.objectives import Loss

# An error for each of a batch of predictors, which cover all rows.
HeldOut: TypeAlias = Callable[[Floats], Floats]


class Outcome(NamedTuple):
    """Everything that a loss needs to know about the rows."""

    y: Floats
    weights: Floats  # Counts of rows: whole numbers, or else of mean one.
    strata: Ints

    def only(self, rows: Ints) -> "Outcome":
        """The same rows, with no weight on any but these."""
        return self._replace(weights=self.weights * np.bincount(rows, minlength=len(self.y)))


class BaseFamily(ABC):
    """The private side of a family, which Cox regression shares with the row-wise losses."""

    _kind = "number"  # How y is read: "number", "binary" or "survival".
    _error_name = "deviance"
    _is_location = False  # Whether shifting y only shifts the intercept.
    _can_diverge = True
    _code: int | None = None  # Its gradient in `kernels.scores`, if it has one there.

    @property
    def name(self) -> str:
        """How summaries call the family."""
        return type(self).__name__.lower()

    def mean(self, eta: Floats) -> Floats:
        """The prediction on the scale of the response: the inverse link."""
        return eta

    @abstractmethod
    def _loss(self, outcome: Outcome) -> Loss: ...

    @abstractmethod
    def _held_out(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        """The mean error on the test rows."""

    def _check(self, y: Floats) -> None:
        """Refuse outcomes that the loss cannot fit. Rows of zero weight are left out."""
        if y.min() == y.max():
            raise InputError(f"y is {y[0]:g} in every row, so there is nothing to fit.")

    def _misfit(self, outcome: Outcome, loss: float) -> tuple[float, float]:
        """−2 log-likelihood up to a constant, from the mean loss, and the sample size."""
        count = float(outcome.weights.sum())
        return 2 * count * loss, count


class Family(BaseFamily):
    """A loss that sums over rows. Subclass it to fit a model of your own.

    Write three methods in plain NumPy. Each takes the outcomes `y` and the linear predictors
    `eta`, and returns one value per row. The loss must be convex and smooth in `eta`, and defined
    for every real `eta`. Cross-validation scores twice the loss, and so do AIC and BIC, so a
    negative log-likelihood is the natural scale. Override `mean` to give the inverse link.

    Examples
    --------
    >>> class LogCosh(dar.families.Family):
    ...     def loss(self, y, eta):
    ...         return np.logaddexp(eta - y, y - eta)
    ...     def gradient(self, y, eta):
    ...         return np.tanh(eta - y)
    ...     def curvature(self, y, eta):
    ...         return 1 - np.tanh(eta - y) ** 2
    >>> data = dar.simulate.clustered(m=50, p=20, p0=0)
    >>> dar.fit(data.X, data.y, family=LogCosh(), lambda1=0.1).family.name
    'logcosh'
    """

    @abstractmethod
    def loss(self, y: Floats, eta: Floats) -> Floats:
        """The loss of each row."""

    @abstractmethod
    def gradient(self, y: Floats, eta: Floats) -> Floats:
        """Its first derivative in `eta`."""

    @abstractmethod
    def curvature(self, y: Floats, eta: Floats) -> Floats:
        """Its second derivative in `eta`, or a positive stand-in such as the expected one."""

    def _loss(self, outcome: Outcome) -> Loss:
        return RowLoss(self, outcome)

    def _held_out(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        y, weights = outcome.y[test], outcome.weights[test] / outcome.weights[test].sum()

        def errors(etas: Floats) -> Floats:
            losses = self.loss(np.concatenate([y] * len(etas)), etas.take(test, axis=1).ravel())
            return 2 * (np.reshape(losses, (len(etas), -1)) @ weights)

        return errors


class RowLoss(Loss):
    def __init__(self, family: Family, outcome: Outcome) -> None:
        self.family, self.y = family, outcome.y
        self.weights = outcome.weights / outcome.weights.sum()
        self.can_diverge = family._can_diverge
        # Not inherited, since a subclass may change the loss.
        if (code := vars(type(family)).get("_code")) is not None:
            y = np.require(self.y, float, ["C", "W"])  # Any other layout would compile anew.
            self.compiled = (code, y, self.weights), None
        # Rows of zero weight are evaluated at 0, where no overflow can turn 0 × inf into NaN.
        self._used = self.weights > 0

    def value(self, predictor: Floats) -> float:
        return float(self.weights @ self.family.loss(self.y, predictor * self._used))

    def score(self, predictor: Floats) -> Floats:
        return self.weights * self.family.gradient(self.y, predictor * self._used)

    def hessian(self, predictor: Floats) -> Floats:
        return self.weights * self.family.curvature(self.y, predictor * self._used)


def profiled_misfit(outcome: Outcome, loss: float, power: int = 1) -> tuple[float, float]:
    """`_misfit` for a family whose unknown scale is estimated by the mean loss."""
    count = float(outcome.weights.sum())
    return power * count * math.log(max(loss, 1e-300)), count


def check_counts(y: Floats, family: str) -> None:
    if y.min() < 0:
        raise InputError(f"y holds {y.min():g}, but the {family} family needs counts of 0 or more.")
    if y.max() == 0:
        raise InputError("y is 0 in every row, so no rate can be fitted.")


def x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x > 0, x, 1.0))


def sigmoid(x: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-x, 700.0)))
