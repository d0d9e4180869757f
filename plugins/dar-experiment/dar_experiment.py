"""A few randomized rows beside many observational ones.

The model is y = Xβ + (a + Xb)·[observational] + noise. The experiment identifies β, and b is the
confounding bias of the observational rows. Where b is zero, all the rows inform β.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

import dar
from dar.toolkit import Floats, Ints, Names, chosen_columns

LEVEL = "observational"


class Studies(NamedTuple):
    flag: int
    flag_name: Hashable
    positions: Ints
    mean: Floats  # Over the observational rows.


def summarize(design: dar.Design, *, randomized: Hashable, columns: Names | None = None) -> Studies:
    """A bias for each covariate, in the rows that were not randomized.

    `randomized` names a column of X that is 1 in the experiment's rows and 0 in the others. It is
    taken out of X. `columns`, by default all, are the covariates that may be confounded.
    """
    flags = design.positions([randomized])
    if len(flags) != 1:
        raise dar.InputError(f"randomized must name one column of 0 and 1, not {randomized!r}.")
    flag = int(flags[0])
    if design.columns[flag] != randomized and isinstance(randomized, str):
        raise dar.InputError(f"{randomized!r} holds labels. Make it 1 where a row was randomized.")
    weights = design.weights * _is_observational(design, flag)
    if not 0 < np.count_nonzero(weights) < np.count_nonzero(design.weights):
        raise dar.InputError(f"{randomized!r} must mark some rows as randomized, and some as not.")
    positions = np.setdiff1d(chosen_columns(design, columns), flags)
    mean = np.average(design.take(positions), axis=0, weights=weights)
    return Studies(flag, design.columns[flag], positions, mean)


def transform(design: dar.Design, studies: Studies) -> pd.DataFrame:
    is_observational = _is_observational(design, studies.flag)[:, None]
    biases = (design.take(studies.positions) - studies.mean) * is_observational
    names = [f"bias({design.columns[j]})" for j in studies.positions]
    return pd.DataFrame(np.hstack([is_observational, biases]), columns=[LEVEL, *names])


def takes(studies: Studies) -> list[Hashable]:
    return [studies.flag_name]


def frees(studies: Studies) -> list[Hashable]:
    """The two studies may differ in level for any reason."""
    return [LEVEL]


def _is_observational(design: dar.Design, flag: int) -> Floats:
    values = design.take([flag])[:, 0]
    if not np.isin(values, (0, 1)).all():
        raise dar.InputError(f"{design.columns[flag]!r} must hold only 0 and 1, or booleans.")
    return 1 - values


MAP = dar.FeatureMap(summarize, transform, takes=takes, frees=frees)


@dar.hookimpl
def dar_feature_maps() -> dict[str, dar.FeatureMap]:
    return {"experiment": MAP}
