"""Whether the latent effect has a dense part, with the covariance XXᵀ/p.

It is judged beside a whole posterior draw, since beside the sure effects alone it would take up the
signals that are not yet placed. But a hidden factor can be mimicked by many unsure effects, on
covariates that stand in for each other. Then the part competes with those, each charged its prior.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.estimators.posterior.parts import evidence, ridge_part
from dar.estimators.posterior.prior import log_bayes_factors, log_odds
from dar.estimators.posterior.whitened import Whitened, basis_of
from dar.estimators.posterior.working import Working, refitted

DENSE = "kinship"
_LEAST_EVIDENCE = 5.0
_MANY_UNSURE = 6
_FEWEST_COLUMNS = 20  # On fewer, the part would be nothing but their own effects.
_PROBES = 96


def with_dense_part(
    working: Working, p: int, inclusion: Floats, rng: np.random.Generator
) -> Working | None:
    """With the part if its evidence is strong, or None if it may be and the part is too large."""
    if p < _FEWEST_COLUMNS:
        return working
    whitened, chosen = Whitened(working), working.chosen
    sure, covariates = chosen[inclusion[chosen] >= 0.5], np.arange(p)
    sure = sure if len(chosen) - len(sure) >= _MANY_UNSURE else chosen
    basis = basis_of(whitened.take(sure), 1e-10 * working.weights.sum())
    needed = _LEAST_EVIDENCE + _unsure_evidence(whitened, basis, sure, p, inclusion)
    # The score test needs no such part formed, and z²/2 is seldom far below the evidence.
    if _score(whitened, basis, covariates, rng) < 0.8 * np.sqrt(2 * needed):
        return working
    if (part := ridge_part(working.rows, DENSE, covariates, by_cluster=False)) is None:
        return None
    tried = refitted(working, [*working.terms, part], sure, working.is_within)
    return tried if evidence(tried, [DENSE]) >= needed else working


def _unsure_evidence(
    whitened: Whitened, basis: Floats, sure: Ints, p: int, inclusion: Floats
) -> float:
    """The log marginal likelihood that the other effects add, by Chib's (1995) identity."""
    working, y = whitened.working, whitened.y
    if not len(unsure := np.setdiff1d(working.chosen, sure)):
        return 0.0
    whole = basis_of(whitened.take(working.chosen), 1e-10 * working.weights.sum())
    before, after = (max(y @ y - np.sum((b @ y) ** 2), 1e-11 * y @ y) for b in (basis, whole))
    if working.family.has_dispersion:
        gain = whitened.df * np.log(before / after)
    else:
        gain = (before - after) / working.known_variance
    count = len(unsure)
    logs = log_bayes_factors(np.full(count, gain / count), np.ones(count))
    logs += log_odds(p, len(sure) + np.arange(count)) - np.log(np.maximum(inclusion[unsure], 0.01))
    return max(float(logs.sum()), 0.0)


def _score(whitened: Whitened, basis: Floats, columns: Ints, rng: np.random.Generator) -> float:
    """The efficient score test's z for a dense part on these columns, beside the basis.

    Residuals drawn under the null give the score's distribution, given those of the other parts.
    """
    working = whitened.working
    vectors = np.vstack([whitened.y, whitened.noise(_PROBES, rng)])
    vectors -= vectors @ basis.T @ basis
    if vectors[0] @ vectors[0] <= 1e-10 * whitened.y @ whitened.y:
        return 0.0
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-150)
    own, back = (whitened.cross(columns, vectors) ** 2).sum(axis=1), whitened.pulled_back(vectors)
    others = [
        ((back @ term.block(scaled=False).matrix()) ** 2).sum(axis=1)
        for term in working.terms
        if term.is_estimated and term.root.any()
    ]
    design = np.column_stack([np.ones(len(own)), *(each / each.mean() for each in others)])
    residuals = own - design @ np.linalg.lstsq(design[1:], own[1:], None)[0]
    return float(residuals[0] / max(residuals[1:].std(), 1e-9 * own.mean(), 1e-300))
