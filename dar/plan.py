"""Every choice that the size of a problem decides. A plan changes the time taken, never the answer.

The thresholds were measured with `benchmarks/speed.py` and `benchmarks/calls.py`.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

_FOLD_SLACK = 1e4


class Shape(NamedTuple):
    rows: int
    columns: int
    by_cluster: int = 0  # How many of the columns arrive as one value for each cluster.
    is_sparse: bool = False
    is_least_squares: bool = False
    shares_features: bool = True  # False if each fold builds its own H.
    has_rows: bool = True  # False if only sums are at hand, as for Dask input.
    paths: int = 1  # How many paths share the columns: the full fit, and one for each fold.
    entries: int = 0  # How many are stored, if the columns are sparse.


@dataclass(frozen=True)
class Plan:
    """How a problem is stored and solved. The defaults are the generic route."""

    merges_terms: bool = False  # Whether all columns are copied into one dense block.
    uses_gram: bool = False  # Whether least squares is solved from the Gram matrix.
    compiles_newton: bool = False  # Whether `kernels.newton` proposes points.
    most_cholesky: int = 4096  # Larger working sets go to conjugate gradients.
    sparse_descent_from: float = math.inf  # Working sets this large first try sparse descent.
    longest_block: int = 1  # The most values of λ that are solved on one working set.
    least_block: int = 1  # So many are worth solving together even if some may be wasted.
    widest_ratio: float = 2.0  # The most that λ1 may fall within such a block.
    column_cost: int = 1  # The entries read for each nonzero coefficient, at each λ.
    rows: int = 1
    interpolates_gradients: bool = False  # Whether only the ends of a block read all columns.
    repays_threads: bool = False
    fold_slack: float = 1.0  # How many times `tol` a fold, which is only scored, may be off.
    batches_evenly: bool = False  # Whether every fold must join a batch that shares its reading.

    @property
    def generic(self) -> "Plan":
        """For a single solution, which repays no Gram matrix of all columns."""
        return Plan(most_cholesky=self.most_cholesky)

    def for_solution(self, used: int, columns: int) -> "Plan":
        """For a single solution on some of the columns."""
        return self.generic if 2 * used < columns else self

    @property
    def with_effects(self) -> "Plan":
        """For a loss that searches for its effects at every step, and so is costly at any size."""
        return replace(self, fold_slack=_FOLD_SLACK)

    def block_length(self, working_set: int, nonzeros: int, *, may_stop: bool) -> int:
        """How many values of λ to solve together. Lengths divide each other, so folds keep step."""
        most = float(self.longest_block)
        if may_stop:  # Those beyond the point where tuning stops would be wasted.
            most = min(most, max(500_000 / (max(nonzeros, 1) * self.column_cost), self.least_block))
        if not self.uses_gram:
            most = min(most, self.compiled_points(working_set))
        return next((length for length in (36, 12, 6, 3, 2) if length <= most), 1)

    def compiled_points(self, working_set: int) -> int:
        """How many points one compiled call may solve.

        It cannot be interrupted, and it returns two columns of n for each point.
        """
        if not self.compiles_newton or working_set > min(
            self.most_cholesky, self.sparse_descent_from
        ):
            return 0
        brief = 2**26 // max(working_set * self.column_cost, 1)
        return min(brief, max(2**20 // self.rows, 1))


def choose_plan(shape: Shape) -> Plan:
    rows, columns, by_cluster, is_sparse, is_least_squares, shares_features, has_rows = shape[:7]
    # In one dense block every product is one kernel call. That is worth spreading features that
    # are constant in clusters over the rows, unless they would take much memory.
    is_cheap = rows * by_cluster <= 2**25 or 2 * by_cluster <= columns <= rows
    merges = is_cheap and shares_features and not is_sparse
    # A Gram matrix costs n·P²/2 operations once. The rows cost about n·P for each λ of each path,
    # at a few times less per operation.
    widest_gram = min(200 * (min(shape.paths, 19) + 1), 2 * rows)
    uses_gram = not has_rows or (merges and is_least_squares and columns <= widest_gram)
    # With few columns the working set hardly matters, so a block may go much further.
    # A Hessian grows stale within a block, which matters unless steps cost less than Python does.
    longest_block, widest_ratio = (6, 2.0) if columns > 128 else (12, 10.0)
    if columns <= 128 and (uses_gram or rows * columns <= 10_000):
        longest_block, widest_ratio = 36, 100.0
    # Sweeps pay only where the sparse columns are too many to factor them all.
    may_sweep = is_sparse and columns > 768
    return Plan(
        merges_terms=merges,
        uses_gram=uses_gram,
        compiles_newton=(merges or (is_sparse and shares_features)) and not uses_gram,
        most_cholesky=768 if is_sparse else 4096,  # Products with sparse columns are cheap.
        sparse_descent_from=min(max(2**20 // rows, 128), 768) if may_sweep else math.inf,
        longest_block=longest_block,
        least_block=3 if columns <= 128 else 1,
        widest_ratio=widest_ratio,
        column_cost=columns if uses_gram else shape.entries // columns + 1 if is_sparse else rows,
        rows=rows,
        interpolates_gradients=rows * columns >= 10**6 and not is_sparse,
        # Below these sizes the time goes to Python, where threads only get in each other's way.
        repays_threads=rows * columns >= 200_000 and (columns >= 800 or not uses_gram),
        fold_slack=_FOLD_SLACK if rows * columns >= 10**6 else 1.0,
        batches_evenly=columns > 2 * rows,
    )


def stores_k(covariates: int) -> bool:
    """Whether K is small enough to be formed, as the compiled Newton steps need it."""
    return covariates <= 2048


def strip_rows(rows: int, working_set: int) -> int:
    """How many rows of so many dense columns to read at a time, so that they stay in the cache."""
    return rows if rows * working_set <= 2**20 else min(max(2**16 // working_set, 1024), rows)


def shares_products(rows: int, columns: int) -> bool:
    """Whether reading the columns once for all folds repays a copy of their vectors."""
    return rows < 100 * columns


def rounds_products(entries: int) -> bool:
    """Whether a product with a matrix is worth taking in single precision."""
    return entries >= 2**15


def threads_for_pass(entries: int) -> int:
    """How many threads one pass over a matrix can repay."""
    return entries // 2**19


def choose_factorization(
    size: int, entries: int, *, is_free: bool
) -> Literal["dense", "sparse", "iterative"]:
    """How to solve for the eliminated effects beyond those of the largest factor."""
    if is_free:  # No determinant or root is needed, and iterations cost one pass over the rows.
        return "dense" if size <= 300 else "iterative"
    return "dense" if size <= 1500 or entries > size**2 / 20 else "sparse"


def tries_diagonal(features: int) -> bool:
    """Whether so many dense features' effects are first sought without factoring their matrix."""
    return features > 300


