"""The unpenalized fit of the leads, beside the parts that the posterior weighed."""

from dataclasses import replace

import numpy as np

from dar.contract import Design
from dar.design import nuisance
from dar.design.effects import all_coefficients
from dar.design.elimination import eliminate
from dar.design.features import fit_map, ridge_terms
from dar.design.model import Model
from dar.estimators.posterior.dense import DENSE
from dar.estimators.posterior.summary import Posterior
from dar.estimators.solved import Solved
from dar.estimators.unpenalized import unpenalized
from dar.latent.terms import Ridge, of_kind
from dar.linalg.vectors import SparseVector
from dar.registry.lookup import feature_map


def leads_fit(found: Posterior) -> Solved:
    """A part on columns of H is fitted as a random effect, whose modes then become their η."""
    model, working, own = found.model, found.working, found.covariates.named(found.sets["lead"])
    free = np.flatnonzero(model.problem.factor[:-1] == 0)
    columns = np.unique(np.concatenate([own.columns, free, found.features]))
    if working.rows.is_collapsed:  # Its parts are those of the clusters, and not of these rows.
        return unpenalized(model, columns)
    if found.adds_dense_part:
        model = _with_dense_part(model)
    if found.outliers.any():  # At their full weight, the fit could contradict the finding.
        rows = model.problem.rows
        weights = rows.outcome.weights * np.where(found.outliers, working.trust, 1)
        sample = replace(rows, outcome=rows.outcome._replace(weights=weights))
        model = replace(model, problem=replace(model.problem, sample=sample))
    weighed = {term.name: term for term in working.terms if term.is_estimated}
    blocks = {block.name: block.columns for block in found.blocks}
    parts = [t for t in of_kind(weighed.values(), Ridge) if t.name in blocks and t.root.any()]
    terms = [
        replace(term, root=weighed[term.name].root) if term.is_estimated else term
        for term in model.problem.eliminated
    ]
    problem = replace(model.problem, eliminated=(*terms, *parts))
    solved = unpenalized(replace(model, problem=problem), columns)
    if not parts:
        return solved

    # At the modes, η is its variance times its score.
    problem, coef = solved.model.problem, solved.coef.dense(len(problem.names))
    rows, effects = problem.rows, next(all_coefficients(problem, None, [solved.coef])).by_row
    gradient = problem.family.make_loss(rows.outcome).gradient(
        rows.predictor(solved.coef) + effects
    )
    scores = -rows.outcome.weights.sum() * gradient
    for part in problem.eliminated[len(terms) :]:
        variance = (part.root * part.to_user_units).item() ** 2
        coef[blocks[part.name]] += variance * rows.columns.correlate(blocks[part.name], scores)
    problem = replace(problem, eliminated=problem.eliminated[: len(terms)])
    return replace(
        solved,
        model=replace(model, problem=problem),
        problem=eliminate(problem),
        coef=SparseVector(np.arange(len(coef)), coef).trimmed(),
        is_penalized=(coef != 0) & ~solved.is_free,
    )


def _with_dense_part(model: Model) -> Model:
    """As if `h` had ended with the kinship map, which is what predicts and saves."""
    problem, recipe = model.problem, model.recipe
    center, scale, _ = problem.covariates.scaling
    X, weights = problem.rows.columns.take(np.arange(problem.p)).T, problem.rows.outcome.weights
    X *= scale
    X += center
    design = Design(X, columns=recipe.names, weights=weights, random_state=recipe.random_state)
    fitted = fit_map(feature_map(DENSE), design)
    blocks = (*recipe.blocks, fitted.block)
    names = nuisance.distinct_names(blocks, recipe.names)
    terms = (*problem.eliminated, *ridge_terms([fitted], weights))
    return replace(
        model,
        problem=replace(problem, eliminated=terms),
        recipe=replace(recipe, blocks=blocks, nuisance_names=names),
    )
