"""What a printed fit says about itself."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.design.model import Model
from dar.design.problem import Problem
from dar.design.samples import Rows
from dar.errors import listing
from dar.estimators.penalized.estimate import Tuned, Tuning
from dar.estimators.solved import Solved
from dar.latent.components import boundary_terms, variance_table
from dar.latent.family import open_options
from dar.latent.terms import FactorTerm, Fixed, Random, Ridge, is_nested
from dar.penalties import Lasso, Penalty
from dar.results.fitted import FittedModel
from dar.results.path import as_index
from dar.results.printing import Fact, Summary, render
from dar.solver.path import Status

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


def describe_fit(solved: Solved, fitted: FittedModel) -> Description:
    model = solved.model
    problem = model.problem
    kind = "Design-assisted" if model.recipe.blocks or model.k_name else "Penalized"
    coef = pd.Series(fitted.slopes[: problem.p], as_index(problem.covariates.columns))
    size = f"{_counted(model.sample.used, 'row')}, {_counted(len(coef), 'covariate')}"
    table = pd.DataFrame({"coef": coef, "per std. dev.": coef * problem.covariates.scaling.spread})
    table = table[coef != 0]
    facts = [
        *sample_facts(model),
        *effect_facts(solved),
        *feature_facts(solved, fitted),
        *_tuning_facts(solved),
    ]
    if problem.has_intercept:
        facts.append(("Intercept", f"{fitted.intercept:.5g}"))
    facts.append(("Selected", f"{len(table):,} of {len(coef):,}"))
    facts += _advice(solved, has_selected=len(table) > 0)
    return Description(f"{kind} regression: {fitted.family.name}, {size}", facts, table)


def sample_facts(model: Model) -> Iterator[Fact]:
    recipe, sample = model.recipe, model.sample
    if recipe.clusters.origin != "none":
        yield "Clusters", recipe.clusters.description
    if sample.used < sample.given:
        dropped = sample.given - sample.used
        yield "Dropped", f"{dropped:,} of {sample.given:,} rows, for missing values"
    if sample.weight_type == "frequency":
        yield "Weights", "frequencies, which count repeated rows"
    elif sample.weight_type == "trials":
        yield "Weights", "the trials of each proportion"
    elif sample.weight_type:
        yield "Weights", "sampling weights, whose units do not matter"
    if recipe.schema.classes:
        other, event = recipe.schema.classes
        yield "Event", f"y = {event!r}, against {other!r}"
    if model.problem.family.outcome_kind == "survival":
        y, weights, _ = model.problem.rows.outcome
        where = "" if sample.strata is None else f", in {len(sample.strata):,} strata"
        yield "Events", f"{int(y[weights > 0, 2].sum()):,}{where}"


def effect_facts(solved: Solved) -> Iterator[Fact]:
    terms, aside = solved.model.problem.eliminated, solved.model.sample.set_aside
    for label, kind in (("Absorbed", Fixed), ("Random", Random)):
        if own := [term for term in terms if isinstance(term, kind)]:
            is_conditional = kind is Fixed and getattr(
                solved.problem.family, "is_conditional", False
            )
            how = ", by the conditional likelihood" if is_conditional else ""
            yield label, " + ".join(map(_factor_text, own)) + how
    if aside is not None:
        reasons = {
            "alone in their level": int(aside.singletons.sum()),
            "in levels that separate y": int(aside.separated.sum()),
        }
        if parts := [f"{_counted(count, 'row')} {why}" for why, count in reasons.items() if count]:
            yield "Set aside", " and ".join(parts)
    if lost := absorbed_covariates(solved):
        yield "No β", f"{listing(lost)}: the absorbed effects leave no variation"
    variances, correlations = variance_table(solved.components)
    if len(variances):
        yield "Variances", ", ".join(f"{name} {value:.4g}" for name, value in variances.items())
    for first, second, value in correlations:
        yield "Correlation", f"{value:.3f}, of {first} and {second}"
    if names := boundary_terms(solved.components):
        yield "Singular", f"{listing(names)}: a variance of 0, or a correlation of ±1"


def _factor_text(term: FactorTerm) -> str:
    slopes = [f"slope on {name}" for name in term.columns[1:]]
    return f"{term.name} ({', '.join([_counted(len(term.levels), 'level'), *slopes])})"


def absorbed_covariates(solved: Solved) -> list[object]:
    problem, before = solved.problem, solved.model.problem.covariates
    is_lost = np.isfinite(before.factor) & ~np.isfinite(problem.covariates.factor)
    return [before.columns[j] for j in np.flatnonzero(is_lost & (before.scaling.spread > 0))]


def feature_facts(solved: Solved, fitted: FittedModel) -> Iterator[Fact]:
    model = solved.model
    recipe, problem = model.recipe, model.problem
    features = slice(problem.p, problem.intercept_column)
    eta = fitted.slopes[features]
    by_size = np.argsort(-np.abs(eta * problem.scaling.spread[features]))
    used = [recipe.nuisance_names[j] for j in by_size if eta[j]]
    if recipe.blocks:
        text = " + ".join(
            f"{block.label} ({len(block.names):,}{', under a ridge' if block.is_ridge else ''})"
            for block in recipe.blocks
        )
        if not recipe.nuisance_names:
            text += ": empty, so it changes nothing"
        elif _has_absorbed_features(problem, solved.problem):
            text += ": the absorbed effects leave it no variation"
        elif problem.q:
            text += f", of which {len(used):,} in use"
        yield "H", text
    if used:
        yield "In use", listing(used, 4)
    if model.k_name:
        yield "K", model.k_name


def _has_absorbed_features(given: Problem, problem: Problem) -> bool:
    """Whether fixed effects have taken all of H, as they take cluster means."""
    if any(isinstance(term, Ridge) for term in given.eliminated):
        return False
    features = slice(problem.p, problem.intercept_column)
    was_usable = np.isfinite(given.factor[features]).any()
    return bool(was_usable and np.isinf(problem.factor[features]).all())


def _penalty(tuning: Tuning) -> str:
    regularizer, lambdas = tuning.tuned.full.regularizer, tuning.estimate.lambdas
    group = "" if regularizer.groups is None else "group "
    terms = [f"{group}{_penalty_name(regularizer.penalty)} with λ1 = {lambdas.lambda1:.4g}"]
    if regularizer.k:
        terms.append(f"λ2 = {lambdas.lambda2:.4g}")
    if tuning.tuned.problem.q:
        name = "ridge" if regularizer.ridge else _penalty_name(regularizer.nuisance_penalty)
        terms.append(f"{name} on η with λ3 = {lambdas.lambda3:.4g}")
    return ", ".join(terms) + ("; then refitted" if tuning.estimate.is_relaxed else "")


def _penalty_name(penalty: Penalty) -> str:
    if type(penalty) is Lasso:
        return "lasso"
    return type(penalty).__name__ if type(penalty).__repr__ is object.__repr__ else repr(penalty)


def _tuning_facts(solved: Solved) -> Iterator[Fact]:
    yield "Penalty", _penalty(solved.tuning) if solved.tuning else "none"
    if tuning := solved.tuning:
        yield "Tuning", _tuning(tuning)
        if changes := ", ".join(f"{each.change:.2g}" for each in tuning.tuned.rounds):
            yield "Iteration", f"mean squared change of Û by round: {changes}"
    trouble = {Status.DIVERGED: " (diverged)", Status.STALLED: " (not converged)"}
    yield "KKT", f"{solved.kkt:.1e}{trouble.get(solved.status, '')}"


def _tuning(tuning: Tuning) -> str:
    rule, curve, criterion = tuning.rule, tuning.curve, str(tuning.tuned.options.tune)
    if rule is None:
        return "none: the λ were given"
    if criterion == "plugin":
        loadings = "robust" if tuning.tuned.model.sample.units is None else "cluster"
        return f"the plug-in penalty, with {loadings} loadings"
    if criterion != "cv":
        choice = "your own rule, on" if callable(rule) else "the minimum of"
        return f"{choice} {criterion.upper()}"
    folds = len(curve.points[0]) - 1
    method = f"{folds}-fold cross-validation" if folds > 1 else "a validation sample"
    place = curve.lambda1.index(tuning.estimate.lambdas.lambda1)
    # Read back, two digits print as 180 and not as 1.8e+02.
    error = float(f"{curve.std_errors[place]:.2g}")
    score = f"tuning score {curve.scores[place]:.4g} ± {error:g} ({score_name(tuning.tuned)})"
    return f"{method}, {'your own' if callable(rule) else rule} rule; {score}"


def score_name(tuned: Tuned) -> str:
    """Held-out rows get effects of their own, so the score is then no error of prediction."""
    name = tuned.problem.family.error_name
    return f"{name} net of the effects" if tuned.model.problem.eliminated else name


def _advice(solved: Solved, *, has_selected: bool) -> Iterator[Fact]:
    if has_selected and (solved.lambdas.lambda1 or solved.lambdas.lambda2):
        kept = " but the K term" if solved.lambdas.lambda2 else ""
        if solved.tuning and solved.tuning.estimate.is_relaxed:
            yield "Note", f"The selected coefficients are refitted with no penalty{kept}."
        else:
            yield "Note", "The coefficients are shrunken."
        if solved.model.sample.summed is None:  # Inference needs the rows in memory.
            yield "Next", "dar.report(fit) has estimates and intervals."
    if (share := _cluster_share(solved)) > _LARGE_SHARE:
        finding = f"The clusters hold {share:.0%} of the residual variance, and are not modelled."
        yield "Note", finding + _remedy(solved)


def _remedy(solved: Solved) -> str:
    """The ways to model the clusters that the family allows, beside the effects that it has."""
    model, problem = solved.model, solved.model.problem
    options = open_options(problem.family, problem.eliminated, problem.rows.outcome)
    if not options or model.has_cluster_outcome:
        return ""
    if model.recipe.schema.factors:
        return f" Add them to {' or '.join(options)}."
    if solved.tuning and solved.tuning.rule and not model.recipe.blocks:
        return ' Add h="cluster_means", or call dar.select.'
    return f" Add {' or '.join(f'{option}=True' for option in options)}."


def _cluster_share(solved: Solved) -> float:
    """The share of the residual variance in clusters that no effect models."""
    model, problem = solved.model, solved.problem
    if not isinstance(rows := problem.sample, Rows) or not model.recipe.clusters.are_units:
        return 0.0
    used = rows.outcome.weights > 0
    codes = pd.factorize(np.asarray(model.sample.groups)[used])[0]
    for term in model.problem.eliminated:
        if isinstance(term, FactorTerm) and is_nested(term.codes[used], codes):
            return 0.0
    predictor = rows.predictor(solved.coef)
    loss = rows.make_loss(problem.family).adapted(predictor)
    information = loss.row_information(predictor) + 1e-3 * loss.weights
    residuals = loss.gradient(predictor)[used] / np.sqrt(information[used])
    return _intraclass_correlation(residuals - residuals.mean(), codes)


def _intraclass_correlation(residuals: Floats, codes: Ints) -> float:
    """By one-way ANOVA, or 0 if it is within three standard errors of that."""
    sizes, count = np.bincount(codes), len(codes)
    if not 1 < len(sizes) < count:
        return 0.0
    between_df, within_df = len(sizes) - 1, count - len(sizes)
    explained = np.bincount(codes, residuals) ** 2 @ (1 / sizes)
    between, within = explained / between_df, (residuals @ residuals - explained) / within_df
    if not between > within * (1 + 3 * np.sqrt(2 / between_df + 2 / within_df)):
        return 0.0
    typical_size = (count - sizes @ sizes / count) / between_df
    return float((between - within) / (between + (typical_size - 1) * within))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
