"""A simulated data set, and the ingredients that the generators share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.inputs.checks import check_choice, check_count

# The paper's six signals, by position.
SIGNALS = {0: 0.5, 5: 0.5, 10: 1.0, 11: 1.0, 15: 1.5, 16: 1.5}
FAMILIES = ("gaussian", "binomial", "poisson", "cox")
# Log rates are a fraction of the predictor, or counts and hazards would span many magnitudes.
_LINK_SCALE = {"poisson": 0.3, "cox": 0.4}


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Simulated data, with the truth behind it.

    Attributes
    ----------
    X : DataFrame
    y : array
        For survival data, the two columns time and event.
    coef : Series
        The true β, by column name.
    latent : array
        The true latent effect of each row, on the scale of the linear predictor.
    family : str
    groups : array or None
        Cluster labels, if the analyst would know them.
    treatment : str or None
    z, w : list of str
        The treatment-inducing and the outcome-inducing proxies.

    Examples
    --------
    >>> dar.simulate.clustered(m=10, p=20, p0=5)
    Data(gaussian, 40 rows, 20 columns, 6 signals)
    """

    X: pd.DataFrame
    y: Floats
    coef: pd.Series
    latent: Floats
    family: str = "gaussian"
    groups: Any = None
    treatment: str | None = None
    z: Any = ()
    w: Any = ()

    @property
    def support(self) -> list[Hashable]:
        """The names of the covariates with β ≠ 0."""
        return self.coef.index[self.coef != 0].tolist()

    def __repr__(self) -> str:
        rows, width = self.X.shape
        return f"Data({self.family}, {rows} rows, {width} columns, {len(self.support)} signals)"


def block_noise(rng: np.random.Generator, rows: int, p: int) -> Floats:
    """Gaussian rows whose precision has blocks of five, with 1 on the diagonal and 0.5 off it."""
    check_count("p", p, least=max(SIGNALS) + 1)
    root = np.linalg.cholesky(np.linalg.inv(0.5 + 0.5 * np.eye(5)))
    blocks = rng.normal(size=(rows * -(-p // 5), 5)) @ root.T
    return np.ascontiguousarray(blocks.reshape(rows, -1)[:, :p])


def two_humps(rng: np.random.Generator, count: int) -> Floats:
    """An even mixture of normals at −1 and 1, each with a standard deviation of 0.5."""
    return rng.choice([-1.0, 1.0], count) + 0.5 * rng.normal(size=count)


def sparse_vector(entries: dict[int, float], p: int) -> Floats:
    vector = np.zeros(p)
    vector[list(entries)] = list(entries.values())
    return vector


def as_frame(X: Floats) -> pd.DataFrame:
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])], copy=False)


def with_outcome(
    rng: np.random.Generator, X: Floats, latent: Floats, family: str, groups: Any = None
) -> Data:
    """The paper's six signals plus the latent effect, through the family's link."""
    check_choice("family", family, FAMILIES)
    scale = _LINK_SCALE.get(family, 1.0)
    coef, latent = scale * sparse_vector(SIGNALS, X.shape[1]), scale * latent
    predictor = X @ coef + latent
    y: Floats
    if family == "gaussian":
        y = predictor + rng.normal(size=len(X))
    elif family == "binomial":
        y = (predictor + rng.logistic(size=len(X)) > 0).astype(float)
    elif family == "poisson":
        y = rng.poisson(np.exp(predictor)).astype(float)
    else:  # About 30% are censored.
        y = censored(rng.exponential(np.exp(-predictor)), rng.exponential(3.2, len(X)))
    frame = as_frame(X)
    return Data(frame, y, pd.Series(coef, frame.columns), latent, family, groups)


def censored(event_time: Floats, censoring_time: Floats) -> Floats:
    return np.column_stack([np.minimum(event_time, censoring_time), event_time <= censoring_time])
