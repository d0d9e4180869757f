"""The normal equations DᵀWD + Λ of columns that are eliminated, and never enter a working set.

D is a row of blocks. The largest whose own Gram matrix is block diagonal, as a factor's is, leads.
It is solved level by level, and the others through their Schur complement. Λ is diagonal, because
a block's prior covariance is folded into its columns. Batches of vectors come one per column.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Matrix
from dar.linalg.null_space import NullSpace
from dar.linalg.systems import DenseCholesky, Iterative, SparseCholesky, System
from dar.memory import require_memory
from dar.moments import dense
from dar.plan import choose_factorization, densifies

# Free blocks are often collinear. So much of a ridge lets them factor, and refinement undoes it.
_JITTER = 1e-9
# Once their redundant columns are pinned at zero, the ridge need only outweigh rounding.
_ROUNDING = 1e-15
_LARGEST_COLUMNS = 300  # So many cost about as much to factor as a few products with all.


class Block(NamedTuple):
    """Row i has `values[i]` in the columns of level `codes[i]`. Without codes it is `values`."""

    values: Matrix
    codes: Ints | None
    is_free: bool

    @property
    def width(self) -> int:
        """The number of columns that share a prior."""
        return 1 if self.codes is None else self.values.shape[1]

    @property
    def size(self) -> int:
        return self.values.shape[1] * (1 if self.codes is None else int(self.codes.max()) + 1)

    def matrix(self) -> Matrix:
        if self.codes is None:
            return self.values
        height, width = self.values.shape
        columns = self.codes[:, None] * width + np.arange(width)
        entries = self.values.ravel(), columns.ravel(), width * np.arange(height + 1)
        return sparse.csr_array(entries, (height, self.size))

    def level_grams(self, weights: Floats) -> Floats:
        """The diagonal blocks of a factor's Gram matrix, which has no other entries."""
        assert self.codes is not None
        grams = np.empty((self.size // self.width, self.width, self.width))
        for a, b in combinations_with_replacement(range(self.width), 2):
            products = weights * self.values[:, a] * self.values[:, b]
            grams[:, a, b] = grams[:, b, a] = np.bincount(self.codes, products)
        return grams


class Elimination:
    """The effects u are those of the leading block, then those of the others in order."""

    def __init__(self, blocks: Sequence[Block], weights: Floats | None = None) -> None:
        """With `weights`, a block of features may lead if it is orthogonal under them."""
        height, self.blocks = blocks[0].values.shape[0], blocks
        able = [
            k for k, b in enumerate(blocks) if b.codes is not None or _is_orthogonal(b, weights)
        ]
        lead = max(able, key=lambda k: blocks[k].size, default=None)
        self.order = sorted(range(len(blocks)), key=lambda k: k != lead)
        self.lead = Block(np.empty((height, 0)), None, False) if lead is None else blocks[lead]
        others = [blocks[k].matrix() for k in self.order if k != lead]
        if others and all(sparse.issparse(each) for each in others):
            self.rest = (
                sparse.hstack(others, "csr") if len(others) > 1 else sparse.csr_array(others[0])
            )
        else:
            self.rest = np.hstack([np.empty((height, 0)), *map(dense, others)])
        self.first = self.lead.matrix()
        self._transposed = self.first.T, self.rest.T
        # One vector passes through a factor's intercepts sooner than SciPy has checked its shape.
        self._codes = self.lead.codes if self.lead.width == 1 else None
        self.ridge = np.concatenate(
            [np.full(blocks[k].size, float(not blocks[k].is_free)) for k in self.order]
        )

    def spread(self, effects: Floats) -> Floats:
        """D @ effects."""
        size = self.first.shape[1]
        if effects.ndim == 1 and self._codes is not None:
            out = self.lead.values[:, 0] * effects.take(self._codes)
        else:
            out = self.first @ effects[:size]
        return out + self.rest @ effects[size:] if size < len(effects) else out

    def pool(self, vectors: Floats) -> Floats:
        """Dᵀ @ vectors."""
        first, rest = self._transposed
        if vectors.ndim == 1 and self._codes is not None:
            out = np.bincount(self._codes, self.lead.values[:, 0] * vectors)
        else:
            out = first @ vectors
        return np.concatenate([out, rest @ vectors]) if rest.shape[0] else out

    def split(self, effects: Floats) -> list[Floats]:
        """Views of the effects by block, in the order in which the blocks were given."""
        ends = np.cumsum([self.blocks[k].size for k in self.order])[:-1]
        return [part for _, part in sorted(zip(self.order, np.split(effects, ends), strict=True))]

    def joined(self, parts: Sequence[Floats]) -> Floats:
        """The inverse of `split`."""
        return np.concatenate([parts[k] for k in self.order])

    def gram(self, weights: Floats) -> "Gram":
        width = self.lead.width
        if self.lead.codes is None:
            diagonal = weights @ (self.first * self.first)
        else:
            diagonal = self.lead.level_grams(weights)
        if not sparse.issparse(self.rest):
            roots = np.sqrt(weights)[:, None]
            halved = roots * self.rest  # Its product with itself takes half the operations.
            corner = halved.T @ halved
            cross = self._transposed[0] @ np.multiply(roots, halved, out=halved)
        elif self._places is not None:
            size, (places, products) = self.rest.shape[1], self._places
            sums = np.bincount(places, (weights * products).ravel(), len(self.ridge) * size)
            cross, corner = np.split(sums.reshape(-1, size), [self.lead.size])
        else:
            weighted = blockwise(weights[:, None, None], self.rest)
            cross, corner = (each @ weighted for each in self._by_column)
        if densifies(cross.shape[0] * cross.shape[1] + corner.shape[0] ** 2):
            cross, corner = dense(cross), dense(corner)
        return Gram(diagonal.reshape(-1, width, width), cross, corner)

    @cached_property
    def _by_column(self) -> list[Matrix]:
        return [each.tocsr() if sparse.issparse(each) else each for each in self._transposed]

    @cached_property
    def _places(self) -> tuple[Ints, Floats] | None:
        """If the factors' Gram matrix is small: where each row adds to it, and what."""
        size, height = self.rest.shape[1], self.rest.shape[0]
        if not densifies(len(self.ridge) * size) or any(b.codes is None for b in self.blocks):
            return None
        columns, values = (
            each.reshape(height, -1).T for each in (self.rest.indices, self.rest.data)
        )
        rows = np.vstack([self.first.indices.reshape(height, -1).T, self.lead.size + columns])
        products = np.vstack([self.lead.values.T, values])[:, None] * values
        return (rows[:, None] * size + columns).ravel().astype(np.int64), products

    def null_space(self, used: Bools) -> NullSpace | None:
        """That of the free blocks, unless they plainly have none beyond the empty levels."""
        free = [block for block in self.blocks if block.is_free]
        if sum(block.width for block in free) < 2:
            return None
        return NullSpace(self if len(free) == len(self.blocks) else Elimination(free), used)

    def factor(self, weights: Floats, null_space: NullSpace | None = None) -> "Factorization":
        gram = self.gram(weights)
        if null_space is None:
            return gram.factor(self.ridge)
        pinned, diagonal = np.zeros(len(self.ridge)), gram.diagonal()
        free = [k for k, block in enumerate(self.blocks) if block.is_free]
        places = self.split(np.arange(len(pinned)))
        columns = null_space.elimination.joined([places[k] for k in free])
        pinned[columns] = null_space.pinned(diagonal[columns])
        return gram.factor(self.ridge, pinned)

    def factor_diagonal(self, weights: Floats) -> "Factorization":
        """Of the diagonal of DᵀWD + Λ and the block of its largest columns, if the rest is dense.

        It serves as a preconditioner, and a good one for principal components such as a kinship's.
        """
        rest = (weights @ self._squares)[:, None, None]
        blocks = np.concatenate([(weights @ self.first**2)[:, None, None], rest])
        diagonal = Gram(blocks, np.empty((len(blocks), 0)), np.empty((0, 0)))
        places, columns = self._largest
        halved = np.sqrt(weights)[:, None] * columns
        block = _cholesky(halved.T @ halved, self.ridge[places], blocks.ravel()[places], _JITTER)
        return _Preconditioner(diagonal, self.ridge, places, block)

    @cached_property
    def _largest(self) -> tuple[Ints, Floats]:
        """The places and values of the columns in which the data most outweigh the prior."""
        chosen = np.argsort(-self._squares.sum(axis=0))[:_LARGEST_COLUMNS]
        return self.lead.size + chosen, self.rest.take(chosen, axis=1)

    @cached_property
    def _squares(self) -> Floats:
        return self.rest**2

    def leverages(self, factors: "Factorization") -> Floats:
        """dᵀ(DᵀWD + Λ)⁻¹d, for each row d of D."""
        assert self.lead.codes is not None or not self.lead.size
        lead, cross, corner = factors.inverse_blocks()
        found = _row_forms(self.rest, corner, self.rest)
        if (codes := self.lead.codes) is not None:
            values = self.lead.values
            found += np.einsum("ia,iab,ib->i", values, lead[codes], values)
            found += 2 * _row_forms(self.first, cross, self.rest)
        return found

    def inverse_sums(self, factors: "Factorization") -> list[Floats]:
        """For each block as given, the sum over its levels of their own parts of the inverse."""
        lead_sum, rest = factors.inverse_parts()
        sums, start = {}, 0
        for k in self.order:
            if (block := self.blocks[k]) is self.lead:
                sums[k] = lead_sum
                continue
            levels = start + np.arange(block.size).reshape(-1, block.width)
            sums[k] = rest[levels[:, :, None], levels[:, None, :]].sum(axis=0)
            start += block.size
        return [sums[k] for k in range(len(self.blocks))]


class Gram(NamedTuple):
    """DᵀWD: the leading block's part for each level, its products with the rest, and the rest's."""

    lead: Floats
    cross: Matrix
    corner: Matrix

    def factor(self, ridge: Floats, pinned: Floats | None = None) -> "Factorization":
        return Factorization(self, ridge, pinned)

    def diagonal(self) -> Floats:
        return np.concatenate([_diagonals(self.lead).ravel(), self.corner.diagonal()])


class Factorization:
    """DᵀWD + Λ = LLᵀ, for L = [[L₁, 0], [Eᵀ, L₂]] with a block diagonal L₁."""

    def __init__(self, gram: Gram, ridge: Floats, pinned: Floats | None = None) -> None:
        """`pinned` marks the redundant free columns, whose effects are then exactly zero."""
        lead, cross, corner = gram
        count, width, _ = lead.shape
        size, jitter, self._pinned_logs = count * width, _JITTER, 0.0
        entries = corner.nnz if sparse.issparse(corner) else corner.size
        method = choose_factorization(len(ridge) - size, entries, is_free=not ridge.any())
        if pinned is not None:
            added = pinned * gram.diagonal()
            jitter, ridge = _ROUNDING, ridge + added
            self._pinned_logs = float(np.log(added[added > 0]).sum())
        lead_ridge = _jittered(
            ridge[:size].reshape(count, width), _diagonals(lead), jitter if width > 1 else 0.0
        )
        self._first = _roots(lead + lead_ridge[..., None] * np.eye(width))
        self._lead_shift = np.sqrt(lead_ridge)
        self._inverse = _inverses(self._first)
        self._link = blockwise(self._inverse, cross)

        rest_ridge, diagonal = ridge[size:], corner.diagonal()
        factor = partial(_cholesky, ridge=rest_ridge, diagonal=diagonal, jitter=jitter)
        self._second: System
        if method == "iterative":
            jittered = _jittered(rest_ridge, diagonal, jitter)
            self._second = Iterative(corner, self._link, jittered, factor)
        else:
            self._second = factor(corner - self._link.T @ self._link if size else corner)

    @property
    def log_determinant(self) -> float:
        """Without any pinned columns."""
        first = 2 * float(np.log(_diagonals(self._first)).sum())
        return first + self._second.log_determinant - self._pinned_logs

    def inverse_blocks(self) -> tuple[Floats, Matrix, Matrix]:
        """The inverse, in the three parts that a `Gram` has."""
        corner, width = self._second.inverse(), self._first.shape[1]
        solved = blockwise(self._inverse.swapaxes(1, 2), self._link)
        if not sparse.issparse(corner):
            height, size = solved.shape
            require_memory("The effects' inverse", height, size, "Use factors with fewer levels.")
        cross = -(solved @ corner)
        lead = self._inverse.swapaxes(1, 2) @ self._inverse
        for a, b in product(range(width), repeat=2):
            lead[:, a, b] -= (solved[a::width] * cross[b::width]).sum(axis=1)
        return lead, cross, corner

    @property
    def is_accurate(self) -> bool:
        """Whether a solve needs no refinement."""
        return isinstance(self._second, Iterative) or not self._link.shape[1]

    @property
    def has_inverse(self) -> bool:
        return isinstance(self._second, DenseCholesky)

    def inverse_parts(self) -> tuple[Floats, Floats]:
        """Of the inverse: the sum of the leading levels' own blocks, and the rest's corner."""
        assert isinstance(self._second, DenseCholesky)
        corner, width = self._second.inverse(), self._first.shape[1]
        lead_sum = np.einsum("lka,lkb->ab", self._inverse, self._inverse)
        solved = blockwise(self._inverse.swapaxes(1, 2), self._link)
        parts = [solved[a::width] for a in range(width)]
        for a, b in combinations_with_replacement(range(width), 2):
            lead_sum[a, b] += np.vdot(dense(parts[a].T @ parts[b]), corner)
            lead_sum[b, a] = lead_sum[a, b]
        return lead_sum, corner

    def solve(self, right: Floats, *, floor: float | None = None) -> Floats:
        """With `floor`, an iterative solution is only as good as a step of Newton's must be."""
        if len(right) == len(self._inverse) == self._link.shape[0]:  # The matrix is diagonal.
            return right * self._inverse[:, 0] ** 2
        first = blockwise(self._inverse, right[: self._link.shape[0]])
        transposed = self._inverse.swapaxes(1, 2)
        if len(first) == len(right):
            return blockwise(transposed, first)
        reduced = right[len(first) :] - self._link.T @ first
        system = self._second
        second = system.solve(reduced) if floor is None else system.solve_roughly(reduced, floor)
        return np.concatenate([blockwise(transposed, first - self._link @ second), second])

    def forward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """L⁻¹ @ right, or if `shifted` with L + √Λ in place of L."""
        first = blockwise(self._lead_inverse(shifted), right[: self._link.shape[0]])
        reduced = right[len(first) :] - self._link.T @ first
        return np.concatenate([first, self._second.forward(reduced, shifted=shifted)])

    def backward(self, right: Floats, *, shifted: bool = False) -> Floats:
        """The transpose of `forward`."""
        size = self._link.shape[0]
        second = self._second.backward(right[size:], shifted=shifted)
        first = blockwise(
            self._lead_inverse(shifted).swapaxes(1, 2), right[:size] - self._link @ second
        )
        return np.concatenate([first, second])

    def _lead_inverse(self, shifted: bool) -> Floats:
        if not shifted:
            return self._inverse
        return _inverses(self._first + self._lead_shift[..., None] * np.eye(self._first.shape[1]))


class _Preconditioner(Factorization):
    """A diagonal, but for one block at `places`. Only `solve` knows of the block."""

    def __init__(self, diagonal: Gram, ridge: Floats, places: Ints, block: System) -> None:
        super().__init__(diagonal, ridge)
        self._places, self._block = places, block

    def solve(self, right: Floats, *, floor: float | None = None) -> Floats:
        solution = super().solve(right)
        solution[self._places] = self._block.solve(right[self._places])
        return solution


class Whitening:
    """A matrix T with TᵀWT = W − WD(DᵀWD + Λ)⁻¹DᵀW, so least squares on T's image eliminates D.

    T = I − D (L + √Λ)⁻ᵀ L⁻¹ DᵀW (Andrews, 1968). For free blocks that is the projection off D, and
    for a random intercept it takes a share of each cluster's mean off its rows.
    """

    def __init__(self, blocks: Sequence[Block], weights: Floats) -> None:
        def stage(group: Sequence[Block]) -> tuple[Elimination, Factorization]:
            elimination = Elimination(group, weights)
            is_free = not elimination.ridge.any()
            null_space = elimination.null_space(weights > 0) if is_free else None
            return elimination, elimination.factor(weights, null_space)

        self.weights = weights[:, None]
        self._stages: list[tuple[Elimination, Factorization]] = []
        # Free blocks are first projected off on their own. A second pass restores digits.
        if free := [block for block in blocks if block.is_free]:
            elimination, factors = stage(free)
            self._stages += [(elimination, factors)] * (1 if factors.is_accurate else 2)
        if len(free) < len(blocks):
            self._stages.append(stage(blocks))

    def times(self, vectors: Floats) -> Floats:
        """T @ each row of `vectors`."""
        out = np.array(vectors.T, order="C")
        for elimination, factors in self._stages:
            pooled = elimination.pool(self.weights * out)
            if elimination.ridge.any():
                out -= elimination.spread(factors.backward(factors.forward(pooled), shifted=True))
            else:
                out -= elimination.spread(factors.solve(pooled))
        return out.T

    def transposed_times(self, vectors: Floats) -> Floats:
        out = np.array(vectors.T, order="C")
        for elimination, factors in reversed(self._stages):
            pooled = elimination.pool(out)
            if elimination.ridge.any():
                effects = factors.backward(factors.forward(pooled, shifted=True))
            else:
                effects = factors.solve(pooled)
            out -= self.weights * elimination.spread(effects)
        return out.T


def blockwise(blocks: Floats, right: Matrix) -> Matrix:
    """The block diagonal matrix with these square blocks, times `right`."""
    count, width, _ = blocks.shape
    if sparse.issparse(right) and width == 1:
        scaled = sparse.csr_array(right, copy=True)
        scaled.data *= np.repeat(blocks.ravel(), np.diff(scaled.indptr))
        return scaled
    if sparse.issparse(right):
        diagonal = sparse.bsr_array(
            (blocks, np.arange(count), np.arange(count + 1)), (count * width,) * 2
        )
        return diagonal.tocsr() @ right
    if not right.size:
        return right
    parts = right.reshape(count, width, -1)
    return (blocks * parts if width == 1 else blocks @ parts).reshape(right.shape)


def _cholesky(schur: Matrix, ridge: Floats, diagonal: Floats, jitter: float) -> System:
    """Where rounding has left the matrix indefinite, the free columns' jitter is raised."""
    entries = schur.nnz if sparse.issparse(schur) else schur.size
    is_sparse = choose_factorization(len(ridge), entries, is_free=False) == "sparse"
    system = SparseCholesky if is_sparse and sparse.issparse(schur) else DenseCholesky
    while True:
        try:
            return system(
                schur, np.maximum(_jittered(ridge, diagonal, jitter), _ROUNDING * diagonal)
            )
        except np.linalg.LinAlgError:
            if (jitter := 100 * jitter) > 1:
                raise
            ridge = np.maximum(ridge, jitter * diagonal)


def _row_forms(left: Matrix, middle: Matrix, right: Matrix) -> Floats:
    """The diagonal of left @ middle @ rightᵀ. A sparse side has as many entries in each row."""
    if not sparse.issparse(right):
        return np.einsum("ij,ij->i", dense(left @ middle), right)
    height, found = left.shape[0], np.zeros(left.shape[0])
    sides = (
        zip(side.indices.reshape(height, -1).T, side.data.reshape(height, -1).T, strict=True)
        for side in (left, right)
    )
    for (rows, first), (columns, second) in product(*sides):
        found += first * second * np.ravel(dense(middle[rows, columns]))
    return found


def _jittered(ridge: Floats, diagonal: Floats, share: float) -> Floats:
    """A free column with no weight at all gets a ridge of 1, and so an effect of 0."""
    return np.where(ridge > 0, ridge, np.where(diagonal > 0, share * diagonal, 1.0))


def _diagonals(blocks: Floats) -> Floats:
    return np.einsum("kii->ki", blocks)


def _roots(blocks: Floats) -> Floats:
    return np.sqrt(blocks) if blocks.shape[1] == 1 else np.linalg.cholesky(blocks)


def _inverses(blocks: Floats) -> Floats:
    return 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)


def _is_orthogonal(block: Block, weights: Floats | None) -> bool:
    if weights is None or sparse.issparse(block.values):
        return False
    probe, squares = np.sin(np.arange(1.0, block.size + 1)), weights @ block.values**2
    product = (weights * (block.values @ probe)) @ block.values
    return bool(np.abs(product - squares * probe).max() <= 1e-11 * squares.max())
