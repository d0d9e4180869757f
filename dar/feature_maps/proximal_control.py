"""The proximal control variable E(W | A, X, Z) of Tchetgen Tchetgen et al. (2024)."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar import Design, FeatureMap, InputError
from dar.toolkit import Floats, Names, first_stage


class FirstStages(NamedTuple):
    intercepts: Floats
    coef: Floats  # A column for each of W, and a row for each of X.
    names: list[str]
    proxies: list[Hashable]


def summarize(design: Design, *, treatment: Names, z: Names, w: Names) -> FirstStages:
    """The fitted E(W | A, X, Z), from a lasso for each of W that leaves the treatment free.

    Z and W are both taken out of X.
    """
    free, instruments, outcomes = (design.positions(columns) for columns in (treatment, z, w))
    if len({*free, *instruments, *outcomes}) < len(free) + len(instruments) + len(outcomes):
        raise InputError("treatment, z and w share a column. Give each column one role.")
    if not len(instruments) or not len(outcomes):
        raise InputError("z and w must each name at least one column.")
    factor = np.ones(len(design.columns))
    factor[free], factor[outcomes] = 0, np.inf
    fits = [
        first_stage(design, design.X, y, penalty_factor=factor) for y in design.take(outcomes).T
    ]
    return FirstStages(
        np.array([fit.intercept for fit in fits]),
        np.column_stack([fit.coef for fit in fits]),
        [f"control({design.columns[j]})" for j in outcomes],
        [design.columns[j] for j in (*instruments, *outcomes)],
    )


def transform(design: Design, summary: FirstStages) -> pd.DataFrame:
    return pd.DataFrame(summary.intercepts + design.X @ summary.coef, columns=summary.names)


def takes(summary: FirstStages) -> list[Hashable]:
    return summary.proxies


def condense(summary: FirstStages, coef: Floats) -> tuple[FirstStages, Floats]:
    intercepts, slopes = summary.intercepts @ coef[:, None], summary.coef @ coef[:, None]
    return FirstStages(intercepts, slopes, ["control"], summary.proxies), np.ones(1)


MAP = FeatureMap(summarize, transform, takes=takes, condense=condense)
