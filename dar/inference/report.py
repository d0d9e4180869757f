"""`report`: the table of `infer`, with an account of how it was made."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from dar.errors import InputError, listing
from dar.inference.estimates import Estimate, Request
from dar.inference.hypotheses import read_restrictions
from dar.inference.intervals import inferred, interval
from dar.inference.joint import all_are_zero, covariance, joint_test
from dar.inference.subject import Subject
from dar.inference.variance import Variance
from dar.inputs.types import Clustering, Errors, Names
from dar.results.describe import effect_facts, sample_facts
from dar.results.fit import Fit
from dar.results.printing import Fact, Printed, Summary, render
from dar.runtime import running

_KINDS = {
    "cr1": "CR1",
    "hc1": "HC1",
    "cr2": "CR2 with Satterthwaite's df",
    "hc2": "HC2 with Satterthwaite's df",
    "jackknife": "jackknife",
    "wild": "CR1, with tests and intervals by the wild bootstrap",
    "bootstrap": "bootstrap",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printed):
    """Estimates that are ready to publish. `dar.report` and `dar.regress` give one.

    Attributes
    ----------
    table : DataFrame
        The columns of `dar.infer`, then the degrees of freedom `df`, the kind of `errors`, and
        whether the term is `compared` within clusters, between them, or both.
    fit : Fit
    level : float

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.report(fit, ["x0", "x5"]).table["compared"].tolist()
    ['within', 'within']
    """

    table: pd.DataFrame
    fit: Fit
    level: float
    _subject: Subject
    _estimates: dict[Hashable, Estimate]
    _outcome: Hashable | None = None

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = pd.Index(list(self._estimates), tupleize_cols=False)
        matrix = pd.DataFrame(covariance(list(self._estimates.values())), names, names)
        return matrix.reindex(index=self.table.index, columns=self.table.index)

    @property
    def controls(self) -> dict[Hashable, list[Hashable]]:
        """For each term, the columns of X and H that it was adjusted for."""
        names = self._subject.problem.names
        return {
            name: [names[j] for j in each.controls if j < len(names) - 1]
            for name, each in self._estimates.items()
        }

    @property
    def ratios(self) -> pd.DataFrame | None:
        """The odds, rate or hazard ratios with their intervals, or None if the family has none."""
        if (name := self.fit.family.ratio_name) is None:
            return None
        with np.errstate(over="ignore"):
            return np.exp(self.table[["estimate", "lower", "upper"]]).rename(
                columns={"estimate": name}
            )

    def test(self, hypothesis: str | Sequence[str]) -> pd.Series:
        """A test of linear restrictions on the terms.

        It is a Wald test. Where a term has too few degrees of freedom for a joint one, as with a
        rare level, it is Simes's combination of the restrictions' t tests.

        Parameters
        ----------
        hypothesis : str or list of str
            Equations such as `"a + b = 0"`, joined by commas or given as a list. A bare name means
            that the term is zero, or for a categorical or a block that all its columns are.

        Returns
        -------
        Series
            The F `statistic`, `df_numerator`, `df_denominator` and `p_value`. For one restriction
            it also has the `estimate` of the left side less the right, with `std_error`, `lower`
            and `upper`. Simes's test has NaN for the statistic and its denominator.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=100, p=50)
        >>> report = dar.report(dar.fit(data.X, data.y, groups=data.groups, absorb=True))
        >>> bool(report.test("x15 = x0")["p_value"] < 0.001)
        True
        """
        if self._is_wild:
            raise InputError(
                "The wild bootstrap tests one term at a time, in the table. For a hypothesis, "
                'report with errors="auto".'
            )
        matrix, values = read_restrictions(hypothesis, list(self._estimates), self._blocks)
        estimates = list(self._estimates.values())
        if (result := joint_test(estimates, matrix, values)) is None:
            raise InputError(
                f"The {len(matrix)} restrictions of hypothesis cannot be tested together: they "
                "repeat each other, or there are too few clusters for so many. Test fewer."
            )
        figures = result._asdict()
        if len(matrix) == 1:
            gap = float(matrix[0] @ [each.value for each in estimates] - values[0])
            error = float(np.sqrt(matrix[0] @ covariance(estimates) @ matrix[0]))
            figures = interval(gap, error, result.df_denominator, self.level) | figures
        return pd.Series(figures, dtype=float)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "p_value": "p"}
        if self.level == 0.95:
            names |= {"lower": "ci95l", "upper": "ci95u"}
        table = self.table[list(names)].rename(columns=names)
        return table.assign(t=table["b"] / table["se"]).rename(index=str)

    @property
    def __maketables_depvar__(self) -> str:
        return self._notes()["Outcome"] or "y"

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self._notes()["Fixed effects"].replace(", ", "+") or None

    def __maketables_stat__(self, key: str) -> object:
        return {"N": self._row_count, "se_type": self._notes()["Errors"]}.get(key)

    @property
    def _row_count(self) -> int:
        """Without those of no weight, and those that fixed effects fit perfectly."""
        return int(np.count_nonzero(self._subject.source.rows.outcome.weights))

    def _notes(self) -> dict[str, str]:
        """What a table of several reports says of each, in a few words."""
        subject, factors = self._subject, self._subject.model.recipe.schema.factors
        covariates = self._usable - set(self.table.index)
        chosen = covariates.intersection(n for own in self.controls.values() for n in own)
        counts = " and ".join(f"{units.count:,.0f}" for units in subject.clusterings)
        kinds = dict.fromkeys(each.base_kind for each in self._variances)

        def effects(option: str) -> str:
            return ", ".join(str(factor.name) for factor in factors if factor.option == option)

        return {
            "Outcome": "" if self._outcome is None else str(self._outcome),
            "Family": self.fit.family.name,
            "Rows": f"{self._row_count:,}",
            "Clusters": counts if subject.units.are_clusters else "",
            "Fixed effects": effects("absorb"),
            "Random effects": effects("random"),
            "Features": ", ".join(block.label for block in subject.model.recipe.blocks),
            "Controls": f"{len(chosen):,} of {len(covariates):,}" if covariates else "none",
            "Weights": subject.model.sample.weight_type or "",
            "Errors": ", ".join(kind.upper() if len(kind) == 3 else kind for kind in kinds),
        }

    def _summary(self) -> Summary:
        fit, table = self.fit, self.table
        shown = table[["estimate", "std_error", "lower", "upper", "p_value"]]
        if self.ratios is not None:
            shown = shown.join(self.ratios.iloc[:, 0])
        for column in ("df", "errors", "compared"):
            if table[column].nunique() > 1:
                shown = shown.join(table[column].round(1) if column == "df" else table[column])
        of = "" if self._outcome is None else f" of {self._outcome}"
        size = f"{self._subject.model.sample.used:,} rows"
        title = f"Regression{of}: {fit.family.name}, {size}, {100 * self.level:g}% intervals"
        return render(title, list(self._facts()), shown.rename_axis(None))

    def _facts(self) -> Iterator[Fact]:
        subject, table = self._subject, self.table.dropna(subset="estimate")
        yield from sample_facts(subject.model)
        yield from effect_facts(subject.solved)
        if blocks := subject.model.recipe.blocks:
            yield "H", " + ".join(block.label for block in blocks)
        yield "Controls", self._controls_text()
        yield "Errors", errors_text(subject, self._variances)
        if adjusted := [n for n, each in self._estimates.items() if each.variance.is_adjusted]:
            unit = "clusters" if subject.units.are_clusters else "rows"
            yield "Adjusted", f"for leverage, where few {unit} decide: {listing(adjusted)}"
        if len(between := table.index[table["compared"] == "between"]):
            risk = "compared between clusters, so open to confounding by their effects"
            yield "Between", f"{listing(between)}: {risk}"
        elif set(table["compared"]) == {"within"}:
            yield "Compared", "within clusters"
        if self.fit.family.ratio_name and subject.model.recipe.schema.factors:
            yield "Scale", "conditional on the cluster's effect"
        elif self.fit.family.ratio_name and subject.units.are_clusters:
            yield "Scale", "marginal: averaged over the clusters' unmodelled effects"
        if not self._is_wild:
            yield from self._joint_facts()

    def _joint_facts(self) -> Iterator[Fact]:
        """A test of each categorical or block that has several terms."""
        label = "Joint tests"
        for block, names in self._blocks.items():
            test = all_are_zero([self._estimates[n] for n in names]) if len(names) > 1 else None
            if test is not None:
                method = f"F({len(names)}, {test.df_denominator:.4g}) = {test.statistic:.3g}"
                if np.isnan(test.statistic):
                    method = "Simes's test"
                yield label, f"{block}: p = {test.p_value:.2g}, by {method}"
                label = ""

    def _controls_text(self) -> str:
        terms, covariates = set(self.table.index), self._usable
        every = (name for own in self.controls.values() for name in own)
        used = [name for name in dict.fromkeys(every) if name not in terms]
        text = "no other columns"
        if used:
            chosen, candidates = len(covariates.intersection(used)), len(covariates - terms)
            text = _counted(candidates, "other covariate")
            if chosen < candidates:
                text = f"{chosen:,} of {text}"
            elif candidates > 1:
                text = f"all {text}"
            if len(used) > chosen:
                text += f" and {_counted(len(used) - chosen, 'feature')}"
            text += f" ({listing(used, 4)})"
        if any(each.is_within for each in self._estimates.values()):
            text += ", and the cluster means of the terms and controls"
        return text

    @cached_property
    def _blocks(self) -> dict[Hashable, list[Hashable]]:
        """The estimated terms of each categorical or block that the table holds in full."""
        names, found = self._subject.problem.names, {}
        for block, columns in self._subject.block_columns.items():
            own = [names[j] for j in columns]
            estimated = [name for name in own if name in self._estimates]
            if estimated and all(name in self.table.index for name in own):
                found[block] = estimated
        return found

    @property
    def _is_wild(self) -> bool:
        return any(each.wild for each in self._estimates.values())

    @property
    def _usable(self) -> set[Hashable]:
        """The covariates that are neither constant nor absorbed."""
        names = self._subject.problem.covariates.columns
        return set(compress(names, self._subject.whole.is_usable))

    @property
    def _variances(self) -> list[Variance]:
        return [each.variance for each in self._estimates.values()]


def errors_text(subject: Subject, variances: Sequence[Variance]) -> str:
    """The kinds of error, their clusters, and their degrees of freedom if all have the same."""
    kinds = dict.fromkeys(each.base_kind for each in variances)
    if not kinds:
        return "none"
    if "model" in kinds:
        text = "model-based"
    else:
        names = ", or ".join(_KINDS[kind] for kind in kinds)
        text = f"heteroskedasticity-robust ({names})"
        if subject.units.are_clusters:
            counts = " and ".join(f"{units.count:,.0f}" for units in subject.clusterings)
            text = f"cluster-robust ({names}), by {counts} clusters"
    df = {each.degrees_of_freedom for each in variances}
    if len(df) == 1 and max(df) < np.inf:
        text += f"; {max(df):,.1f}".removesuffix(".0") + " df"
    return text


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def report(
    fit: Fit,
    terms: Names | None = None,
    level: float = 0.95,
    *,
    cluster: Clustering | None = None,
    errors: Errors = "auto",
    draws: int = 200,
) -> Report:
    """The estimates of `dar.infer`, with their sample, controls, covariances and tests.

    The arguments are those of `dar.infer`.

    Returns
    -------
    Report

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=20, family="binomial")
    >>> fit = dar.fit(data.X, data.y, family="binomial", groups=data.groups)
    >>> dar.report(fit, "x15").ratios.columns.tolist()
    ['odds ratio', 'lower', 'upper']
    """
    with running():
        return make_report(Subject(fit, "report", cluster), terms, Request(errors, level, draws))


def make_report(subject: Subject, terms: Names | None, request: Request) -> Report:
    table, results = inferred(subject, terms, request)
    found = {term: each for term, each in results.items() if isinstance(each, Estimate)}
    table["df"] = [found[j].variance.degrees_of_freedom if j in found else np.nan for j in results]
    kinds = [found[j].variance.kind if j in found else "" for j in results]
    table["errors"] = pd.Series(kinds, table.index, str)
    comparisons = [subject.comparison(j) if j in found else "" for j in results]
    table["compared"] = pd.Series(comparisons, table.index, str)
    estimates = {subject.problem.names[term]: each for term, each in found.items()}
    outcome = subject.model.recipe.schema.outcome
    return Report(table, subject.fit, request.level, subject, estimates, outcome)
