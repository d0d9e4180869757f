"""What a printed fit says about itself."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.effects.family import has_random_effects
from dar.errors import listing
from dar.model.fitted import FittedModel
from dar.model.parameters import variance_table
from dar.model.prepare import Prepared
from dar.model.samples import Rows
from dar.penalties import Lasso, Penalty
from dar.results.path import as_index
from dar.results.printing import Fact, Summary, render
from dar.solver.path import Status
from dar.tuning.estimate import Solved

# Clusters with this share of the residual variance are worth modelling.
_LARGE_SHARE = 0.2


class Description(NamedTuple):
    title: str
    facts: list[Fact]
    table: pd.DataFrame  # The selected coefficients.

    def summary(self, *, most: int | None) -> Summary:
        """With `most`, only that many coefficients: the largest on the standardized scale."""
        table, note = self.table, ""
        if most is not None and len(table) > most:
            note = f"… and {len(table) - most} smaller ones. See .summary() or .coef."
            table = table.iloc[np.sort(np.argsort(-table["per std. dev."].abs().to_numpy())[:most])]
        return render(self.title, self.facts, table, note)


def describe_fit(solved: Solved, model: FittedModel) -> Description:
    prepared, problem = solved.prepared, solved.prepared.problem.source or solved.prepared.problem
    kind = "Design-assisted" if prepared.recipe.blocks or prepared.k_name else "Penalized"
    coef = pd.Series(model.slopes[: problem.p], as_index(problem.covariates.columns))
    size = f"{prepared.sample.used:,} rows, {len(coef):,} covariates"
    title = f"{kind} regression: {model.family.name}, {size}"
    table = pd.DataFrame({"coef": coef, "per std. dev.": coef * problem.covariates.scaling.spread})[
        coef != 0
    ]
    facts = [
        *sample_facts(prepared),
        *effect_facts(solved),
        *feature_facts(prepared, model),
        *_tuning_facts(solved),
    ]
    if problem.has_intercept:
        facts.append(("Intercept", f"{model.intercept:.5g}"))
    facts.append(("Selected", f"{len(table):,} of {len(coef):,}"))
    return Description(title, facts + [("Note", note) for note in _advice(solved)], table)


def sample_facts(prepared: Prepared) -> Iterator[Fact]:
    recipe, sample = prepared.recipe, prepared.sample
    if recipe.clusters.origin != "none":
        yield "Clusters", recipe.clusters.description
    if sample.used < sample.given:
        yield (
            "Dropped",
            f"{sample.given - sample.used:,} of {sample.given:,} rows, for missing values",
        )
    if sample.weight_type == "frequency":
        yield "Weights", "frequencies, which count repeated rows"
    elif sample.weight_type:
        yield "Weights", "sampling weights, whose units do not matter"
    if recipe.schema.classes:
        other, event = recipe.schema.classes
        yield "Event", f"y = {event!r}, against {other!r}"
    if prepared.problem.family.outcome_kind == "survival":
        y, weights, _ = prepared.problem.rows.outcome
        where = "" if sample.strata is None else f", in {len(sample.strata):,} strata"
        yield "Events", f"{int(y[weights > 0, 2].sum()):,}{where}"


def effect_facts(solved: Solved) -> Iterator[Fact]:
    problem, aside = solved.prepared.problem, solved.prepared.sample.set_aside
    if problem.source is None:
        return
    for label, kind in (("Absorbed", "fixed"), ("Random", "random")):
        parts = [
            f"{term.name} ({len(term.levels):,} "
            f"levels{''.join(f', slope on {s}' for s in term.columns[1:])})"
            for term in problem.source.eliminated
            if term.kind == kind and term.levels is not None
        ]
        if parts:
            is_conditional = kind == "fixed" and getattr(problem.family, "is_conditional", False)
            yield label, " + ".join(parts) + ", by the conditional likelihood" * is_conditional
    if aside is not None:
        reasons = {
            "alone in their level": aside.singletons,
            "in levels that separate y": aside.separated,
        }
        if counts := [f"{rows.sum():,} rows {why}" for why, rows in reasons.items() if rows.any()]:
            yield "Set aside", " and ".join(counts)
    if lost := absorbed_covariates(solved.prepared):
        yield "No β", f"{listing(lost)}: constant within the absorbed levels"
    variances, correlations = variance_table(solved.tuned.components)
    if len(variances):
        yield "Variances", ", ".join(f"{name} {value:.4g}" for name, value in variances.items())
    for first, second, value in correlations:
        yield "Correlation", f"{value:.3f}, of {first} and {second}"


def absorbed_covariates(prepared: Prepared) -> list[object]:
    problem = prepared.problem
    before = (problem.source or problem).covariates
    is_lost = np.isfinite(before.factor) & ~np.isfinite(problem.covariates.factor)
    return [before.columns[j] for j in np.flatnonzero(is_lost & (before.scaling.spread > 0))]


def feature_facts(prepared: Prepared, model: FittedModel) -> Iterator[Fact]:
    recipe, q = prepared.recipe, prepared.problem.q
    parts = [f"{b.label} ({len(b.names):,}{', under a ridge' * b.is_ridge})" for b in recipe.blocks]
    eta = model.slopes[len(recipe.kept) :][:q]
    used = [
        recipe.nuisance_names[j]
        for j in np.argsort(-np.abs(eta * prepared.problem.scaling.spread[len(recipe.kept) : -1]))
        if eta[j]
    ]
    if parts and not recipe.nuisance_names:
        yield "H", f"{' + '.join(parts)}: empty, so it changes nothing"
    elif parts:
        yield "H", " + ".join(parts) + f", of which {len(used):,} in use" * bool(q)
    if used:
        yield "In use", listing(used, 4)
    if prepared.k_name:
        yield "K", prepared.k_name


def _tuning_facts(solved: Solved) -> Iterator[Fact]:
    tuned, curve, estimate, rule = solved
    problem, regularizer, lambdas = (
        solved.prepared.problem,
        tuned.full.regularizer,
        estimate.lambdas,
    )
    group = "" if regularizer.groups is None else "group "
    terms = [f"{group}{_penalty_name(regularizer.penalty)} with λ1 = {lambdas.lambda1:.4g}"]
    if regularizer.k:
        terms.append(f"λ2 = {lambdas.lambda2:.4g}")
    if problem.q:
        name = "ridge" if regularizer.ridge else _penalty_name(regularizer.nuisance_penalty)
        terms.append(f"{name} on η with λ3 = {lambdas.lambda3:.4g}")
    yield "Penalty", ", ".join(terms) + ("; then refitted" if estimate.is_relaxed else "")
    if rule is None:
        yield "Tuning", "none: the λ were given"
    elif tuned.options.tune == "plugin":
        yield (
            "Tuning",
            "the plug-in penalty, with "
            f"{'robust' if solved.prepared.sample.units is None else 'cluster'} loadings",
        )
    elif callable(rule) and tuned.options.tune != "cv":
        yield "Tuning", f"your own rule, on {str(tuned.options.tune).upper()}"
    elif tuned.options.tune == "cv":
        folds, index = len(curve.points[0]) - 1, curve.lambda1.index(lambdas.lambda1)
        method = f"{folds}-fold cross-validation" if folds > 1 else "a validation sample"
        score = f"{curve.scores[index]:.4g} ± {curve.std_errors[index]:.2g}"
        yield (
            "Tuning",
            f"{method}, {'your own' if callable(rule) else rule} rule; {problem.family.error_name} "
            f"{score}",
        )
    else:
        yield "Tuning", f"the minimum of {str(tuned.options.tune).upper()}"
    if tuned.rounds:
        changes = ", ".join(f"{each.change:.2g}" for each in tuned.rounds)
        yield "Iteration", f"mean squared change of Û by round: {changes}"
    trouble = {Status.DIVERGED: " (diverged)", Status.STALLED: " (not converged)"}
    yield "KKT", f"{estimate.kkt:.1e}{trouble.get(estimate.status, '')}"


def _advice(solved: Solved) -> Iterator[str]:
    estimate, problem = solved.estimate, solved.prepared.problem
    if estimate.lambdas.lambda2 or (estimate.lambdas.lambda1 and not estimate.is_relaxed):
        yield "The coefficients are shrunken. dar.infer(fit) has estimates and intervals."
    elif estimate.lambdas.lambda1:
        yield "The coefficients are refitted after selection. dar.infer(fit) has the estimates."
    if (share := _cluster_share(solved)) > _LARGE_SHARE:
        is_smooth = problem.family.finishing_loss(problem.rows.outcome) is None
        options = (
            "random=True or absorb=True" if has_random_effects(problem.family) else "absorb=True"
        )
        fix = f" Add {options}." if is_smooth else ""
        yield f"The clusters hold {share:.0%} of the residual variance, and are not modelled.{fix}"


def _cluster_share(solved: Solved) -> float:
    """The residuals' intraclass correlation by one-way ANOVA, or 0 if it could be noise."""
    prepared, rows = solved.prepared, solved.prepared.problem.sample
    if (
        not isinstance(rows, Rows)
        or not prepared.recipe.clusters.are_units
        or prepared.recipe.schema.factors
    ):
        return 0.0
    predictor, used = rows.predictor(solved.estimate.coef), rows.outcome.weights > 0
    loss = rows.make_loss(prepared.problem.family).adapted(predictor)
    residuals = (
        loss.gradient(predictor)[used]
        / np.sqrt(loss.row_information(predictor) + 1e-3 * loss.weights)[used]
    )
    codes = pd.factorize(np.asarray(prepared.sample.groups)[used])[0]
    sizes, count, residuals = np.bincount(codes), len(codes), residuals - residuals.mean()
    if not 1 < len(sizes) < count:
        return 0.0
    explained = np.bincount(codes, residuals) ** 2 @ (1 / sizes)
    between, within = (
        explained / (len(sizes) - 1),
        (residuals @ residuals - explained) / (count - len(sizes)),
    )
    if not between > within * (1 + 3 * np.sqrt(2 / (len(sizes) - 1) + 2 / (count - len(sizes)))):
        return 0.0
    typical_size = (count - sizes @ sizes / count) / (len(sizes) - 1)
    return float((between - within) / (between + (typical_size - 1) * within))


def _penalty_name(penalty: Penalty) -> str:
    if type(penalty) is Lasso:
        return "lasso"
    return type(penalty).__name__ if type(penalty).__repr__ is object.__repr__ else repr(penalty)
