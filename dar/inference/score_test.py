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
        pull = _own_pull(subject, null)
        scores = (_scores(subject, controls, null, pull, part) for part in parts)
        totals, shares = map(np.concatenate, zip(*scores, strict=True))
        if shares.any():
            return _flipped(subject, totals, shares, controls.features)
    raise InputError("fit's H only repeats its covariates, so there is nothing to test. Change h.")


def _own_pull(subject: Subject, null: Refit) -> Floats:
    """How far each row's predictor would move, to first order, were its unit left out."""
    codes, copies = subject.units.codes, np.maximum(subject.units.copies, 1)
    pull = np.zeros(len(codes))
    for column, direction in zip(null.values, null.inverse @ null.values, strict=True):
        pull += direction * (_pooled(subject, null, column) / copies)[codes]
    return pull


def _pooled(subject: Subject, null: Refit, column: Floats) -> Floats:
    return np.bincount(subject.units.codes, subject.loss.contributions(null.predictor, column))


def _scores(
    subject: Subject, controls: Controls, null: Refit, pull: Floats, features: Ints
) -> tuple[Floats, Floats]:
    """Each feature's score and each unit's share of it, scaled by the shares' norm.

    A feature is first freed of the refit's columns and of its own closest covariate, so that an
    effect that the selection missed is not taken for a latent one. A share is taken as if the
    refit had not seen its unit. Fitted residuals are a little too small, and over hundreds of
    features that would make the test reject far too often.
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
    fitted = np.array([_pooled(subject, null, each) for each in rest])
    shares = fitted + [np.bincount(subject.units.codes, each * pull) for each in bent]
    norms = np.sqrt(shares**2 @ (1 / np.maximum(subject.units.copies, 1)))
    norms[(norms == 0) | ((bent * rest).sum(axis=1) <= floor)] = np.inf
    return fitted.sum(axis=1) / norms, shares / norms[:, None]


def _flipped(subject: Subject, totals: Floats, shares: Floats, features: Ints) -> ScoreTest:
    rng = np.random.default_rng(subject.solved.prepared.recipe.random_state)
    sums = np.zeros((len(shares), 1 + _FLIPS))
    for units in strips(subject.units.copies.nonzero()[0], _FLIPS):
        copies = subject.units.copies[units, None].astype(np.int64)
        signs = 2 * rng.binomial(copies, 0.5, (len(units), 1 + _FLIPS)) / copies - 1
        sums += shares[:, units] @ signs
    sums[:, 0] = totals  # The data as they are.
    statistics = np.abs(sums).max(axis=0), (sums**2).sum(axis=0)
    best = np.minimum(*(_count_at_least(each) for each in statistics))
    return ScoreTest(float(np.mean(best <= best[0])), int(features[np.abs(totals).argmax()]))


def _count_at_least(values: Floats) -> Ints:
    return len(values) - np.searchsorted(np.sort(values), values * (1 - 1e-9))
