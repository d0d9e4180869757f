"""[X, H, 1] as one centred and scaled design, shared by all folds.

The scaling here is for the arithmetic alone. A fold's own standard deviations enter through its
thresholds, and its own means through the free intercept, so no fold needs a copy.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.memory import aligned, require_memory
from dar.moments import blocks, mean_and_spread
from dar.passes import map_pieces
from dar.solver.clustered import ClusteredColumns
from dar.solver.columns import Columns, DenseColumns, RepeatedColumns, SparseColumns, StackedColumns

# Spreading this many entries over the rows costs too little memory to matter.
_FEW_ENTRIES = 2**23
# Compiled steps that read by cluster are a further kernel, which a small fit does not repay.
_LEAST_BY_CLUSTER = 2**22
_MOST_CLUSTERS_PER_ROW = 2 / 3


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


def standardized_columns(
    parts: Sequence[Part], height: int, *, merge: bool = True, by_cluster: bool = False
) -> Columns:
    """The parts side by side, then a column of ones.

    `by_cluster` lets large features stay stored by cluster where they would else be merged.
    """
    if merge and by_cluster and (clustered := _clustered(parts, height)):
        return clustered
    parts = [*parts, _ones(height)]
    if merge and _pays_to_merge(parts, height):
        return _merged(parts, height)
    return StackedColumns([_as_columns(part) for part in parts])


def _clustered(parts: Sequence[Part], height: int) -> ClusteredColumns | None:
    """Dense parts by row, then dense parts by the same clusters, if that saves enough."""
    by_row = list(takewhile(lambda part: part.rows is None, parts))
    tables = parts[len(by_row) :]
    rows = [np.asarray(part.rows) for part in tables]
    if (
        not by_row
        or height * sum(len(part.scale) for part in tables) <= _LEAST_BY_CLUSTER
        or any(sparse.issparse(part.values) for part in parts)
        or not all(np.array_equal(each, rows[0]) for each in rows)
    ):
        return None
    used, clusters = np.unique(rows[0], return_inverse=True)
    if len(used) > _MOST_CLUSTERS_PER_ROW * height:
        return None
    table = _merged([*(part._replace(rows=used) for part in tables), _ones(len(used))], len(used))
    return ClusteredColumns(_merged(by_row, height), table, clusters.astype(np.int64))


def _merged(parts: Sequence[Part], height: int) -> DenseColumns:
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


def _ones(height: int) -> Part:
    return Part(np.ones((height, 1)), None, np.zeros(1), np.ones(1))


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

    def write(block: tuple[slice, slice]) -> None:
        rows, columns = block
        tile = part.values[block] - part.center[columns]
        np.divide(tile.T, part.scale[columns, None], out=out[columns, rows])

    map_pieces(write, blocks(part.values), out.size)
    return out
