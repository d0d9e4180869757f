"""The plug-in penalty of Belloni, Chernozhukov, Hansen and Kozbur (2016), which needs no folds.

Each column's threshold is 1.1·Φ⁻¹(1 − γ/2p) standard errors of its gradient, for
γ = 0.1/log max(n, p). The errors allow for clusters, and take turns with the refit whose residuals
they come from.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dar.arrays import Floats
from dar.design.model import Model
from dar.design.problem import FoldProblem
from dar.design.units import Units, gradient_variances
from dar.estimators.penalized.grids import LambdaRule
from dar.linalg.vectors import SparseVector
from dar.solver.path import Status, solve
from dar.solver.refit import Refitter

_MOST_ROUNDS = 15
_LEAST_SHARE = 0.25  # Of the model's variance of a binary outcome's score.
_FIRST_COLUMNS = 5  # The first residuals are those of a refit of the most correlated columns.


def with_plugin_penalty(
    full: FoldProblem, rule: LambdaRule, model: Model, *, is_robust: bool = True
) -> tuple[FoldProblem, float]:
    """The problem with its penalty loadings, which have a mean of one, and λ1.

    Unless `is_robust` the errors are the model's, which need only the sums that Dask input has.
    """
    if not full.regularizer.is_penalized.any():
        return full, 0.0
    return _in_turns(full, rule, model, is_robust)[:2]


def with_design_effects(full: FoldProblem, rule: LambdaRule, model: Model) -> FoldProblem:
    """The problem with what a column of noise takes off the deviance, on average.

    Among independent, equally weighted rows that is 1. Otherwise it is the design effect of the
    column's score (Rao and Scott, 1984; Lumley and Scott, 2015), here at the plug-in penalty's fit.
    """
    if not full.regularizer.is_penalized.any():
        return full
    rows, family = full.problem.rows, full.problem.family
    predictor = _in_turns(full, rule, model, is_robust=True)[2]
    loss = rows.make_loss(family).adapted(predictor)
    variances, information = _score_moments(
        full, loss.gradient(predictor), loss.row_information(predictor), model.units()
    )
    value = (family.finishing_loss(rows.outcome) or loss).value(predictor)
    step = 1e-6 * (abs(value) or 1.0)
    below, above = (rows.criterion_terms(family, value + each)[0] for each in (0, step))
    effects = (above - below) / step * variances / (2 * information)
    effects = np.where(np.isfinite(effects), np.maximum(effects, 1), 1)
    return replace(full, design_effects=np.append(effects, 1))  # The iteration adds a column.


def _in_turns(
    full: FoldProblem, rule: LambdaRule, model: Model, is_robust: bool
) -> tuple[FoldProblem, float, Floats]:
    """Also returns the predictor of the last refit."""
    regularizer, rows, units = full.regularizer, full.problem.rows, model.units()
    is_by_cluster = model.has_cluster_outcome
    each_row = Units.of(
        None, rows.outcome.weights, repeated=model.sample.weight_type == "frequency"
    )
    row_count = units.rows if is_robust else round(rows.outcome.weights.sum())
    sample_size = units.count if is_by_cluster else row_count
    penalized = regularizer.is_penalized
    count = int(penalized.sum())
    quantile = -1.1 * NormalDist().inv_cdf(0.1 / math.log(max(count, row_count, 3)) / (2 * count))
    path, loss = full.start_path(), rows.make_loss(full.problem.family)
    (solution,), refitter = solve([path], rule.null(0.0)), Refitter(path)
    sizes = regularizer.norms(path.gradient) / regularizer.unit * penalized
    most = 0 if is_by_cluster else min(_FIRST_COLUMNS, count, int(row_count) // 10)
    first = np.argsort(-sizes)[:most]
    selection, lambda1, seen = solution.coef.dense(len(sizes)), 0.0, set()
    chosen = np.union1d(first, solution.coef.support)
    solution = solution._replace(coef=SparseVector(chosen, selection[chosen]))
    for _ in range(_MOST_ROUNDS):
        refit = refitter.refit(solution.coef, rule.at(lambda1))
        coef = refit.coef if refit.status is Status.SOLVED else solution.coef
        predictor = rows.predictor(coef)
        loss = loss.adapted(predictor)
        gradient, information = loss.gradient(predictor), loss.row_information(predictor)
        variances, left = _score_moments(full, gradient, information, units)
        mean_square = np.nansum(gradient**2 / loss.weights)
        of_model = mean_square / information.sum() * left / row_count
        if not is_robust:
            variances = of_model
        elif is_by_cluster:
            # A column that is rare among the clusters fits their few residuals away, and its own
            # error with them. So that is at least what a typical residual would give.
            typical = loss.weights * math.sqrt(mean_square)
            variances = np.maximum(variances, _score_moments(full, typical, information, units)[0])
        elif full.problem.family.outcome_kind == "binary":
            # Near separation a few rows hold all the residuals, and most columns miss them.
            by_row = _score_moments(full, gradient, information, each_row)[0]
            variances += np.maximum(_LEAST_SHARE * of_model - by_row, 0)
        variances *= sample_size / max(sample_size - len(coef.support), 1)
        # In a block, this takes the errors' root mean square.
        errors = regularizer.norms(np.sqrt(variances)) / regularizer.norms(np.ones(len(variances)))
        errors /= regularizer.unit
        mean = float(errors[penalized].mean()) or 1.0
        loadings = np.where(penalized, np.maximum(errors / mean, 1e-3), 1.0)
        loaded, lambda1 = replace(full, loadings=loadings), quantile * mean
        (solution,) = solve([loaded.start_path()], rule.at(lambda1))
        if (key := frozenset(solution.coef.support.tolist())) in seen:
            break
        seen.add(key)
    return loaded, lambda1, predictor


def _score_moments(
    full: FoldProblem, gradient: Floats, information: Floats, units: Units
) -> tuple[Floats, Floats]:
    """Each column's robust variance and information, once the free columns are partialled out."""
    free = (full.regularizer.factor == 0).nonzero()[0]
    problem, columns = full.problem, full.problem.rows.columns
    free = free[(free == problem.intercept_column) | (len(free) < units.rows / 2)]
    if not problem.family.has_intercept:  # The loss ignores a shift, as if it fitted one.
        free = np.append(free, problem.intercept_column)
    return gradient_variances(columns, columns.take(free), gradient, information, units)[1:]
