"""The paper's clustered design."""

from typing import Any

import numpy as np

from dar.errors import InputError
from dar.inputs.checks import check_choice, check_count, read_seed
from dar.simulate.data import Data, block_noise, two_humps, with_outcome


def clustered(
    setting: str = "endogenous",
    *,
    m: int = 400,
    size: int = 4,
    p: int = 1000,
    p0: int | None = None,
    family: str = "gaussian",
    random_state: Any = 0,
) -> Data:
    """The paper's first design: clusters with a random intercept, and six signals.

    Parameters
    ----------
    setting : {"endogenous", "independent"}
        Whether one hidden source drives both the covariates' cluster means and the intercept.
    m, size : int
        The number of clusters, and of rows in each.
    p : int
        The number of covariates, at least 17.
    p0 : int, optional
        How many of them differ between clusters, by default half.
    family : {"gaussian", "binomial", "poisson", "cox"}
        The log rate is 0.3 times the paper's predictor, and the log hazard 0.4 times.
    random_state : int

    Returns
    -------
    Data

    Examples
    --------
    >>> data = dar.simulate.clustered("independent", m=100, p=50, p0=20)
    >>> data.X.shape, data.support
    ((400, 50), ['x0', 'x5', 'x10', 'x11', 'x15', 'x16'])
    """
    check_choice("setting", setting, ("endogenous", "independent"))
    rng = np.random.default_rng(read_seed(random_state))
    groups = np.repeat(np.arange(check_count("m", m)), check_count("size", size))
    X = block_noise(rng, len(groups), p)
    p0 = p // 2 if p0 is None else check_count("p0", p0, least=0)
    if p0 > p:
        raise InputError(f"p0 is {p0}, but there are only p = {p} covariates.")
    means, latent = rng.normal(size=(m, p0)), two_humps(rng, m)
    if setting == "endogenous":
        means = np.outer(latent, rng.uniform(size=p0)) + means / size
        latent = 0.8 * latent + 0.2 * rng.normal(size=m)
    X[:, rng.choice(p, p0, replace=False)] += means[groups]
    return with_outcome(rng, X, latent[groups], family, groups)


def frailty(
    *, m: int = 400, size: int = 4, p: int = 1000, p0: int | None = None, random_state: Any = 0
) -> Data:
    """Survival times with a shared frailty that goes with the covariates' cluster means.

    It is `clustered("endogenous", family="cox")`, and takes the same arguments.

    Returns
    -------
    Data

    Examples
    --------
    >>> dar.simulate.frailty(m=10, p=20).y.shape
    (40, 2)
    """
    return clustered(m=m, size=size, p=p, p0=p0, family="cox", random_state=random_state)
