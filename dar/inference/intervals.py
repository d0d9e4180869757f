"""`infer`: debiased estimates with robust errors."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from dar.arrays import Floats
from dar.design.penalty_factors import resolve
from dar.errors import InputError, listing, warn
from dar.estimators.solved import check_not_instrumented
from dar.inference.controls import adjustments_of
from dar.inference.estimates import (
    COLLINEAR,
    SEPARATED,
    Estimate,
    Request,
    Results,
    check_request,
    refitted,
)
from dar.inference.subject import Subject
from dar.inputs.columns import as_list
from dar.inputs.types import Clustering, Errors, Names
from dar.results.fit import Fit, solved
from dar.runtime import running

NEARLY_COLLINEAR, FEW_DF = "nearly collinear", "few df"
# The usual limit of the variance inflation factor is 10.
_MOST_REPRODUCED, _FEWEST_DF = 0.9, 4


def infer(
    fit: Fit,
    terms: Names | None = None,
    level: float = 0.95,
    *,
    cluster: Clustering | None = None,
    errors: Errors = "auto",
    draws: int = 200,
) -> pd.DataFrame:
    """Debiased estimates of β, with intervals and p-values.

    Each term is refitted with no penalty, K included, beside the columns of [X, H] that predict
    the outcome or the term. `dar.report` gives the same table with an account of how it was made.

    Parameters
    ----------
    fit : Fit
    terms : names or positions, optional
        By default, the selected and the unpenalized covariates. The selected ones were picked for
        looking large, so their intervals and p-values hold over all covariates at once.
    level : float, default 0.95
    cluster : labels or name, or a table or list of two, optional
        The clusters of the errors. By default they are `groups`, or else the factors of `absorb`
        and `random`, and False takes the rows as independent. A name is that of a column which the
        fit used for one of those, and "a:b" combines two.
    errors : {"auto", "cr1", "cr2", "jackknife", "wild", "model"}
        "auto" is the usual robust error where a term rests on enough clusters or rows, and
        elsewhere one that allows for leverage, with fewer degrees of freedom. Without clusters,
        "cr1", "cr2" and "jackknife" are HC1, HC2 and HC3.
    draws : int, default 200
        The size of a quantile fit's bootstrap.

    Returns
    -------
    DataFrame
        By term: `estimate`, `std_error`, `lower`, `upper`, `p_value` and `p_adjusted`. The last is
        by Holm's method, over the named terms, or by default over all covariates. A term that
        cannot be estimated has NaN, and a warning says why.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.infer(fit, ["x15", "x30"])["p_adjusted"].lt(0.01).to_dict()
    {'x15': True, 'x30': False}
    """
    with running():
        subject = Subject(checked(fit), "infer", cluster, one_way=errors not in ("auto", "cr1"))
        results = estimates_of(subject, terms, Request(errors, level, draws, keeps_parts=False))
        warn_of_failures(subject, results, must_succeed=terms is not None)
        table = table_of(subject, results, level, are_named=terms is not None)
    if len(
        own := table.index[table["note"].str.contains(NEARLY_COLLINEAR) & (table["p_value"] > 0.05)]
    ):
        warn(
            f"The controls of {listing(own)} nearly reproduce it, so its large p-value is no sign "
            "of no effect. dar.select finds the set of covariates that holds an effect."
        )
    return table.loc[:, :"p_adjusted"]


def checked(fit: Fit) -> Fit:
    check_not_instrumented(solved(fit))
    return fit


def estimates_of(subject: Subject, terms: Names | None, request: Request) -> Results:
    """Each term beside its own controls. Those that the fit selected get Bonferroni's level."""
    check_request(subject, request)
    columns = positions(subject, terms)
    rivals = max(int(subject.whole.is_usable[: subject.problem.p].sum()), 1)
    selected = {j for j in columns if terms is None and not subject.is_free[j]}
    strict = request._replace(level=1 - (1 - request.level) / rivals, far_tail=True)
    adjustments, found = adjustments_of(subject, columns), Results()
    for own, is_selected in ((request, False), (strict, True)):
        parts = [
            each._replace(terms=[j for j in each.terms if (j in selected) == is_selected])
            for each in adjustments
        ]
        found |= refitted(subject, [each for each in parts if each.terms], own)
    for j in selected:
        if isinstance(each := found.get(j), Estimate):
            found[j] = each._replace(rivals=rivals)
    return {j: found.get(j, COLLINEAR) for j in columns}


def table_of(subject: Subject, results: Results, level: float, *, are_named: bool) -> pd.DataFrame:
    """That of a report. Holm's method counts the named terms, or else all covariates."""
    names = pd.Index(subject.problem.covariates.columns, tupleize_cols=False, name="term")
    compared = [subject.comparison(j) for j in results]
    count = None if are_named else int(subject.whole.is_usable[: subject.problem.p].sum())
    return tabulated(names[list(results)], list(results.values()), compared, level, count)


