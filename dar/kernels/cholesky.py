"""A Cholesky factor that gains and loses coordinates.

The lower triangle is packed by rows. Row i belongs to the coordinate `order[i]` of the Gram matrix.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.jit import formula, subroutine
from dar.kernels.products import dot


@formula
def packed_row(factor: Floats, i: int) -> Floats:
    start = i * (i + 1) // 2
    return factor[start : start + i + 1]


@subroutine
def append(factor: Floats, gram: Floats, order: Ints, size: int, end: int, ridge: float) -> None:
    """Extend the factor of `gram + ridge·I` from `order[:size]` to `order[:end]`."""
    for i in range(size, end):
        row, source = packed_row(factor, i), gram[order[i]]
        for j in range(i + 1):
            row[j] = source[order[j]]
    # Four new rows share each pass over two of the rows above them.
    for first in range(size, end, 4):
        last = min(first + 3, end - 1)
        a, b = packed_row(factor, first), packed_row(factor, min(first + 1, last))
        c, d = packed_row(factor, min(first + 2, last)), packed_row(factor, last)
        for j in range(0, first - 1, 2):
            upper, lower = packed_row(factor, j), packed_row(factor, j + 1)
            sa, sb, sc, sd = a[j], b[j], c[j], d[j]
            ta, tb, tc, td = a[j + 1], b[j + 1], c[j + 1], d[j + 1]
            for k in range(j):
                u, v, xa, xb, xc, xd = upper[k], lower[k], a[k], b[k], c[k], d[k]
                sa, sb, sc, sd = sa - u * xa, sb - u * xb, sc - u * xc, sd - u * xd
                ta, tb, tc, td = ta - v * xa, tb - v * xb, tc - v * xc, td - v * xd
            inverse = 1.0 / upper[j]
            sa, sb, sc, sd = sa * inverse, sb * inverse, sc * inverse, sd * inverse
            a[j], b[j], c[j], d[j] = sa, sb, sc, sd
            link, inverse = lower[j], 1.0 / lower[j + 1]
            a[j + 1], b[j + 1] = (ta - link * sa) * inverse, (tb - link * sb) * inverse
            c[j + 1], d[j + 1] = (tc - link * sc) * inverse, (td - link * sd) * inverse
        for i in range(first, last + 1):
            row = packed_row(factor, i)
            for j in range(first - first % 2, i):
                above = packed_row(factor, j)
                row[j] = (row[j] - dot(above[:j], row)) / above[j]
            # The exact pivot is at least the ridge, so the bound only undoes rounding.
            row[i] = np.sqrt(max(row[i] + ridge - dot(row[:i], row), ridge))


@subroutine
def remove(factor: Floats, order: Ints, size: int, position: int) -> None:
    """Drop one coordinate. Givens rotations make the rows below it triangular again."""
    cosines, sines = np.empty(size), np.empty(size)
    for i in range(position, size - 1):
        old, new = packed_row(factor, i + 1), packed_row(factor, i)
        for j in range(position):
            new[j] = old[j]
        carried = old[position]
        ahead, behind = old[position + 1 :], new[position:]
        # With these products made beforehand, one fused operation leads to each next `carried`.
        for j in range(i - position):
            behind[j] = cosines[j] * ahead[j]
        for j in range(i - position):
            product = behind[j]
            behind[j] = cosines[j] * carried + sines[j] * ahead[j]
            carried = product - sines[j] * carried
        new[i] = np.sqrt(carried * carried + old[i + 1] * old[i + 1])
        cosines[i - position], sines[i - position] = carried / new[i], old[i + 1] / new[i]
        order[i] = order[i + 1]


@subroutine
def solve(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution of L Lᵀ x = vector."""
    # Two rows share each pass over the vector. An odd count leaves the first to itself.
    odd = len(vector) % 2
    if odd:
        vector[0] /= factor[0]
    for i in range(odd, len(vector), 2):
        upper, lower = packed_row(factor, i), packed_row(factor, i + 1)
        a, b = vector[i], vector[i + 1]
        for k in range(i):
            a, b = a - upper[k] * vector[k], b - lower[k] * vector[k]
        vector[i] = a = a / upper[i]
        vector[i + 1] = (b - lower[i] * a) / lower[i + 1]
    for i in range(len(vector) - 2, -1, -2):
        upper, lower = packed_row(factor, i), packed_row(factor, i + 1)
        vector[i + 1] = b = vector[i + 1] / lower[i + 1]
        vector[i] = a = (vector[i] - lower[i] * b) / upper[i]
        for k in range(i):
            vector[k] -= a * upper[k] + b * lower[k]
    if odd:
        vector[0] /= factor[0]
