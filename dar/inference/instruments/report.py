"""The report of a regression with instruments."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.errors import InputError, listing, warn
from dar.inference.estimates import COLLINEAR, Estimate, Request, Results, check_request
from dar.inference.instruments.anderson_rubin import Moments, with_anderson_rubin
from dar.inference.instruments.selection import are_many, selected
from dar.inference.instruments.two_stage import WEAK, FirstStage, Instrumented, robust_f, two_stage
from dar.inference.intervals import interval, positions
from dar.inference.refit import refit
from dar.inference.report import Report, report_of
from dar.inference.setting import Setting
from dar.inference.subject import Subject
from dar.inference.vcov import InvertedTest, Variance
from dar.linalg.elimination import Whitening
from dar.moments import mean_and_spread
from dar.results.printing import Fact


def standardized(setting: Setting, instruments: pd.DataFrame) -> tuple[Floats, Floats]:
    """The instruments as rows, treated as the setting's columns were, and their scales."""
    values, weights = instruments.to_numpy(float), setting.loss.weights
    mean, spread = mean_and_spread(values, weights)
    scale = spread if setting.problem.shift_is_free else np.hypot(mean, spread)
    scale = np.where(scale > 0, scale, np.inf)
    rows = np.ascontiguousarray(((values - mean * setting.problem.shift_is_free) / scale).T)
    if blocks := [term.block() for term in setting.fixed]:
        rows = Whitening(blocks, weights).times(rows)
    return rows, scale


def instrumented_report(
    subject: Subject,
    names: Sequence[Hashable],
    endogenous_names: Sequence[Hashable],
    instruments: pd.DataFrame,
    request: Request,
) -> Report:
    """Two-stage least squares of the named terms. `instruments` has the fitted rows."""
    check_request(subject, request)
    setting, weights = subject.whole, subject.whole.loss.weights
    every, endogenous = positions(subject, list(names)), positions(subject, list(endogenous_names))
    terms, take = (
        np.array([j for j in every if setting.is_usable[j]], np.int64),
        setting.rows.columns.take,
    )
    z, scale = standardized(setting, instruments)
    columns, used = selected(setting, terms, np.array(endogenous), z)
    source = refit(setting, columns)
    identified = [j for j in every if j in source.columns[source.is_identified]]
    if lost := [subject.problem.names[j] for j in endogenous if j not in identified]:
        raise InputError(f"{listing(lost)} cannot be instrumented: {COLLINEAR}.")
    exogenous = [j for j in identified if j not in endogenous]
    parts = (take(np.array(each, np.int64)) for each in (exogenous, endogenous))
    controls = source.values[~np.isin(source.columns, identified)]
    data = Instrumented.of(setting, weights, controls, setting.rows.outcome.y, *parts, z[used])
    independent = _independent(data)
    data, used = replace(data, instruments=data.instruments[independent]), used[independent]
    count = f"{len(used)} of {len(z)} {'selected' if are_many(setting, len(z)) else 'usable'}"
    text = _joined(instruments.columns[used]) or "none"
    facts = [
        ("Instrumented", _joined(endogenous_names)),
        ("Instruments", text if len(used) == len(z) else f"{count}: {text}"),
    ]
    if not data.is_identified:
        return _without_estimates(data, every, columns, request, facts, len(z))

    results = two_stage(data, exogenous + endogenous, columns, request)
    plain = request._replace(errors="cr1") if request.errors == "wild" else request
    wald, effective = np.transpose([robust_f(data, k, plain) for k in range(len(endogenous))])
    moments = Moments(data, len(exogenous), is_classical=request.errors == "model")
    diagnostics = {"first_stage_f": wald.min(), "effective_f": effective.min()}
    facts += _strength_facts(data, endogenous_names, wald, effective, request)
    if (test := moments.overidentification()) is not None:
        diagnostics |= {"overidentification_j": test[0], "overidentification_p": test[1]}
    facts.append(overidentification_fact(test))
    if (strength := min(wald.min(), effective.min())) < WEAK:
        results = with_anderson_rubin(data, results, request)
        facts.append(("Intervals", "Anderson–Rubin's, since the instruments are weak"))
        _warn_of_weakness(strength, results[endogenous[0]])
    ordered = {j: results.get(j, COLLINEAR) for j in every}
    stage = _first_stage(data, endogenous, instruments.columns[used], scale[used], plain)
    report = report_of(
        subject, ordered, request, facts=facts, diagnostics=diagnostics, columns=columns
    )
    return replace(report, first_stage=stage, _is_instrumented=True)


