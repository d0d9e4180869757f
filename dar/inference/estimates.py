"""From estimating equations to each term's estimate and variance, or to why it has none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, get_args

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.inference.equations import EstimatingEquations
from dar.inference.estimator import RefitEstimator
from dar.inference.refit import Refit, refit
from dar.inference.setting import Setting
from dar.inference.subject import Subject
from dar.inference.vcov import Covariance, Estimator, InvertedTest, Request, Variance
from dar.inference.vcov.wild import wild_test
from dar.inputs.checks import check_choice, check_count, check_level
from dar.inputs.types import Errors
from dar.progress import progress_bar

COLLINEAR = "the other columns reproduce it, or it is constant, absorbed or removed"
UNINFORMED = (
    "its controls leave nothing to estimate it from, as when y is constant within clusters and H "
    "holds its cluster mean (h=None compares the clusters)"
)
SEPARATED = (
    "with its controls it separates the outcome, as a level with no events does, so it has no "
    "finite estimate"
)
TIED = "y has so many ties at this quantile that the estimate does not vary between samples"


class Estimate(NamedTuple):
    """One coefficient, in the user's units."""

    value: float
    variance: Variance
    controls: Ints
    is_within: bool  # Whether cluster means were controlled for.
    source: Covariance | None  # What gives the variance of its contrasts with other terms.
    place: int  # Among the terms of the source.
    inverted: InvertedTest | None = None
    reproduced: float = 0.0  # The share of its variation that the controls reproduce.
    rivals: int = 1  # The number of covariates from which the outcome selected it.


# By column, an estimate or the reason that there is none.
Results: TypeAlias = dict[int, Estimate | str]


class Adjustment(NamedTuple):
    """Some terms, and the columns of the one refit that they share."""

    setting: Setting
    terms: list[int]
    columns: Ints


def check_request(subject: Subject, request: Request) -> None:
    check_level(request.level)
    check_choice("errors", request.errors, get_args(Errors))
    check_count("draws", request.draws, least=2)
    is_two_way = len(subject.clusterings) > 1
    if subject.is_piecewise and (request.errors != "auto" or is_two_way):
        raise InputError(
            f"A {subject.family.name} fit has one kind of error, "
            'a bootstrap by one clustering. Use errors="auto".'
        )
    if is_two_way and request.errors not in ("auto", "cr1"):
        raise InputError(
            f'errors={request.errors!r} has no two-way form. Use "auto" or "cr1", '
            "or one set of clusters."
        )
    if request.errors == "wild" and subject.whole.sampling.clusterings[0].copies.max() > 1:
        raise InputError(
            'errors="wild" cannot resample rows that stand for several. Use "auto" or give cluster.'
        )


def estimate(
    setting: Setting,
    equations: EstimatingEquations,
    columns: Sequence[int],
    controls: Ints,
    request: Request,
    estimator: Estimator | None = None,
) -> Results:
    """The terms of any estimator's equations, which stand for these columns of the problem."""
    covariance = Covariance(equations, setting.sampling, estimator or Estimator(), request)
    view, subject, found = covariance.views[0], setting.subject, Results()
    for place, (term, contrast) in enumerate(zip(columns, np.eye(len(columns)), strict=True)):
        variance, inverted = covariance.of(contrast), None
        if reason := _why_no_variance(setting, covariance, contrast, variance):
            found[term] = reason
            continue
        if variance.rests_on_one_unit and request.errors in ("cr1", "cr2", "wild"):
            variance = variance._replace(value=np.nan)
        elif request.errors == "wild":
            inverted = wild_test(view, contrast, request.level, subject.model.recipe.random_state)
        found[term] = Estimate(
            float(equations.coef[place]),
            variance if request.keeps_parts else variance._replace(parts=()),
            controls[controls != term],
            setting is not subject.whole,
            covariance if request.keeps_parts else None,
            place,
            inverted,
        )
    return found


def refitted(subject: Subject, adjustments: Sequence[Adjustment], request: Request) -> Results:
    """Each adjustment's terms, from its refit."""
    found = Results()
    progress = subject.progress if len(adjustments) > 2 else False
    with progress_bar(progress, len(adjustments), "refit") as advance:
        for adjustment in adjustments:
            own = _from_one_refit(adjustment, request)
            found |= _without_controls(own) if len(adjustments) > 1 and len(own) == 1 else own
            advance(1)
    return found


def _from_one_refit(adjustment: Adjustment, request: Request) -> Results:
    setting, terms, chosen = adjustment
    source = refit(setting, chosen, one_step=setting.subject.is_piecewise)
    places = {int(source.columns[k]): int(k) for k in np.flatnonzero(source.is_identified)}
    found: Results = {term: SEPARATED if term in places else COLLINEAR for term in terms}
    places = {term: places[term] for term in terms if term in places}
    if not (places := {term: k for term, k in places.items() if source.is_finite[k]}):
        return found
    estimator = RefitEstimator(setting, source, np.array(list(places.values())), request)
    found |= estimate(setting, estimator.equations(), list(places), chosen, request, estimator)
    for term, share in _reproduced_shares(setting, source, places).items():
        if isinstance(own := found[term], Estimate):
            found[term] = own._replace(reproduced=share)
    return found


def _without_controls(results: Results) -> Results:
    """A term that is alone in its refit has no contrasts, so its rows of controls can be freed."""
    ((term, own),) = results.items()
    if isinstance(own, str) or own.source is None:
        return results
    source = own.source
    equations = replace(source.equations, controls=np.empty((len(source.equations.scores), 0)))
    light = Covariance(equations, source.views[0].sampling, Estimator(), source.request)
    return {term: own._replace(source=light)}


def _why_no_variance(
    setting: Setting, covariance: Covariance, contrast: Floats, variance: Variance
) -> str | None:
    """A variance that is only rounding error means that the controls fit y exactly."""
    view = covariance.views[0]
    direction = view.direction(contrast)
    size = direction @ direction * view.equations.weights.sum() * setting.outcome_size
    if (draws := covariance.estimator.draws) is not None:
        return (
            None
            if np.ptp(np.quantile(draws @ contrast, [0.25, 0.75])) ** 2 > 1e-16 * size
            else TIED
        )
    shares, least = direction * view.residuals, 1e-24 * size
    if variance.lost_share <= 0.5:
        least = max(1e-12 * shares @ shares / view.units.copies.max(), least)
    elif not variance.is_adjusted:
        return (
            None if view.residuals @ view.residuals * direction @ direction > least else UNINFORMED
        )
    return None if variance.value > least else UNINFORMED


def _reproduced_shares(
    setting: Setting, source: Refit, places: Mapping[int, int]
) -> dict[int, float]:
    """1 − 1/VIF, against the refit with only the term's own variables and the cluster means."""
    hessian, related, found = source.curved @ source.values.T, setting.subject.related, {}
    is_base = (source.columns < 0) | (source.columns == setting.problem.intercept_column)
    for term, place in places.items():
        own = np.flatnonzero(is_base | np.isin(source.columns, related(term)))
        others = own[own != place]
        slopes = np.linalg.lstsq(hessian[np.ix_(others, others)], hessian[others, place], 1e-14)[0]
        alone = hessian[place, place] - slopes @ hessian[others, place]
        found[term] = 1 - 1 / max(alone * source.inverse[place, place], 1)
    return found
