"""What the estimation of the variance components adds to the uncertainty of a refit."""

from collections.abc import Callable

import numpy as np

from dar.arrays import Floats
from dar.inference.refit import Refit
from dar.inference.setting import Setting
from dar.latent.family import FamilyWithEffects
from dar.latent.reml import Criterion
from dar.latent.restricted import RestrictedLikelihood
from dar.latent.terms import Random, of_kind
from dar.latent.variances import Components, Likelihood


def joint_adjustment(setting: Setting, source: Refit) -> tuple[Floats, Floats]:
    """The coefficients' change in one joint Newton step, and the covariance that they gain.

    A conditional odds ratio grows with the variance of the effect, so its error must include that
    variance's. For a loss of y − η the two are orthogonal.
    """
    family, rows, count = setting.problem.family, setting.rows, len(source.coef)
    if (
        not isinstance(family, FamilyWithEffects)
        or family.base.is_location
        or not any(
            term.is_estimated and np.abs(term.root).max() > 0.02
            for term in of_kind(family.terms, Random)
        )
    ):
        return np.zeros(count), np.zeros((count, count))
    given = Components(family.terms, family.base)
    likelihood = Likelihood(given, rows.outcome, source.values, rows.offset, source.coef)
    found = likelihood.expansion(likelihood.start, setting.loss)
    covariance = found.covariance
    # A penalized fit estimated the variances beside other coefficients, so they get a step too.
    step = -covariance @ found.gradient / 2 * (not setting.subject.is_unpenalized)
    return np.clip(step, -0.3, 0.3) @ found.slopes, found.slopes.T @ covariance @ found.slopes


def satterthwaite(setting: Setting, source: Refit) -> Callable[[Floats], float] | None:
    """The degrees of freedom of any contrast of a linear mixed model's columns, or else None."""
    problem = setting.source
    if not setting.is_linear or not any(term.is_estimated for term in problem.eliminated):
        return None
    (y, weights, _), columns = problem.rows.outcome, problem.rows.columns.take(source.columns)
    criterion = Criterion(problem.eliminated, y, weights, columns)
    return RestrictedLikelihood(criterion, problem.family).satterthwaite()
