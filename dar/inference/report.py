"""`report`: the table of `infer`, with an account of how it was made."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.errors import InputError, listing
from dar.inference.estimates import Estimate, Request
from dar.inference.intervals import inferred, interval
from dar.inference.joint import covariance, wald_test
from dar.inference.subject import Subject
from dar.inference.variance import Variance
from dar.inputs.columns import as_list
from dar.inputs.types import Clustering, Errors, Names
from dar.results.describe import effect_facts, sample_facts
from dar.results.fit import Fit
from dar.results.printing import Fact, Printed, Summary, render
from dar.runtime import running

_KINDS = {
    "cr1": "cluster-robust (CR1)",
    "hc1": "heteroskedasticity-robust (HC1)",
    "cr2": "cluster-robust (CR2), with Satterthwaite's degrees of freedom",
    "hc2": "heteroskedasticity-robust (HC2), with Satterthwaite's degrees of freedom",
    "jackknife": "the jackknife",
    "wild": "CR1, with tests and intervals by the wild bootstrap",
    "model": "model-based",
    "bootstrap": "a bootstrap",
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
        """A Wald test of linear restrictions on the terms.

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
            and `upper`.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=100, p=50)
        >>> report = dar.report(dar.fit(data.X, data.y, groups=data.groups, absorb=True))
        >>> bool(report.test("x15 = x0")["p_value"] < 0.001)
        True
        """
        parsed = [self._restrictions(each) for each in as_list(hypothesis)]
        if not parsed:
            raise InputError('hypothesis is empty. Give an equation, such as "a + b = 0".')
        matrix, values = (np.concatenate(part) for part in zip(*parsed, strict=True))
        estimates = list(self._estimates.values())
        if (result := wald_test(estimates, matrix, values)) is None:
            raise InputError(
                f"The {len(matrix)} restrictions of hypothesis cannot be tested together: they "
                "repeat "
                "each other, or there are too few clusters for so many. Test fewer."
            )
        figures = dict(
            zip(["statistic", "df_numerator", "df_denominator", "p_value"], result, strict=True)
        )
        if len(matrix) == 1:
            gap = float(matrix[0] @ [each.value for each in estimates] - values[0])
            error = float(np.sqrt(matrix[0] @ covariance(estimates) @ matrix[0]))
            return pd.Series(interval(gap, error, result[2], self.level) | figures, dtype=float)
        return pd.Series(figures, dtype=float)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {
            "estimate": "b",
            "std_error": "se",
            "p_value": "p",
            "lower": "ci95l",
            "upper": "ci95u",
        }
        table = self.table[list(names)[: 5 if self.level == 0.95 else 3]].rename(columns=names)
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
        subject, factors = self._subject, self._subject.prepared.recipe.schema.factors
        covariates = self._usable - set(self.table.index)
        chosen = covariates.intersection(n for own in self.controls.values() for n in own)
        counts = " and ".join(f"{units.count:,.0f}" for units in subject.clusterings)
        kinds = dict.fromkeys(each.kind.partition(",")[0] for each in self._variances)
        effects = (
            ", ".join(str(f.name) for f in factors if f.option == o) for o in ("absorb", "random")
        )
        return {
            "Outcome": "" if self._outcome is None else str(self._outcome),
            "Family": self.fit.family.name,
            "Rows": f"{self._row_count:,}",
            "Clusters": counts * subject.units.are_clusters,
            "Fixed effects": next(effects),
            "Random effects": next(effects),
            "Features": ", ".join(block.label for block in subject.prepared.recipe.blocks),
            "Controls": f"{len(chosen):,} of {len(covariates):,}" if covariates else "none",
            "Weights": subject.prepared.sample.weight_type or "",
            "Errors": ", ".join(kind.upper() if len(kind) == 3 else kind for kind in kinds),
        }

    def _restrictions(self, text: object) -> tuple[Floats, Floats]:
        from formulaic.errors import FormulaicError
        from formulaic.utils.constraints import LinearConstraints

        names, subject = [str(name) for name in self._estimates], self._subject
        if not isinstance(text, str):
            raise InputError(f'hypothesis must be text, such as "a + b = 0", not {text!r}.')
        whole = (
            text.removesuffix("0").rstrip().removesuffix("=").strip()
            if text.rstrip().endswith(("= 0", "=0"))
            else text.strip()
        )
        if whole not in names and whole in subject.block_columns:
            own = [str(subject.problem.names[j]) for j in subject.block_columns[whole]]
            if set(own) <= set(names):
                return np.eye(len(names))[[names.index(name) for name in own]], np.zeros(len(own))
        try:
            found = LinearConstraints.from_spec(
                _with_names_quoted(text, names), variable_names=names
            )
        except (FormulaicError, KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"hypothesis {text!r} is no linear equation in the report's terms, which are "
                f"{listing(names, 10)}. {str(error).splitlines()[0]}"
            ) from None
        return np.asarray(found.constraint_matrix, float), np.asarray(
            found.constraint_values, float
        )

    def _summary(self) -> Summary:
        fit, table = self.fit, self.table
        shown = table[["estimate", "std_error", "lower", "upper", "p_value"]]
        if self.ratios is not None:
            shown = shown.join(self.ratios.iloc[:, 0])
        for column in ("df", "errors", "compared"):
            if table[column].nunique() > 1:
                shown = shown.join(table[column].round(1) if column == "df" else table[column])
        of = "" if self._outcome is None else f" of {self._outcome}"
        size = f"{self._subject.prepared.sample.used:,} rows"
        title = f"Regression{of}: {fit.family.name}, {size}, {100 * self.level:g}% intervals"
        return render(title, list(self._facts()), shown.rename_axis(None))

    def _facts(self) -> Iterator[Fact]:
        subject, table = self._subject, self.table.dropna(subset="estimate")
        yield from sample_facts(subject.prepared)
        yield from effect_facts(subject.solved)
        if blocks := subject.prepared.recipe.blocks:
            yield "H", " + ".join(block.label for block in blocks)
        yield "Controls", self._controls_text()
        yield "Errors", errors_text(subject, self._variances)
        if table["errors"].str.contains("adjusted").any():
            yield (
                "Adjusted",
                f"for leverage: {listing(table.index[table['errors'].str.contains('adjusted')])}, "
                "on which few units bear",
            )
        if len(between := table.index[table["compared"] == "between"]):
            yield (
                "Between",
                f"{listing(between)}: compared between clusters, "
                "so open to confounding by their effects",
            )
        elif set(table["compared"]) == {"within"}:
            yield "Compared", "within clusters"
        if self.fit.family.ratio_name and (
            subject.units.are_clusters or subject.prepared.recipe.schema.factors
        ):
            is_conditional = bool(subject.prepared.recipe.schema.factors)
            yield (
                "Scale",
                "conditional on the cluster's effect"
                if is_conditional
                else "marginal: averaged over the clusters' unmodelled effects",
            )

    def _controls_text(self) -> str:
        terms, covariates = set(self.table.index), self._usable
        every = (name for own in self.controls.values() for name in own)
        used = [name for name in dict.fromkeys(every) if name not in terms]
        is_within = any(each.is_within for each in self._estimates.values())
        means = ", and the cluster means of the terms and controls" * is_within
        if not used:
            return "no other columns" + means
        chosen, candidates = len(covariates.intersection(used)), len(covariates - terms)
        count = "all" if chosen == candidates else f"{chosen} of"
        features = f" and {len(used) - chosen} features" * (len(used) > chosen)
        return f"{count} {candidates:,} other covariates{features} ({listing(used, 4)}){means}"

    @property
    def _usable(self) -> set[Hashable]:
        """The covariates that are neither constant nor absorbed."""
        names = self._subject.problem.covariates.columns
        return set(compress(names, self._subject.whole.is_usable))

    @property
    def _variances(self) -> list[Variance]:
        return [each.variance for each in self._estimates.values()]


def errors_text(subject: Subject, variances: Sequence[Variance]) -> str:
    kinds = dict.fromkeys(each.kind.partition(",")[0] for each in variances)
    text = "; or ".join(_KINDS[kind] for kind in kinds) or "none"
    if subject.units.are_clusters and set(kinds) != {"model"}:
        text += f", by {' and '.join(f'{u.count:,.0f}' for u in subject.clusterings)} clusters"
    df = {each.degrees_of_freedom for each in variances}
    return text + (f"; {max(df):.5g} df" if len(df) == 1 and max(df) < np.inf else "")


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
    outcome = subject.prepared.recipe.schema.outcome
    return Report(table, subject.fit, request.level, subject, estimates, outcome)


def _with_names_quoted(text: str, names: Sequence[str]) -> str:
    """Names such as `arm[b]` or `np.log(x)` get the backticks that the parser needs."""
    odd = sorted(
        (name for name in names if not name.isidentifier() and not name[:1].isdigit()),
        key=len,
        reverse=True,
    )
    pattern = "|".join(["`[^`]*`", *(rf"(?<!\w){re.escape(name)}" for name in odd)])
    return re.sub(pattern, lambda found: f"`{found[0].strip('`')}`", text)
