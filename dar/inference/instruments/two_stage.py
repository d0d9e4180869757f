"""Two-stage least squares and its first stages, as estimating equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.inference.equations import EstimatingEquations
from dar.inference.estimates import Request, Results, estimate
from dar.inference.forward import orthonormal, residuals
from dar.inference.joint import covariance
from dar.inference.setting import Setting
from dar.inference.vcov import Covariance, Estimator
from dar.linalg.elimination import Whitening

# The rule of thumb for a first stage's F (Staiger and Stock, 1997).
WEAK = 10


@dataclass(frozen=True)
class Instrumented:
    """What the controls leave of each variable. All but y are rows of standardized values."""

    setting: Setting
    weights: Floats
    controls: Floats  # Orthonormal.
    y: Floats
    exogenous: Floats  # Terms that instrument themselves.
    endogenous: Floats
    instruments: Floats

    @classmethod
    def of(
        cls, setting: Setting, weights: Floats, controls: Floats, *rest: Floats
    ) -> "Instrumented":
        basis = orthonormal(controls, weights)
        return cls(setting, weights, basis, *(residuals(each, basis, weights) for each in rest))

    @property
    def terms(self) -> Floats:
        return np.vstack([self.exogenous, self.endogenous])

    @property
    def fitted(self) -> Floats:
        """The terms as the first stage predicts them."""
        return self.projected(self.terms, np.vstack([self.exogenous, self.instruments]))

    @property
    def is_identified(self) -> bool:
        return len(self.basis(self.fitted)) == len(self.terms)

    @property
    def coef(self) -> Floats:
        root = np.sqrt(self.weights)
        return np.linalg.lstsq((self.fitted * root).T, self.y * root, rcond=None)[0]

    @property
    def degrees_of_freedom(self) -> float:
        """The rows that the controls leave."""
        return self.setting.subject.units.rows - len(self.controls) - self.setting.absorbed_rank

    def basis(self, values: Floats) -> Floats:
        """Orthonormal rows with the same span, without the directions that are only rounding."""
        sizes, axes = np.linalg.eigh(values * self.weights @ values.T)
        kept = sizes > 1e-13
        return (axes[:, kept] / np.sqrt(sizes[kept])).T @ values

    def projected(self, values: Floats, onto: Floats) -> Floats:
        basis = self.basis(onto)
        return values * self.weights @ basis.T @ basis

    def beyond(self, values: Floats, others: Floats) -> Floats:
        return values - self.projected(values, others)


class _Refitting(Estimator):
    """Leaving rows out changes the first stage too, so the jackknife has no closed form."""

    needs_refits = True

    def __init__(self, data: Instrumented, scale: Floats) -> None:
        self.data, self.scale, self.coef = data, scale, data.coef

    def without(self, rows: Ints) -> Floats | None:
        data, weights = self.data, self.data.weights.copy()
        weights[rows] = 0
        parts = [data.controls, data.y[None], data.exogenous, data.endogenous, data.instruments]
        if blocks := [term.block() for term in data.setting.fixed]:
            demeaning = Whitening(blocks, weights)
            parts = [demeaning.times(each) if len(each) else each for each in parts]
        rest = Instrumented.of(data.setting, weights, parts[0], parts[1][0], *parts[2:])
        return (
            (self.coef - rest.coef)[: len(self.scale)] / self.scale if rest.is_identified else None
        )


def two_stage(
    data: Instrumented, columns: Sequence[int], controls: Ints, request: Request
) -> Results:
    """The estimates of the first terms, which stand for these columns of the problem."""
    count, scale = len(columns), data.setting.problem.scaling.scale[list(columns)]
    coef, fitted = data.coef, data.fitted
    equations = EstimatingEquations.linear(
        coef[:count] / scale,
        fitted[:count].T * scale,
        data.weights,
        data.y - coef @ data.terms,
        np.vstack([fitted[count:], data.controls]).T,
    )
    return estimate(data.setting, equations, columns, controls, request, _Refitting(data, scale))


class FirstStage(NamedTuple):
    """The coefficients of independent instruments, beside the controls and the exogenous terms."""

    coef: Floats
    covariance: Floats
    df: Floats
    gram: Floats

    @classmethod
    def of(cls, data: Instrumented, target: Floats, request: Request) -> "FirstStage":
        z, target = (data.beyond(each, data.exogenous) for each in (data.instruments, target))
        gram = z * data.weights @ z.T
        coef = np.linalg.solve(gram, z * data.weights @ target)
        others = np.vstack([data.exogenous, data.controls]).T
        equations = EstimatingEquations.linear(coef, z.T, data.weights, target - coef @ z, others)
        source = Covariance(equations, data.setting.sampling, Estimator(), request)
        variances = [source.of(each) for each in np.eye(len(z))]
        df = np.array([each.degrees_of_freedom for each in variances])
        return cls(coef, covariance(variances), df, gram)


def robust_f(data: Instrumented, place: int, request: Request) -> tuple[float, float]:
    """Wald's F of an endogenous term's first stage, and Montiel Olea and Pflueger's (2013).

    Beside other endogenous terms, both are conditional on them (Sanderson and Windmeijer, 2016).
    """
    others = np.delete(data.endogenous, place, axis=0)
    rest = replace(data, y=data.endogenous[place], endogenous=others)
    stage = FirstStage.of(data, rest.y - rest.coef @ rest.terms, request)
    count = len(stage.coef)
    factor, noise = count / (count - len(others)), np.trace(stage.covariance @ stage.gram)
    if not noise > 1e-20:
        return np.inf, np.inf
    wald = stage.coef @ np.linalg.pinv(stage.covariance, 1e-12, hermitian=True) @ stage.coef / count
    return float(factor * wald), float(factor * stage.coef @ stage.gram @ stage.coef / noise)
