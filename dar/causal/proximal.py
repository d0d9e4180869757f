"""The debiased proximal estimator: select controls, then instrument W by Z.

Proxies of r confounders say something only in r directions, and two-stage least squares breaks
down in the others. So Z and W are first reduced to their canonical variates that clear the noise.
"""

import math

import numpy as np

from dar.causal.instruments import Moments, Partialled, conditional_f, two_stage
from dar.causal.result import Findings
from dar.errors import InputError, warn
from dar.inference.estimates import Estimate, Request
from dar.inference.intervals import interval_table, warn_of_failures
from dar.inference.report import errors_text

# The usual rule of thumb for a first stage (Staiger and Stock, 1997).
_WEAK = 10
# The 95% point of χ² with one degree of freedom. Below it, the interval would be unbounded.
_FULL_RANK = 3.84


def p2sls(data: Partialled, request: Request) -> Findings:
    estimate, strength = two_stage(data, request), conditional_f(data)
    if strength < _WEAK:
        warn(
            f"The proxies identify the effect only weakly: its conditional F is {strength:.2g}, "
            f'below {_WEAK}, so the estimate and its interval may mislead. Use method="proximal", '
            "whose interval allows for that."
        )
    excess = Moments(data).overidentification()
    return _findings(data, estimate, request, ("conditional F", strength), excess)


def proximal(whole: Partialled, request: Request, *, has_every_control: bool) -> Findings:
    data, weights = _reduced(whole, has_every_control=has_every_control)
    estimate, moments = two_stage(data, request), Moments(data)
    excess = Moments(data._replace(z=whole.z)).overidentification()
    found = _findings(data, estimate, request, ("robust rank F", moments.rank_statistic), excess)
    found.figures.update(_anderson_rubin(moments, estimate, request))
    if excess is not None and not has_every_control:
        found.facts.append(("", "which rejects too often when the controls are selected"))
    found.facts.append(("Proxy weights", weights))
    if math.isinf(found.figures["upper"]):
        units, cause = data.setting.subject.units, ""
        if units.are_clusters and estimate.variance.degrees_of_freedom < _WEAK:
            cause = " Few clusters bear on the effect, which weakens any proxy."
        warn(
            "The proxies are too weak to bound the effect, so its interval is infinite and its "
            "estimate means little. z and w must be related to each other, beyond the controls."
            + cause
        )
    return found


def _anderson_rubin(moments: Moments, estimate: Estimate, request: Request) -> dict[str, float]:
    """The effects around the estimate that the test does not reject, and its p-value at zero."""
    from scipy.optimize import brentq
    from scipy.special import stdtr, stdtrit

    data, centre, error = moments.data, estimate.value, math.sqrt(estimate.variance.value)
    unit = data.setting.problem.scaling.scale[data.treatment]
    df = min(estimate.variance.degrees_of_freedom, 1e10)
    critical = stdtrit(df, (1 + request.level) / 2)
    # Where leverage has widened the standard error, the test is relaxed by as much.
    plain = two_stage(data, request._replace(errors="cr1")).variance.value
    widening = math.sqrt(max(estimate.variance.value / plain, 1))

    def root(angle: float) -> float:
        return math.sqrt(max(moments.statistic(angle, centre * unit, error * unit), 0)) / widening

    def end(sign: float) -> float:
        if not root(math.pi / 2) > critical:
            return sign * math.inf
        angle = brentq(lambda angle: root(sign * angle) - critical, 0, math.pi / 2, xtol=1e-7)
        return centre + sign * error * math.tan(angle)

    p_value = 2 * stdtr(df, -root(math.atan(-centre / error)))
    return {"lower": end(-1), "upper": end(1), "p_value": p_value}


