"""[X, H, 1] as one centred and scaled design, shared by all folds.

The scaling here is for the arithmetic alone. A fold's own standard deviations enter through its
thresholds, and its own means through the free intercept, so no fold needs a copy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.memory import aligned, require_memory
from dar.moments import blocks, mean_and_spread
from dar.solver.columns import Columns, DenseColumns, RepeatedColumns, SparseColumns, StackedColumns

# Spreading this many entries over the rows costs too little memory to matter.
_FEW_ENTRIES = 2**23


class Part(NamedTuple):
    """A block of columns, `values[rows]`, with the shift and divisor that standardize it."""

    values: Matrix
    rows: Ints | None
    center: Floats
    scale: Floats


def measured(
    values: Matrix,
    rows: Ints | None,
    weights: Floats,
    *,
    centre: bool,
    moments: tuple[Floats, Floats] | None = None,
) -> Part:
    if rows is not None:
        weights = np.bincount(rows, weights, values.shape[0])
    mean, spread = moments or mean_and_spread(values, weights)
    if not centre or sparse.issparse(values):
        mean, spread = np.zeros(len(mean)), np.hypot(mean, spread)
    elif not spread.all():  # A constant is centred to exactly zero.
        mean = np.where(spread > 0, mean, values[np.argmax(weights)])
    # A centred constant is zero, or rounding noise that must not be magnified.
    return Part(values, rows, mean, np.where(spread > 0, spread, np.maximum(np.abs(mean), 1.0)))


def standardized_columns(parts: Sequence[Part], height: int, *, merge: bool = True) -> Columns:
    """The parts side by side, then a column of ones."""
    parts = [*parts, Part(np.ones((height, 1)), None, np.zeros(1), np.ones(1))]
    if merge and _pays_to_merge(parts, height):
        starts = np.cumsum([0] + [len(part.scale) for part in parts])
        require_memory("[X, H]", height, starts[-1], "Use fewer features in h.")
        transposed = aligned((int(starts[-1]), height))
        for part, start in zip(parts, starts, strict=False):
            out = transposed[start : start + len(part.scale)]
            if part.rows is None:
                _write_transposed(part, out)
            else:
                _write_transposed(part).take(part.rows, axis=1, out=out, mode="clip")
        return DenseColumns(transposed)
    return StackedColumns([_as_columns(part) for part in parts])


def _pays_to_merge(parts: Sequence[Part], height: int) -> bool:
    """Whether to spread the features that are stored by cluster over the rows, in one dense block.

    Every product is then one kernel call, and a tall design can take the Gram route.
    """
    if any(sparse.issparse(part.values) for part in parts):
        return False
    width = sum(len(part.scale) for part in parts)
    by_cluster = sum(len(part.scale) for part in parts if part.rows is not None)
    return height * by_cluster <= _FEW_ENTRIES or 2 * by_cluster <= width <= height


def _as_columns(part: Part) -> Columns:
    table: Columns
    if sparse.issparse(part.values):
        table = SparseColumns(
            part.values @ sparse.diags_array(1 / part.scale, format="csc")
            if len(part.scale)
            else part.values
        )
    else:
        table = DenseColumns(_write_transposed(part))
    return table if part.rows is None else RepeatedColumns(table, part.rows)


def _write_transposed(part: Part, out: Floats | None = None) -> Floats:
    out = np.empty(part.values.shape[::-1]) if out is None else out
    for rows, columns in blocks(part.values):
        tile = part.values[rows, columns] - part.center[columns]
        tile /= part.scale[columns]
        out[columns, rows] = tile.T
    return out
