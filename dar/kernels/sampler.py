"""Collapsed Gibbs sampling of which candidates have an effect in a Gaussian linear regression.

A candidate is a run of orthonormal columns. If it has an effect, its coefficients are normal, with
σ² times one of several variances. A step frees one effect, or none, and then draws one candidate,
or none, from all that are out, with every coefficient integrated out.

The columns that are in are held as the Cholesky factor RᵀR of their Gram matrix plus their prior
precisions. U = R⁻ᵀG holds their rows of the Gram matrix G, whose last row and column are y's.
"""

import math
from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.exponential import exp
from dar.kernels.jit import formula, inlined, kernel, subroutine

_BIRTH = 0.3  # The share of the steps that free no effect.
_REBUILD_EVERY = 16  # In draws. It keeps rounding errors from adding up.


class Target(NamedTuple):
    """A posterior distribution."""

    gram: Floats
    starts: Ints  # Each candidate's first column, and then the number of columns.
    split: int  # The candidates before it are of one kind, and the others of another.
    log_odds: Floats  # Of a given candidate's effect, by how many of its kind have one already.
    variances: Floats  # Of an effect. A candidate of w columns has 1/√w of it in each.
    urn: Floats  # The Dirichlet prior of the variances' frequencies.
    df: float  # Of the residuals, or 0 if σ² is 1.


class _Factor(NamedTuple):
    r: Floats
    u: Floats
    columns: Ints
    left: Floats  # G's diagonal, less what the columns that are in explain.
    scores: Floats  # G's last row, likewise.


@kernel
def run_chain(
    target: Target,
    held: Ints,
    rng: np.random.Generator,
    steps: int,
    columns: Ints,
    coef: Floats,
) -> None:
    """Fill each row of `columns` and `coef` with a draw, `steps` apart, and the rest with −1 and 0.

    `held` has the position of each candidate's variance, or −1 if it is out, and is updated. No
    draw has more columns than the rows have room for.
    """
    gram, starts, most, count = target.gram, target.starts, columns.shape[1], len(held)
    size, widest = len(gram), 1
    least = 1e-11 * gram[-1, -1]  # It keeps an exact fit from chasing rounding errors.
    for c in range(count):
        widest = max(widest, starts[c + 1] - starts[c])
    factor = _Factor(
        np.zeros((most, most)),
        np.zeros((most, size)),
        np.zeros(most, np.int64),
        np.zeros(size),
        np.zeros(size),
    )
    members, by_kind = np.zeros(most, np.int64), np.zeros(2, np.int64)
    urn, by_scale, roots = target.urn.copy(), target.urn.copy(), target.urn.copy()
    logs, weights, work = np.zeros(count), np.zeros(count + 1), np.zeros((widest + 1, widest + 1))
    k, rank = 0, len(members) - most  # Not a literal 0, which would compile each callee twice.
    for draw in range(len(columns)):
        if draw % _REBUILD_EVERY == 0:
            k, rank = 0, 0
            for j in range(size):
                factor.left[j], factor.scores[j] = gram[j, j], gram[size - 1, j]
            for s in range(len(urn)):
                urn[s] = target.urn[s]
            by_kind[0], by_kind[1] = 0, 0
            for c in range(count):
                if held[c] >= 0:
                    rank = _enter(target, factor, rank, c, held[c])
                    members[k] = c
                    k += 1
                    urn[held[c]] += 1
                    by_kind[int(c >= target.split)] += 1
        for _ in range(steps):
            precision = 1 / _draw_variance(max(factor.left[-1], least), target.df, rng)
            if rng.random() < _BIRTH:
                scale = _draw_position(urn, rng.random())
            elif k == 0:
                continue
            else:
                place = int(rng.random() * k)
                c, scale = members[place], held[members[place]]
                for j in range(starts[c], starts[c + 1]):
                    _remove(factor, rank, j)
                    rank -= 1
                k -= 1
                members[place], held[c] = members[k], -1
                urn[scale] -= 1
                by_kind[int(c >= target.split)] -= 1
            # The effects come in k + 1 orders, and this step is reached more often from some.
            shift = math.log((1 - _BIRTH) / _BIRTH / (k + 1))
            _weigh(target, factor, rank, scale, precision, logs, weights, work)
            for kind, own in enumerate((logs[: target.split], logs[target.split :])):
                odds = target.log_odds[kind, by_kind[kind]] + shift
                for c in range(len(own)):
                    own[c] += odds
            for i in range(k):
                logs[members[i]] = -1e300
            for c in range(count if rank + widest > most else 0):
                if rank + starts[c + 1] - starts[c] > most:
                    logs[c] = -1e300
            top = _largest(logs)
            for c in range(count):
                weights[c] *= exp(logs[c] - top)
            weights[count] = exp(-top)
            c = _draw_position(weights, rng.random())
            if c == count:
                continue
            if starts[c + 1] - starts[c] == 1:
                left, score = factor.left[starts[c]], factor.scores[starts[c]]
                for s in range(len(urn)):
                    by_scale[s], roots[s] = _single(left, score, target.variances[s], precision)
            else:
                for s in range(len(urn)):
                    by_scale[s] = _log_bayes_factor(target, factor, rank, c, s, precision, work)
                    roots[s] = 1.0
            top = by_scale.max()
            for s in range(len(urn)):
                by_scale[s] = urn[s] * roots[s] * exp(by_scale[s] - top)
            held[c] = _draw_position(by_scale, rng.random())
            rank = _enter(target, factor, rank, c, held[c])
            members[k] = c
            k += 1
            urn[held[c]] += 1
            by_kind[int(c >= target.split)] += 1
        spread = math.sqrt(_draw_variance(max(factor.left[-1], least), target.df, rng))
        for i in range(rank, most):
            columns[draw, i], coef[draw, i] = -1, 0.0
        for i in range(rank - 1, -1, -1):
            total = factor.u[i, size - 1] + spread * rng.standard_normal()
            for later in range(i + 1, rank):
                total -= factor.r[i, later] * coef[draw, later]
            columns[draw, i], coef[draw, i] = factor.columns[i], total / factor.r[i, i]


