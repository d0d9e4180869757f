"""Products with chosen columns of a sparse matrix, and coordinate descent on its columns."""

from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.descent import coordinate_minimum, violation
from dar.kernels.jit import kernel
from dar.kernels.products import Row

# Where each column starts, then its entries' rows and values.
Compressed: TypeAlias = tuple[Ints, Ints, Floats]


@kernel
def combine(matrix: Compressed, chosen: Ints, coef: Floats, out: Floats, top: Row) -> None:
    """As for dense columns, but always of all rows."""
    starts, rows, values = matrix
    for k in range(len(chosen)):
        multiple = coef[k]
        if multiple != 0.0:
            for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
                out[rows[entry]] += multiple * values[entry]


@kernel
def correlate(matrix: Compressed, chosen: Ints, vector: Floats, top: Row) -> Floats:
    """As for dense columns, but always of all rows."""
    starts, rows, values = matrix
    out = np.empty(len(chosen))
    for k in range(len(chosen)):
        total = 0.0
        for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
            total += values[entry] * vector[rows[entry]]
        out[k] = total
    return out


@kernel
def cross(matrix: Compressed, chosen: Ints, vectors: Floats) -> Floats:
    """vectors @ matrix[:, chosen]. Four vectors side by side cost about as much as two apart."""
    starts, rows, values = matrix
    out = np.empty((len(vectors) + 3, len(chosen)))
    four = np.empty((vectors.shape[1], 4))
    for v in range(0, len(vectors), 4):
        for i in range(len(four)):
            for j in range(4):
                four[i, j] = vectors[min(v + j, len(vectors) - 1), i]
        for k in range(len(chosen)):
            a = b = c = d = 0.0
            for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
                i, value = rows[entry], values[entry]
                a, b = a + value * four[i, 0], b + value * four[i, 1]
                c, d = c + value * four[i, 2], d + value * four[i, 3]
            out[v, k], out[v + 1, k], out[v + 2, k], out[v + 3, k] = a, b, c, d
    return out[: len(vectors)]


@kernel
def gram_block(
    matrix: Compressed, by_row: Compressed, weights: Floats, left: Ints, places: Ints, out: Floats
) -> None:
    """Add the weighted product of column `left[k]` with each column j to `out[k, places[j]]`."""
    (starts, rows, values), (row_starts, columns, row_values) = matrix, by_row
    for k in range(len(left)):
        for entry in range(starts[left[k]], starts[left[k] + 1]):
            i, weighted = rows[entry], weights[rows[entry]] * values[entry]
            for other in range(row_starts[i], row_starts[i + 1]):
                out[k, np.uint64(places[columns[other]])] += weighted * row_values[other]


@kernel
def weigh(matrix: Compressed, weights: Floats) -> tuple[Floats, Floats]:
    """The entries times their rows' weights, and each column's weighted sum of squares."""
    starts, rows, values = matrix
    weighted, squares = np.empty(len(values)), np.empty(len(starts) - 1)
    for j in range(len(squares)):
        total = 0.0
        for entry in range(starts[j], starts[j + 1]):
            weighted[entry] = weights[rows[entry]] * values[entry]
            total += weighted[entry] * values[entry]
        squares[j] = total
    return weighted, squares


@kernel
def sweep(
    matrix: Compressed,
    quadratic: tuple[Floats, Floats, Floats, Floats],
    coef: Floats,
    image: Floats,
    threshold: Floats,
    slack: Floats,
) -> float:
    """Minimize over each coordinate in turn. Returns the worst violation met, over its slack.

    The Hessian is AᵀWA − ccᵀ. `quadratic` is the entries of WA, c, the Hessian's diagonal and the
    gradient at some start. `image` is A, then cᵀ, times the way from that start to `coef`.
    """
    starts, rows, values = matrix
    weighted, coupling, diagonal, start_gradient = quadratic
    worst, shift = 0.0, image[-1]
    for j in range(len(coef)):
        gradient = start_gradient[j] - coupling[j] * shift
        for entry in range(starts[j], starts[j + 1]):
            gradient += weighted[entry] * image[rows[entry]]
        worst = max(worst, violation(coef[j], gradient, threshold[j]) / slack[j])
        best = coordinate_minimum(coef[j], gradient, diagonal[j], threshold[j])
        change = best - coef[j]
        if change != 0.0:
            coef[j], shift = best, shift + coupling[j] * change
            for entry in range(starts[j], starts[j + 1]):
                image[rows[entry]] += change * values[entry]
    image[-1] = shift
    return worst
