"""[X, H, 1] as one centred and scaled matrix, which all folds share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.design.terms import Scaling
from dar.linalg.columns import Columns, DenseColumns, RepeatedColumns, SparseColumns, StackedColumns
from dar.memory import aligned, require_memory
from dar.moments import mean_and_spread, shifted, sparse_shift, tiles
from dar.plan import Shape
from dar.runtime import map_pieces

# So many standard deviations out, an entry in a row of no weight can only be a placeholder.
_ABSURD = 1e6


class Part(NamedTuple):
    """A block of columns, `values[rows]`, and how to standardize it."""

    values: Matrix
    rows: Ints | None
    scaling: Scaling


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
    if not centre:
        center, scale = np.zeros(len(mean)), np.hypot(mean, spread)
    elif sparse.issparse(values):
        center, scale = sparse_shift(mean, spread), spread
    else:  # A constant is centred to exactly zero.
        center, scale = np.where(spread > 0, mean, values[np.argmax(weights)]), spread
    # A centred constant is zero, or rounding noise that must not be magnified.
    scaling = Scaling(center, np.where(scale > 0, scale, np.maximum(np.abs(center), 1.0)), spread)
    return Part(_without_placeholders(values, weights, scaling), rows, scaling)


def shape_of(parts: Sequence[Part], height: int, *, is_least_squares: bool, paths: int) -> Shape:
    return Shape(
        rows=height,
        columns=sum(part.values.shape[1] for part in parts) + 1,
        by_cluster=sum(part.values.shape[1] for part in parts if part.rows is not None),
        is_sparse=any(sparse.issparse(part.values) for part in parts),
        is_least_squares=is_least_squares,
        paths=paths,
        entries=height + sum(part.values.size for part in parts),
    )


def standardized_columns(parts: Sequence[Part], height: int, *, merge: bool) -> Columns:
    """The parts side by side, then a column of ones. Only dense parts can be merged."""
    parts = [
        *parts,
        Part(np.ones((height, 1)), None, Scaling(np.zeros(1), np.ones(1), np.zeros(1))),
    ]
    return (
        _merged(parts, height) if merge else StackedColumns([_as_columns(part) for part in parts])
    )


def _without_placeholders(values: Matrix, weights: Floats, scaling: Scaling) -> Matrix:
    """A no-data code in a row of no weight would overflow, and 0 × inf is NaN."""
    unused = (weights == 0).nonzero()[0]
    limit = np.abs(scaling.center) + _ABSURD * scaling.scale
    if not len(unused) or not len(limit) or abs(values[unused]).max() <= limit.min():
        return values
    values = values.tocsc(copy=True) if sparse.issparse(values) else np.array(values)
    if sparse.issparse(values):
        is_absurd = np.abs(values.data) > np.repeat(limit, np.diff(values.indptr))
        values.data[is_absurd & (weights == 0)[values.indices]] = 0
    else:
        values[unused] = np.where(np.abs(values[unused]) > limit, scaling.center, values[unused])
    return values


def _merged(parts: Sequence[Part], height: int) -> DenseColumns:
    starts = np.cumsum([0] + [part.values.shape[1] for part in parts])
    require_memory("[X, H]", height, starts[-1], "Use fewer features in h.")
    transposed = aligned((int(starts[-1]), height))
    for part, out in zip(parts, np.split(transposed, starts[1:-1]), strict=True):
        if part.rows is None:
            _write_transposed(part, out)
        else:
            _write_transposed(part).take(part.rows, axis=1, out=out, mode="clip")
    return DenseColumns(transposed)


def _as_columns(part: Part) -> Columns:
    table: Columns
    if not sparse.issparse(part.values):
        table = DenseColumns(_write_transposed(part))
    else:
        scaled = shifted(part.values, part.scaling.center).copy()
        scaled.data /= np.repeat(part.scaling.scale, np.diff(scaled.indptr))
        table = SparseColumns(scaled)
    return table if part.rows is None else RepeatedColumns(table, part.rows)


def _write_transposed(part: Part, out: Floats | None = None) -> Floats:
    out = np.empty(part.values.shape[::-1]) if out is None else out

    def write(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        centred = part.values[tile] - part.scaling.center[columns]
        np.divide(centred.T, part.scaling.scale[columns, None], out=out[columns, rows])

    map_pieces(write, tiles(part.values), out.size)
    return out
