"""The debiased proximal estimator: select controls, then instrument W by Z.

Proxies of r confounders say something only in r directions, and two-stage least squares breaks
down in the others. So Z and W are first reduced to their canonical variates that clear the noise.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from dar.arrays import Floats
from dar.causal.result import Findings
from dar.errors import InputError, warn
from dar.inference.controls import Controls
from dar.inference.estimates import Request
from dar.inference.instruments.anderson_rubin import Moments, with_anderson_rubin
from dar.inference.instruments.report import overidentification_fact
from dar.inference.instruments.two_stage import WEAK, Instrumented, two_stage
from dar.inference.intervals import positions
from dar.inference.printout import controls_text
from dar.inference.report import report_of
from dar.inference.subject import Subject

# The 95% point of χ² with one degree of freedom. Below it, the interval would be unbounded.
_FULL_RANK = 3.84
_UNREDUCED = "those of two-stage least squares"


def proximal(
    subject: Subject,
    place: int,
    proxies: Sequence[list[Hashable]],
    request: Request,
    *,
    is_plain: bool,
) -> Findings:
    """`proxies` are z and w. With `is_plain` it is two-stage least squares on all of them."""
    setting, term = subject.setting_of(place), np.array([place])
    controls, take = Controls(setting, 1), setting.rows.columns.take
    z, w = (np.array(positions(subject, each)) for each in proxies)
    chosen = np.setdiff1d(controls.of(term), [place, *z, *w])
    variables = take(chosen), setting.rows.outcome.y, take(term), take(w), take(z)
    whole = Instrumented.of(setting, setting.loss.weights, *variables)
    data, how = (whole, _UNREDUCED) if is_plain else _reduced(whole, controls.takes_all)
    if not data.is_identified:
        raise InputError(
            "The effect is not identified: the other columns reproduce the treatment or a column "
            "of w, or z has fewer independent columns than w. Drop the repeats."
        )
    results = two_stage(data, [place], chosen, request)
    name = "conditional F" if is_plain else "robust rank F"
    strength = _conditional_f(data) if is_plain else Moments(data, 0).rank_statistic
    if is_inverted := not is_plain or strength < WEAK:
        results = with_anderson_rubin(data, results, request)
    report = report_of(subject, results, request, columns=np.union1d(chosen, [place, *w]))
    if is_inverted and not math.isfinite(report.table["upper"].item()):
        is_few = subject.units.are_clusters and report.table["df"].item() < WEAK
        warn(
            "The proxies are too weak to bound the effect, so its interval has no finite ends and "
            "its estimate means little. z and w must be related to each other, beyond the controls."
            + " Few clusters bear on the effect, which weakens any proxy."
            * is_few
        )
    # Covariates that were not selected link z with y, so that J would reject valid proxies.
    every = Moments(replace(data, instruments=whole.instruments), 0)
    test = every.overidentification() if controls.takes_all else None
    facts = [
        ("Controls", controls_text(report)),
        ("Strength", f"{name} = {strength:.3g}" + ", which is weak" * bool(strength < WEAK)),
        ("Interval", "Anderson–Rubin's" if is_inverted else "from the standard error"),
        overidentification_fact(test),
        ("Proxy weights", how),
    ]
    excess = {} if test is None else {"overidentification_p": test[1]}
    return Findings(replace(report, _is_instrumented=True), facts, {"strength": strength} | excess)


def _conditional_f(data: Instrumented) -> float:
    """The treatment's (Sanderson and Windmeijer, 2016): small if the fitted W can imitate it."""
    a, w = data.exogenous, data.endogenous
    instruments = data.basis(np.vstack([a, data.instruments]))
    weighted = data.projected(w, instruments) * data.weights
    rest = a[0] - np.linalg.solve(weighted @ w.T, weighted @ a[0]) @ w
    explained = data.weights @ data.projected(rest, instruments) ** 2
    ratio = explained / max(data.weights @ rest**2 - explained, 1e-300)
    return float(ratio * (data.degrees_of_freedom - len(instruments)) / (len(instruments) - len(w)))


def _reduced(data: Instrumented, has_every_control: bool) -> tuple[Instrumented, str]:
    """As many instruments as indices of W, and how they were chosen."""
    if has_every_control and (strong := _with_strong_first_stage(data)) is not None:
        return strong, _UNREDUCED
    weights = data.weights
    rests = [data.beyond(each, data.exogenous) for each in (data.instruments, data.endogenous)]

    def mixed(z: Floats, w: Floats) -> Instrumented:
        return replace(data, instruments=z @ data.instruments, endogenous=w @ data.endogenous)

    z, w = map(data.basis, rests)
    if not len(z) or not len(w):
        raise InputError(
            "The controls, the treatment and any fixed effects reproduce all of z, or all of w. If "
            "those describe whole clusters, give the clusters as cluster, not as groups or absorb."
        )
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
        return mixed(learned[0][:count], learned[1][:count]), f"learned, for {count} confounders"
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
    return mixed(z, w), text


def _with_strong_first_stage(data: Instrumented) -> Instrumented | None:
    """The instruments of two-stage least squares, if they identify every coefficient of W.

    The conditional F alone can be large by chance when W has more columns than there are
    confounders, and then no interval would be bounded.
    """
    if not data.is_identified or _conditional_f(data) < WEAK:
        return None
    fitted = replace(data, instruments=data.fitted[1:])
    return fitted if Moments(fitted, 0).rank_statistic > _FULL_RANK else None
