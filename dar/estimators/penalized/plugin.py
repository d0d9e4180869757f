"""The plug-in penalty of Belloni, Chernozhukov, Hansen and Kozbur (2016), which needs no folds.

Each column's threshold is 1.1·Φ⁻¹(1 − γ/2p) standard errors of its gradient, for
γ = 0.1/log max(n, p). The errors allow for clusters, and take turns with the refit whose residuals
they come from.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.problem import FoldProblem
from dar.design.units import Units, gradient_variances
from dar.estimators.penalized.grids import LambdaRule
from dar.linalg.vectors import SparseVector
from dar.solver.path import Status, solve
from dar.solver.refit import Refitter

_MOST_ROUNDS = 15
_FIRST_COLUMNS = 5  # The first residuals are those of a refit of the most correlated columns.


def with_plugin_penalty(
    full: FoldProblem, rule: LambdaRule, units: Units
) -> tuple[FoldProblem, float]:
    """The problem with its penalty loadings, which have a mean of one, and λ1."""
    regularizer, rows = full.regularizer, full.problem.rows
    penalized, free = regularizer.is_penalized, (regularizer.factor == 0).nonzero()[0]
    if not (count := int(penalized.sum())):
        return full, 0.0
    quantile = -1.1 * NormalDist().inv_cdf(0.1 / math.log(max(count, units.rows, 3)) / (2 * count))
    path, loss = full.start_path(), rows.make_loss(full.problem.family)
    (solution,), refitter = solve([path], rule.null(0.0)), Refitter(path)
    sizes = regularizer.norms(path.gradient) / regularizer.unit * penalized
    first = np.argsort(-sizes)[: min(_FIRST_COLUMNS, count, int(units.rows) // 10)]
    selection, lambda1, seen = solution.coef.dense(len(sizes)), 0.0, set()
    chosen = np.union1d(first, solution.coef.support)
    solution = solution._replace(coef=SparseVector(chosen, selection[chosen]))
    for _ in range(_MOST_ROUNDS):
        refit = refitter.refit(solution.coef, rule.at(lambda1))
        coef = refit.coef if refit.status is Status.SOLVED else solution.coef
        predictor = rows.predictor(coef)
        loss = loss.adapted(predictor)
        errors = _gradient_errors(
            full, free, loss.gradient(predictor), loss.row_information(predictor), units
        )
        errors *= math.sqrt(units.rows / max(units.rows - len(coef.support), 1)) / regularizer.unit
        mean = float(errors[penalized].mean()) or 1.0
        loadings = np.where(penalized, np.maximum(errors / mean, 1e-3), 1.0)
        loaded, lambda1 = replace(full, loadings=loadings), quantile * mean
        (solution,) = solve([loaded.start_path()], rule.at(lambda1))
        if (key := frozenset(solution.coef.support.tolist())) in seen:
            break
        seen.add(key)
    return loaded, lambda1


def _gradient_errors(
    full: FoldProblem, free: Ints, gradient: Floats, information: Floats, units: Units
) -> Floats:
    """Of each column, once the free columns are partialled out of it."""
    problem, columns = full.problem, full.problem.rows.columns
    free = free[(free == problem.intercept_column) | (len(free) < units.rows / 2)]
    if not problem.family.has_intercept:
        free = np.append(free, problem.intercept_column)
    variances = gradient_variances(columns, columns.take(free), gradient, information, units)[1]
    norms = full.regularizer.norms  # In a block, this takes the errors' root mean square.
    return norms(np.sqrt(variances)) / norms(np.ones(len(variances)))
