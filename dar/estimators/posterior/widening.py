"""How much less the likelihood knows of a coefficient than the working regression says.

That regression takes its weights, the variances and Cox's baseline hazard as known. But a log odds
or hazard ratio grows with the variance of the random effects, and shares that variance's error.
"""

from dataclasses import replace

import numpy as np

from dar.arrays import Floats, Ints
from dar.estimators.posterior.whitened import Whitened, basis_of
from dar.latent.family import FamilyWithEffects
from dar.latent.terms import Fixed, Random, of_kind
from dar.latent.variances import Components, Likelihood
from dar.solver.loss import hessian_times


def variance_ratios(whitened: Whitened, leads: Ints) -> Floats:
    """The variance of each lead by the marginal likelihood, over that by the working regression.

    In both, the dense parts are held at their fit, so that the ratio costs little.
    """
    working, rows = whitened.working, whitened.rows
    family, outcome = working.family, rows.outcome
    if not len(leads) or not working.has_known_dispersion or rows.incidental_bias > 1.05:
        return np.ones(len(leads))
    random = tuple(term for term in of_kind(working.terms, Random) if term.root.any())
    columns = working.take(np.append(leads, rows.free))
    fixed = of_kind(working.terms, Fixed)
    plain = replace(working, terms=(*fixed, *random), weights=working.information()[0])
    own = Whitened(plain).take(leads)
    of_working = _inverse(own @ own.T).diagonal()

    if family.has_intercept:
        columns = np.vstack([columns, np.ones(len(rows.offset))])
    predictor = working.predictor - _random_effects(whitened, random)
    loss = (FamilyWithEffects(family, random) if random else family).make_loss(outcome)
    curvature = hessian_times(loss.hessian(predictor), columns) @ columns.T
    covariance = _inverse(outcome.weights.sum() * curvature)
    if random:
        start = np.zeros(len(columns))
        likelihood = Likelihood(Components(random, family), outcome, columns, predictor, start)
        found = likelihood.expansion(likelihood.start, loss)
        covariance += found.slopes.T @ found.covariance @ found.slopes
    ratios = covariance.diagonal()[: len(leads)] / np.maximum(of_working, 1e-300)
    return np.where(np.isfinite(ratios), ratios, 1.0)


def _random_effects(whitened: Whitened, terms: tuple[Random, ...]) -> Floats:
    """Their sum for each row, as the working regression fits them."""
    chosen = basis_of(whitened.take(whitened.working.chosen), 1e-10)
    scores = whitened.pulled_back((whitened.y - chosen @ whitened.y @ chosen)[None])[0]
    matrices = (term.block().matrix() for term in terms)
    return sum((each @ (scores @ each) for each in matrices), np.zeros(len(scores)))


def _inverse(matrix: Floats) -> Floats:
    return np.linalg.pinv((matrix + matrix.T) / 2, 1e-12, hermitian=True)
