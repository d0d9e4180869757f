"""What a printed fit says about itself."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dar.model.fitted import FittedModel
from dar.model.prepare import Prepared
from dar.penalties import Lasso, Penalty
from dar.results.path import as_index
from dar.results.printing import Summary, render
from dar.solver.path import Status
from dar.tuning.estimate import Solved

Fact = tuple[str, str]


def describe_fit(solved: Solved, model: FittedModel, *, most: int | None) -> Summary:
    """With `most`, only that many coefficients: the largest on the standardized scale."""
    prepared, covariates = solved.prepared, solved.prepared.problem.covariates
    kind = "Design-assisted" if prepared.recipe.blocks or prepared.k_name else "Penalized"
    coef = pd.Series(model.slopes[: len(covariates.columns)], as_index(covariates.columns))
    title = f"{kind} regression: {model.family.name}, {prepared.sample.used:,} rows, "
    title += f"{len(coef):,} covariates"
    table = pd.DataFrame({"coef": coef, "per std. dev.": coef * covariates.scaling.spread})[
        coef != 0
    ]
    facts = [*sample_facts(prepared), *_model_facts(prepared, model), *_tuning_facts(solved)]
    if prepared.problem.has_intercept:
        facts.append(("Intercept", f"{model.intercept:.5g}"))
    facts.append(("Selected", f"{len(table):,} of {len(coef):,}"))
    note = ""
    if most is not None and len(table) > most:
        note = f"… and {len(table) - most} smaller ones. See .summary() or .coef."
        table = table.iloc[np.sort(np.argsort(-table["per std. dev."].abs().to_numpy())[:most])]
    return render(title, facts, table, note)


def sample_facts(prepared: Prepared) -> Iterator[Fact]:
    clusters, given, used = prepared.recipe.clusters, prepared.sample.given, prepared.sample.used
    if clusters.origin != "none":
        yield "Clusters", clusters.description
    if used < given:
        yield "Dropped", f"{given - used:,} of {given:,} rows, for missing values"


def _model_facts(prepared: Prepared, model: FittedModel) -> Iterator[Fact]:
    recipe, strata = prepared.recipe, prepared.sample.strata
    if recipe.schema.classes:
        other, event = recipe.schema.classes
        yield "Event", f"y = {event!r}, against {other!r}"
    if model.baseline is not None:
        y, weights, _ = prepared.problem.rows.outcome
        where = "" if strata is None else f", in {len(strata):,} strata"
        yield "Events", f"{int(y[weights > 0, 2].sum()):,}{where}"
    if recipe.blocks:
        parts = " + ".join(f"{block.label} ({len(block.names):,})" for block in recipe.blocks)
        yield (
            "H",
            f"{parts}, of which {np.count_nonzero(model.slopes[len(recipe.kept) :]):,} in use",
        )
    if prepared.k_name:
        yield "K", prepared.k_name


def _tuning_facts(solved: Solved) -> Iterator[Fact]:
    tuned, curve, estimate, rule = solved
    problem, regularizer, lambdas = (
        solved.prepared.problem,
        tuned.full.regularizer,
        estimate.lambdas,
    )
    terms = [f"{_penalty_name(regularizer.penalty)} with λ1 = {lambdas.lambda1:.4g}"]
    if regularizer.k:
        terms.append(f"λ2 = {lambdas.lambda2:.4g}")
    if problem.q:
        terms.append(
            f"{_penalty_name(regularizer.nuisance_penalty)} on η with λ3 = {lambdas.lambda3:.4g}"
        )
    yield "Penalty", ", ".join(terms) + ("; then refitted" if estimate.is_relaxed else "")
    if rule is None:
        yield "Tuning", "none: the λ were given"
    elif tuned.options.tune == "cv":
        folds, index = len(curve.points[0]) - 1, curve.lambda1.index(lambdas.lambda1)
        method = f"{folds}-fold cross-validation" if folds > 1 else "a validation sample"
        score = f"{curve.scores[index]:.4g} ± {curve.std_errors[index]:.2g}"
        yield "Tuning", f"{method}, {rule} rule; {problem.family.error_name} {score}"
    else:
        yield "Tuning", f"the minimum of {str(tuned.options.tune).upper()}"
    if tuned.rounds:
        changes = ", ".join(f"{each.change:.2g}" for each in tuned.rounds)
        yield "Iteration", f"mean squared change of Û by round: {changes}"
    trouble = {Status.DIVERGED: " (diverged)", Status.STALLED: " (not converged)"}
    yield "KKT", f"{estimate.kkt:.1e}{trouble.get(estimate.status, '')}"


def _penalty_name(penalty: Penalty) -> str:
    if type(penalty) is Lasso:
        return "lasso"
    return type(penalty).__name__ if type(penalty).__repr__ is object.__repr__ else repr(penalty)
