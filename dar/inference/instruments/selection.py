"""Which instruments and controls to use (Chernozhukov, Hansen and Spindler, 2015)."""

import math

import numpy as np
from scipy.special import ndtri

from dar.arrays import Floats, Ints
from dar.inference.controls import Controls
from dar.inference.forward import forward_selection
from dar.inference.setting import Setting

# Up to so many instruments all are used: without candidate controls, and with them.
_MOST_UNSELECTED, _MOST_BESIDE_CANDIDATES = 20, 5


def are_many(setting: Setting, count: int) -> bool:
    return count > (_MOST_UNSELECTED if setting.subject.is_unpenalized else _MOST_BESIDE_CANDIDATES)


def selected(setting: Setting, terms: Ints, endogenous: Ints, z: Floats) -> tuple[Ints, Ints]:
    """The columns that predict y, a term or an instrument in use, and the rows of z in use.

    New controls can show an instrument to be only their proxy, so the two choices take turns.
    """
    controls, units = Controls(setting, len(terms)), setting.subject.units
    columns, take = controls.of(terms), setting.rows.columns.take

    def predictors(candidates: Floats, targets: Floats, threshold: float) -> Ints:
        given, weights = take(np.setdiff1d(columns, endogenous)), setting.loss.weights
        rows = units.rows - setting.absorbed_rank
        each = [
            forward_selection(candidates, own, given, weights, units, threshold, rows)
            for own in targets
        ]
        return np.unique(np.concatenate([terms[:0], *each])).astype(np.int64)

    # The threshold of Belloni et al. (2012). An instrument that passes by chance biases the
    # estimate toward least squares, so it is stricter than that for a control.
    threshold = (1.1 * ndtri(0.05 / math.log(units.rows) / len(z))) ** 2
    while True:
        used = np.arange(len(z))
        if are_many(setting, len(z)):
            used = predictors(z, take(endogenous), threshold)
        others = np.setdiff1d(controls.usable, columns)
        new = (
            others[predictors(take(others), z[used], controls.threshold)] if len(others) else others
        )
        if not len(new):
            return columns, used
        together = setting.subject.together  # A categorical enters whole.
        columns = np.union1d(columns, others[np.isin(together[others], together[new])])
