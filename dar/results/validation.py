"""The result of `dar.validate`, and the measures of held-out predictions that it reports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.families.base import BaseFamily, Outcome, is_least_squares
from dar.results.printing import Printed, Summary, render

_MOST_PAIRS = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Printed):
    """How a whole procedure does on rows that it has not seen.

    Attributes
    ----------
    scores : DataFrame
        A row for each fold. Least squares has `squared_error` and `r2`, a binary outcome `auc`,
        `brier` and `deviance`, and Cox regression Harrell's `concordance`. Other families have
        `squared_error`, `r2`, and their `deviance` or `loss`. The AUC of a fold with one class, and
        the concordance of one with no event, are NaN.
    predictions : Series
        Each row's prediction from the fit that did not see it, or NaN if no fold held it out.
    frequency : Series
        For each covariate, the share of the folds that selected it.
    folds : Series
        The fold that held out each row, or −1.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> dar.validate(lambda X, y, groups: dar.fit(X, y), data.X, data.y).scores.shape
    (5, 2)
    """

    scores: pd.DataFrame
    predictions: pd.Series
    frequency: pd.Series
    folds: pd.Series
    _unit: str

    def _summary(self) -> Summary:
        often = self.frequency[self.frequency > 0].sort_values(ascending=False, kind="stable")
        shown = [f"{name} {share:.0%}" for name, share in often[:10].items()]
        more = f", and {len(often) - 10} more" if len(often) > 10 else ""
        facts = [
            ("Held out", f"{self._unit}, in {len(self.scores)} folds"),
            ("Selected", ", ".join(shown) + more or "nothing"),
        ]
        table = pd.DataFrame({"mean": self.scores.mean(), "std_error": self.scores.sem()})
        return render(f"Validation: {len(self.predictions):,} rows", facts, table)


def measures(
    family: BaseFamily, y: Floats, predicted: Floats, link: Floats, strata: Ints
) -> dict[str, float]:
    from sklearn import metrics

    if family.outcome_kind == "survival":
        return {"concordance": concordance(y, predicted, strata)}
    squared_error = metrics.mean_squared_error(y, predicted)
    if family.outcome_kind == "binary":
        # A proportion is its successes and its failures.
        labels, risks, shares = np.repeat([1, 0], len(y)), np.tile(predicted, 2), np.r_[y, 1 - y]
        has_both = 0 < y.mean() < 1
        return {
            "auc": metrics.roc_auc_score(labels, risks, sample_weight=shares)
            if has_both
            else np.nan,
            "brier": squared_error,
            "deviance": 2 * metrics.log_loss(labels, risks, sample_weight=shares),
        }
    r2 = metrics.r2_score(y, predicted) if np.ptp(y) else np.nan
    found = {"squared_error": squared_error, "r2": r2}
    if not is_least_squares(family):
        rows, outcome = np.arange(len(y)), Outcome(y, np.ones(len(y)), strata)
        twice_the_loss = family.held_out_error(outcome, rows[:0], rows)(link[None])[0]
        found |= (
            {"deviance": twice_the_loss} if family.is_deviance else {"loss": twice_the_loss / 2}
        )
    return found


def concordance(y: Floats, risk: Floats, strata: Ints) -> float:
    """Harrell's C: how often an event has more risk than a row of its stratum that outlives it."""
    start, stop, event = y.T
    cases, agreeing, pairs = np.flatnonzero(event), 0.0, 0
    for some in np.array_split(cases[:, None], len(cases) * len(y) // _MOST_PAIRS + 1):
        outlives = (stop > stop[some]) | ((stop == stop[some]) & (event == 0))
        is_pair = outlives & (start < stop[some]) & (strata == strata[some])
        agreeing += (1 + np.sign(risk[some] - risk))[is_pair].sum() / 2
        pairs += is_pair.sum()
    return agreeing / pairs if pairs else np.nan
