"""`products` for a dense design whose last columns may be stored once for each cluster.

`clusters` gives each row's place in those columns. If it is None there are none, and Numba
compiles all this away.
"""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels import allocate, products
from dar.solver.kernels.jit import inlined, optimize_for_size, subroutine

# The columns that are stored by row, and those that are stored by cluster.
Blocks: TypeAlias = tuple[Floats, Floats]
Clusters: TypeAlias = Ints | None


@inlined
def column(blocks: Blocks, clusters: Clusters, j: int) -> Floats:
    """Column j, with an entry for each row."""
    if clusters is not None and j >= len(blocks[0]):
        out = allocate.zeros(blocks[0].shape[1], blocks[0].dtype)
        _add_spread(out, blocks[1][j - len(blocks[0])], clusters)
        return out
    return blocks[0][j]


@inlined
def combine(blocks: Blocks, clusters: Clusters, chosen: Ints, coef: Floats, out: Floats) -> None:
    if clusters is None:
        products.combine(blocks[0], chosen, coef, out)
    else:
        by_row, by_cluster, places = _split(chosen, len(blocks[0]))
        sorted_coef = allocate.empty(len(coef), out.dtype)
        short = allocate.zeros(blocks[1].shape[1], out.dtype)
        for k in range(len(chosen)):
            sorted_coef[places[k]] = coef[k]
        products.combine(blocks[0], by_row, sorted_coef[: len(by_row)], out)
        products.combine(blocks[1], by_cluster, sorted_coef[len(by_row) :], short)
        _add_spread(out, short, clusters)


@inlined
def correlate(blocks: Blocks, clusters: Clusters, chosen: Ints, vector: Floats) -> Floats:
    if clusters is None:
        return products.correlate(blocks[0], chosen, vector)
    by_row, by_cluster, places = _split(chosen, len(blocks[0]))
    pooled, out = allocate.empty(blocks[1].shape[1], vector.dtype), allocate.empty(len(chosen))
    _pool(vector, clusters, pooled)
    second = products.correlate(blocks[1], by_cluster, pooled)
    _merge(products.correlate(blocks[0], by_row, vector), second, places, out)
    return out


@inlined
def cross(blocks: Blocks, clusters: Clusters, chosen: Ints, vectors: Floats, out: Floats) -> None:
    """`out` must start at zero."""
    if clusters is None:
        products.cross(blocks[0], chosen, vectors, out)
    else:
        by_row, by_cluster, places = _split(chosen, len(blocks[0]))
        first = allocate.zeros((len(out), len(by_row)))
        second = allocate.zeros((len(out), len(by_cluster)))
        pooled = allocate.empty((len(out), blocks[1].shape[1]), vectors.dtype)
        for v in range(len(out)):
            _pool(vectors[v], clusters, pooled[v])
        products.cross(blocks[0], by_row, vectors, first)
        products.cross(blocks[1], by_cluster, pooled, second)
        for v in range(len(out)):
            _merge(first[v], second[v], places, out[v])


@subroutine
def _split(chosen: Ints, boundary: int) -> tuple[Ints, Ints, Ints]:
    """The chosen columns of each block, and the place of each when those two lists are joined."""
    optimize_for_size()
    local, places = allocate.empty(len(chosen), np.int64), allocate.empty(len(chosen), np.int64)
    count = 0
    for j in chosen:
        count += j < boundary
    first, second = 0, count
    for k, j in enumerate(chosen):
        if j < boundary:
            local[first], places[k], first = j, first, first + 1
        else:
            local[second], places[k], second = j - boundary, second, second + 1
    return local[:count], local[count:], places


@subroutine
def _merge(first: Floats, second: Floats, places: Ints, out: Floats) -> None:
    optimize_for_size()
    for k, place in enumerate(places):
        out[k] = first[place] if place < len(first) else second[place - len(first)]


@subroutine
def _add_spread(out: Floats, short: Floats, clusters: Ints) -> None:
    optimize_for_size()
    for i in range(len(clusters)):
        out[i] += short[np.uint64(clusters[i])]


@subroutine
def _pool(vector: Floats, clusters: Ints, out: Floats) -> None:
    """Write each cluster's sum. It is taken in double precision, since a cluster may be large."""
    optimize_for_size()
    sums, run, last = allocate.zeros(len(out)), 0.0, clusters[0]
    for i in range(len(clusters)):
        # A cluster's rows are often adjacent, and then each sum in memory would wait for the last.
        if clusters[i] != last:
            sums[np.uint64(last)] += run
            run, last = 0.0, clusters[i]
        run += vector[i]
    sums[last] += run
    for c in range(len(out)):
        out[c] = sums[c]
