"""Least squares and proximal two-stage least squares, for designs with few columns."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError, warn
from dar.memory import require_memory
from dar.model.prepare import Prepared

# The usual rule of thumb for a first stage (Staiger and Stock, 1997).
_WEAK = 10


class Classical(NamedTuple):
    estimate: float
    std_error: float
    freedom: float


def two_stage(prepared: Prepared, treatment: int, z: Ints, w: Ints) -> Classical:
    """Z instruments W, and all other columns are their own instruments.

    With no Z and W it is least squares. Errors are classical, or with groups cluster-robust.
    """
    problem, (y, weights, _) = prepared.problem, prepared.problem.rows.outcome
    columns, roots = problem.rows.columns, np.sqrt(weights)
    units = prepared.units()
    fix = 'Use method="debiased", which selects among the columns.'
    if columns.width >= units.rows:
        raise InputError(f"[X, H] has {columns.width - 1} columns for {units.rows:g} rows. {fix}")
    require_memory("[X, H]", columns.height, columns.width, fix)
    Z = columns.take(np.arange(columns.width)).T * roots[:, None]
    controls = _basis(np.delete(Z, [treatment, *z, *w], axis=1))
    y, a, instruments, proxies = (
        _beyond(controls, each) for each in (y * roots, Z[:, [treatment]], Z[:, z], Z[:, w])
    )
    total = float(weights.sum())
    regressors, span = np.hstack([a, proxies]), _basis(np.hstack([a, instruments]), total)
    fitted = span @ (span.T @ regressors)
    if _basis(fitted, total).shape[1] <= len(w):
        raise InputError(
            "The effect is not identified: the other columns reproduce the treatment or a column "
            "of w, or z has fewer independent columns than w. Drop the repeats."
        )
    rank, solver = controls.shape[1] + 1 + len(w), np.linalg.pinv(fitted)
    if len(w):
        _warn_if_weak(a, proxies, span, units.rows - controls.shape[1] - span.shape[1])
    coef = solver @ y
    residual = y - regressors @ coef
    if units.are_clusters:
        variance = np.sum((units.summing @ (solver[0] * residual)) ** 2) * units.correction(rank)
    else:
        variance = residual @ residual / (units.rows - rank) * (solver[0] @ solver[0])
    scale = problem.scaling.scale[treatment]
    return Classical(coef[0] / scale, np.sqrt(variance) / scale, units.degrees_of_freedom(rank))


def _warn_if_weak(a: Floats, proxies: Floats, span: Floats, freedom: float) -> None:
    """The treatment's conditional F (Sanderson and Windmeijer, 2016).

    It is small when the fitted W can imitate the treatment.
    """
    rest = a - proxies @ np.linalg.lstsq(span.T @ proxies, span.T @ a, rcond=None)[0]
    explained, unexplained = np.sum((span.T @ rest) ** 2), np.sum(_beyond(span, rest) ** 2)
    statistic = explained / max(unexplained, 1e-300) * freedom / (span.shape[1] - proxies.shape[1])
    if statistic < _WEAK:
        warn(
            f"The proxies identify the effect only weakly: its conditional F is {statistic:.2g}, "
            f"below {_WEAK}, so the estimate and its interval may mislead. Use fewer columns in "
            "w, or a z that predicts them better."
        )


def _basis(matrix: Floats, squared_length: float | None = None) -> Floats:
    """Orthonormal columns with the same span, less what is only rounding error."""
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes**2 > 1e-18 * (squared_length or sizes.max(initial=0) ** 2)]


def _beyond(basis: Floats, values: Floats) -> Floats:
    return values - basis @ (basis.T @ values)
