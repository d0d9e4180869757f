"""The result of `treatment_effect`."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from dar.inference.report import Report
from dar.results.fit import Fit
from dar.results.printing import Fact, Printed, Summary, render


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffect(Printed):
    """The result of `dar.treatment_effect`.

    Attributes
    ----------
    estimate : float
        The change in y for one unit of the treatment.
    std_error, lower, upper, p_value : float or None
        None for a method with no valid interval. With weak proxies, the ends of a "proximal"
        interval are infinite.
    level : float
    treatment, method, estimand : str
    note : str
        What the interval assumes, or why there is none.
    fit : Fit or None
        The penalized fit behind the estimate. "ols", "p2sls" and "dml" have none.
    diagnostics : Series
        For "proximal" and "p2sls", the proxies' `strength` as an F statistic, and the
        `overidentification_p` where it can be tested. For "dml", the treatment's
        `unexplained_share`, and for a binary one `least_propensity`, `greatest_propensity`,
        `extreme_share` and `effective_controls`.

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
    >>> dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w).method
    'debiased'
    """

    treatment: Hashable
    method: str
    level: float
    note: str
    fit: Fit | None
    _facts: tuple[Fact, ...]
    estimate: float
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    estimand: str = "coefficient"
    diagnostics: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    _report: Report | None = None  # If the estimate is a least-squares coefficient.

    def _summary(self) -> Summary:
        facts = [("Estimate", f"{self.estimate:.5g}")]
        if self.std_error is not None:
            facts += [
                ("Standard error", f"{self.std_error:.3g}"),
                (f"{100 * self.level:g}% interval", f"{self.lower:.4g} to {self.upper:.4g}"),
                ("p-value", f"{self.p_value:.2g}"),
            ]
        facts += self._facts
        return render(f"Effect of {self.treatment} ({self.method})", facts, note=self.note)


@dataclass(frozen=True)
class Findings:
    """What one method adds to a `TreatmentEffect`."""

    figures: dict[str, float]
    facts: list[Fact]
    diagnostics: dict[str, float] = field(default_factory=dict)
    report: Report | None = None
