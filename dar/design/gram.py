"""The sums that least squares needs. A fold's are the total less its held-out rows'."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.products import gather_parts
from dar.linalg.columns import DenseColumns
from dar.linalg.symmetric import Explicit, Factored, Sum, Symmetric
from dar.runtime import map_pieces
from dar.solver.objectives import GramObjective, GramState

_STRIP_ENTRIES = 2**20


@dataclass(frozen=True)
class Sums:
    """Weighted sums over some rows of z zᵀ, z y, y² and 1."""

    gram: Symmetric
    products: Floats
    square: float
    weight: float

    def less(self, others: Sequence["Sums"]) -> "Sums":
        return Sums(
            Sum((1.0, self.gram), *((-1.0, other.gram) for other in others)),
            self.products - sum(other.products for other in others),
            self.square - sum(other.square for other in others),
            self.weight - sum(other.weight for other in others),
        )

    def objective(self) -> GramObjective:
        gram = Sum((1 / self.weight, self.gram))
        return GramObjective(gram, self.products / self.weight, self.square / self.weight)

    def squared_errors(self, states: GramState) -> Floats:
        support, batch = states.coef.trimmed()
        linear = self.square - 2 * (batch @ self.products[support])
        return np.maximum(linear + self.gram.forms(support, batch), 0.0) / self.weight


def total_of(parts: Sequence[Sums]) -> Sums:
    """The sums of disjoint parts whose Gram matrices are explicit."""
    return Sums(
        Explicit(sum(cast(Explicit, part.gram).matrix for part in parts)),
        np.sum([part.products for part in parts], axis=0),
        sum(part.square for part in parts),
        sum(part.weight for part in parts),
    )


def sums_by_part(values: Floats, parts: Sequence[Ints], y: Floats, weights: Floats) -> list[Sums]:
    """A part with fewer rows than columns keeps its rows in place of their Gram matrix."""
    long = iter(explicit_sums(values, [r for r in parts if len(r) > len(values)], y, weights))
    short = iter(_factored_sums(values, [r for r in parts if len(r) <= len(values)], y, weights))
    return [next(long if len(rows) > len(values) else short) for rows in parts]


def explicit_sums(values: Floats, parts: Sequence[Ints], y: Floats, weights: Floats) -> list[Sums]:
    """The sums over each part, whose rows are sorted, with their Gram matrices formed."""
    pairs = zip(parts, _grams(values, parts, np.sqrt(weights), y), strict=True)
    return [
        Sums(Explicit(gram), product, weights[rows] @ y[rows] ** 2, weights[rows].sum())
        for rows, (gram, product) in pairs
    ]


def _factored_sums(values: Floats, parts: Sequence[Ints], y: Floats, weights: Floats) -> list[Sums]:
    roots, sums = np.sqrt(weights), []
    for rows, block in zip(parts, _weighted_parts(values, parts, roots), strict=True):
        own = y[rows] * roots[rows]
        sums.append(
            Sums(Factored(DenseColumns(block)), block @ own, own @ own, weights[rows].sum())
        )
    return sums


def _grams(
    values: Floats, parts: Sequence[Ints], roots: Floats, y: Floats
) -> list[tuple[Floats, Floats]]:
    width, height = values.shape
    if len(parts) == 1 and np.array_equal(parts[0], np.arange(height)) and (roots == 1).all():
        return [(values @ values.T, values @ y)]
    sums = [(np.zeros((width, width)), np.zeros(width)) for _ in parts]

    def add(piece: tuple[tuple[Floats, Floats], Ints, Floats]) -> None:
        (gram, product), rows, block = piece
        gram += block @ block.T
        product += block @ (y[rows] * roots[rows])

    # Strips of rows are the outer loop, so that the design leaves memory only once.
    step = max(_STRIP_ENTRIES // width, 2048)
    for top in range(0, height if parts else 0, step):
        strips = [rows[slice(*np.searchsorted(rows, (top, top + step)))] for rows in parts]
        blocks = _weighted_parts(values, strips, roots)
        # A Gram matrix reads each entry many times, so even a short strip is worth sharing.
        map_pieces(add, zip(sums, strips, blocks, strict=True), values.size)
    return sums


def _weighted_parts(values: Floats, parts: Sequence[Ints], roots: Floats) -> list[Floats]:
    """(values * roots)[:, rows] for each part, in one pass over the design."""
    if not parts:
        return []
    rows, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
    flat = np.empty(len(values) * len(rows))
    gather_parts(values, rows, roots[rows], ends, flat)
    return [
        block.reshape(len(values), len(block) // len(values))
        for block in np.split(flat, len(values) * ends[:-1])
    ]
