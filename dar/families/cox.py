"""Cox regression. Inside, y is always three columns: start, stop and event."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families.base import BaseFamily, HeldOut, Outcome
from dar.kernels import losses, risk_sets
from dar.solver.loss import CompiledLoss, Loss


@dataclass(frozen=True, kw_only=True)
class Cox(BaseFamily):
    """The negative log partial likelihood. It has no intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How tied event times are handled. Weights enter as they do in R's survival package, so
        a weight of 2 equals a repeated row only under Breslow's rule.

    Examples
    --------
    >>> dar.families.Cox(ties="breslow").name
    'cox (breslow ties)'
    """

    ties: str = "efron"

    outcome_kind = "survival"
    error_name = "partial deviance, less the null model's"
    has_intercept = False
    is_partial_likelihood = True
    is_deviance = True
    ratio_name = "hazard ratio"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise InputError(f'ties must be "efron" or "breslow", not {self.ties!r}.')

    @property
    def name(self) -> str:
        return f"cox ({self.ties} ties)"

    def mean(self, eta: Floats) -> Floats:
        """The relative hazard."""
        return np.exp(eta)

    def make_loss(self, outcome: Outcome) -> "PartialLikelihood":
        return PartialLikelihood(outcome, efron=self.ties == "efron")

    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        # Verweij and van Houwelingen (1993): what the test rows add to the training rows' loss.
        # Their risk sets include the training rows, so even one row can be scored. The null
        # model's share is taken off, or the standard error would mostly count events.
        both = self.make_loss(outcome.only(np.union1d(train, test)))
        alone = self.make_loss(outcome.only(train))

        def added(predictors: Floats) -> Floats:
            return both.total * both.values(predictors) - alone.total * alone.values(predictors)

        null, weight = added(np.zeros((1, len(outcome.y)))), outcome.weights[test].sum()
        return lambda predictors: 2 * (added(predictors) - null) / weight

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        return np.pi**2 / 6  # That of the log of an exponential time.

    def check_outcome(self, y: Floats) -> None:
        if not y[:, 2].any():
            raise InputError("y has no events among the rows in use: every one is censored.")

    def criterion_terms(self, outcome: Outcome, mean_loss: float) -> tuple[float, float]:
        # Events, not rows, carry the information (Volinsky and Raftery, 2000).
        return 2 * outcome.weights.sum() * mean_loss, float(outcome.weights @ outcome.y[:, 2])


class PartialLikelihood(Loss):
    """Sorts the rows into the slots that `kernels.risk_sets` describes."""

    may_flatten = False

    def __init__(self, outcome: Outcome, *, efron: bool) -> None:
        self.efron, self.strata = efron, outcome.strata
        self.total = float(outcome.weights.sum())
        self.weights = outcome.weights / self.total
        self.event = outcome.y[:, 2] * (self.weights > 0)
        # One integer key orders the rows by stratum, then time. Each stratum ends with a blank.
        times, ranks = np.unique(outcome.y[:, :2], return_inverse=True)
        period = len(times) + 1
        keys = ranks.reshape(-1, 2) + period * outcome.strata[:, None]
        blanks = period * np.arange(1, outcome.strata.max() + 2) - 1
        slots = np.union1d(keys[self.event > 0, 1], blanks)
        self.slot_strata = slots // period
        self.slot_times = np.append(times, np.inf)[slots % period]
        self.span = np.searchsorted(slots, keys, side="right")
        own_slot = self.span[self.event > 0, 1] - 1
        self.ties = np.bincount(own_slot, minlength=len(slots))
        self.event_weight = np.bincount(own_slot, self.weights[self.event > 0], len(slots))
        self.event_weight = self.event_weight.astype(float)
        self.layout = (self.span, self.event, self.ties)
        self._slots = (*self.layout, self.event_weight, efron)
        code = losses.EFRON if efron else losses.BRESLOW
        self._data = (
            losses.LossData(code, self.event, self.weights),
            (self.span, self.ties, self.event_weight),
        )
        # The kernels sum weights that were divided by their total.
        self._constant = self.event_weight.sum() * np.log(self.total)

    @property
    def compiled(self) -> CompiledLoss:  # type: ignore[override]
        return CompiledLoss(*self._data, self.curvature)

    def risk(self, predictor: Floats) -> tuple[Floats, float]:
        return risk_sets.risk(self.span, self.weights, predictor)

    def tie_sums(self, risk: Floats, power: int = 1) -> Floats:
        at_risk, failing = risk_sets.risk_sums(*self.layout, risk)
        return risk_sets.tie_sums(at_risk, failing, self.ties, self.event_weight, self.efron, power)

    def value(self, predictor: Floats) -> float:
        return self.values(predictor[None]).item()

    def values(self, predictors: Floats) -> Floats:
        predictors = np.ascontiguousarray(predictors)
        values = self._constant - risk_sets.log_likelihoods(*self._slots, self.weights, predictors)
        return np.where(np.isfinite(values), values, np.inf)  # A risk set may underflow.

    def gradient(self, predictor: Floats) -> Floats:
        return losses.gradient(*self._data, predictor)

    def curvature(self, predictor: Floats) -> losses.Curvature:
        risk = self.risk(predictor)[0]
        hazard, relief, _ = self.tie_sums(risk)
        return risk * risk_sets.exposure(*self.layout, hazard, relief), risk, self.tie_sums(risk, 2)

    def hessian(self, predictor: Floats) -> Callable[[Floats], Floats]:
        curvature = cache(partial(self.curvature, predictor))  # Compiled steps never ask for it.
        return lambda vectors: risk_sets.hessian_product(*self.layout, curvature(), vectors)

    def row_information(self, predictor: Floats) -> Floats:
        """The expected events."""
        return self.curvature(predictor)[0]

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        """The score residuals of Lin and Wei (1989), which centre a row on its risk sets."""
        risk = self.risk(predictor)[0]
        sums = self.tie_sums(risk)
        at_risk, failing = risk_sets.risk_sums(*self.layout, risk * direction)
        means = (sums[0] * at_risk - sums[1] * failing) / np.maximum(self.event_weight, 1e-300)
        at_event = self.weights * self.event * (direction - means[self.span[:, 1] - 1])
        return self.hessian(predictor)(direction[None])[0] - at_event
