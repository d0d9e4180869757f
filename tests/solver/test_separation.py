"""A fit says that columns separate a binary outcome just when a linear program finds it so."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

import dar


def is_separated(X, y):
    """Whether some direction raises a row's margin and lowers none (Konis, 2007)."""
    margins = np.column_stack([np.ones(len(y)), X]) * (2 * y - 1)[:, None]
    return -linprog(-margins.sum(axis=0), -margins, np.zeros(len(y)), bounds=(-1, 1)).fun > 1e-5


def table(seed):
    """One strong covariate among a few. Every third table has a dummy with no events."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, rng.integers(1, 4)))
    y = 1.0 * (rng.choice([3, 20, 200]) * X[:, 0] + rng.logistic(size=60) > 1)
    if seed % 3 == 0:
        X = np.column_stack([X, (y == 0) & (np.cumsum(y == 0) <= 4)])
    return X, y


@pytest.mark.parametrize("family", ["binomial", "probit"])
@pytest.mark.parametrize(
    "options",
    [{"lambda1": 0}, {"lambda1": 1e-3, "relax": True}, {"lambda1": 0.01, "penalty": "mcp"}],
    ids=["plain", "refit", "mcp"],
)
def test_separation_is_announced_exactly_when_it_is_there(family, options):
    said, found = [], []
    for X, y in map(table, range(200)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = dar.fit(X, y, family=family, **options)
        said.append(any("separate the outcome" in str(each.message) for each in caught))
        found.append(is_separated(X[:, np.asarray(fit.coef) != 0], y))
    assert said == found and 40 < sum(found) < 190


@pytest.mark.parametrize("seed", [1537, 2525, 2695])
def test_a_refit_that_leaps_into_the_flat_tail_is_not_solved(seed):
    """On these rare data sets an accelerated step lands where the gradient underflows."""
    X = np.random.default_rng(seed).normal(size=(60, 3))[:, :2]
    with pytest.warns(dar.ConvergenceWarning, match="'x0'.* separate the outcome"):
        fit = dar.fit(X, X[:, 0] > 0.1, family="binomial", lambda1=0.05, relax=True)
    assert 0 < fit.coef["x0"] < 10
