"""What a report says of how it was made."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dar.errors import listing
from dar.inference.intervals import FEW_DF, NEARLY_COLLINEAR
from dar.inference.joint import all_are_zero
from dar.inference.subject import Subject
from dar.inference.vcov import Variance
from dar.results.describe import effect_facts, sample_facts
from dar.results.printing import Fact, Summary, render

if TYPE_CHECKING:
    from dar.inference.report import Report

_KINDS = {
    "cr1": "CR1",
    "hc0": "HC0",
    "hc1": "HC1",
    "cr2": "CR2 with Satterthwaite's df",
    "hc2": "HC2 with Satterthwaite's df",
    "jackknife": "jackknife",
    "wild": "CR1, with tests and intervals by the wild bootstrap",
    "bootstrap": "bootstrap",
}
_NOTES = {
    NEARLY_COLLINEAR: "its controls nearly reproduce it, so a large p-value says little",
    FEW_DF: "under 4 degrees of freedom, so its test has little power",
}


def summary_of(report: "Report") -> Summary:
    subject, table = report._subject, report.table
    shown = table[["estimate", "std_error", "lower", "upper", "p_value"]]
    if report.ratios is not None:
        shown = shown.join(report.ratios.iloc[:, 0])
    for column in ("df", "errors", "compared"):
        if table[column].nunique() > 1:
            shown = shown.join(table[column].round(1) if column == "df" else table[column])
    if table["note"].any():
        shown = shown.join(table["note"])
    if not report._terms:  # A prognostic model.
        shown = report.fit.coef[report.fit.selected].to_frame()
    of = "" if report._outcome is None else f" of {report._outcome}"
    size = f"{subject.model.sample.used:,} rows"
    title = f"Regression{of}: {subject.family.name}, {size}, {100 * report.level:g}% intervals"
    return render(title, list(_facts(report)), shown.rename_axis(None) if len(shown) else None)


def notes_of(report: "Report") -> dict[str, str]:
    """What a table of several reports says of each, in a few words."""
    subject, recipe = report._subject, report._subject.model.recipe
    chosen, candidates, _ = _control_counts(report)
    kinds = dict.fromkeys(each.base_kind for each in report._variances)

    def effects(option: str) -> str:
        return ", ".join(str(each.name) for each in recipe.schema.factors if each.option == option)

    return {
        "Outcome": "" if report._outcome is None else str(report._outcome),
        "Event": str(recipe.schema.classes[1]) if recipe.schema.classes else "",
        "Family": subject.family.name,
        "Rows": f"{report._row_count:,}",
        "Events": f"{report.statistics['events']:,.0f}" if "events" in report.statistics else "",
        "Clusters": " and ".join(f"{n:,.0f}" for n in cluster_counts(subject, report._variances)),
        "Fixed effects": effects("absorb"),
        "Random effects": effects("random"),
        "Features": ", ".join(block.label for block in recipe.blocks),
        "Controls": f"{len(chosen):,} of {candidates:,}" if candidates else "none",
        **{
            label: text for label, text in report._facts if label in ("Instrumented", "Instruments")
        },
        "Weights": subject.model.sample.weight_type or "",
        "Errors": ", ".join(kind.upper() if len(kind) == 3 else kind for kind in kinds),
    }


def cluster_counts(subject: Subject, variances: Sequence[Variance]) -> tuple[float, ...]:
    """For each clustering, without the clusters that are fitted exactly."""
    every = tuple(units.count for units in subject.clusterings if units.are_clusters)
    return max((each.clusters for each in variances), default=every)


def errors_text(subject: Subject, variances: Sequence[Variance]) -> str:
    """The kinds of error, their clusters, and their degrees of freedom if all have the same."""
    if not (kinds := dict.fromkeys(each.base_kind for each in variances if each.kind)):
        return "none"
    text = "model-based"
    if "model" not in kinds:
        names = ", or ".join(_KINDS[kind] for kind in kinds)
        text = f"heteroskedasticity-robust ({names})"
        if counts := " and ".join(f"{n:,.0f}" for n in cluster_counts(subject, variances)):
            text = f"cluster-robust ({names}), by {counts} clusters"
    df = {each.degrees_of_freedom for each in variances}
    if len(df) == 1 and max(df) < np.inf:
        text += f"; {max(df):,.1f}".removesuffix(".0") + " df"
    return text


def controls_text(report: "Report") -> str:
    chosen, candidates, features = _control_counts(report)
    text = "no other columns"
    if chosen or features:
        text = _counted(candidates, "other covariate")
        if len(chosen) < candidates:
            text = f"{len(chosen):,} of {text}"
        elif candidates > 1:
            text = f"all {text}"
        if features:
            text += f" and {_counted(len(features), 'feature')}"
        text += f" ({listing(chosen + features, 4)})"
    elif candidates:
        text = f"none of {_counted(candidates, 'other covariate')}"
    if any(each.is_within for each in report._estimates.values()):
        text += ", and the cluster means of the terms and controls"
    return text


def _control_counts(report: "Report") -> tuple[list[Hashable], int, list[Hashable]]:
    """The covariates beside the terms that are controls, how many could be, and the features."""
    subject, p = report._subject, report._subject.problem.p
    is_open = np.zeros(len(subject.problem.names), bool)
    for setting in {subject.setting_of(j) for j in report._terms} or {subject.whole}:
        is_open |= setting.is_usable
    is_open[report._terms] = is_open[-1] = False
    used, names = report._columns[is_open[report._columns]], subject.problem.names
    return (
        [names[j] for j in used[used < p]],
        int(is_open[:p].sum()),
        [names[j] for j in used[used >= p]],
    )


def _facts(report: "Report") -> Iterator[Fact]:
    subject, table = report._subject, report.table.dropna(subset="estimate")
    yield from sample_facts(subject.model)
    yield from effect_facts(subject.solved)
    if blocks := subject.model.recipe.blocks:
        yield "H", " + ".join(block.label for block in blocks)
    yield "Controls", controls_text(report)
    yield from report._facts
    if report._variances:
        yield "Errors", errors_text(subject, report._variances)
    if adjusted := [name for name, each in report._estimates.items() if each.variance.is_adjusted]:
        unit = "clusters" if subject.units.are_clusters else "rows"
        yield "Adjusted", f"for leverage, where few {unit} decide: {listing(adjusted)}"
    if selected := {name: e.rivals for name, e in report._estimates.items() if e.rivals > 1}:
        claim = (
            f"intervals and p-values hold over all {max(selected.values()):,} covariates at once"
        )
        yield "Selected", f"{listing(selected)}: {claim}"
    for note, meaning in _NOTES.items():
        if len(own := table.index[table["note"].str.contains(note)]):
            yield note.capitalize(), f"{listing(own)}: {meaning}"
    if len(between := table.index[table["compared"] == "between"]):
        risk = "compared between clusters, so open to confounding by their effects"
        yield "Between", f"{listing(between)}: {risk}"
    elif set(table["compared"]) == {"within"}:
        yield "Compared", "within clusters"
    if subject.family.ratio_name and subject.model.recipe.schema.factors:
        yield "Scale", "conditional on the cluster's effect"
    elif subject.family.ratio_name and subject.units.are_clusters:
        yield "Scale", "marginal: averaged over the clusters' unmodelled effects"
    if not report._is_inverted and not selected:
        yield from _joint_facts(report)


def _joint_facts(report: "Report") -> Iterator[Fact]:
    """A test of each categorical or block that has several terms."""
    label = "Joint tests"
    for block, names in report._blocks.items():
        if len(names) > 1 and (test := all_are_zero([report._estimates[n] for n in names])):
            method = f"F({len(names)}, {test.df_denominator:.4g}) = {test.statistic:.3g}"
            yield label, f"{block}: p = {test.p_value:.2g}, by {method}"
            label = ""


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
