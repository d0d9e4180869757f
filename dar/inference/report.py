"""`report`: the table of `infer`, with an account of how it was made."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Ints
from dar.errors import InputError
from dar.inference.equations import EstimatingEquations, stacked
from dar.inference.estimates import Estimate, Request, Results
from dar.inference.hypotheses import read_restrictions
from dar.inference.intervals import checked, estimates_of, interval, table_of, warn_of_failures
from dar.inference.joint import contrasts_of, covariance, joint_test
from dar.inference.margins import Margins
from dar.inference.printout import cluster_counts, notes_of, summary_of
from dar.inference.refitted_fit import fit_statistics, refitted_fit
from dar.inference.subject import Subject
from dar.inference.variables import Rows, Variables
from dar.inference.vcov import Variance
from dar.inputs.types import Clustering, Errors, Names
from dar.results.fit import Fit
from dar.results.printing import Fact, Printed, Summary
from dar.runtime import running


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printed):
    """Estimates that are ready to publish. `dar.report` and `dar.regress` give one.

    Attributes
    ----------
    table : DataFrame
        The columns of `dar.infer`, then the degrees of freedom `df`, the kind of `errors`, whether
        the term is `compared` within clusters, between them, or both, and a `note` if it is
        separated or nearly collinear, or has few degrees of freedom.
    level : float
    first_stage : DataFrame or None
        With instruments, their coefficients for each endogenous term.
    diagnostics : dict
        With instruments, the least `first_stage_f` and `effective_f` of any term, and where they
        exist Hansen's `overidentification_j` and `overidentification_p`.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.report(fit, ["x0", "x5"]).table["compared"].tolist()
    ['within', 'within']
    """

    table: pd.DataFrame
    level: float
    _subject: Subject
    _results: Results
    _request: Request
    _columns: Ints  # Of the refit behind `fit`.
    _outcome: Hashable | None = None
    _facts: Sequence[Fact] = ()
    _fit: Fit | None = None
    _rows: pd.DataFrame | None = None  # The formula's variables.
    _is_refit: bool = False  # Whether the controls have equations too.
    _is_instrumented: bool = False
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    first_stage: pd.DataFrame | None = None

    @cached_property
    def fit(self) -> Fit:
        """The refit that the table reports. It predicts, and can be saved."""
        found = {j: each.value for j, each in self._results.items() if isinstance(each, Estimate)}
        with running():
            return self._fit or refitted_fit(
                self._subject, found, self._columns, is_instrumented=self._is_instrumented
            )

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = pd.Index(list(self._estimates), tupleize_cols=False)
        matrix = pd.DataFrame(covariance(self._variances), names, names)
        return matrix.reindex(index=self.table.index, columns=self.table.index)

    @cached_property
    def equations(self) -> EstimatingEquations:
        """Those of the terms that have an estimate, from which any standard error follows."""
        subject = self._subject
        parts = [(e.source.equations, e.place) for e in self._estimates.values() if e.source]
        clusters = pd.factorize(subject.labels[0], sort=True)[0] if subject.labels else None
        return replace(stacked(parts, subject.model.sample.used), clusters=clusters)

    @cached_property
    def statistics(self) -> pd.Series:
        """`rows`, and where they exist `clusters`, `events`, `r2`, `within_r2`, `loglik`, `aic`
        and `bic`."""
        found: dict[str, float] = {"rows": self._row_count}
        if counts := cluster_counts(self._subject, self._variances):
            found["clusters"] = min(counts)
        with running():
            found |= fit_statistics(self._subject, self.fit, has_likelihood=self._is_refit)
        return pd.Series(found, dtype=float)

    @property
    def controls(self) -> dict[Hashable, list[Hashable]]:
        """For each term, the columns of X and H and the cluster means that it was adjusted for."""
        subject, found = self._subject, {}
        names, p = subject.problem.names, subject.problem.p
        for term, each in self._results.items():
            if isinstance(each, Estimate):
                own = [names[j] for j in each.controls if j < len(names) - 1]
                for j in sorted([term, *each.controls]) if each.is_within else ():
                    own += [f"mean({names[j]})"] * bool(j < p and subject.varies_within[j])
                found[names[term]] = list(dict.fromkeys(own))
        return found

    @property
    def ratios(self) -> pd.DataFrame | None:
        """The odds, rate or hazard ratios with their intervals, or None if the family has none."""
        if (name := self._subject.family.ratio_name) is None:
            return None
        with np.errstate(over="ignore"):
            return np.exp(self.table[["estimate", "lower", "upper"]]).rename(
                columns={"estimate": name}
            )

    def test(self, hypothesis: str | Sequence[str]) -> pd.Series:
        """A test of linear restrictions on the terms.

        It is a Wald test, or Box's where a restriction has too few degrees of freedom for that, as
        with a rare level. Neither depends on a categorical's reference level.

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
            and `upper`. Terms of different refits that have few degrees of freedom get Simes's
            test, with NaN for the statistic and its denominator.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=100, p=50)
        >>> report = dar.report(dar.fit(data.X, data.y, groups=data.groups, absorb=True))
        >>> bool(report.test("x15 = x0")["p_value"] < 0.001)
        True
        """
        estimates = list(self._estimates.values())
        matrix, values = read_restrictions(hypothesis, list(self._estimates), self._blocks)
        involved = {
            j: e
            for j, e, own in zip(self._estimated, estimates, matrix.T, strict=True)
            if own.any()
        }
        if any(each.inverted for each in involved.values()):
            raise InputError(
                "These intervals invert a test of one term at a time, which is in the table. For a "
                'hypothesis after the wild bootstrap, report with errors="auto". Weak instruments '
                "allow none."
            )
        with running():
            result = joint_test(estimates, matrix, values)
        if result is None:
            raise InputError(
                f"The {len(matrix)} restrictions of hypothesis cannot be tested together: they "
                "repeat each other, or there are too few clusters for so many. Test fewer."
            )
        # Bonferroni's bound, over all the sets of as many covariates that could have been selected.
        selected = {self._subject.together[j] for j, each in involved.items() if each.rivals > 1}
        rivals = min(math.comb(max(e.rivals for e in involved.values()), len(selected)), 1e12)
        figures = result._replace(p_value=min(result.p_value * rivals, 1.0))._asdict()
        if len(matrix) == 1:
            gaps, variance, df, *_ = contrasts_of(estimates, matrix, values)
            own = interval(gaps.item(), math.sqrt(variance.item()), df.item(), self.level, rivals)
            figures = own | figures
        return pd.Series(figures, dtype=float)

    def average_effects(self, terms: Names | None = None) -> pd.DataFrame:
        """Each variable's effect on the outcome's scale, averaged over the fitted rows.

        It is a slope, or for a categorical or a variable of 0 and 1 a difference from the
        reference, through every term that uses the variable. H stays as it is. Random effects
        are averaged over their distribution. Absorbed effects are refused outside linear models.

        Parameters
        ----------
        terms : names, optional
            Variables of the report's terms, by default all.

        Returns
        -------
        DataFrame
            Like `table`, with errors by the delta method.

        Examples
        --------
        >>> made = dar.simulate.clustered(m=100, p=20, family="binomial")
        >>> report = dar.regress("y ~ x15 * x16", made.X.assign(y=made.y), family="binomial")
        >>> report.average_effects().index.tolist()
        ['x15', 'x16']
        """
        with running():
            return Margins(self).average_effects(terms)

    def contrast(self, rows: Rows, reference: Rows) -> pd.DataFrame:
        """The difference in the linear predictor between each row and a reference.

        Parameters
        ----------
        rows, reference : table or dict
            Values of the model's variables. `reference` has one row, or one for each of `rows`. A
            variable that only one of them names, or neither, is the same in both.

        Returns
        -------
        DataFrame
            Like `table`, with the index of `rows`. Where the family has ratios, these are logs.

        Examples
        --------
        >>> made = dar.simulate.clustered(m=100, p=20)
        >>> report = dar.regress("y ~ bs(x15, df=4)", made.X.assign(y=made.y), groups=made.groups)
        >>> report.contrast({"x15": [-1, 1]}, {"x15": 0})["estimate"].gt(0).tolist()
        [False, True]
        """
        with running():
            return Margins(self).contrasts(self._variables.differences(rows, reference))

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
        return notes_of(self)

    def _summary(self) -> Summary:
        with running():
            return summary_of(self)

    @cached_property
    def _variables(self) -> Variables:
        return Variables(self._subject, self._rows)

    @property
    def _terms(self) -> list[int]:
        return list(self._results)

    @property
    def _estimated(self) -> list[int]:
        return [j for j, each in self._results.items() if isinstance(each, Estimate)]

    @cached_property
    def _estimates(self) -> dict[Hashable, Estimate]:
        names = self._subject.problem.names
        return {names[j]: each for j, each in self._results.items() if isinstance(each, Estimate)}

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
    def _is_inverted(self) -> bool:
        return any(each.inverted for each in self._estimates.values())

    @property
    def _variances(self) -> list[Variance]:
        return [each.variance for each in self._estimates.values()]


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
        subject = Subject(checked(fit), "report", cluster, one_way=errors not in ("auto", "cr1"))
        return make_report(subject, terms, Request(errors, level, draws))


def make_report(subject: Subject, terms: Names | None, request: Request) -> Report:
    results = estimates_of(subject, terms, request)
    return report_of(subject, results, request, are_named=terms is not None, is_refit=True)


def report_of(
    subject: Subject,
    results: Results,
    request: Request,
    *,
    facts: Sequence[Fact] = (),
    fit: Fit | None = None,
    diagnostics: Mapping[str, Any] | None = None,
    columns: Ints | None = None,
    are_named: bool = True,
    is_refit: bool = False,
) -> Report:
    """The report of any estimator. `columns` are those of its refit, by default all controls."""
    warn_of_failures(subject, results, must_succeed=are_named)
    if columns is None:
        each = [own.controls for own in results.values() if isinstance(own, Estimate)]
        columns = np.unique(np.concatenate([subject.whole.free, *each]))
        if len(columns) > subject.observations / 2 and each:  # Too many for one refit.
            columns = reduce(np.intersect1d, each)
    table = table_of(subject, results, request.level, are_named=are_named)
    outcome = subject.model.recipe.schema.outcome
    others: dict[str, Any] = {"_fit": fit, "_is_refit": is_refit, "diagnostics": diagnostics or {}}
    return Report(
        table, request.level, subject, results, request, columns, outcome, facts, **others
    )