def tabulated(
    names: pd.Index,
    results: Sequence[Estimate | str],
    compared: Sequence[str],
    level: float,
    count: int | None = None,
) -> pd.DataFrame:
    """`count` is the number of tests for Holm's method, by default of those that are here."""
    figures = [
        (each.value, each.variance.value, each.variance.degrees_of_freedom, each.rivals)
        if isinstance(each, Estimate)
        else (np.nan,) * 4
        for each in results
    ]
    estimate, variance, df, rivals = np.reshape(figures, (-1, 4)).T
    table = pd.DataFrame(interval(estimate, variance**0.5, df, level, rivals), names)
    texts = []
    for row, (each, how) in enumerate(zip(results, compared, strict=True)):
        if isinstance(each, str):
            texts.append((_note(each), "", _note(each)))
            continue
        texts.append((each.variance.kind, how, _note(each)))
        if test := each.inverted:
            table.iloc[row, 2:] = test._replace(p_value=min(test.p_value * each.rivals, 1.0))
    p_values = table["p_value"].to_numpy()
    holm = _holm(p_values / rivals, count or table["p_value"].count())
    table = table.assign(p_adjusted=np.maximum(holm, p_values), df=df)
    table[["errors", "compared", "note"]] = pd.DataFrame(
        texts, columns=range(3), dtype=str
    ).set_axis(names)
    return table


def _note(result: Estimate | str) -> str:
    if isinstance(result, str):
        return "separated" if result == SEPARATED else ""
    notes = {
        NEARLY_COLLINEAR: result.reproduced > _MOST_REPRODUCED,
        FEW_DF: result.variance.degrees_of_freedom < _FEWEST_DF,
    }
    return ", ".join(note for note, holds in notes.items() if holds)


def warn_of_failures(
    subject: Subject, results: Mapping[int, Estimate | str], *, must_succeed: bool
) -> None:
    """One warning for the terms without an interval, and one for each further assumption."""
    by_reason: dict[str, list[Hashable]] = {}
    lone, unit = list[Hashable](), "cluster" if subject.units.are_clusters else "row"
    # One row's variance is safely that of the others. One cluster's, or one event's, is not.
    can_impute = subject.whole.is_linear and not subject.units.are_clusters
    for term, each in results.items():
        if isinstance(each, Estimate) and np.isnan(each.variance.value):
            each = (
                f"it rests on a single {unit}, whose residuals cannot show its error, so only "
                'errors="auto" gives it one'
            )
        if isinstance(each, str):
            by_reason.setdefault(each, []).append(subject.problem.names[term])
        elif each.variance.rests_on_one_unit and each.variance.is_adjusted and not can_impute:
            lone.append(subject.problem.names[term])
    if by_reason:
        message = " ".join(
            f"{listing(lost)} can have no interval: {why}." for why, lost in by_reason.items()
        )
        is_empty = all(isinstance(each, str) for each in results.values())
        if must_succeed and is_empty and SEPARATED not in by_reason:
            raise InputError(f"{message} Name another term, or drop the cause from the fit.")
        warn(f"{message} The table has NaN there.")
    if lone:
        warn(
            f"{listing(lone)} {'rests' if len(lone) == 1 else 'each rest'} on a single {unit}, as "
            f"with one treated unit. The interval assumes that this {unit} varies as the others do."
        )
    if subject.model.recipe.clusters.origin == "learned" and not subject.units.are_clusters:
        warn(
            "The errors take the rows as independent, since subgroups that were learned from X are "
            "no clusters. If rows share a person, a site or the like, fit with groups."
        )


def interval(
    estimate: Floats | float,
    std_error: Floats | float,
    df: Floats | float,
    level: float,
    rivals: Floats | float = 1,
) -> dict[str, Floats | float]:
    """From Student's t distribution, with Bonferroni's bound over so many `rivals`."""
    df = np.minimum(df, 1e10)
    margin = -stdtrit(df, (1 - level) / 2 / rivals) * std_error
    p_value = 2 * stdtr(df, -np.abs(estimate) / np.maximum(std_error, 1e-300))
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": np.minimum(p_value * rivals, 1.0),
    }


def positions(subject: Subject, terms: Names | None, what: str = "terms") -> list[int]:
    """The terms' columns. A categorical or a block stands for all of its own."""
    names = subject.problem.covariates.columns
    if terms is None:
        chosen = np.union1d(subject.whole.free, subject.coef.trimmed().support)
        return chosen[chosen < len(names)].tolist()
    schema, position = subject.model.recipe.schema, {name: j for j, name in enumerate(names)}
    found: list[int] = []
    for term in as_list(terms):
        if isinstance(term, str) and term in position:
            found.append(position[term])
        elif isinstance(term, str) and term in subject.block_columns:
            found += subject.block_columns[term]
        else:
            found += [position[name] for name in resolve(term, schema, names, what)]
    return list(dict.fromkeys(found))


def _holm(p_values: Floats, count: int) -> Floats:
    """Of `count` tests, those that are not listed are taken to have p = 1."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * (count - np.arange(len(order))))
    return np.minimum(adjusted, 1.0)
