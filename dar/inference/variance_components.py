"""How a refit's coefficients depend on the estimated variance of a GLM's random effect."""

import numpy as np

from dar.arrays import Floats
from dar.inference.refit import Refit
from dar.inference.subject import Setting
from dar.latent.family import FamilyWithEffects
from dar.latent.terms import Random
from dar.latent.variances import Likelihood

_STEP = 1e-3


def joint_adjustment(setting: Setting, source: Refit) -> tuple[Floats, Floats]:
    """The coefficients' change in one joint Newton step, and the variance that each gains.

    A conditional odds ratio grows with the variance of the effect, so its error must include that
    variance's. In least squares the two are orthogonal.
    """
    family, none = setting.problem.family, np.zeros(len(source.coef))
    if not isinstance(family, FamilyWithEffects) or not any(
        isinstance(t, Random) and t.root.item() > 0.02 for t in family.terms
    ):
        return none, none
    outcome = setting.rows.outcome
    likelihood = Likelihood(family.terms, family.base, outcome, estimates_theta=False)
    place = [type(term) for term in family.terms if term.is_estimated].index(Random)
    values, gradients = [], []
    for step in (-_STEP, 0.0, _STEP):
        parameters = likelihood.parameters + step * (np.arange(len(likelihood.parameters)) == place)
        loss = likelihood.loss(parameters)
        deviance = likelihood.deviance(parameters, loss, source.predictor)
        values.append(deviance / (2 * outcome.weights.sum()))
        gradients.append(source.values @ loss.gradient(source.predictor))
    mixed = (gradients[2] - gradients[0]) / (2 * _STEP)
    change = -source.inverse @ mixed
    curvature = (values[0] - 2 * values[1] + values[2]) / _STEP**2 + mixed @ change
    if not curvature > 0:
        return none, none
    # A penalized fit estimated the variance beside shrunken coefficients, so it gets a step too.
    slope = 0.0 if setting.subject.is_unpenalized else (values[2] - values[0]) / (2 * _STEP)
    step = -slope / curvature
    return change * np.clip(step, -0.3, 0.3), change**2 / (curvature * outcome.weights.sum())
