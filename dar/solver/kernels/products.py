"""Products with chosen columns of a design, which are never gathered into a copy.

A dense design is stored transposed, so `columns[j]` is contiguous.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.solver.kernels.jit import brief_kernel, kernel

# A dozen vectors of this length stay in the L2 cache while the columns stream past.
_STRIP = 4096


@kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def assign(target: Floats, source: Floats) -> None:
    """`target[:] = source`, which would take seconds to compile."""
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += multiple * source[i]


@kernel
def combine(columns: Floats, chosen: Ints, coef: Floats, out: Floats) -> None:
    """Add the combination of the chosen columns to `out`, skipping zero coefficients."""
    waiting = np.empty(4, np.int64)
    count = 0
    for k in range(len(chosen)):
        if coef[k] != 0.0:
            waiting[count] = k
            count += 1
        if count == 4:  # Four at once quarter the traffic on `out`.
            a, b, c, d = waiting[0], waiting[1], waiting[2], waiting[3]
            xa, xb = columns[chosen[a]], columns[chosen[b]]
            xc, xd = columns[chosen[c]], columns[chosen[d]]
            ca, cb, cc, cd = coef[a], coef[b], coef[c], coef[d]
            for i in range(len(out)):
                out[i] += ca * xa[i] + cb * xb[i] + cc * xc[i] + cd * xd[i]
            count = 0
    for k in range(count):
        xa, ca = columns[chosen[waiting[k]]], coef[waiting[k]]
        for i in range(len(out)):
            out[i] += ca * xa[i]


@kernel
def combine_batch(columns: Floats, chosen: Ints, batch: Floats, out: Floats) -> None:
    """Add batch @ columns[chosen] to `out`, which is padded to a multiple of three rows."""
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
def correlate(columns: Floats, chosen: Ints, vector: Floats) -> Floats:
    """The inner product of each chosen column with `vector`."""
    last = len(chosen) - 1
    out = np.empty(len(chosen) + 3)
    for k in range(0, len(chosen), 4):
        xa, xb = columns[chosen[k]], columns[chosen[min(k + 1, last)]]
        xc, xd = columns[chosen[min(k + 2, last)]], columns[chosen[min(k + 3, last)]]
        a = b = c = d = vector.dtype.type(0)
        for i in range(len(vector)):
            a += xa[i] * vector[i]
            b += xb[i] * vector[i]
            c += xc[i] * vector[i]
            d += xd[i] * vector[i]
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    return out[: len(chosen)]


@brief_kernel
def correlate_few(columns: Floats, chosen: Ints, vector: Floats) -> Floats:
    return correlate(columns, chosen, vector)


@kernel
def cross(columns: Floats, chosen: Ints, vectors: Floats, out: Floats) -> None:
    """Add to `out[v, k]` the inner product of vector v with chosen column k.

    Works in tiles of three vectors by four columns, and `out` is padded to whole tiles. Unlike
    BLAS, it sums an entry in the same order whatever else is in the batch, which is what makes
    results independent of how folds are shared among threads.
    """
    last, last_vector = len(chosen) - 1, len(vectors) - 1
    for start in range(0, columns.shape[1], _STRIP):
        stop = start + _STRIP
        for k in range(0, len(chosen), 4):
            xa = columns[chosen[k]][start:stop]
            xb = columns[chosen[min(k + 1, last)]][start:stop]
            xc = columns[chosen[min(k + 2, last)]][start:stop]
            xd = columns[chosen[min(k + 3, last)]][start:stop]
            for v in range(0, len(vectors), 3):
                r = vectors[v][start:stop]
                s = vectors[min(v + 1, last_vector)][start:stop]
                t = vectors[min(v + 2, last_vector)][start:stop]
                ra = rb = rc = rd = sa = sb = sc = sd = ta = tb = tc = td = r.dtype.type(0)
                for i in range(len(r)):
                    a, b, c, d = xa[i], xb[i], xc[i], xd[i]
                    ra, rb, rc, rd = ra + r[i] * a, rb + r[i] * b, rc + r[i] * c, rd + r[i] * d
                    sa, sb, sc, sd = sa + s[i] * a, sb + s[i] * b, sc + s[i] * c, sd + s[i] * d
                    ta, tb, tc, td = ta + t[i] * a, tb + t[i] * b, tc + t[i] * c, td + t[i] * d
                for j, value in enumerate((ra, rb, rc, rd, sa, sb, sc, sd, ta, tb, tc, td)):
                    out[v + j // 4, k + j % 4] += value


@kernel
def weighted_cross(columns: Floats, left: Ints, weights: Floats, right: Ints, out: Floats) -> None:
    """`cross` of the right columns with the left ones times the weights."""
    vectors = np.empty((len(left), len(weights)), columns.dtype)
    for v in range(len(left)):
        vector, column = vectors[v], columns[left[v]]
        for i in range(len(weights)):
            vector[i] = weights[i] * column[i]
    cross(columns, right, vectors, out)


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


@kernel
def combine_sparse(
    starts: Ints, rows: Ints, values: Floats, chosen: Ints, coef: Floats, out: Floats
) -> None:
    for k in range(len(chosen)):
        multiple = coef[k]
        if multiple != 0.0:
            for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
                out[rows[entry]] += multiple * values[entry]


@kernel
def correlate_sparse(
    starts: Ints, rows: Ints, values: Floats, chosen: Ints, vector: Floats
) -> Floats:
    out = np.empty(len(chosen))
    for k in range(len(chosen)):
        total = 0.0
        for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
            total += values[entry] * vector[rows[entry]]
        out[k] = total
    return out
