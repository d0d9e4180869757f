"""Steps that several maps take."""

from typing import Any

import numpy as np
import pandas as pd

import dar
from dar.arrays import Floats, Ints
from dar.components import Projection
from dar.errors import prefaced
from dar.registry.contract import Design


def chosen_columns(design: Design, columns: Any) -> Ints:
    """The positions of the named columns, by default all, less any that are constant."""
    positions = np.arange(len(design.columns)) if columns is None else design.positions(columns)
    return positions[design.spread[positions] > 0]


def numbered(values: Floats, stem: str) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{stem}{j + 1}" for j in range(values.shape[1])])


def first_stage(design: Design, X: Any, y: Floats, **options: Any) -> "dar.Fit":
    """A lasso for prediction, with the design's weights and seed."""
    # Folds keep clusters whole, unless they are as few as learned subgroups are.
    many = design.groups is not None and len(pd.unique(design.groups)) > 10
    with prefaced("its first-stage regression warns. "):
        return dar.fit(
            X,
            y,
            groups=design.groups if many else None,
            weights=design.weights,
            rule="min",
            random_state=design.random_state,
            n_jobs=1,
            progress=False,
            **options,
        )


def centred_predictor(design: Design, fit: "dar.Fit") -> Projection:
    """A first stage on all of X, without the data that a `Fit` holds."""
    return Projection(np.array(design.mean), fit.coef.to_numpy()[:, None])
