"""The protocol of a family, and its common case: a loss that sums over rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import gammaln

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.kernels import losses
from dar.solver.loss import CompiledLoss, Loss, PiecewiseLinear

OutcomeKind: TypeAlias = Literal["number", "binary", "survival"]
# An error for each of a batch of predictors, which cover all rows.
HeldOut: TypeAlias = Callable[[Floats], Floats]
# What a family declares of its loss, and a subclass with another loss must not inherit.
_CLAIMS = (
    "is_location",
    "is_deviance",
    "can_diverge",
    "has_conditional_likelihood",
    "bias_factors",
    "softplus_form",
    "_kernel_code",
)


class Outcome(NamedTuple):
    """What a loss knows about the rows.

    Attributes
    ----------
    y : array
        Numbers, 0 and 1 for two classes, or the columns start, stop and event.
    weights : array
        Counts of rows: whole numbers, or else of mean one. A held-out row has 0.
    strata : int array
        Codes from 0.

    Examples
    --------
    >>> dar.families.Outcome(np.arange(3.0), np.ones(3), np.zeros(3, int)).only([0, 2]).weights
    array([1., 0., 1.])
    """

    y: Floats
    weights: Floats
    strata: Ints

    def only(self, rows: Ints) -> "Outcome":
        """The same rows, with no weight on any but these."""
        return self._replace(weights=self.weights * np.bincount(rows, minlength=len(self.y)))

    def used(self) -> tuple[Floats, Floats]:
        """y and the weights, of the rows that have a weight."""
        return self.y[self.weights > 0], self.weights[self.weights > 0]

    def quantile(self, values: Floats, level: float, *, lower: bool = False) -> float:
        """The weighted quantile of a value for each row. Between two, the midpoint or the lower."""
        order = np.argsort(values)
        cumulative = np.cumsum(self.weights[order])
        ends = np.searchsorted(cumulative, (level + np.array([-1e-9, 1e-9])) * cumulative[-1])
        return float(values[order[ends[: 2 - lower]]].mean())


class BaseFamily(ABC):
    """All that dar asks of a model. Subclass it for a loss that is no sum of smooth terms.

    `make_loss` and `held_out_error` are required. `Family` has both for a sum over rows.

    Attributes
    ----------
    outcome_kind : {"number", "binary", "survival"}
        How y is read.
    error_name : str
        What summaries call the held-out error.
    has_intercept : bool
        False for a loss that a shift of the predictor leaves as it is.
    is_partial_likelihood : bool
        Whether each stratum has a baseline that the loss leaves out, as Cox's does. Absorbed
        effects then become strata.
    has_conditional_likelihood : bool
        Whether the loss is logistic, so that a level's number of cases removes its fixed effect.
    is_location : bool
        Whether the loss depends on y − predictor alone. Then y is centred, which saves digits.
    is_deviance : bool
        Whether the held-out error has a natural zero. If not, the one-standard-error rule measures
        the noise of its difference from the null model's.
    has_dispersion : bool
        Whether the likelihood has a free scale, which criteria and model-based errors estimate.
    ratio_name : str or None
        What reports call exp(β), if it has a meaning.

    Examples
    --------
    >>> cox = dar.families.Cox()
    >>> isinstance(cox, dar.families.BaseFamily), cox.outcome_kind, cox.is_partial_likelihood
    (True, 'survival', True)
    """

    outcome_kind: OutcomeKind = "number"
    error_name = "deviance"
    has_intercept = True
    is_partial_likelihood = False
    has_conditional_likelihood = False
    is_location = False
    is_deviance = False
    has_dispersion = False
    ratio_name: str | None = None

    @property
    def name(self) -> str:
        """How summaries call the family."""
        return type(self).__name__.lower()

    def mean(self, eta: Floats) -> Floats:
        """The prediction on the scale of the response: the inverse link."""
        return eta

    def check_outcome(self, y: Floats) -> None:
        """Raise `dar.InputError` for outcomes that cannot be fitted. Their weights are positive."""
        if y.min() == y.max():
            raise InputError(f"y is {y.flat[0]:g} in every row, so there is nothing to fit.")

    @abstractmethod
    def make_loss(self, outcome: Outcome) -> Loss:
        """The smooth mean loss of these rows."""

    @abstractmethod
    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        """A function from a matrix, each row a predictor of all n rows, to the mean test errors."""

    def criterion_terms(self, outcome: Outcome, mean_loss: float) -> tuple[float, float]:
        """−2 log-likelihood up to a constant, and the sample size, for AIC and BIC."""
        count = float(outcome.weights.sum())
        if self.has_dispersion:  # It is estimated from the mean loss.
            return count * math.log(max(2 * mean_loss, 1e-300)), count
        return 2 * count * mean_loss, count

    @property
    def has_unknown_parameters(self) -> bool:
        """Whether `with_parameters` must take turns with the fit."""
        return False

    def with_parameters(self, outcome: Outcome, predictor: Floats | None) -> tuple[Self, Floats]:
        """The family with its parameters estimated at a predictor, or else at the null model.

        The estimates come too, on a scale such as the log, where a change of 0.02 is slight.
        """
        return self, np.zeros(1)

    @property
    def shape(self) -> Floats:
        """The logs of any parameters of the likelihood, other than a dispersion, such as θ."""
        return np.empty(0)

    def with_shape(self, shape: Floats) -> Self:
        """The family with those parameters. A mixed model estimates them with its variances."""
        return self

    def loglik_constant(self, outcome: Outcome, dispersion: float) -> float:
        """The log-likelihood, plus the summed loss over the dispersion.

        The default is a normal density's with `has_dispersion`, and else 0.
        """
        count = float(outcome.weights.sum())
        return -count * math.log(2 * math.pi * dispersion) / 2 if self.has_dispersion else 0.0

    def latent_variance(self, outcome: Outcome, dispersion: float) -> float:
        """A row's own noise on the predictor's scale, which `Fit.icc` sets the effects against.

        The default is the dispersion. The built-in families follow Nakagawa, Johnson and Schielzeth
        (2017).
        """
        return dispersion

    def bias_factors(self, predictor: Floats) -> Floats | None:
        """The b for which maximum likelihood has the bias (XᵀWX)⁻¹Xᵀ(hb), if that is corrected.

        h holds the rows' leverages (Cordeiro and McCullagh, 1991).
        """
        return None

    def finishing_loss(self, outcome: Outcome) -> PiecewiseLinear | None:
        """The loss that `make_loss` smooths, if any. The reported fit then minimizes it exactly."""
        return None


class Family(BaseFamily):
    """A loss that sums over rows. Subclass it to fit a model of your own.

    Write three methods in plain NumPy. Each takes the outcomes `y` and the linear predictors
    `eta`, and returns one value per row. The loss must be convex and smooth in `eta`, and defined
    for every real `eta`. Cross-validation scores twice the loss, and so do AIC and BIC, so a
    negative log-likelihood is the natural scale. Override `mean` to give the inverse link, and
    anything else of `BaseFamily`.

    Attributes
    ----------
    can_diverge : bool
        False declares that no row's loss falls for ever, so that no columns can separate y.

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

    can_diverge = True
    _kernel_code: int | None = None  # The same gradient in `kernels.losses`, which adds only speed.

    def __init_subclass__(cls, **options: object) -> None:
        """A class that changes the loss inherits none of the claims about the old one."""
        super().__init_subclass__(**options)
        if {"loss", "gradient", "curvature", "make_loss"} & set(vars(cls)):
            for claim in _CLAIMS:
                if claim not in vars(cls):
                    setattr(cls, claim, getattr(Family, claim))

    @abstractmethod
    def loss(self, y: Floats, eta: Floats) -> Floats:
        """The loss of each row."""

    @abstractmethod
    def gradient(self, y: Floats, eta: Floats) -> Floats:
        """Its first derivative in `eta`."""

    @abstractmethod
    def curvature(self, y: Floats, eta: Floats) -> Floats:
        """Its second derivative in `eta`, or a positive stand-in such as the expected one."""

    def information(self, y: Floats, eta: Floats) -> Floats:
        """Fisher's: the curvature were y at its mean. Without an inverse link, the observed one."""
        return self.curvature(self.mean(eta) if self._has_inverse_link else y, eta)

    def softplus_form(self, y: Floats) -> tuple[Floats, float] | None:
        """(a, c) if the loss is a·log(1 + exp(η + c)) − yη, or for a = 0 is exp(η) − yη.

        It may differ by a constant. It lets a random intercept be integrated out in compiled code.
        """
        return None

    @property
    def _has_inverse_link(self) -> bool:
        """Whether each row's loss is least where y is `mean`."""
        eta = np.array([-0.7, 0.2, 1.3])
        with np.errstate(all="ignore"):
            return bool(np.abs(self.gradient(self.mean(eta), eta)).max() < 1e-9)

    def make_loss(self, outcome: Outcome) -> Loss:
        return RowLoss(self, outcome)

    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        test = test[outcome.weights[test] > 0]
        y, weights = outcome.y[test], outcome.weights[test] / outcome.weights[test].sum()

        def errors(predictors: Floats) -> Floats:
            repeated = np.concatenate([y] * len(predictors))
            by_row = self.loss(repeated, predictors.take(test, axis=1).ravel())
            return 2 * (np.reshape(by_row, (len(predictors), -1)) @ weights)

        return errors


