"""`sensitivity`: how strong a confounder would overturn an estimate (Cinelli and Hazlett, 2020)."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dar.arrays import Floats, Ints
from dar.causal.result import TreatmentEffect
from dar.errors import InputError, listing
from dar.inference.forward import orthonormal, residuals
from dar.inference.intervals import checked, interval, positions
from dar.inference.report import Report
from dar.inference.setting import Setting
from dar.inputs.checks import check_number
from dar.inputs.columns import as_list
from dar.inputs.types import Names
from dar.results.fit import Fit
from dar.results.printing import Printed, Summary, render
from dar.runtime import running


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printed):
    """The result of `dar.sensitivity`. A confounder's strengths are partial R², given the controls.

    Attributes
    ----------
    term : str
    estimate, std_error : float
        Without clusters the error is the classical one, on which the method rests.
    robustness_value : float
        A confounder that explains this share of both the term and y would remove the estimate.
    significance_value : float
        The same, for the interval to reach zero.
    partial_r2 : float
        Of the term with y. A confounder that explains all the rest of y needs this share of the
        term.
    bounds : DataFrame or None
        For each multiple of each benchmark, its strengths and the adjusted estimate and interval.
    level : float

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
    >>> result = dar.sensitivity(dar.treatment_effect(data.X, data.y, treatment="a"))
    >>> 0 < result.significance_value < result.robustness_value < 1
    True
    """

    term: Hashable
    estimate: float
    std_error: float
    robustness_value: float
    significance_value: float
    partial_r2: float
    bounds: pd.DataFrame | None
    level: float
    _residual_df: float
    _test_df: float
    _is_clustered: bool

    def adjusted(self, r2_term: Floats | float, r2_outcome: Floats | float) -> pd.DataFrame:
        """The estimate and its interval, had a confounder that works against it been controlled.

        Parameters
        ----------
        r2_term, r2_outcome : float or array
            The shares that it explains of what the controls leave of the term, and of what they and
            the term leave of y.

        Examples
        --------
        >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
        >>> result = dar.sensitivity(dar.treatment_effect(data.X, data.y, treatment="a"))
        >>> strength = result.robustness_value
        >>> bool(abs(result.adjusted(strength, strength)["estimate"].item()) < 1e-9)
        True
        """
        r2_term, r2_outcome = (np.ravel(each) for each in np.broadcast_arrays(r2_term, r2_outcome))
        if not ((r2_term >= 0) & (r2_term < 1) & (r2_outcome >= 0) & (r2_outcome <= 1)).all():
            raise InputError("r2_term must lie in [0, 1), and r2_outcome in [0, 1].")
        ratio = math.sqrt((1 - self.partial_r2) / max(self.partial_r2, 1e-300))
        estimate = self.estimate * (1 - ratio * np.sqrt(r2_outcome * r2_term / (1 - r2_term)))
        inflation = (1 - r2_outcome) / (1 - r2_term) * self._residual_df / (self._residual_df - 1)
        figures = interval(estimate, self.std_error * np.sqrt(inflation), self._test_df, self.level)
        return pd.DataFrame({"r2_term": r2_term, "r2_outcome": r2_outcome} | figures)

    def _summary(self) -> Summary:
        kind = "cluster-robust" if self._is_clustered else "classical"
        significance = f"for its {100 * self.level:g}% interval to reach 0"
        facts = [
            ("Estimate", f"{self.estimate:.5g}, with a {kind} error of {self.std_error:.3g}"),
            ("Robustness value", f"{self.robustness_value:.1%} to remove the effect"),
            ("", f"{self.significance_value:.1%} {significance}"),
            ("Partial R²", f"{self.partial_r2:.1%}, of {self.term} with the outcome"),
        ]
        note = (
            "A robustness value is the share that a confounder must explain of what the controls "
            "leave of both the term and y."
        )
        table = None if self.bounds is None else self.bounds.drop(columns=["std_error", "p_value"])
        return render(f"Sensitivity of {self.term} to confounding", facts, table, note)


def sensitivity(
    result: Report | TreatmentEffect,
    term: Hashable | None = None,
    *,
    benchmark: Names = (),
    multiples: Sequence[float] | float = (1, 2, 3),
) -> Sensitivity:
    """How strong a remaining confounder must be to remove an effect, or its significance.

    With clusters, a confounder is taken to scale the cluster-robust error as it does the classical
    one. With absorbed effects, all shares are of the variation within their levels.

    Parameters
    ----------
    result : Report or TreatmentEffect
        Of a least-squares coefficient.
    term : name, optional
        Needed if a report has several.
    benchmark : names, optional
        Covariates to compare the confounder with. A categorical counts as a whole.
    multiples : float or sequence, default (1, 2, 3)
        How many times as strong as a benchmark the confounder is, for the term and for y.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
    >>> effect = dar.treatment_effect(data.X, data.y, treatment="a")
    >>> dar.sensitivity(effect, benchmark="x0").bounds.index.tolist()
    ['1 × x0', '2 × x0', '3 × x0']
    """
    report, term = _read(result, term)
    benchmarks = [] if benchmark is None else as_list(benchmark)
    if benchmarks and isinstance(result, TreatmentEffect) and result.method == "dml":
        raise InputError('benchmark needs a linear fit. Use method="debiased".')
    subject, strengths = report._subject, dict[str, tuple[float, float]]()
    place = subject.problem.names.index(term)
    setting, controls = subject.setting_of(place), report._estimates[term].controls
    with running():
        found = _without_bounds(report, term)
        for name in benchmarks:
            columns = np.array(positions(subject, [name], "benchmark"))
            if place in columns or not setting.is_usable[columns].any():
                raise InputError(f"benchmark {name!r} is the term itself, or is absorbed.")
            strengths |= _strengths(setting, place, columns, controls, name, multiples)
    if not strengths:
        return found
    bounds = found.adjusted(*np.transpose(list(strengths.values())))
    return replace(found, bounds=bounds.set_axis(list(strengths)))


def _without_bounds(report: Report, term: Hashable) -> Sensitivity:
    estimate, is_clustered = report._estimates[term], report._subject.units.are_clusters
    assert estimate.source is not None
    view, place = estimate.source.views[0], estimate.place
    explained = estimate.value**2 / view.equations.bread[place, place]
    partial_r2 = float(
        np.clip(explained / (explained + view.residuals @ view.residuals), 1e-300, 1 - 1e-15)
    )
    # A term with a refit of its own keeps no rows of its controls, only their numbers.
    rank = (
        view.width
        if view.width > 1
        else 1
        + np.count_nonzero(
            estimate.controls
            < len(report._subject.problem.names) - bool(view.sampling.absorbed_rank)
        )
    )
    df = view.all_units.rows - rank - view.sampling.absorbed_rank
    if df < 2:
        raise InputError("result leaves no degrees of freedom for a further confounder.")
    f, size = math.sqrt(partial_r2 / (1 - partial_r2)), abs(estimate.value)
    if is_clustered:
        error, test_df = math.sqrt(estimate.variance.value), estimate.variance.degrees_of_freedom
    else:
        error, test_df = size / f / math.sqrt(df), df
    # The partial f at which the interval would just reach zero.
    quantile = stdtrit(min(test_df, df - 1), (1 + report.level) / 2)
    critical = quantile * error / size * f * math.sqrt(df / (df - 1))
    if critical < f and f * critical > 1:
        # Past this point, a confounder that explains all of y would shrink the error too much.
        significance = (f**2 - critical**2) / (1 + f**2)
    else:
        significance = _robustness(f - critical)
    values = estimate.value, error, _robustness(f), significance, partial_r2
    return Sensitivity(term, *values, None, report.level, df, test_df, is_clustered)


def _read(result: object, term: Hashable | None) -> tuple[Report, Hashable]:
    if isinstance(result, Fit):
        checked(result)
    if not isinstance(result, Report | TreatmentEffect):
        raise InputError(
            f"result must be a Report or a TreatmentEffect, not a {type(result).__name__}. For a "
            "fit, pass dar.report(fit)."
        )
    report = result if isinstance(result, Report) else result._report
    is_slope = isinstance(result, Report) or (
        result.method in ("debiased", "ols", "dml") and result.estimand == "coefficient"
    )
    if not (report and is_slope and report._subject.whole.is_linear) or report._is_instrumented:
        raise InputError(
            "result must be a least-squares coefficient: of the gaussian family and without "
            'instruments, or by method="debiased", "ols", or "dml" with estimand="coefficient".'
        )
    names = list(report._estimates)
    matches = [n for n in names if term in (None, n) or str(n).startswith(f"{term}[")]
    if len(matches) != 1:
        raise InputError(f"term must name one of the estimated terms: {listing(names, 10)}.")
    return report, matches[0]


def _robustness(f: float) -> float:
    """The root of r²/(1 − r) = f², where f is Cohen's partial f."""
    return 2 / (1 + math.sqrt(1 + 4 / f**2)) if f > 0 else 0.0


