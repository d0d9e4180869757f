"""Two-stage least squares, in which the treatment and Z instrument the treatment and W."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.inference.estimates import Estimate, Request, estimates_from
from dar.inference.refit import Refit, refit
from dar.inference.subject import Setting
from dar.inference.variance import with_intersection

_UNIDENTIFIED = (
    "The effect is not identified: the other columns reproduce the treatment or a column of w, or "
    "z has fewer independent columns than w. Drop the repeats."
)


class Partialled(NamedTuple):
    """What the controls leave of each variable, with variables along the first axis."""

    setting: Setting
    controls: Refit
    treatment: int
    y: Floats
    a: Floats
    z: Floats
    w: Floats

    @classmethod
    def of(cls, setting: Setting, controls: Ints, treatment: int, z: Ints, w: Ints) -> "Partialled":
        fitted = refit(setting, controls)
        values = setting.rows.columns.take(np.array([treatment, *z, *w]))
        for _ in range(2):
            values = values - values @ fitted.curved.T @ fitted.inverse @ fitted.values
        y = setting.rows.outcome.y - fitted.predictor
        return cls(setting, fitted, treatment, y, *np.split(values, [1, 1 + len(z)]))

    def basis(self, values: Floats) -> Floats:
        """Rows with the same span that are orthonormal under the weights."""
        sizes, axes = np.linalg.eigh(values * self.setting.loss.weights @ values.T)
        kept = sizes > 1e-12
        return (axes[:, kept] / np.sqrt(sizes[kept])).T @ values

    def projected(self, values: Floats, onto: Floats) -> Floats:
        basis = self.basis(onto)
        return values * self.setting.loss.weights @ basis.T @ basis

    @property
    def degrees_of_freedom(self) -> float:
        """The rows that the controls leave."""
        used = len(self.controls.coef) + self.setting.absorbed_rank
        return self.setting.subject.units.rows - used


def two_stage(data: Partialled, request: Request) -> Estimate:
    """The second stage is a refit on projected columns, so it has every kind of standard error."""
    setting, controls, regressors = data.setting, data.controls, np.vstack([data.a, data.w])
    fitted = data.projected(regressors, np.vstack([data.a, data.z]))
    if len(data.basis(fitted)) < len(fitted):
        raise InputError(_UNIDENTIFIED)
    values = np.vstack([fitted, controls.values])
    curved, is_usable = values * setting.loss.weights, np.ones(len(values), bool)
    inverse = np.linalg.inv(curved @ values.T)
    coef = inverse @ (curved @ data.y)
    predictor = controls.predictor + coef[: len(fitted)] @ regressors
    columns = np.concatenate([[data.treatment], np.full(len(data.w), -1), controls.columns])
    source = Refit(columns, values, curved, coef, predictor, inverse, is_usable, is_usable)
    chosen = controls.columns[controls.columns >= 0]
    ((_, found),) = estimates_from(setting, source, {data.treatment: 0}, chosen, request)
    if isinstance(found, str):
        raise InputError(f"The treatment can have no interval: {found}.")
    return found


def conditional_f(data: Partialled) -> float:
    """The treatment's (Sanderson and Windmeijer, 2016): small if the fitted W can imitate it."""
    weights, instruments = data.setting.loss.weights, data.basis(np.vstack([data.a, data.z]))
    fitted = data.projected(data.w, instruments)
    slopes = np.linalg.solve(fitted * weights @ fitted.T, fitted * weights @ data.a.T)
    rest = data.a - slopes.T @ data.w
    explained = weights @ data.projected(rest, instruments)[0] ** 2
    ratio = explained / max(weights @ rest[0] ** 2 - explained, 1e-300)
    df = len(instruments) - len(data.w), data.degrees_of_freedom - len(instruments)
    return float(ratio * df[1] / df[0])


class Moments:
    """The instruments' products with (y, treatment, W)·θ, which have mean zero at the true θ.

    Minimizing their robust statistic over W's coefficients gives the subvector test of Anderson
    and Rubin, which holds its size however weak the instruments (Guggenberger et al., 2012).
    """

    def __init__(self, data: Partialled) -> None:
        self.data, setting = data, data.setting
        self.instruments = data.basis(np.vstack([data.a, data.z]))
        self.variables = np.vstack([data.y, data.a, data.basis(data.w)])
        self.means = self.instruments * setting.loss.weights @ self.variables.T

    def statistic(self, angle: float, centre: float, scale: float) -> float:
        """At the effect centre + scale·tan(angle), so that ±π/2 is an infinite one."""
        first = math.cos(angle), -centre * math.cos(angle) - scale * math.sin(angle)
        span = np.eye(len(self.variables))[1:]
        span[0, :2] = first / np.sqrt(np.array(first) @ self._gram[:2, :2] @ first)
        return self._minimum(span)

    @property
    def rank_statistic(self) -> float:
        """The robust test of the first stage's rank, which is the test of an infinite effect."""
        return self.statistic(math.pi / 2, 0.0, 1.0)

    def overidentification(self) -> float | None:
        """The p-value of Hansen's J, if there are more instruments than coefficients."""
        from scipy.special import chdtrc

        excess = len(self.instruments) - len(self.variables) + 1
        units = self.data.setting.subject.units
        if excess < 1 or units.count <= 2 * len(self.instruments):
            return None
        return float(chdtrc(excess, self._minimum(np.diag(self._gram.diagonal() ** -0.5))))

    def _minimum(self, span: Floats) -> float:
        """Over the θ in a span, from the minimum that homoskedastic errors would give (LIML)."""
        from scipy.linalg import eigh
        from scipy.optimize import minimize

        means = self.means @ span.T
        axes = eigh(means.T @ means, span @ self._gram @ span.T + 1e-14 * np.eye(len(span)))[1]

        def value(others: Floats) -> float:
            theta = axes @ np.append(1, others) @ span
            mean = self.means @ theta
            covariances = np.einsum("caibj,i,j->cab", self._covariances, theta, theta)
            # Under two clusterings the more cautious one decides.
            return min(
                float(mean @ np.linalg.lstsq(each, mean, rcond=None)[0]) for each in covariances
            )

        return float(minimize(value, np.zeros(len(span) - 1), options={"gtol": 1e-3}).fun)

    @cached_property
    def _gram(self) -> Floats:
        return self.variables * self.data.setting.loss.weights @ self.variables.T

    @cached_property
    def _covariances(self) -> Floats:
        setting, count = self.data.setting, len(self.data.controls.coef) + len(self.variables)
        weights, found = setting.loss.weights, []
        for units in with_intersection(setting.subject.clusterings, weights)[:2]:
            sums = [units.pooling(weights * each) @ self.variables.T for each in self.instruments]
            pooled = np.hstack(sums)
            rank = count + setting.absorbed_rank * (not units.are_clusters)
            found.append(units.correction(rank) * pooled.T @ pooled)
        return np.reshape(found, (-1, *self.means.shape, *self.means.shape))
