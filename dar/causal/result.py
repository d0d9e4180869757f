"""The result of `treatment_effect`."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from dar.inference.report import Report
from dar.results.fit import Fit
from dar.results.printing import Fact, Printed, Summary, render

FIGURES = ["estimate", "std_error", "lower", "upper", "p_value"]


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
        The model behind the estimate, which predicts and can be saved. "dml" has none.
    table : DataFrame
        The estimate and its interval as one row, like that of `dar.infer`.
    diagnostics : Series
        For "proximal" and "p2sls", the proxies' `strength` as an F statistic, and the
        `overidentification_p` where it can be tested. For "dml", the treatment's
        `unexplained_share`, and for a binary one `least_propensity`, `greatest_propensity`,
        `extreme_share` and `effective_controls`.

    Examples
    --------
    >>> data = dar.simulate.causal(n=600, p=20, proxies=1)
    >>> dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w).method
    'proximal'
    """

    treatment: Hashable
    method: str
    level: float
    note: str
    _facts: tuple[Fact, ...]
    estimate: float
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    estimand: str = "coefficient"
    diagnostics: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    _report: Report | None = None  # For a method with an interval.
    _fit: Fit | None = None  # For one without.

    @property
    def fit(self) -> Fit | None:
        return self._report.fit if self._report and self.method != "dml" else self._fit

    @property
    def table(self) -> pd.DataFrame:
        figures = {name: [getattr(self, name)] for name in FIGURES}
        return pd.DataFrame(figures, pd.Index([self.treatment], name="term"), dtype=float)

    def _notes(self) -> dict[str, str]:
        """What a table of several results says of it."""
        notes = self._report._notes() if self._report else {"Rows": dict(self._facts)["Rows"]}
        if self.method == "dml":
            notes["Controls"] = "learned"
        return notes | {"Method": self.method, "Estimand": self.estimand}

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


class Findings(NamedTuple):
    """What a method with an interval adds to a `TreatmentEffect`."""

    report: Report
    facts: list[Fact]
    diagnostics: dict[str, float]