def overidentification_fact(test: tuple[float, float] | None) -> Fact:
    text = "cannot be tested here" if test is None else f"p = {test[1]:.2g}, by Hansen's J"
    return "Over-identification", text


def _joined(names: Sequence[Hashable]) -> str:
    """Short and unquoted, for a table's cell."""
    return ", ".join(map(str, names[:4])) + f" and {len(names) - 4} more" * (len(names) > 4)


def _independent(data: Instrumented) -> Ints:
    """The instruments that the exogenous terms and earlier instruments do not reproduce."""
    left, found = data.beyond(data.instruments, data.exogenous), []
    for place, own in enumerate(left):
        if (square := data.weights @ own**2) > 1e-12:
            left[place + 1 :] -= np.outer(left[place + 1 :] @ (data.weights * own), own / square)
            found.append(place)
    return np.array(found, np.int64)


def _without_estimates(
    data: Instrumented,
    terms: list[int],
    columns: Ints,
    request: Request,
    facts: list[Fact],
    given: int,
) -> Report:
    """Data that bound no coefficient. Where nothing was selected, the formula is at fault."""
    have, need = len(data.instruments), len(data.endogenous)
    if given < need or not are_many(data.setting, given):
        raise InputError(
            f"instruments cannot identify {need} endogenous column{'s' * (need > 1)}: {have} of "
            f"its {given} vary beyond the other terms, the controls and any absorbed effects, and "
            "each endogenous column must be related to one of its own. Give more, or others."
        )
    found = f"Too few instruments were selected ({have})" if have else "No instrument was selected"
    warn(
        f"{found}, since the others of the {given} predict no better than noise. So there is no "
        f"estimate. Name at most five, chosen beforehand, to get an Anderson–Rubin interval."
    )
    variance, anything = (
        Variance(math.inf, math.inf, "", ()),
        InvertedTest(-math.inf, math.inf, math.nan),
    )
    results: Results = {
        j: Estimate(math.nan, variance, columns[columns != j], False, None, 0, anything)
        for j in terms
    }
    report = report_of(data.setting.subject, results, request, facts=facts, columns=columns)
    return replace(report, _is_instrumented=True)


def _strength_facts(
    data: Instrumented, names: Sequence[Hashable], wald: Floats, effective: Floats, request: Request
) -> list[Fact]:
    kind = "cluster-robust" if data.setting.subject.units.are_clusters else "robust"
    kind = ("classical" if request.errors == "model" else kind) + " conditional" * (len(names) > 1)
    facts: list[Fact] = []
    for name, f, effective_f in zip(names, wald, effective, strict=True):
        text = f"{name}: {kind} F = {f:.4g}"
        text += f", and effective F = {effective_f:.4g}" if len(data.instruments) > 1 else ""
        facts.append(("" if facts else "First stage", text))
    return facts


def _warn_of_weakness(strength: float, result: Estimate | str) -> None:
    shape = ""
    if (
        isinstance(result, Estimate)
        and result.inverted
        and not math.isfinite(result.inverted.upper)
    ):
        shape = " They are unbounded."
        if math.isnan(result.inverted.upper):
            shape = " That test rejects every value, as when instruments disagree, so they are NaN."
    warn(
        f"The instruments are weak: the first stage's F is {strength:.2g}, below {WEAK}. So the "
        f"intervals and p-values are Anderson–Rubin's, and not those of the standard errors.{shape}"
    )


def _first_stage(
    data: Instrumented, endogenous: list[int], names: pd.Index, scale: Floats, request: Request
) -> pd.DataFrame:
    problem, tables = data.setting.problem, {}
    for term, values in zip(endogenous, data.endogenous, strict=True):
        stage, unit = FirstStage.of(data, values, request), problem.scaling.scale[term] / scale
        errors = np.sqrt(stage.covariance.diagonal())
        figures = interval(stage.coef * unit, errors * unit, stage.df, request.level)
        tables[problem.names[term]] = pd.DataFrame(figures, names)
    return pd.concat(tables, names=["term", "instrument"])
