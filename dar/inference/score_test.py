"""Tests of η = 0 with more features than clusters, and of no effects by level."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.inference.controls import Controls
from dar.inference.refit import Refit
from dar.inference.setting import Setting
from dar.latent.terms import EliminatedTerm
from dar.solver.loss import hessian_times

_FLIPS = 1999
_STRIP_ENTRIES = 2**20


class ScoreTest(NamedTuple):
    p_value: float
    strongest: Hashable  # The feature or the factor with the largest score.


def features_test(setting: Setting) -> ScoreTest:
    """From the features' self-normalized scores, in the refit without H.

    The largest score finds a few strong features, and the sum of squares many weak ones. The
    better of the two is calibrated by flipping the signs of whole clusters.
    """
    # Only the features' products with X are needed, which is far less than the Gram matrix.
    problem, controls = setting.problem, Controls(setting, terms=1)
    is_feature = (controls.usable >= problem.p) & (controls.usable < problem.intercept_column)
    features = controls.usable[is_feature]
    outside_h = np.setdiff1d(controls.usable, features)
    selected = np.intersect1d(outside_h, np.union1d(setting.free, setting.subject.coef.support))
    # Features such as principal components lie in the span of X, and then only sparsity tells
    # them apart from it.
    for covariates in [outside_h, selected] if controls.takes_all else [selected]:
        null = controls.finite_refit(covariates)
        pull = _own_pull(setting, null)
        strips = _strips(features, setting.rows.columns.height)
        scores = [_scores(controls, null, pull, strip) for strip in strips]
        totals, shares = map(np.concatenate, zip(*scores, strict=True))
        if shares.any():
            strongest = problem.names[features[np.abs(totals).argmax()]]
            return ScoreTest(_flipped(setting, totals, shares), strongest)
    raise InputError("fit's H only repeats its covariates, so there is nothing to test. Change h.")


def effects_test(plain: Setting, terms: Sequence[EliminatedTerm]) -> ScoreTest:
    """Whether the plain refit's residuals line up with a term's columns more than shuffled ones do.

    The statistic is the score of a variance component at zero. Several terms share the level.
    """
    subject = plain.subject
    selected = np.union1d(plain.free, subject.coef.support[plain.is_usable[subject.coef.support]])
    null = Controls(plain, terms=1).finite_refit(selected)
    used, rng = plain.loss.weights > 0, np.random.default_rng(subject.model.recipe.random_state)
    information = plain.loss.row_information(null.predictor) + 1e-6 * plain.loss.weights
    roots = np.sqrt(information[used])
    residuals = plain.loss.gradient(null.predictor)[used] / roots
    p_values = []
    for term in terms:
        matrix = term.block(scaled=False).matrix()[used].T
        observed, exceeding = ((matrix @ (roots * residuals)) ** 2).sum(), 0
        for strip in _strips(np.arange(_FLIPS), len(roots)):
            shuffled = rng.permuted(np.tile(residuals, (len(strip), 1)), axis=1)
            statistics = ((matrix @ (roots * shuffled).T) ** 2).sum(axis=0)
            exceeding += int(np.count_nonzero(statistics >= observed))
        p_values.append((1 + exceeding) / (1 + _FLIPS))
    return ScoreTest(min(len(terms) * min(p_values), 1.0), terms[int(np.argmin(p_values))].name)


def _strips(columns: Ints, height: int) -> list[Ints]:
    """Parts that are small enough to be made dense."""
    step = max(_STRIP_ENTRIES // max(height, 1), 1)
    return [columns[start : start + step] for start in range(0, len(columns), step)]


def _own_pull(setting: Setting, null: Refit) -> Floats:
    """How far each row's predictor would move, to first order, were its unit left out."""
    units = setting.subject.units
    shifts = _pooled(setting, null, null.values) / np.maximum(units.copies, 1)
    return np.einsum("ki,ki->i", null.inverse @ null.values, shifts[:, units.codes])


def _pooled(setting: Setting, null: Refit, columns: Floats) -> Floats:
    codes = setting.subject.units.codes
    sums = [
        np.bincount(codes, setting.loss.contributions(null.predictor, each)) for each in columns
    ]
    return np.reshape(sums, (len(columns), codes.max() + 1))


def _scores(controls: Controls, null: Refit, pull: Floats, features: Ints) -> tuple[Floats, Floats]:
    """Each feature's score and each unit's share of it, scaled by the shares' norm.

    A feature is first freed of the refit's columns and of its own closest covariate, so that an
    effect that the selection missed is not taken for a latent one. A share is taken as if the
    refit had not seen its unit. Fitted residuals are a little too small, and over hundreds of
    features that would make the test reject far too often.
    """
    setting, units = controls.setting, controls.subject.units
    columns, covariates = setting.rows.columns, controls.usable[controls.usable < setting.problem.p]
    hessian = setting.loss.hessian(null.predictor)

    def freed(values: Floats) -> tuple[Floats, Floats, Floats]:
        rest = values - values @ null.curved.T @ null.inverse @ null.values
        floor = 1e-9 * (hessian_times(hessian, values) * values).sum(axis=1)
        return rest, hessian_times(hessian, rest), floor

    rest, curved, floor = freed(columns.take(features))
    if len(covariates):
        closest = covariates[np.abs(controls.correlations(features, covariates)).argmax(axis=1)]
        other, curved_other, other_floor = freed(columns.take(closest))
        size = (curved_other * other).sum(axis=1)
        slope = (curved * other).sum(axis=1) / np.where(size > other_floor, size, np.inf)
        rest, curved = rest - slope[:, None] * other, curved - slope[:, None] * curved_other
    fitted = _pooled(setting, null, rest)
    shares = fitted + [np.bincount(units.codes, each * pull) for each in curved]
    norms = np.sqrt(shares**2 @ (1 / np.maximum(units.copies, 1)))
    norms[(norms == 0) | ((curved * rest).sum(axis=1) <= floor)] = np.inf
    return fitted.sum(axis=1) / norms, shares / norms[:, None]


def _flipped(setting: Setting, totals: Floats, shares: Floats) -> float:
    """The p-value of the better of two statistics, when the units' signs are flipped at random."""
    units = setting.subject.units
    rng = np.random.default_rng(setting.subject.model.recipe.random_state)
    sums = np.zeros((len(shares), 1 + _FLIPS))
    for own in _strips(units.copies.nonzero()[0], _FLIPS):
        copies = units.copies[own, None].astype(np.int64)
        mean_signs = 2 * rng.binomial(copies, 0.5, (len(own), 1 + _FLIPS)) / copies - 1
        sums += shares[:, own] @ mean_signs
    sums[:, 0] = totals  # The data as they are.
    statistics = np.abs(sums).max(axis=0), (sums**2).sum(axis=0)
    best = np.minimum(*(_count_at_least(each) for each in statistics))
    return float(np.mean(best <= best[0]))


def _count_at_least(values: Floats) -> Ints:
    return len(values) - np.searchsorted(np.sort(values), values * (1 - 1e-9))
