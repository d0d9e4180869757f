"""The sampler against exact enumeration, and against data drawn from its own prior."""

from itertools import product

import numpy as np
import pytest
from scipy import special

from dar.estimators.posterior import prior
from dar.estimators.posterior.chains import Chains
from dar.kernels.sampler import Target


def target_of(X, y, starts, split, df, variances=prior.VARIANCES, urn=prior.URN):
    counts = np.array([[split], [len(starts) - 1 - split]])
    whole = np.column_stack([X, y])
    odds = prior.log_odds(counts, np.arange(X.shape[1] + 1.0))
    return Target(whole.T @ whole, np.array(starts), split, odds, variances, urn, float(df))


def drawn(target, count, seed=0):
    none = np.zeros(len(target.starts) - 1, bool)
    chains = Chains(target, len(target.gram) - 1, none, np.random.default_rng(seed))
    chains.pilot()
    return chains.extend(count, int)


def enumerated(X, y, starts, split, df, variances, urn):
    """Inclusion probabilities and means, from the normal density of y under every model."""
    widths, logs, models, means = np.diff(starts), [], [], []
    for scales in map(np.array, product(range(-1, len(urn)), repeat=len(widths))):
        is_in = scales >= 0
        own = np.repeat(is_in * variances[scales] / np.sqrt(widths), widths)
        covariance = np.eye(len(y)) + X * own @ X.T
        solved = np.linalg.solve(covariance, y)
        log = -np.linalg.slogdet(covariance)[1] / 2
        log -= df / 2 * np.log(y @ solved) if df else y @ solved / 2
        for kind in (is_in[:split], is_in[split:]):
            log += special.betaln(1 + kind.sum(), 2 * len(kind) - kind.sum())
        counts = np.bincount(scales[is_in], minlength=len(urn))
        log += special.gammaln(urn + counts).sum() - special.gammaln(urn.sum() + counts.sum())
        logs.append(log)
        models.append(is_in)
        means.append(own * (solved @ X))
    shares = special.softmax(logs)
    return shares @ np.array(models), shares @ np.array(means)


@pytest.mark.parametrize("df", [0, 25])
@pytest.mark.parametrize("starts", [[0, 1, 2, 3, 4, 5, 6], [0, 1, 4, 5, 7, 8]])
def test_the_sampler_agrees_with_enumeration(starts, df):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(25, starts[-1])) + 1.5 * rng.normal(size=(25, 1))
    X /= np.linalg.norm(X, axis=0)
    y = 4 * X[:, 0] - 5 * X[:, 2] + 4 * X[:, -1] + rng.normal(size=25)
    arguments = X, y, starts, 4, df, np.array([9.0, 100.0]), np.array([0.7, 0.4])
    inclusion, mean = enumerated(*arguments)
    assert ((inclusion > 0.1) & (inclusion < 0.9)).sum() >= 2
    draws = drawn(target_of(*arguments), 10_000)
    np.testing.assert_allclose(draws.has_effect.mean(axis=0), inclusion, atol=0.015)
    np.testing.assert_allclose(draws.coef.mean(axis=0), mean, atol=0.1)


def test_probabilities_and_intervals_are_calibrated_under_the_prior():
    rng, p, found, ranks = np.random.default_rng(0), 12, [], []
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(p), range(p)))).T
    variances, urn = prior.VARIANCES[:3], prior.URN[:3]
    for seed in range(400):
        X = rng.normal(size=(40, p)) @ root
        X /= np.linalg.norm(X, axis=0)
        has_effect = rng.random(p) < rng.beta(1, p)
        coef = (
            has_effect * rng.normal(size=p) * rng.choice(variances, p, p=rng.dirichlet(urn)) ** 0.5
        )
        y = X @ coef + rng.normal(size=40)
        draws = drawn(target_of(X, y, range(p + 1), p, 0, variances, urn), 100, seed)
        found += zip(draws.has_effect.mean(axis=0), has_effect, strict=True)
        total = draws.coef.sum(axis=1)
        ranks.append(np.mean(total < coef.sum()) + rng.random() * np.mean(total == coef.sum()))
    chances, truths = np.transpose(found)
    for low, high in [(0, 0.05), (0.05, 0.2), (0.2, 0.5), (0.5, 0.9), (0.9, 1.01)]:
        own = (chances >= low) & (chances < high)
        error = np.sqrt(np.sum(chances[own] * (1 - chances[own])))
        assert abs(truths[own].sum() - chances[own].sum()) < 3 * error + 1
    assert np.mean((np.array(ranks) > 0.05) & (np.array(ranks) < 0.95)) == pytest.approx(
        0.9, abs=0.045
    )
