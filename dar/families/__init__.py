"""The losses. Pass a name or an instance as `family`, or subclass `Family` for your own."""

from dar.families.base import BaseFamily, Family, Outcome
from dar.families.binomial import Binomial
from dar.families.cox import Cox
from dar.families.gamma import Gamma
from dar.families.gaussian import Gaussian
from dar.families.huber import Huber
from dar.families.negative_binomial import NegativeBinomial
from dar.families.poisson import Poisson
from dar.families.probit import Probit
from dar.families.quantile import Quantile
from dar.families.tweedie import Tweedie
from dar.solver.loss import Loss, PiecewiseLinear

__all__ = [
    "BaseFamily",
    "Binomial",
    "Cox",
    "Family",
    "Gamma",
    "Gaussian",
    "Huber",
    "Loss",
    "NegativeBinomial",
    "Outcome",
    "PiecewiseLinear",
    "Poisson",
    "Probit",
    "Quantile",
    "Tweedie",
]
