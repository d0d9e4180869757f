"""A plugin for dar, with one feature map and one K matrix."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import dar


def summarize(design: dar.Design) -> np.ndarray:
    """Squared distances from the mean, against an effect that grows towards the extremes."""
    return np.array(design.mean)


def transform(design: dar.Design, mean: np.ndarray) -> pd.DataFrame:
    # New rows come through here too, so all that is learned from the data is in the summary.
    values = design.take(range(len(mean)))
    return pd.DataFrame((values - mean) ** 2, columns=[f"square({c})" for c in design.columns])


def differences(design: dar.Design, *, order: int = 1) -> np.ndarray:
    """Squared differences of neighbouring coefficients, for covariates in a natural order."""
    steps = np.diff(np.eye(len(design.columns)), n=order, axis=0)
    return steps.T @ steps


@dar.hookimpl
def dar_feature_maps() -> dict[str, dar.FeatureMap]:
    return {"squares": dar.FeatureMap(summarize, transform)}


@dar.hookimpl
def dar_k_matrices() -> dict[str, Callable[..., np.ndarray]]:
    return {"differences": differences}
