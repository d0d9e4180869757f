"""`infer`: debiased estimates with robust errors."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.errors import ConvergenceWarning, InputError, listing, warn
from dar.families import Binomial
from dar.inference.bootstrap import bootstrapped
from dar.inference.controls import Controls
from dar.inference.refit import logistic_bias, refit, sandwich
from dar.inference.subject import Subject
from dar.inputs.columns import as_list
from dar.inputs.options import check_count
from dar.model.penalty_factors import resolve
from dar.progress import progress_bar
from dar.results.fit import Fit
from dar.runtime import running

_COLLINEAR = "the other columns reproduce it, or it is constant or removed"
_UNINFORMED = (
    "its controls leave nothing to estimate it from, as when y is constant within clusters and H "
    "holds its cluster mean"
)


class Debiased(NamedTuple):
    """One coefficient, in the standardized column's units."""

    estimate: float
    variance: float
    freedom: float
    one_step: bool = False


def infer(fit: Fit, terms: Any = None, level: float = 0.95, *, draws: int = 200) -> pd.DataFrame:
    """Debiased estimates of β, with intervals and p-values.

    Each term is refitted with no penalty, K included, beside the columns of [X, H] that predict
    the outcome or the term. Errors are cluster-robust if the fit has clusters, and else robust to
    heteroskedasticity. A quantile fit gets a cluster bootstrap.

    Parameters
    ----------
    fit : Fit
    terms : names or positions, optional
        By default, the selected and the unpenalized covariates. A term that was selected was
        picked for looking large, so its `p_value` flatters it. Read `p_adjusted`.
    level : float, default 0.95
    draws : int, default 200
        The size of a quantile fit's bootstrap.

    Returns
    -------
    DataFrame
        By term: `estimate`, `std_error`, `lower`, `upper`, `p_value` and `p_adjusted`. The last is
        by Holm's method, over the named terms, or by default over all covariates.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.infer(fit, ["x15", "x30"])["p_adjusted"].lt(0.01).to_dict()
    {'x15': True, 'x30': False}
    """
    check_level(level)
    check_count("draws", draws, least=2)
    with running():
        subject = Subject(fit, "infer")
        wanted = _positions(subject, terms)
        results = dict(_debiased(subject, wanted, draws))
    names = fit.coef.index
    for reason in (_COLLINEAR, _UNINFORMED):
        if lost := [term for term in wanted if results[term] == reason]:
            message = f"{listing(names[lost])} can have no interval: {reason}."
            if terms is not None:
                raise InputError(f"{message} Drop it from terms, or the cause from the fit.")
            warn(f"{message} The table leaves it out.")
    found = {term: each for term in wanted if isinstance(each := results[term], Debiased)}
    if rough := [term for term, each in found.items() if each.one_step]:
        warn(
            f"The refit for {listing(names[rough])} separates the outcome, so it was stopped after "
            "one Newton step. Those intervals are rough.",
            ConvergenceWarning,
        )
    kept = np.array(list(found), dtype=int)
    estimate, variance, freedom, _ = np.reshape(list(found.values()), (-1, 4)).T
    scale = subject.problem.scaling.scale[kept]
    table = pd.DataFrame(interval(estimate / scale, np.sqrt(variance) / scale, freedom, level))
    candidates = np.count_nonzero(subject.usable < len(names)) if terms is None else len(kept)
    table["p_adjusted"] = _holm(table["p_value"].to_numpy(), int(candidates))
    return table.set_axis(names[kept].rename("term"))


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")


def interval(estimate: Any, std_error: Any, freedom: Any, level: float) -> dict[str, Any]:
    """From Student's t distribution."""
    from scipy.special import stdtr, stdtrit

    margin = stdtrit(freedom, (1 + level) / 2) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": 2 * stdtr(freedom, -np.abs(estimate) / np.maximum(std_error, 1e-300)),
    }


def _positions(subject: Subject, terms: Any) -> list[int]:
    names = tuple(subject.fit.coef.index)
    if terms is None:
        chosen = np.union1d(subject.free, subject.solved.estimate.coef.trimmed().support)
        return chosen[chosen < len(names)].tolist()
    schema = subject.solved.prepared.recipe.schema
    position = {name: j for j, name in enumerate(names)}
    found = (name for term in as_list(terms) for name in resolve(term, schema, names, "terms"))
    return [position[name] for name in dict.fromkeys(found)]


def _debiased(
    subject: Subject, terms: list[int], draws: int
) -> Iterator[tuple[int, Debiased | str]]:
    """Each term's result, or why it has none. Terms with the same controls share a refit."""
    controls, sharing = Controls(subject, len(terms)), dict[tuple[int, ...], list[int]]()
    with progress_bar(subject.solved.tuned.options.progress, 2 * len(terms), "infer") as advance:
        for term in terms:
            if np.isfinite(subject.factor[term]):
                sharing.setdefault(tuple(controls.of(term)), []).append(term)
            else:
                yield term, _COLLINEAR
            advance(1)
        for columns, own in sharing.items():
            yield from _from_one_refit(subject, np.array(columns), own, draws)
            advance(len(own))


def _from_one_refit(
    subject: Subject, columns: Ints, terms: list[int], draws: int
) -> Iterator[tuple[int, Debiased | str]]:
    family, units = subject.fit.family, subject.units
    is_quantile = family.finishing_loss(subject.rows.outcome) is not None
    full = refit(subject, columns, steps=0) if is_quantile else refit(subject, columns)
    short = full if full.finite.all() else refit(subject, columns, steps=1)
    rank = len(full.columns) + len(np.setdiff1d(subject.coef.support, columns))
    rank = min(rank, int(units.rows) - 1)
    # An unpenalized fit is reported as statsmodels and R's survival report it.
    is_plain_cox = subject.is_unpenalized and family.outcome_kind == "survival"
    correction = 1 if is_plain_cox else units.correction(rank)
    estimates = full.coef
    if is_quantile:
        estimates, variances = bootstrapped(subject, full, draws)
    elif isinstance(family, Binomial) and short is full and not subject.is_unpenalized:
        estimates = estimates - logistic_bias(subject, full)
    places = {term: place for place, term in enumerate(full.columns) if full.identified[place]}
    for term in terms:
        if (place := places.get(term)) is None:
            yield term, _COLLINEAR
            continue
        source = full if full.finite[place] else short
        estimate = (estimates if source is full else short.coef)[place]
        variance = (
            variances[place] if is_quantile else correction * sandwich(subject, source, place)
        )
        result = Debiased(estimate, variance, units.freedom(rank), source is not full)
        yield term, result if variance > 0 else _UNINFORMED


def _holm(p_values: Floats, count: int) -> Floats:
    """Of `count` tests, those that are not listed are taken to have p = 1."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * (count - np.arange(len(order))))
    return np.minimum(adjusted, 1.0)
