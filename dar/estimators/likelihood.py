"""The likelihood of a fit, and what it says about the variance components."""

import numpy as np
import pandas as pd

from dar.design.parameters import has_variances, likelihood_of, refitted_columns, working_criterion
from dar.errors import InputError
from dar.estimators.solved import Solved
from dar.families.base import is_least_squares
from dar.latent.components import profile_intervals, variance_shares, variance_table
from dar.latent.family import FamilyWithEffects
from dar.latent.restricted import RestrictedLikelihood
from dar.linalg.vectors import SparseVector


def log_likelihood(solved: Solved) -> float | None:
    """At the fit's coefficients, with every constant. A loss with kinks has none.

    Random effects are integrated out, and a linear mixed model's is the restricted one, of its
    columns.
    """
    given, problem = solved.model.problem, solved.problem
    if solved.model.sample.summed is not None:
        return None
    outcome, base = given.rows.outcome, given.family
    if base.finishing_loss(outcome) is not None:
        return None
    # Weights that count no rows are precisions, which lm and lmer put into the constant.
    weights = outcome.used()[1]
    logs = float(np.log(weights).sum()) / 2 * (is_least_squares(base) and (weights % 1).any())
    if is_least_squares(base) and has_variances(given):
        coef = _refitted(solved)
        likelihood = RestrictedLikelihood(working_criterion(given, coef), base)
        return logs + likelihood.loglik(outcome.weights, given.scaling.scale[coef.support])
    family, predictor = problem.family, problem.rows.predictor(solved.coef)
    loss = problem.rows.make_loss(family)
    if isinstance(family, FamilyWithEffects) and (has_variances(given) or family.is_conditional):
        return -family.deviance(outcome, loss, predictor) / 2
    mean = loss.value(predictor)
    dispersion = max(2 * mean, 1e-300) if base.has_dispersion else 1.0
    return float(
        logs + base.loglik_constant(outcome, dispersion) - weights.sum() * mean / dispersion
    )


def intraclass_correlations(solved: Solved) -> pd.Series:
    if (components := solved.components) is None:
        return pd.Series(dtype=float, name="icc")
    if solved.model.sample.summed is not None:  # It has one intercept, and no rows at hand.
        variances = variance_table(components)[0]
        return (variances.iloc[:-1] / variances.sum()).rename("icc")
    return variance_shares(components, solved.model.problem.rows.outcome)


def variance_intervals(solved: Solved, level: float) -> pd.DataFrame:
    """From the likelihood of the refit by which the variances were estimated."""
    problem = solved.model.problem
    if not has_variances(problem):
        raise InputError("This fit has no variance components. Fit it with random.")
    if solved.model.sample.summed is not None:
        raise InputError(
            "variance_intervals needs the rows in memory, and this fit is of Dask input."
        )
    coef, family = _refitted(solved), problem.family
    if family.is_location:
        likelihood = RestrictedLikelihood(working_criterion(problem, coef), family)
        return profile_intervals(likelihood, level)
    return profile_intervals(likelihood_of(problem, solved.model.options.family, coef), level)


def _refitted(solved: Solved) -> SparseVector:
    problem = solved.model.problem
    chosen = refitted_columns(problem, solved.coef, solved.is_free.nonzero()[0])
    return SparseVector(chosen, solved.coef.dense(len(problem.names))[chosen])
