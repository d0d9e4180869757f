"""Tests that hold their size however weak the instruments, and the intervals that invert them."""

import math
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc, fdtri

from dar.arrays import Floats
from dar.inference.estimates import Estimate, Request, Results
from dar.inference.instruments.two_stage import Instrumented, two_stage
from dar.inference.vcov import InvertedTest


class Moments:
    """The instruments' products with (y, a term, the endogenous others)·θ, of mean 0 at the true θ.

    Minimizing their statistic over the others' coefficients gives the subvector test of Anderson
    and Rubin (Guggenberger et al., 2012). `place` is the term's, and the other exogenous terms
    count as controls.
    """

    def __init__(self, data: Instrumented, place: int, *, is_classical: bool = False) -> None:
        self.data, self.is_classical = data, is_classical
        count, weights = len(data.exogenous), data.weights
        own = data.exogenous[:0]
        if place < count:  # What the other exogenous terms leave of it.
            row = np.linalg.inv(data.exogenous * weights @ data.exogenous.T)[[place]]
            own = row @ data.exogenous / row[0, place]
        rows = np.vstack([data.y, data.endogenous, data.instruments])
        rows = data.beyond(rows, data.exogenous) + data.projected(rows, own)
        y, terms, z = np.split(rows, [1, 1 + len(data.endogenous)])
        term = own if len(own) else terms[[place - count]]
        others = terms if len(own) else np.delete(terms, place - count, axis=0)
        self.instruments = data.basis(np.vstack([own, z]))
        self.variables = np.vstack([y, term, data.basis(others)])
        self.means = self.instruments * weights @ self.variables.T
        self.gram = self.variables * weights @ self.variables.T
        self.excess = len(self.instruments) - len(self.variables) + 1
        self._partialled = len(data.controls) + count - len(own)

    def statistic(self, angle: float, centre: float = 0.0, scale: float = 1.0) -> float:
        """At the coefficient centre + scale·tan(angle), so that ±π/2 is an infinite one."""
        first = np.array([math.cos(angle), -centre * math.cos(angle) - scale * math.sin(angle)])
        span = np.eye(len(self.variables))[1:]
        span[0, :2] = first / np.sqrt(first @ self.gram[:2, :2] @ first)
        return self._minimum(span)

    @property
    def rank_statistic(self) -> float:
        """The test of the first stage's rank, which is the test of an infinite coefficient."""
        return self.statistic(math.pi / 2)

    def overidentification(self) -> tuple[float, float] | None:
        """Hansen's J, continuously updated, and its p-value, if instruments and units suffice."""
        if self.excess < 1 or self.data.setting.subject.units.count <= 2 * len(self.instruments):
            return None
        statistic = self._minimum(np.diag(self.gram.diagonal() ** -0.5))
        return statistic, float(chdtrc(self.excess, statistic))

    def _minimum(self, span: Floats) -> float:
        """Over the θ in a span, from the minimum that homoskedastic errors would give (LIML)."""
        from scipy.linalg import eigh
        from scipy.optimize import minimize

        means = self.means @ span.T
        axes = eigh(means.T @ means, span @ self.gram @ span.T + 1e-14 * np.eye(len(span)))[1]

        def value(others: Floats) -> float:
            theta = axes @ np.append(1, others) @ span
            mean = self.means @ theta
            covariances = np.einsum("caibj,i,j->cab", self._covariances, theta, theta)
            # Under two clusterings the more cautious one decides.
            return min(
                float(mean @ np.linalg.lstsq(each, mean, rcond=None)[0]) for each in covariances
            )

        start = np.zeros(len(span) - 1)
        return minimize(value, start, options={"gtol": 1e-3}).fun if len(start) else value(start)

    @cached_property
    def _covariances(self) -> Floats:
        setting, weights, found = self.data.setting, self.data.weights, []
        if self.is_classical:
            df = setting.subject.units.rows - setting.absorbed_rank - self._partialled
            noise = (self.gram - self.means.T @ self.means) / (df - len(self.instruments))
            found = [np.kron(np.eye(len(self.instruments)), noise)]
        for units in () if found else setting.subject.clusterings:
            sums = [units.pooling(weights * each) @ self.variables.T for each in self.instruments]
            pooled, rank = np.hstack(sums), self._partialled + len(self.variables)
            rank += setting.absorbed_rank * (not units.are_clusters)
            found.append(units.correction(rank) * pooled.T @ pooled)
        return np.reshape(found, (-1, *self.means.shape, *self.means.shape))


def with_anderson_rubin(data: Instrumented, results: Results, request: Request) -> Results:
    """The estimates of `two_stage`, with the intervals and p-values of this test."""
    columns, none = list(results), np.empty(0, np.int64)
    # A jackknife of weak instruments is erratic, and a bootstrap gives no variance.
    errors = "auto" if request.errors in ("jackknife", "wild") else request.errors
    usual, plain = (
        two_stage(data, columns, none, request._replace(errors=kind))
        for kind in (errors, "model" if errors == "model" else "cr1")
    )
    found = dict(results)
    for place, term in enumerate(columns):
        if isinstance(own := results[term], Estimate) and isinstance(mine := usual[term], Estimate):
            # Where leverage has widened the standard error, the test is relaxed by as much.
            base = plain[term]
            widening = (
                mine.variance.value / base.variance.value if isinstance(base, Estimate) else 1
            )
            moments = Moments(data, place, is_classical=errors == "model")
            unit = data.setting.problem.scaling.scale[term]
            test = _inverted(moments, mine, unit, float(np.fmax(widening, 1)), request.level)
            found[term] = own._replace(inverted=test)
    return found


def _inverted(
    moments: Moments, estimate: Estimate, unit: float, widening: float, level: float
) -> InvertedTest:
    """The least interval that holds all the values not rejected. With none, its ends are NaN."""
    from scipy.optimize import brentq, minimize_scalar

    centre, error = estimate.value, math.sqrt(estimate.variance.value)
    df = moments.excess + 1, min(estimate.variance.degrees_of_freedom, 1e10)

    def f(angle: float) -> float:
        return max(moments.statistic(angle, centre * unit, error * unit), 0) / widening / df[0]

    if math.isnan(error):
        return InvertedTest(math.nan, math.nan, math.nan)
    critical, p_value = fdtri(*df, level), float(fdtrc(*df, f(math.atan(-centre / error))))
    if not f(math.pi / 2) > critical:
        return InvertedTest(-math.inf, math.inf, p_value)
    inside = 0.0
    if f(inside) > critical:
        near = min(np.linspace(-1.5, 1.5, 31), key=f)
        inside = minimize_scalar(f, bounds=(near - 0.07, near + 0.07)).x
        if f(inside) > critical:
            return InvertedTest(math.nan, math.nan, p_value)
    lower, upper = (
        centre + error * math.tan(brentq(lambda a: f(a) - critical, inside, end, xtol=1e-9))
        for end in (-math.pi / 2, math.pi / 2)
    )
    return InvertedTest(lower, upper, p_value)