@subroutine
def _draw_variance(squares: float, df: float, rng: np.random.Generator) -> float:
    """σ² under Jeffreys's prior."""
    return squares / (2 * rng.standard_gamma(df / 2)) if df else 1.0


@subroutine
def _draw_position(weights: Floats, uniform: float) -> int:
    whole = 0.0
    for i in range(len(weights)):
        whole += weights[i]
    total = whole * uniform
    if total >= whole - weights[-1]:  # Many steps draw no candidate.
        return len(weights) - 1
    for i in range(len(weights)):
        total -= weights[i]
        if total < 0:
            return i
    return len(weights) - 1


@subroutine
def _largest(values: Floats) -> float:
    """A whole number within 1 of the largest value, or 0. Integers let the search vectorize."""
    top = 0
    for i in range(len(values)):
        top = max(top, int(max(values[i], 0.0)))
    return float(top)


@formula
def _single(left: float, score: float, variance: float, precision: float) -> tuple[float, float]:
    """The exponent and the factor of one column's Bayes factor."""
    share = 1 / (1 + variance * max(left, 0.0))
    return 0.5 * precision * variance * share * score * score, math.sqrt(share)


@inlined
def _weigh(
    target: Target,
    factor: _Factor,
    rank: int,
    scale: int,
    precision: float,
    logs: Floats,
    weights: Floats,
    work: Floats,
) -> None:
    """Each candidate's Bayes factor, as weights·exp(logs). Single columns then need no log."""
    left, scores, variance = factor.left, factor.scores, target.variances[scale]
    if len(logs) == len(left) - 1:
        for c in range(len(logs)):
            logs[c], weights[c] = _single(left[c], scores[c], variance, precision)
    else:
        for c in range(len(logs)):
            logs[c] = _log_bayes_factor(target, factor, rank, c, scale, precision, work)
            weights[c] = 1.0


@subroutine
def _log_bayes_factor(
    target: Target, factor: _Factor, rank: int, c: int, scale: int, precision: float, work: Floats
) -> float:
    """By a Cholesky factor of I + variance·(what is left of the candidate's Gram matrix)."""
    first, width = target.starts[c], target.starts[c + 1] - target.starts[c]
    variance, total = target.variances[scale] / math.sqrt(width), 0.0
    for a in range(width):
        pivot = 1 + variance * max(factor.left[first + a], 0.0)
        score = factor.scores[first + a]
        for b in range(a):
            entry = target.gram[first + a, first + b]
            for i in range(rank):
                entry -= factor.u[i, first + a] * factor.u[i, first + b]
            entry *= variance
            for i in range(b):
                entry -= work[a, i] * work[b, i]
            work[a, b] = entry / work[b, b]
            pivot -= work[a, b] ** 2
            score -= work[a, b] * work[width, b]
        work[a, a] = math.sqrt(max(pivot, 1.0))
        work[width, a] = score / work[a, a]
        total += 0.5 * precision * variance * work[width, a] ** 2 - math.log(work[a, a])
    return total


@subroutine
def _enter(target: Target, factor: _Factor, rank: int, c: int, scale: int) -> int:
    """Append a candidate's columns to the factor. Returns their new number."""
    r, u, left, scores = factor.r, factor.u, factor.left, factor.scores
    first, last, size = target.starts[c], target.starts[c + 1], len(left)
    for j in range(first, last):
        pivot = math.sqrt(max(left[j], 0.0) + math.sqrt(last - first) / target.variances[scale])
        row, source = u[rank], target.gram[j]
        for m in range(size):
            row[m] = source[m]
        for i in range(rank):
            earlier, entry = u[i], u[i, j]
            r[i, rank] = entry
            for m in range(size):
                row[m] -= entry * earlier[m]
        r[rank, rank], factor.columns[rank] = pivot, j
        inverse, fitted = 1 / pivot, row[size - 1] / pivot
        for m in range(size):
            row[m] *= inverse
            left[m] -= row[m] * row[m]
            scores[m] -= row[m] * fitted
        rank += 1
    return rank


@subroutine
def _remove(factor: _Factor, rank: int, column: int) -> None:
    """Givens rotations move the column to the end, from where it drops off."""
    r, u, left, scores = factor.r, factor.u, factor.left, factor.scores
    place, size = 0, len(left)
    while factor.columns[place] != column:
        place += 1
    for j in range(place, rank - 1):
        factor.columns[j] = factor.columns[j + 1]
        for i in range(j + 2):
            r[i, j] = r[i, j + 1]
    for i in range(place, rank - 1):
        length = math.sqrt(r[i, i] ** 2 + r[i + 1, i] ** 2)
        cos, sin = r[i, i] / length, r[i + 1, i] / length
        for j in range(i, rank - 1):
            r[i, j], r[i + 1, j] = (
                cos * r[i, j] + sin * r[i + 1, j],
                cos * r[i + 1, j] - sin * r[i, j],
            )
        upper, lower = u[i], u[i + 1]
        for m in range(size):
            upper[m], lower[m] = cos * upper[m] + sin * lower[m], cos * lower[m] - sin * upper[m]
    row, fitted = u[rank - 1], u[rank - 1, size - 1]
    for m in range(size):
        left[m] += row[m] * row[m]
        scores[m] += row[m] * fitted