def iterations_before_factoring(operations: float, entries: int) -> float:
    """How many products with so many entries cost what a factorization of so many operations does.

    The count of operations is an upper bound, and far too high for a tree, so there is a limit.
    """
    return min(operations / (10 * entries + 1), 20_000)


def densifies(entries: int) -> bool:
    """Whether a sparse matrix is so small that its bookkeeping would cost more than its zeros."""
    return entries <= 2**16


def shares_gram(rows: int, columns: int, regressions: int) -> bool:
    """Whether so many sparse regressions among the columns repay one Gram matrix for all."""
    return columns <= min(100 * regressions, 16_000) and rows * columns**2 <= 10**12


def forms_whitening(rows: int, rank: int, vectors: int) -> bool:
    """Whether so many vectors repay forming the whitening by features of this rank as a matrix."""
    return 3 * rank > rows and vectors > 2 * rows


def sampled(rows: int) -> tuple[int, int]:
    """How many columns the sampler holds at least, and at most. The others have been screened."""
    room = max(2**26 // rows, 64)
    return min(512, room), min(2048, room)


def holds_part(rows: int, rank: int) -> bool:
    """Whether a dense random part of this rank is weighed within minutes and a few gigabytes."""
    return rank <= 100 or (rank <= 5000 and rows * rank <= 2**26)
