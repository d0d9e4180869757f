"""The paper's design with a hidden confounder and its proxies."""

from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.inputs.checks import check_choice, check_count, read_seed
from dar.simulate.data import Data, as_frame, block_noise, sparse_vector

# The confounder's loadings on Z and W, then the direct effects of Z on A and of W on y.
_SETTINGS = {
    "weak": (0.4, 0.2, 0.0, 0.0),
    "strong": (0.8, 0.6, 0.0, 0.0),
    "misspecified": (0.8, 0.6, 0.0, 0.0),
    "treatment": (0.8, 0.6, 0.8, 0.0),
    "outcome": (0.8, 0.6, 0.8, 0.8),
}
_ON_TREATMENT = {0: 0.3, 5: 0.3, 10: 0.6, 15: 0.6}
_ON_OUTCOME = {1: 0.5, 5: 0.5, 11: 1.0, 12: 1.0, 15: 1.5, 16: 1.5}
_CONFOUNDING = 0.5
_LOADED_COVARIATES = 20


def causal(
    setting: str = "strong",
    *,
    n: int = 800,
    p: int = 980,
    proxies: int = 10,
    random_state: Any = 0,
) -> Data:
    """The paper's second design: a binary treatment `a` with an effect of 1, confounded.

    Parameters
    ----------
    setting : {"weak", "strong", "misspecified", "treatment", "outcome"}
        The proxies measure the confounder weakly, strongly or nonlinearly. In the last two they
        are strong and Z acts on the treatment, and in the last W also acts on the outcome.
    n : int
    p : int
        The number of baseline covariates, at least 20.
    proxies : int
        The number in each of Z and W.
    random_state : int
        One seed gives the same covariates, confounder and noise in every setting.

    Returns
    -------
    Data

    Examples
    --------
    >>> data = dar.simulate.causal("weak", n=100, p=20, proxies=2)
    >>> data.treatment, data.z, data.w, data.X.shape
    ('a', ['z0', 'z1'], ['w0', 'w1'], (100, 25))
    """
    check_choice("setting", setting, tuple(_SETTINGS))
    on_z, on_w, z_effect, w_effect = _SETTINGS[setting]
    rng = np.random.default_rng(read_seed(random_state))
    X = block_noise(rng, check_count("n", n, least=2), check_count("p", p, _LOADED_COVARIATES))
    hidden = rng.normal(size=n)
    loaded = rng.choice(p, _LOADED_COVARIATES, replace=False)
    X[:, loaded] += 0.1 * np.outer(hidden, rng.normal(size=_LOADED_COVARIATES))

    def measured(signal: Floats) -> Floats:
        shape = (p, check_count("proxies", proxies))
        slopes = rng.normal(0, 0.1, shape) * (rng.uniform(size=shape) < 0.2)
        return signal[:, None] + X @ slopes + rng.normal(0, 0.5, (n, proxies))

    bent = setting == "misspecified"
    Z = measured(on_z * (hidden**2 - 1 if bent else hidden))
    W = measured(on_w * (np.sin(hidden) if bent else hidden))
    latent = _CONFOUNDING * hidden
    log_odds = X @ sparse_vector(_ON_TREATMENT, p) + latent + z_effect * _standard_mean(Z)
    treated = (log_odds + rng.logistic(size=n) > 0).astype(float)
    beta = sparse_vector(_ON_OUTCOME, p)
    y = treated + X @ beta + latent + w_effect * _standard_mean(W) + rng.normal(size=n)
    z, w = ([f"{letter}{j}" for j in range(proxies)] for letter in "zw")
    parts = [pd.DataFrame({"a": treated}), as_frame(X), pd.DataFrame(np.c_[Z, W], columns=z + w)]
    frame = pd.concat(parts, axis=1)
    direct = np.full(proxies, w_effect / W.sum(axis=1).std())
    coef = pd.Series(np.r_[1.0, beta, np.zeros(proxies), direct], frame.columns)
    return Data(frame, y, coef, latent, treatment="a", z=z, w=w)


def _standard_mean(block: Floats) -> Floats:
    mean = block.mean(axis=1)
    return (mean - mean.mean()) / mean.std()
