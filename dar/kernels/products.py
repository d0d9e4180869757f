"""Products with chosen columns of a dense design, which are never gathered into a copy.

The design is stored transposed, so `columns[j]` is contiguous.
"""

import inspect
from typing import TypeAlias

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.jit import formula, kernel, subroutine

# A dozen vectors of this length stay in the L2 cache while the columns stream past.
_STRIP = 4096
# The first row. A literal 0 would be a type of its own, and compile its callee once more.
TOP = np.int64(0)
Row: TypeAlias = int | np.int64


@subroutine
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@subroutine
def assign(target: Floats, source: Floats) -> None:
    """`target[:] = source`, which would take seconds to compile."""
    for i in range(len(target)):
        target[i] = source[i]


@subroutine
def add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += multiple * source[i]


@formula
def _four(chosen: Ints, k: int) -> tuple[int, int, int, int]:
    """The next four of `chosen`, with the last one repeated beyond its end."""
    last = len(chosen) - 1
    return chosen[k], chosen[min(k + 1, last)], chosen[min(k + 2, last)], chosen[min(k + 3, last)]


@formula
def _add_four(out: Floats, v: int, k: int, a: float, b: float, c: float, d: float) -> None:
    """Add to `out[v, k : k + 4]`, as far as it goes. A loop would take as long as short sums do."""
    out[v, k] += a
    if k + 1 < out.shape[1]:
        out[v, k + 1] += b
    if k + 2 < out.shape[1]:
        out[v, k + 2] += c
    if k + 3 < out.shape[1]:
        out[v, k + 3] += d


@kernel
def combine(columns: Floats, chosen: Ints, coef: Floats, out: Floats, top: Row) -> None:
    """Add the combination of the chosen columns, from row `top` on, to `out`. Zeros are skipped."""
    a = b = c = d = waiting = 0
    ca = cb = cc = cd = zero = out.dtype.type(0)
    for k in range(len(chosen)):
        if coef[k] != 0.0:
            a, b, c, d, ca, cb, cc, cd = b, c, d, chosen[k], cb, cc, cd, coef[k]
            waiting += 1
        if waiting == 4 or (waiting and k == len(chosen) - 1):
            # Four at once quarter the traffic on `out`.
            for i in range(np.uint64(len(out))):
                row = np.uint64(top) + i
                pair = ca * columns[a, row] + cb * columns[b, row]
                out[i] += pair + cc * columns[c, row] + cd * columns[d, row]
            ca = cb = cc = cd = zero
            waiting = 0


@kernel
def combine_batch(columns: Floats, chosen: Ints, batch: Floats, out: Floats) -> None:
    """Add batch @ columns[chosen] to `out`, which has two spare rows."""
    last = len(chosen) - 1
    padded = np.zeros((len(batch) + 2, len(chosen) + 3))
    for v in range(len(batch)):
        for k in range(len(chosen)):
            padded[v, k] = batch[v, k]
    for k in range(0, len(chosen), 4):
        xa, xb = columns[chosen[k]], columns[chosen[min(k + 1, last)]]
        xc, xd = columns[chosen[min(k + 2, last)]], columns[chosen[min(k + 3, last)]]
        for v in range(0, len(batch), 3):
            r, s, t = out[v], out[v + 1], out[v + 2]
            ra, rb, rc, rd = padded[v, k : k + 4]
            sa, sb, sc, sd = padded[v + 1, k : k + 4]
            ta, tb, tc, td = padded[v + 2, k : k + 4]
            for i in range(len(r)):
                a, b, c, d = xa[i], xb[i], xc[i], xd[i]
                r[i] += ra * a + rb * b + rc * c + rd * d
                s[i] += sa * a + sb * b + sc * c + sd * d
                t[i] += ta * a + tb * b + tc * c + td * d


@kernel
def correlate(columns: Floats, chosen: Ints, vector: Floats, top: Row) -> Floats:
    """The inner product of each chosen column, from row `top` on, with `vector`."""
    out = np.empty(len(chosen) + 3)
    # Backwards, since `combine` has just gone forwards and left its last columns in the cache.
    for k in range((len(chosen) - 1) // 4 * 4, -1, -4):
        ja, jb, jc, jd = _four(chosen, k)
        a = b = c = d = vector.dtype.type(0)
        for i in range(np.uint64(len(vector))):
            entry, row = vector[i], np.uint64(top) + i
            a += columns[ja, row] * entry
            b += columns[jb, row] * entry
            c += columns[jc, row] * entry
            d += columns[jd, row] * entry
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    return out[: len(chosen)]


@kernel
def cross(columns: Floats, chosen: Ints, vectors: Floats, out: Floats) -> None:
    """Add to `out[v, k]` the inner product of vector v with chosen column k.

    Works in tiles of three vectors by four columns. Unlike BLAS, it sums an entry in the same order
    whatever else is in the batch, which is what makes results independent of how folds are shared
    among threads.
    """
    height, last = columns.shape[1], len(vectors) - 1
    for start in range(0, height, _STRIP):
        # Unsigned, so that the loop skips the check for a negative index.
        top, bottom = np.uint64(start), np.uint64(min(start + _STRIP, height))
        for k in range(0, len(chosen), 4):
            ja, jb, jc, jd = _four(chosen, k)
            for v in range(0, len(vectors), 3):
                second, third = min(v + 1, last), min(v + 2, last)
                ra = rb = rc = rd = sa = sb = sc = sd = ta = tb = tc = td = vectors.dtype.type(0)
                for i in range(top, bottom):
                    # One column at a time, so that all fits in AVX2's 16 registers. Loading the
                    # four together spills two sums and halves the speed.
                    r, s, t = vectors[v, i], vectors[second, i], vectors[third, i]
                    a = columns[ja, i]
                    ra, sa, ta = ra + r * a, sa + s * a, ta + t * a
                    b = columns[jb, i]
                    rb, sb, tb = rb + r * b, sb + s * b, tb + t * b
                    c = columns[jc, i]
                    rc, sc, tc = rc + r * c, sc + s * c, tc + t * c
                    d = columns[jd, i]
                    rd, sd, td = rd + r * d, sd + s * d, td + t * d
                _add_four(out, v, k, ra, rb, rc, rd)
                if second > v:
                    _add_four(out, second, k, sa, sb, sc, sd)
                if third > second:
                    _add_four(out, third, k, ta, tb, tc, td)


# Its own entry point, since calls alternate between the two precisions.
cross_single = kernel(inspect.unwrap(cross))


@kernel
def gather_parts(columns: Floats, rows: Ints, weights: Floats, ends: Ints, out: Floats) -> None:
    """Write columns[:, rows] * weights into `out`, as a flat block for each run of the rows."""
    for j in range(len(columns)):
        column, start = columns[j], 0
        for end in ends:
            target = out[start * len(columns) + j * (end - start) :]
            own_rows, own_weights = rows[start:end], weights[start:end]
            for i in range(end - start):
                target[i] = own_weights[i] * column[np.uint64(own_rows[i])]
            start = end


@kernel
def submatrix(matrix: Floats, rows: Ints, columns: Ints) -> Floats:
    out = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        target, source = out[i], matrix[rows[i]]
        for j in range(len(columns)):
            target[j] = source[np.uint64(columns[j])]
    return out