def is_least_squares(family: BaseFamily) -> bool:
    return isinstance(family, Family) and family._kernel_code == losses.GAUSSIAN


class RowLoss(Loss):
    def __init__(self, family: Family, outcome: Outcome) -> None:
        self.family, self.weights = family, outcome.weights / outcome.weights.sum()
        self.is_quadratic, self.may_flatten = is_least_squares(family), family._kernel_code is None
        # A row of no weight gets a used row's y and the predictor 0, so that no overflow there
        # can turn 0 × inf into NaN.
        self._used = self.weights > 0
        self.y = np.where(self._used, outcome.y, outcome.y[self._used.argmax()])
        code = family._kernel_code
        self._compiled_data = None if code is None else losses.LossData(code, self.y, self.weights)

    @cached_property
    def can_diverge(self) -> bool:  # type: ignore[override]
        """Not if every row's loss rises again far out on both sides, as a robust loss does."""
        if not self.family.can_diverge or self.family._kernel_code is not None:
            return self.family.can_diverge
        far = np.full(len(self.y), 1e3 * (1 + np.abs(self.y).max()))
        try:
            with np.errstate(all="ignore"):
                slopes = self.family.gradient(self.y, far), -self.family.gradient(self.y, -far)
        except ArithmeticError:
            return True
        return not np.min(slopes) > 0

    @property
    def compiled(self) -> CompiledLoss | None:  # type: ignore[override]
        def curvature(predictor: Floats) -> tuple[Floats, Floats, Floats]:
            diagonal = self.hessian(predictor)
            return diagonal, diagonal, np.empty((0, 0))

        return self._compiled_data and CompiledLoss(self._compiled_data, None, curvature)

    def value(self, predictor: Floats) -> float:
        return float(self.weights @ self.family.loss(self.y, predictor * self._used))

    def gradient(self, predictor: Floats) -> Floats:
        # The kernel's exponential is several times as fast as NumPy's.
        if self._compiled_data is not None and not self.is_quadratic:
            return losses.gradient(self._compiled_data, None, predictor)
        return self.weights * self.family.gradient(self.y, predictor * self._used)

    def hessian(self, predictor: Floats) -> Floats:
        return self.weights * self.family.curvature(self.y, predictor * self._used)

    def row_information(self, predictor: Floats) -> Floats:
        """The curvature, or its mean if it vanishes in rows whose gradient does not."""
        curvature, squares = self.hessian(predictor), self.gradient(predictor) ** 2
        mean = curvature.sum() * self.weights
        is_erratic = squares @ (curvature < 1e-3 * mean) > 0.01 * squares.sum()
        return mean if self.may_flatten and (is_erratic or self.family.is_location) else curvature


def check_counts(y: Floats, family: str) -> None:
    if y.min() < 0:
        raise InputError(f"y holds {y.min():g}, but the {family} family needs counts of 0 or more.")
    if y.max() == 0:
        raise InputError("y is 0 in every row, so no rate can be fitted.")


def log_binomial_coefficients(outcome: Outcome) -> float:
    """Their sum, for proportions whose weights are their trials. It is 0 for two classes."""
    y, trials, _ = outcome
    by_row = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
    return float(by_row[trials > 0].sum())
