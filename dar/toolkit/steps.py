"""Steps that several maps take."""

from typing import Any

import numpy as np
import pandas as pd

import dar
from dar.arrays import Floats, Ints, Matrix
from dar.contract import Design
from dar.errors import prefaced
from dar.inputs.types import Names


def chosen_columns(design: Design, columns: Names | None = None) -> Ints:
    """The positions of the named columns, by default all, less any that are constant.

    Examples
    --------
    >>> design = dar.Design(np.array([[0.0, 1.0], [2.0, 1.0]]))
    >>> dar.toolkit.chosen_columns(design)
    array([0])
    """
    positions = np.arange(len(design.columns)) if columns is None else design.positions(columns)
    return positions[design.spread[positions] > 0]


def numbered(values: Floats, stem: str) -> pd.DataFrame:
    """A table of features whose names are a stem and a number.

    Examples
    --------
    >>> dar.toolkit.numbered(np.eye(2), "pc").columns.tolist()
    ['pc1', 'pc2']
    """
    return pd.DataFrame(values, columns=[f"{stem}{j + 1}" for j in range(values.shape[1])])


def first_stage(design: Design, X: Matrix, y: Floats, **options: Any) -> "dar.Fit":
    """A lasso for prediction, with the design's weights and seed, and options of `dar.fit`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> dar.toolkit.first_stage(dar.Design(X), X, X[:, 1]).selected
    ['x1']
    """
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
