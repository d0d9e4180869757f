"""`infer`: debiased estimates with robust errors."""

from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.design.penalty_factors import resolve
from dar.errors import ConvergenceWarning, InputError, listing, warn
from dar.inference.estimates import Estimate, Request, check_request, estimate_terms
from dar.inference.subject import Subject
from dar.inputs.columns import as_list
from dar.inputs.types import Clustering, Errors, Names
from dar.results.fit import Fit
from dar.runtime import running

# A term rests on one unit if more of its variance than this lies where units are fitted exactly.
_MOST_LOST = 0.75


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
        By default, the selected and the unpenalized covariates. A term that was selected was
        picked for looking large, so its `p_value` flatters it. Read `p_adjusted`.
    level : float, default 0.95
    cluster : labels or name, or a table or list of two, optional
        The clusters of the errors, by default `groups`. A name is that of a column which the fit
        used for `groups`, `absorb` or `random`.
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
        subject = Subject(fit, "infer", cluster)
        return inferred(subject, terms, Request(errors, level, draws, keeps_parts=False))[0]


def inferred(
    subject: Subject, terms: Names | None, request: Request
) -> tuple[pd.DataFrame, dict[int, Estimate | str]]:
    """The table of `infer`, and the estimates behind it by column."""
    check_level(request.level)
    check_request(subject, request)
    results = estimate_terms(subject, positions(subject, terms), request)
    warn_of_failures(subject, results, must_succeed=terms is not None)
    table = interval_table(subject, results, request.level)
    if terms is None:
        candidates = subject.whole.is_usable[: subject.problem.p].sum()
    else:
        candidates = table["p_value"].count()
    return table.assign(p_adjusted=_holm(table["p_value"].to_numpy(), int(candidates))), results


def interval_table(
    subject: Subject, results: Mapping[int, Estimate | str], level: float
) -> pd.DataFrame:
    figures = [
        (each.value, each.variance.value, each.variance.degrees_of_freedom)
        if isinstance(each, Estimate)
        else (np.nan,) * 3
        for each in results.values()
    ]
    estimate, variance, df = np.reshape(figures, (-1, 3)).T
    index = subject.fit.coef.index[list(results)].rename("term")
    table = pd.DataFrame(interval(estimate, np.sqrt(variance), df, level), index)
    for row, each in enumerate(results.values()):
        if isinstance(each, Estimate) and each.wild:
            table.iloc[row, table.columns.get_indexer(each.wild._fields)] = each.wild
    return table


def warn_of_failures(
    subject: Subject, results: Mapping[int, Estimate | str], *, must_succeed: bool
) -> None:
    """One warning for the terms without an interval, and one for each kind of doubtful interval."""
    found: dict[Hashable, Estimate] = {}
    by_reason: dict[str, list[Hashable]] = {}
    for term, each in results.items():
        name = subject.problem.names[term]
        if isinstance(each, str):
            by_reason.setdefault(each, []).append(name)
        else:
            found[name] = each
    if by_reason:
        message = " ".join(
            f"{listing(lost)} can have no interval: {why}." for why, lost in by_reason.items()
        )
        if must_succeed and not found:
            raise InputError(f"{message} Name another term, or drop the cause from the fit.")
        warn(f"{message} The table has NaN there.")
    if rough := [name for name, each in found.items() if each.is_one_step]:
        warn(
            f"The refit for {listing(rough)} separates the outcome, so it was stopped after one "
            "Newton step. Those intervals are rough.",
            ConvergenceWarning,
        )
    _warn_of_single_units(subject, found)


def _warn_of_single_units(subject: Subject, found: Mapping[Hashable, Estimate]) -> None:
    # One row's variance is safely that of the others. One cluster's, or one event's, is not.
    can_impute = subject.whole.is_linear and not subject.units.are_clusters
    lone = [
        name
        for name, each in found.items()
        if each.variance.lost_share > _MOST_LOST and not (can_impute and each.variance.is_adjusted)
    ]
    if not lone:
        return
    unit = "cluster" if subject.units.are_clusters else "row"
    subject_and_verb = f"{listing(lone)} {'rests' if len(lone) == 1 else 'each rest'}"
    advice = 'Do not trust the interval, and see errors="auto".'
    if found[lone[0]].variance.is_adjusted:
        advice = f"The interval assumes that this {unit} varies as the others do."
    warn(
        f"{subject_and_verb} on a single {unit}, as with one treated unit, so the residuals cannot "
        f"show the error. {advice}"
    )


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")


def interval(
    estimate: Floats | float, std_error: Floats | float, df: Floats | float, level: float
) -> dict[str, Floats | float]:
    """From Student's t distribution."""
    from scipy.special import stdtr, stdtrit

    df = np.minimum(df, 1e10)
    margin = stdtrit(df, (1 + level) / 2) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": 2 * stdtr(df, -np.abs(estimate) / np.maximum(std_error, 1e-300)),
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
