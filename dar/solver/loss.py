"""What the solver needs of a loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dar.arrays import Floats
from dar.kernels.losses import Curvature, LossData, Slots

# The diagonal if that is all there is, or else the product with each row of a batch of vectors.
Hessian: TypeAlias = Floats | Callable[[Floats], Floats]


class CompiledLoss(NamedTuple):
    data: LossData
    slots: Slots
    curvature: Callable[[Floats], Curvature]


class PiecewiseLinear(NamedTuple):
    """The loss Σ max(low·r, high·r) over the rows, for r = kink − predictor and low ≤ 0 ≤ high.

    Examples
    --------
    >>> absolute = dar.families.PiecewiseLinear(np.array([1.0, 4.0]), -np.ones(2), np.ones(2))
    >>> absolute.value(np.full(2, 2.0))
    3.0
    """

    kinks: Floats
    low: Floats
    high: Floats

    def value(self, predictor: Floats) -> float:
        """The loss at a predictor."""
        residual = self.kinks - predictor
        return float(np.maximum(self.low * residual, self.high * residual).sum())


class Loss(ABC):
    """The mean loss of given outcomes, as a convex function of the n linear predictors.

    Attributes
    ----------
    weights : array
        The rows' weights. They sum to one, and are zero on held-out rows.
    is_quadratic : bool
        Whether the Hessian is the same everywhere.
    can_diverge : bool
        Whether the loss can fall for ever along a direction, as it does under separation.
    may_flatten : bool
        Whether the curvature may vanish far from the minimum, so that steps may need damping.

    Examples
    --------
    >>> outcome = dar.families.Outcome(np.array([1.0, 3.0]), np.ones(2), np.zeros(2, int))
    >>> dar.families.Gaussian().make_loss(outcome).gradient(np.zeros(2))
    array([-0.5, -1.5])
    """

    weights: Floats
    is_quadratic = False
    can_diverge = True
    may_flatten = True
    compiled: CompiledLoss | None = None  # The same loss in `kernels.losses`. It adds only speed.

    @abstractmethod
    def value(self, predictor: Floats) -> float:
        """The mean loss."""

    @abstractmethod
    def gradient(self, predictor: Floats) -> Floats:
        """Its derivative in each row's predictor."""

    @abstractmethod
    def hessian(self, predictor: Floats) -> Hessian:
        """The Hessian's diagonal if that is all there is, or else a function that multiplies each
        row of a matrix by the Hessian."""

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        """Each row's share of the derivative along `direction`, for a robust variance."""
        return self.gradient(predictor) * direction

    def row_information(self, predictor: Floats) -> Floats:
        """How much each row says about its predictor: the Hessian's diagonal, or a stand-in."""
        hessian = self.hessian(predictor)
        return self.weights if callable(hessian) else hessian

    def adapted(self, predictor: Floats) -> "Loss":
        """The loss for the next point of a path. Only a smoothed loss changes."""
        return self

    def cheaper(self) -> "Loss | None":
        """A far cheaper loss that the same columns leave without a minimum, if there is one."""
        return None


def hessian_times(hessian: Hessian, vectors: Floats) -> Floats:
    return hessian(np.ascontiguousarray(vectors)) if callable(hessian) else hessian * vectors
