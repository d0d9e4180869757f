"""How results print, as text and as HTML."""

import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dar.assembly.prepare import Prepared
from dar.penalties import Lasso
from dar.solver.path import Status

if TYPE_CHECKING:
    from dar.results.fit import Fit


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class Printed:
    """A result that shows its summary at a prompt and in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().html


def render(
    title: str, facts: Sequence[tuple[str, str]], table: pd.DataFrame | None = None, note: str = ""
) -> Summary:
    width = max(len(label) for label, _ in facts)
    lines = [title, *(f"{label:<{width}}  {text}" for label, text in facts)]
    cell = '<td style="text-align: left">{}</td>'
    rows = (cell.format(f"<b>{label}</b>") + cell.format(_escaped(text)) for label, text in facts)
    markup = f"<p><b>{_escaped(title)}</b></p><table><tr>{'</tr><tr>'.join(rows)}</tr></table>"
    if table is not None and len(table):
        lines += ["", table.to_string(float_format="{:.5g}".format)]
        markup += _without_math(table.to_html(float_format="{:.5g}".format, border=0))
    if note:
        lines.append(note)
        markup += f"<p>{_escaped(note)}</p>"
    result = Summary("\n".join(lines))
    result.html = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
    return result


def summary(fit: "Fit", *, most: int | None) -> Summary:
    """With `most`, only that many coefficients: the largest on the standardized scale."""
    prepared = fit._tuned.prepared
    kind = "Design-assisted" if prepared.recipe.blocks or prepared.k_name else "Penalized"
    title = (
        f"{kind} regression: {fit.family.name}, {prepared.labels.used:,} rows, "
        f"{len(fit.coef):,} covariates"
    )
    per_sd = fit.coef * prepared.problem.scale[: len(fit.coef)]
    table = pd.DataFrame({"coef": fit.coef, "per std. dev.": per_sd})[fit.coef != 0]
    note = ""
    if most is not None and len(table) > most:
        note = f"… and {len(table) - most} smaller ones. See .summary() or .coef."
        table = table.iloc[np.sort(np.argsort(-table["per std. dev."].abs().to_numpy())[:most])]
    return render(title, [*_model_facts(fit), *_tuning_facts(fit)], table, note)


def sample_facts(prepared: Prepared) -> Iterator[tuple[str, str]]:
    recipe, labels = prepared.recipe, prepared.labels
    if recipe.clusters.origin != "none":
        yield "Clusters", recipe.clusters.description
    if labels.used < labels.given:
        yield (
            "Dropped",
            f"{labels.given - labels.used:,} of {labels.given:,} rows, for missing values",
        )


def _model_facts(fit: "Fit") -> Iterator[tuple[str, str]]:
    prepared = fit._tuned.prepared
    recipe, labels = prepared.recipe, prepared.labels
    yield from sample_facts(prepared)
    if recipe.schema.classes:
        other, event = recipe.schema.classes
        yield "Event", f"y = {event!r}, against {other!r}"
    if fit.family._kind == "survival":
        strata = "" if labels.strata is None else f", in {len(labels.strata):,} strata"
        yield "Events", f"{int(prepared.problem.rows.outcome.y[:, 2].sum()):,}{strata}"
    if recipe.blocks:
        parts = " + ".join(f"{block.label} ({len(block.names):,})" for block in recipe.blocks)
        yield "H", f"{parts}, of which {np.count_nonzero(fit.nuisance_coef):,} in use"
    if prepared.k_name:
        yield "K", prepared.k_name


def _tuning_facts(fit: "Fit") -> Iterator[tuple[str, str]]:
    tuned, problem = fit._tuned, fit._tuned.prepared.problem
    terms = [f"{_penalty_name(problem.penalty)} with λ1 = {fit.lambda1:.4g}"]
    if problem.k:
        terms.append(f"λ2 = {fit.lambda2:.4g}")
    if problem.q:
        terms.append(f"{_penalty_name(problem.nuisance_penalty)} on η with λ3 = {fit.lambda3:.4g}")
    yield "Penalty", ", ".join(terms) + ("; then refitted" if fit._estimate.relaxed else "")
    if fit._rule is None:
        yield "Tuning", "none: the λ were given"
    elif tuned.tuning.tune == "cv":
        folds = len(fit._curve.points[0]) - 1
        method = f"{folds}-fold cross-validation" if folds > 1 else "a validation sample"
        index = fit._curve.lambdas.index(fit.lambda1)
        score = f"{fit._curve.scores[index]:.4g} ± {fit._curve.std_errors[index]:.2g}"
        yield "Tuning", f"{method}, {fit._rule} rule; {fit.family._error_name} {score}"
    else:
        yield "Tuning", f"the minimum of {str(tuned.tuning.tune).upper()}"
    if tuned.rounds:
        changes = ", ".join(f"{each.change:.2g}" for each in tuned.rounds)
        yield "Iteration", f"mean squared change of Û by round: {changes}"
    trouble = {Status.DIVERGED: " (diverged)", Status.STALLED: " (not converged)"}
    yield "KKT", f"{fit.kkt:.1e}{trouble.get(fit._estimate.status, '')}"
    if problem.intercept:
        yield "Intercept", f"{fit.intercept:.5g}"
    yield "Selected", f"{len(fit.selected):,} of {len(fit.coef):,}"


def _penalty_name(penalty: object) -> str:
    return "lasso" if isinstance(penalty, Lasso) else repr(penalty)


def _escaped(text: str) -> str:
    return _without_math(html.escape(text))


def _without_math(markup: str) -> str:
    """A notebook would typeset whatever stands between two dollar signs of one text node."""
    return markup.replace("$", "<span>$</span>")
