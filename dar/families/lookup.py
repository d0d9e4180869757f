"""From the `family` argument to a checked family."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dar import families
from dar.arrays import Floats
from dar.errors import InputError, suggestion
from dar.families.base import BaseFamily, Family
from dar.runtime import current_call

_BY_NAME: dict[str, type[BaseFamily]] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "negative_binomial": families.NegativeBinomial,
    "cox": families.Cox,
    "quantile": families.Quantile,
}
_METHODS = ("loss", "gradient", "curvature")


@dataclass(frozen=True)
class _Adopted(Family):
    """An object that has a family's methods without deriving from `Family`."""

    source: Any

    @property
    def name(self) -> str:
        return getattr(self.source, "name", type(self.source).__name__.lower())

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return self.source.loss(y, eta)

    def gradient(self, y: Floats, eta: Floats) -> Floats:
        return self.source.gradient(y, eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return self.source.curvature(y, eta)

    def mean(self, eta: Floats) -> Floats:
        return self.source.mean(eta) if hasattr(self.source, "mean") else eta


def read_family(family: Any) -> BaseFamily:
    if isinstance(family, str):
        if family not in _BY_NAME:
            raise InputError(f"family={family!r} is unknown. {suggestion(family, _BY_NAME)}")
        return _BY_NAME[family]()
    if isinstance(family, type):
        raise InputError(f"family is the class {family.__name__}. Pass {family.__name__}().")
    if isinstance(family, BaseFamily):
        return family
    if all(callable(getattr(family, method, None)) for method in _METHODS):
        return _Adopted(family)
    raise InputError(
        f"family must be a name, or an object with the methods loss, gradient and curvature, "
        f"not {family!r}. See dar.families.Family."
    )


def check_own_family(family: BaseFamily, y: Floats) -> None:
    """Try a user's methods on the data, since a wrong derivative would give a wrong fit."""
    if not isinstance(family, Family) or type(family) in _BY_NAME.values():
        return
    eta, step = np.sin(np.arange(1.0, len(y) + 1)) / 2, 1e-5
    for method in _METHODS:
        with np.errstate(**current_call().user_errstate):
            values = getattr(family, method)(y, eta)
        if np.shape(values) != y.shape or not np.isfinite(values).all():
            raise InputError(f"family: {method}(y, eta) must return one finite number per row.")
    if family.curvature(y, eta).min() < 0:
        raise InputError("family: curvature(y, eta) is negative, but the loss must be convex.")
    slope = (family.loss(y, eta + step) - family.loss(y, eta - step)) / (2 * step)
    allowance = 1e-3 * np.abs(slope).mean() + 1e-9 * np.abs(family.loss(y, eta)).mean()
    if np.abs(slope - family.gradient(y, eta)).mean() > allowance:
        raise InputError("family: gradient(y, eta) is not the derivative of loss(y, eta) in eta.")
