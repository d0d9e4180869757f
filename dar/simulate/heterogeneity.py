"""Designs for the settings that the paper describes and does not simulate."""

from dataclasses import replace
from typing import Any

import numpy as np

from dar.arrays import Floats
from dar.inputs.checks import check_count, read_seed
from dar.simulate.data import Data, block_noise, censored, with_outcome

# The covariates that drive selection or censoring. None of them has an effect on the outcome.
_DRIVERS = list(range(20, 50, 5))


def subgroups(
    *, n: int = 600, p: int = 200, count: int = 3, family: str = "gaussian", random_state: Any = 0
) -> Data:
    """Hidden subgroups, which shift half of the covariates and also the outcome.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of covariates, of which there are at least 17.
    count : int
        The number of subgroups. Their effects are evenly spaced from −2 to 2.
    family : {"gaussian", "binomial", "poisson", "cox"}
    random_state : int

    Returns
    -------
    Data

    Examples
    --------
    >>> np.unique(dar.simulate.subgroups(n=100, p=20).latent)
    array([-2.,  0.,  2.])
    """
    rng = np.random.default_rng(read_seed(random_state))
    X = block_noise(rng, check_count("n", n), p)
    labels = rng.integers(check_count("count", count, least=2), size=n)
    X[:, rng.choice(p, p // 2, replace=False)] += rng.normal(size=(count, p // 2))[labels]
    return with_outcome(rng, X, np.linspace(-2, 2, count)[labels], family)


def missing_outcomes(*, n: int = 1500, p: int = 100, random_state: Any = 0) -> Data:
    """Heckman's selection model: the latent effect helps to decide whose outcome is seen.

    About half of y is NaN. The response also depends on six covariates with no effect on y.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of covariates, of which there are at least 50.
    random_state : int

    Returns
    -------
    Data

    Examples
    --------
    >>> bool(np.isnan(dar.simulate.missing_outcomes(n=100, p=50).y).any())
    True
    """
    rng, X, index = _driven(n, p, random_state)
    hidden = rng.normal(size=n)
    data = with_outcome(rng, X, 2 * hidden, "gaussian")
    return replace(data, y=np.where(1.5 * index + hidden > 0, data.y, np.nan))


def informative_censoring(*, n: int = 1000, p: int = 100, random_state: Any = 0) -> Data:
    """Survival times, with a latent effect that raises the hazards of event and censoring.

    That effect depends on six covariates that have no effect of their own on the event.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of covariates, of which there are at least 50.
    random_state : int

    Returns
    -------
    Data

    Examples
    --------
    >>> dar.simulate.informative_censoring(n=100, p=50)
    Data(cox, 100 rows, 50 columns, 6 signals)
    """
    rng, X, index = _driven(n, p, random_state)
    hidden = 2.5 * np.tanh(index) + 0.5 * rng.normal(size=n)
    data = with_outcome(rng, X, hidden, "cox")
    event_time = rng.exponential(np.exp(-X @ data.coef.to_numpy() - data.latent))
    return replace(data, y=censored(event_time, rng.exponential(1.5 * np.exp(-hidden))))


def _driven(n: int, p: int, random_state: Any) -> tuple[np.random.Generator, Floats, Floats]:
    """A generator, the covariates, and the drivers' sum with a variance near one."""
    rng = np.random.default_rng(read_seed(random_state))
    X = block_noise(rng, check_count("n", n), check_count("p", p, least=50))
    return rng, X, X[:, _DRIVERS].sum(axis=1) / np.sqrt(10)
