"""Each term refitted beside its controls, with its variance or the reason that it has none."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, get_args

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families import Binomial
from dar.inference.bootstrap import bootstrapped
from dar.inference.linearized import Linearized
from dar.inference.refit import Refit, logistic_bias, refit
from dar.inference.selection import Controls
from dar.inference.subject import Setting, Subject
from dar.inference.variance import ADJUSTED, Variance, variance_of, with_intersection
from dar.inference.variance_components import joint_adjustment
from dar.inference.wild import WildTest, wild_test
from dar.inputs.checks import check_choice, check_count
from dar.inputs.types import Errors
from dar.progress import progress_bar

COLLINEAR = "the other columns reproduce it, or it is constant, absorbed or removed"
UNINFORMED = (
    "its controls leave nothing to estimate it from, as when y is constant within clusters and H "
    "holds its cluster mean"
)
TIED = "y has so many ties at this quantile that the estimate does not vary between samples"


class Request(NamedTuple):
    """What the caller wants to know of each term."""

    errors: Errors = "auto"
    level: float = 0.95
    draws: int = 200
    far_tail: bool = False  # Whether tiny p-values must be right, as among many tests.
    keeps_parts: bool = True  # Whether covariances between terms are wanted.


class Estimate(NamedTuple):
    """One coefficient, in the user's units."""

    value: float
    variance: Variance
    controls: Ints
    is_within: bool  # Whether cluster means were controlled for.
    is_one_step: bool = False
    wild: WildTest | None = None


# An estimate in the refit's units, or the reason that there is none.
_Result = tuple[float, Variance, WildTest | None] | str


def check_request(subject: Subject, request: Request) -> None:
    check_choice("errors", request.errors, get_args(Errors))
    check_count("draws", request.draws, least=2)
    is_two_way = len(subject.clusterings) > 1
    if subject.is_piecewise and (request.errors != "auto" or is_two_way):
        raise InputError(
            f"A {subject.fit.family.name} fit has one kind of error, "
            'a bootstrap by one clustering. Use errors="auto".'
        )
    if is_two_way and request.errors not in ("auto", "cr1"):
        raise InputError(
            f'errors={request.errors!r} has no two-way form. Use "auto" or "cr1", '
            "or one set of clusters."
        )
    if request.errors == "wild" and subject.units.copies.max() > 1:
        raise InputError(
            'errors="wild" cannot resample rows with frequency weights. Use "auto" or give cluster.'
        )


def estimate_terms(
    subject: Subject,
    terms: Sequence[int],
    request: Request,
    left_out: Mapping[int, Ints] | None = None,
    controls: dict[Setting, Controls] | None = None,
) -> dict[int, Estimate | str]:
    """Terms with the same controls share a refit. `left_out` bars columns from being controls."""
    found: dict[int, Estimate | str] = {}
    selectors, left_out = controls or {}, left_out or {}
    sharing: dict[tuple[Setting, bytes], tuple[Ints, list[int]]] = {}
    tuning = subject.solved.tuning
    progress = tuning.tuned.options.progress if tuning else "auto"
    with progress_bar(progress, 2 * len(terms), "infer") as advance:
        for term in terms:
            setting = subject.setting_of(term)
            if setting.is_usable[term]:
                if setting not in selectors:
                    selectors[setting] = Controls(setting, len(terms))
                chosen = selectors[setting].of(np.array([term]), left_out.get(term))
                sharing.setdefault((setting, chosen.tobytes()), (chosen, []))[1].append(term)
            else:
                found[term] = COLLINEAR
            advance(1)
        for (setting, _), (chosen, own) in sharing.items():
            found |= _from_one_refit(setting, chosen, own, request)
            advance(len(own))
    return {term: found[term] for term in terms}


def _from_one_refit(
    setting: Setting, chosen: Ints, terms: list[int], request: Request
) -> Iterator[tuple[int, Estimate | str]]:
    full = refit(setting, chosen, one_step=setting.subject.is_piecewise)
    places = {int(full.columns[place]): int(place) for place in np.flatnonzero(full.is_identified)}
    yield from ((term, COLLINEAR) for term in terms if term not in places)
    for is_finite in (True, False):
        own = {
            t: places[t] for t in terms if t in places and full.is_finite[places[t]] == is_finite
        }
        if own:
            source = full if is_finite else refit(setting, chosen, one_step=True)
            yield from estimates_from(setting, source, own, chosen, request, one_step=not is_finite)