def _reduced(data: Partialled, *, has_every_control: bool) -> tuple[Partialled, str]:
    """As many instruments as indices of W, and how they were chosen."""
    if has_every_control and (strong := _with_strong_first_stage(data)) is not None:
        return strong, "those of two-stage least squares"
    weights = data.setting.loss.weights
    rests = [each - data.projected(each, data.a) for each in (data.z, data.w)]
    z, w = map(data.basis, rests)
    if not len(z) or not len(w):
        raise InputError("The controls and the treatment reproduce all of z, or all of w.")
    left, correlations, right = np.linalg.svd(z * weights @ w.T, full_matrices=False)
    variates = left.T @ z, right @ w
    learned = [
        np.linalg.lstsq(r.T, v.T, rcond=None)[0].T for r, v in zip(rests, variates, strict=True)
    ]
    # The largest correlation of pure noise is about (√kz + √kw)/√n. Covariates that were not
    # selected link the proxies too, by chance, so then a direction must stand further out.
    noise = (1.5 if has_every_control else 4) / max(data.degrees_of_freedom, 1)
    count = int(np.sum(correlations**2 > noise * (math.sqrt(len(z)) + math.sqrt(len(w))) ** 2))
    if count > 1:
        z, w = learned[0][:count] @ data.z, learned[1][:count] @ data.w
        return data._replace(z=z, w=w), f"learned, for {count} confounders"
    # Learned weights also fit the noise, which biases the effect. So they are shrunk toward equal
    # ones, by as much as their gain in correlation could be due to chance.
    equal = []
    for rest, other in zip(rests, variates[::-1], strict=True):
        signs = np.sign(rest @ (weights * other[0])) if count else 1
        own = signs / np.sqrt(rest**2 @ weights + 1e-12)
        equal.append(own / math.sqrt(weights @ (own @ rest) ** 2 + 1e-300))
    gain = correlations[0] ** 2 - (weights @ ((equal[0] @ rests[0]) * (equal[1] @ rests[1]))) ** 2
    share = count * max(1 - noise * (len(z) + len(w) - 2) / max(gain, 1e-300), 0)
    z, w = (
        share * own[:1] + (1 - share) * plain for own, plain in zip(learned, equal, strict=True)
    )
    text = "equal, since the proxies are too weak to learn them from"
    if count:
        text = f"for one confounder, with learned signs, and sizes that are {share:.0%} learned"
    return data._replace(z=z @ data.z, w=w @ data.w), text


def _with_strong_first_stage(data: Partialled) -> Partialled | None:
    """The instruments of two-stage least squares, if they identify every coefficient of W.

    The conditional F alone can be large by chance when W has more columns than there are
    confounders, and then no interval would be bounded.
    """
    if len(data.basis(data.projected(data.w, data.z))) < len(data.w) or conditional_f(data) < _WEAK:
        return None
    fitted = data._replace(z=data.projected(data.w, np.vstack([data.a, data.z])))
    return fitted if Moments(fitted).rank_statistic > _FULL_RANK else None


def _findings(
    data: Partialled,
    estimate: Estimate,
    request: Request,
    first_stage: tuple[str, float],
    excess: float | None,
) -> Findings:
    """`first_stage` is a statistic's name and value, and `excess` the p-value of Hansen's J."""
    statistic, strength = first_stage
    subject, results = data.setting.subject, {data.treatment: estimate}
    warn_of_failures(subject, results, must_succeed=True)
    figures = interval_table(subject, results, request.level).iloc[0].to_dict()
    names, diagnostics = subject.problem.names, {"strength": strength}
    count = np.count_nonzero(estimate.controls < len(names) - 1)
    verdict = ", which is weak" if strength < _WEAK else ""
    facts = [
        ("Controls", f"{count:,} columns"),
        ("Errors", errors_text(subject, [estimate.variance])),
        ("Strength", f"{statistic} = {strength:.3g}{verdict}"),
    ]
    if excess is not None:
        diagnostics["overidentification_p"] = excess
    text = "cannot be tested here" if excess is None else f"p = {excess:.2g}, by Hansen's J"
    return Findings(figures, [*facts, ("Over-identification", text)], diagnostics)
