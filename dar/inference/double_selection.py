"""Named terms, refitted once beside their controls (Belloni, Chernozhukov and Hansen, 2014)."""

from collections.abc import Hashable, Sequence

import numpy as np

from dar.arrays import Ints
from dar.design.model import Model
from dar.inference.controls import Controls
from dar.inference.estimates import COLLINEAR, Adjustment, Request, check_request, refitted
from dar.inference.intervals import positions
from dar.inference.report import Report, report_of
from dar.inference.setting import Setting
from dar.inference.subject import Subject
from dar.inputs.dataset import RawData
from dar.inputs.types import Clustering
from dar.results.fit import Fit
from dar.results.printing import Fact

# A categorical with so many dummies is more likely a set of fixed effects than a treatment.
_MANY_DUMMIES = 4


def default_h(raw: RawData) -> str | None:
    """With groups and no absorbed effects, terms are compared within the groups."""
    absorbs = raw.absorb is not None and raw.absorb is not False
    return "cluster_means" if raw.groups is not None and not absorbs else None


def double_selection(
    source: Model | Fit,
    terms: Sequence[Hashable],
    request: Request,
    caller: str,
    cluster: Clustering | None = None,
) -> Report:
    """The terms must be unpenalized in the model. A fit only gives the selection its start."""
    subject = Subject(source, caller, cluster, one_way=request.errors not in ("auto", "cr1"))
    check_request(subject, request)
    columns, by_setting = positions(subject, list(terms)), dict[Setting, list[int]]()
    for term in columns:
        if (setting := subject.setting_of(term)).is_usable[term]:
            by_setting.setdefault(setting, []).append(term)
    adjustments = [
        each
        for setting, own in (by_setting or {subject.whole: []}).items()
        for each in _adjustments(setting, own)
    ]
    chosen = np.unique(np.concatenate([each.columns for each in adjustments]))
    if not subject.is_unpenalized:
        before, subject = subject, subject.reestimated(subject.with_means(chosen))
        adjustments = [
            each._replace(setting=subject.whole if each.setting is before.whole else subject.within)
            for each in adjustments
        ]
    results = refitted(subject, [each for each in adjustments if each.terms], request)
    results = {term: results.get(term, COLLINEAR) for term in columns}
    facts = [] if columns else _intercept_facts(Adjustment(subject.whole, [], chosen), request)
    return report_of(subject, results, request, facts=facts, columns=chosen, is_refit=True)


def _intercept_facts(adjustment: Adjustment, request: Request) -> list[Fact]:
    """The intercept with its error, if it is all that the model has."""
    subject, problem = adjustment.setting.subject, adjustment.setting.problem
    if adjustment.columns.tolist() != [last := problem.intercept_column]:
        return []
    found = refitted(subject, [adjustment._replace(terms=[last])], request)[last]
    if isinstance(found, str):
        return []
    value, error = found.value + problem.outcome_center, found.variance.value**0.5
    return [("Intercept", f"{value:.5g}, with a standard error of {error:.4g}")]


def _adjustments(setting: Setting, terms: list[int]) -> list[Adjustment]:
    """One for all the terms, except that the dummies of effects select no controls for the others.

    So C(year) leaves the other terms as absorbed years do. Its own rows get a wider refit, if they
    need one.
    """
    controls = Controls(setting, len(terms))
    if controls.takes_all:
        return [Adjustment(setting, terms, controls.usable)]
    codes = setting.subject.together[terms]
    blocks = (np.array(terms)[codes == code] for code in np.unique(codes))
    effects = [
        term for own in blocks if _are_effects(setting.subject, own) for term in own.tolist()
    ]
    others = [term for term in terms if term not in effects]
    chosen = controls.of(np.array(others or terms, np.int64))
    wider = controls.of(np.array(effects), given=chosen) if effects and others else chosen
    if len(wider) == len(chosen):
        return [Adjustment(setting, terms, chosen)]
    return [Adjustment(setting, others, chosen), Adjustment(setting, effects, wider)]


def _are_effects(subject: Subject, columns: Ints) -> bool:
    """Whether these are the dummies of many levels, or of periods, which no cluster repeats."""
    rows = subject.source.rows
    used = rows.outcome.weights > 0
    values = rows.columns.take(columns)[:, used]
    is_high = values > values.min(axis=1, keepdims=True) + 1e-9
    if (is_high & (values < values.max(axis=1, keepdims=True) - 1e-9)).any() or is_high.sum(
        0
    ).max() > 1:
        return False
    cells = (
        subject.clusterings[0].codes[used] * (len(columns) + 1)
        + np.arange(1, len(columns) + 1) @ is_high
    )
    are_periods = subject.units.are_clusters and len(np.unique(cells)) == len(cells)
    return len(columns) >= _MANY_DUMMIES or are_periods
