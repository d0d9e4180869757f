"""Quantile regression. Paths use a smoothed check loss, and the reported fit the exact one."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import expit

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families.base import BaseFamily, HeldOut, Outcome
from dar.solver.loss import Loss, PiecewiseLinear


@dataclass(frozen=True)
class Quantile(BaseFamily):
    """The check loss u·(τ − [u < 0]) of the residual u.

    Parameters
    ----------
    tau : float, default 0.5
        The level, strictly between 0 and 1.

    Examples
    --------
    >>> dar.families.Quantile(0.8).name
    'quantile (τ = 0.8)'
    """

    tau: float = 0.5

    error_name = "check loss"
    is_location = True

    def __post_init__(self) -> None:
        if not isinstance(self.tau, Real) or not 0 < self.tau < 1:
            raise InputError(f"tau must lie strictly between 0 and 1, not {self.tau!r}.")

    @property
    def name(self) -> str:
        return f"quantile (τ = {self.tau:g})"

    def make_loss(self, outcome: Outcome) -> Loss:
        spread = _spread(outcome.y, outcome) or 1.0
        return SmoothedCheck(outcome, self.tau, spread, 1e-6 * spread)

    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        def errors(predictors: Floats) -> Floats:
            residuals = outcome.y[test] - predictors[:, test]
            return np.average(residuals * (self.tau - (residuals < 0)), 1, outcome.weights[test])

        return errors

    def criterion_terms(self, outcome: Outcome, mean_loss: float) -> tuple[float, float]:
        count = float(outcome.weights.sum())
        return 2 * count * float(np.log(max(mean_loss, 1e-300))), count

    def finishing_loss(self, outcome: Outcome) -> PiecewiseLinear:
        shares = outcome.weights / outcome.weights.sum()
        return PiecewiseLinear(outcome.y, (self.tau - 1) * shares, self.tau * shares)


class SmoothedCheck(Loss):
    """The check loss convolved with a logistic kernel that narrows with the residuals."""

    can_diverge = False

    def __init__(self, outcome: Outcome, tau: float, spread: float, least_spread: float) -> None:
        self.outcome, self.tau, self.spread, self.least_spread = outcome, tau, spread, least_spread
        self.weights = outcome.weights / outcome.weights.sum()
        self.width = spread * np.sqrt(tau * (1 - tau)) * outcome.weights.sum() ** -0.25

    def value(self, predictor: Floats) -> float:
        residual = self.outcome.y - predictor
        smoothed = self.tau * residual + self.width * np.logaddexp(0, -residual / self.width)
        return float(self.weights @ smoothed)

    def gradient(self, predictor: Floats) -> Floats:
        return self.weights * (expit((predictor - self.outcome.y) / self.width) - self.tau)

    def hessian(self, predictor: Floats) -> Floats:
        # The floor keeps a Newton step finite along a column whose rows are all far from the kink.
        odds = np.exp(-np.minimum(np.abs(predictor - self.outcome.y) / self.width, 16))
        return self.weights * odds / (1 + odds) ** 2 / self.width

    def row_information(self, predictor: Floats) -> Floats:
        return self.weights  # The smoothed curvature is only a noisy estimate of a density.

    def adapted(self, predictor: Floats) -> Loss:
        spread = max(_spread(self.outcome.y - predictor, self.outcome), self.least_spread)
        if 0.75 < spread / self.spread < 1.5:  # A steady width keeps the warm start good.
            return self
        return SmoothedCheck(self.outcome, self.tau, spread, self.least_spread)


def _spread(values: Floats, outcome: Outcome) -> float:
    """The mean distance from the median, with the farthest tenth pulled in."""
    distance = np.abs(values - outcome.quantile(values, 0.5, lower=True))
    cap = outcome.quantile(distance, 0.9, lower=True) or np.inf
    return float(np.average(np.minimum(distance, cap), weights=outcome.weights))
