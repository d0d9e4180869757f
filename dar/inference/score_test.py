"""A test of η = 0 that allows more features than clusters."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.inference.controls import Controls, strips
from dar.inference.refit import Refit, curved, finite_refit
from dar.inference.subject import Subject

_FLIPS = 1999


class ScoreTest(NamedTuple):
    p_value: float
    strongest: int  # The column of the largest score.


def score_test(subject: Subject) -> ScoreTest:
    """From the features' self-normalized scores, in the refit without H.

    The largest score finds a few strong features, and the sum of squares many weak ones. The
    better of the two is calibrated by flipping the signs of whole clusters.
    """
    controls = Controls(subject, terms=subject.problem.q)
    outside_h = np.setdiff1d(subject.usable, controls.features)
    selected = np.intersect1d(outside_h, np.union1d(subject.free, subject.coef.support))
    # Features such as principal components lie in the span of X, and then only sparsity tells
    # them apart from it.
    for covariates in [outside_h, selected] if subject.is_narrow else [selected]:
        null = finite_refit(subject, covariates, hold=False)
        parts = strips(controls.features, subject.rows.columns.height)
        scores = [_scores(subject, controls, null, part) for part in parts]
        if any(part.any() for part in scores):
            return _flipped(subject, np.vstack(scores), controls.features)
    raise InputError("fit's H only repeats its covariates, so there is nothing to test. Change h.")


def _scores(subject: Subject, controls: Controls, null: Refit, features: Ints) -> Floats:
    """Each unit's share of each feature's score, scaled to a unit sum of squares.

    A feature is first freed of the refit's columns and of its own closest covariate, so that an
    effect that the selection missed is not taken for a latent one.
    """
    columns, covariates = subject.rows.columns, subject.usable[subject.usable < subject.problem.p]

    def freed(values: Floats) -> tuple[Floats, Floats, Floats]:
        bent = curved(subject, null.predictor, values)
        rest = values - bent @ null.values.T @ null.inverse @ null.values
        bent_rest = curved(subject, null.predictor, rest)
        return rest, bent_rest, 1e-9 * (bent * values).sum(axis=1)

    rest, bent, floor = freed(columns.take(features))
    if len(covariates):
        other, bent_other, other_floor = freed(columns.take(controls.closest(features, covariates)))
        size = (bent_other * other).sum(axis=1)
        slope = (bent * other).sum(axis=1) / np.where(size > other_floor, size, np.inf)
        rest, bent = rest - slope[:, None] * other, bent - slope[:, None] * bent_other
    rest[(bent * rest).sum(axis=1) <= floor] = 0
    codes = subject.units.codes
    pooled = np.array(
        [np.bincount(codes, subject.loss.contributions(null.predictor, each)) for each in rest]
    )
    norms = np.sqrt(pooled**2 @ (1 / np.maximum(subject.units.copies, 1)))
    return pooled / np.where(norms > 0, norms, np.inf)[:, None]


def _flipped(subject: Subject, scores: Floats, features: Ints) -> ScoreTest:
    rng = np.random.default_rng(subject.fit._tuned.prepared.recipe.random_state)
    sums = np.zeros((len(scores), 1 + _FLIPS))
    for units in strips(subject.units.copies.nonzero()[0], _FLIPS):
        copies = subject.units.copies[units, None].astype(np.int64)
        signs = 2 * rng.binomial(copies, 0.5, (len(units), 1 + _FLIPS)) / copies - 1
        signs[:, 0] = 1  # The data as they are.
        sums += scores[:, units] @ signs
    statistics = np.abs(sums).max(axis=0), (sums**2).sum(axis=0)
    best = np.minimum(*(_count_at_least(each) for each in statistics))
    return ScoreTest(float(np.mean(best <= best[0])), int(features[np.abs(sums[:, 0]).argmax()]))


def _count_at_least(values: Floats) -> Ints:
    return len(values) - np.searchsorted(np.sort(values), values * (1 - 1e-9))