def _partial_r2(setting: Setting, values: Floats, added: Ints, given: Ints) -> float:
    """Of some values with some columns, beside others."""
    weights, take = setting.loss.weights, setting.rows.columns.take
    before, after = (
        weights @ residuals(values, orthonormal(take(each), weights), weights) ** 2
        for each in (np.setdiff1d(given, added), np.union1d(given, added))
    )
    return float(np.clip(1 - after / before, 1e-300, 1 - 1e-15))


def _strengths(
    setting: Setting,
    term: int,
    columns: Ints,
    controls: Ints,
    name: Hashable,
    multiples: Sequence[float] | float,
) -> dict[str, tuple[float, float]]:
    """The bounds of Cinelli and Hazlett's section 4.4."""
    with_term = _partial_r2(
        setting, setting.rows.columns.take(np.array([term]))[0], columns, controls
    )
    with_outcome = _partial_r2(setting, setting.rows.outcome.y, columns, np.append(controls, term))
    found = {}
    for k in (check_number("Each of multiples", each) for each in as_list(multiples)):
        if (r2_term := k * with_term / (1 - with_term)) >= 1:
            raise InputError(
                f"No confounder can be {k:g} times as strong as {name!r}, which explains "
                f"{with_term:.0%} of the term. Give multiples below {1 / with_term - 1:.3g}."
            )
        induced = r2_term * with_term / (1 - k * with_term)
        multiplier = (math.sqrt(k) + math.sqrt(induced)) ** 2 / (1 - induced)
        r2_outcome = multiplier * with_outcome / (1 - with_outcome)
        found[f"{k:g} × {name}"] = r2_term, min(r2_outcome, 1.0)  # At most all of y.
    return found