def estimates_from(
    setting: Setting,
    source: Refit,
    places: Mapping[int, int],
    chosen: Ints,
    request: Request,
    *,
    one_step: bool = False,
) -> Iterator[tuple[int, Estimate | str]]:
    """In the user's units, for the terms that stand at these places in a refit."""
    estimator = _by_bootstrap if setting.subject.is_piecewise else _by_linearization
    results = estimator(setting, source, list(places.values()), request)
    for term, result in zip(places, results, strict=True):
        if isinstance(result, str):
            yield term, result
            continue
        (value, variance, wild), scale = result, setting.problem.scaling.scale[term]
        parts = variance.parts if request.keeps_parts else ()
        variance = variance._replace(value=variance.value / scale**2, parts=parts)
        if wild is not None:
            wild = wild._replace(lower=wild.lower / scale, upper=wild.upper / scale)
        controls, is_within = chosen[chosen != term], setting is not setting.subject.whole
        yield term, Estimate(value / scale, variance, controls, is_within, one_step, wild)


def _by_linearization(
    setting: Setting, source: Refit, places: list[int], request: Request
) -> Iterator[_Result]:
    subject = setting.subject
    clusterings = with_intersection(subject.clusterings, setting.rows.outcome.weights)
    views = [Linearized(setting, source, units) for units in clusterings]
    change, added = joint_adjustment(setting, source)
    if request.errors == "model" and not subject.fit.family.has_intercept:
        added = 0 * added  # R's survival package takes the frailty's variance as known.
    if request.errors != "wild" and _has_logistic_bias(setting, source):
        change = -logistic_bias(setting, source)
    for place in places:
        variance = variance_of(views, place, request.errors, far_tail=request.far_tail)
        direction = views[0].direction(place)
        # A variance that is only rounding error means that the controls fit y exactly.
        shares = direction * views[0].residuals
        rounding = 1e-24 * source.inverse[place, place] * setting.outcome_size
        least = max(1e-12 * shares @ shares / subject.units.copies.max(), rounding)
        is_imputed = variance.lost_share > 0.5 and variance.base_kind not in ("cr1", "hc1")
        if not variance.value > (rounding if is_imputed else least):
            yield UNINFORMED
            continue
        value = variance.value * _noise_ratio(setting, direction) + added[place]
        variance, wild = variance._replace(value=value), None
        if request.errors == "wild":
            wild = wild_test(views[0], place, request.level, subject.model.recipe.random_state)
            variance = variance._replace(kind="wild")
        yield source.coef[place] + change[place], variance, wild


def _has_logistic_bias(setting: Setting, source: Refit) -> bool:
    """Whether to correct a refit's bias. An unpenalized fit is reported as it was fitted."""
    if type(setting.problem.family) is not Binomial or setting.subject.is_unpenalized:
        return False
    gradient = source.values @ setting.loss.gradient(source.predictor)
    return bool(source.is_finite.all() and np.all(np.abs(gradient) < 1e-8))


def _by_bootstrap(
    setting: Setting, source: Refit, places: list[int], request: Request
) -> Iterator[_Result]:
    units = setting.subject.units
    coef, draws = bootstrapped(setting, source, request.draws)
    curved = source.values * setting.loss.weights
    as_least_squares = source._replace(
        curved=curved, inverse=np.linalg.inv(curved @ source.values.T)
    )
    view = Linearized(setting, as_least_squares, units)
    for place in places:
        lower, upper = np.quantile(draws[:, place], [0.25, 0.75])
        if not upper - lower > 1e-8 * np.sqrt(setting.outcome_size):
            yield TIED
            continue
        deviations = draws[:, place] - draws[:, place].mean()
        value = deviations @ deviations / (len(draws) - 1) * units.count / (units.count - 1)
        # The bootstrap sees no more of the variance than the design leaves to a sandwich.
        direction, working = view.direction(place), view.working_variances
        moments = view.moments(direction, working)
        seen = max(moments.mean / view.unit_variances(direction, working).sum(), 1e-3)
        df, parts = units.degrees_of_freedom(len(coef)), [(1.0, deviations)]
        effective = min(df, max(moments.degrees_of_freedom, 1))
        if seen < 0.9 or moments.degrees_of_freedom < 20:
            kind = f"bootstrap, {ADJUSTED}"
            variance = Variance(value / seen, effective, kind, parts, 1 - seen, effective)
        else:
            variance = Variance(value, df, "bootstrap", parts, effective_df=effective)
        yield coef[place], variance, None


def _noise_ratio(setting: Setting, direction: Floats) -> float:
    """The trim transform T also shrinks the noise, and most in the directions that it trims.

    An estimate's variance is σ²‖Td‖² (Guo, Ćevid and Bühlmann, 2022), where a sandwich of the
    transformed rows gives σ²‖d‖² times the mean of T²'s diagonal.
    """
    if (trim := setting.trim) is None:
        return 1.0
    whitening, mean_square = trim
    roots = np.sqrt(setting.rows.outcome.weights)
    image = whitening.transposed_times((direction * roots)[None])[0]
    image = image / np.where(roots > 0, roots, np.inf)
    return float(image @ image / (direction @ direction) / mean_square)
