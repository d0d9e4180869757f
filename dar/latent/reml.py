"""Variance components of least squares, by restricted maximum likelihood (Bates et al., 2015).

With the terms' roots in a block diagonal T, the effects are Tu for a standard normal u. The
deviance, with β and σ² profiled out, is

    log|A| + log|XᵀV⁻¹X| + df·log σ̂²,  for A = TᵀDᵀWDT + Λ and V⁻¹ = W − WDTA⁻¹TᵀDᵀW.

The rows are read once, into DᵀWD and DᵀW[X, y].
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Floats
from dar.errors import InputError
from dar.families import BaseFamily, Outcome
from dar.latent.search import minimize_by_scoring, minimize_deviance
from dar.latent.terms import (
    EliminatedTerm,
    Fixed,
    absorbed_rank,
    packed_roots,
    unpacked_roots,
    with_roots,
)
from dar.latent.variances import Components
from dar.linalg.elimination import Elimination, Factorization, Gram, Whitening
from dar.linalg.systems import independent_columns
from dar.runtime import raise_if_cancelled

# The bounds on a standard deviation over the residual one. The gradient divides by it.
_SMALLEST_RATIO, _LARGEST_RATIO = 1e-6, 1e5


def by_reml(
    terms: Sequence[EliminatedTerm], family: BaseFamily, outcome: Outcome, columns: Floats
) -> Components:
    """`columns` has a row for each column of the fit."""
    found = Criterion(terms, outcome.y, outcome.weights, columns).minimum()
    return Components(found.terms, family, found.residual_variance)


class Minimum(NamedTuple):
    terms: tuple[EliminatedTerm, ...]
    residual_variance: float
    deviance: float  # Up to a constant that depends on the rows and the columns alone.
    coef: Floats  # A column that the others span has 0.
    residuals: Floats  # Less the effects at their modes.


class Evaluation(NamedTuple):
    deviance: float
    residual_variance: float
    roots: list[Floats]
    factors: Factorization
    half_solved: Floats  # L⁻¹TᵀDᵀW[X, y], for A = LLᵀ.
    coef: Floats
    coef_root: Floats  # Its outer square is (XᵀV⁻¹X)⁻¹.


class Criterion:
    """The deviance as a function of the packed roots of the estimated terms.

    `count` is the number of rows, if the weights do not add up to it. `variance` is σ², if known.
    """

    def __init__(
        self,
        terms: Sequence[EliminatedTerm],
        y: Floats,
        weights: Floats,
        columns: Floats,
        *,
        count: float | None = None,
        variance: float | None = None,
    ) -> None:
        self.given, self.variance, projection = terms, variance, None
        if fixed := [term.block() for term in terms if isinstance(term, Fixed)]:
            projection = Whitening(fixed, weights)
            columns = projection.times(columns)
        # Orthonormal columns, and y's residual on them, keep the digits in what is subtracted.
        basis = _orthonormal_basis(columns, weights)

        def regressed(vector: Floats) -> tuple[Floats, Floats]:
            vector = vector if projection is None else projection.times(vector[None])[0]
            coef = basis.T @ (basis @ (columns @ (weights * vector)))
            return coef, vector - coef @ columns

        def is_spanned(term: EliminatedTerm) -> bool:
            block = term.block(scaled=False)
            probe = block.matrix() @ np.sin(np.arange(1.0, block.size + 1))
            return bool(weights @ regressed(probe)[1] ** 2 <= 1e-14 * (weights @ probe**2))

        self.least_squares, y = regressed(y)
        self.y, self.columns, self.basis = y, columns, basis
        self.df = (count or weights.sum()) - len(basis) - absorbed_rank(terms, weights)
        if self.df < 1:
            raise InputError(
                "The fit leaves no rows to estimate the variance components from. Raise lambda1."
            )
        # The deviance is flat in the variance of a term that the columns span, so that is set to 0.
        self.terms = [
            replace(term, root=0 * term.root, is_estimated=False)
            if term.is_estimated and is_spanned(term)
            else term
            for term in terms
        ]
        self.elimination = Elimination([term.block(scaled=False) for term in terms], weights)
        self.gram = self.elimination.gram(weights)
        self.moments = np.diag(np.append(np.ones(len(basis)), weights @ y**2))
        self.pooled = np.empty((len(self.elimination.ridge), len(basis) + 1))
        for k, combination in enumerate(basis):
            self.pooled[:, k] = self.elimination.pool(weights * (combination @ columns))
        self.pooled[:, -1] = self.elimination.pool(weights * y)
        order, leads = self.elimination.order, int(len(self.gram.lead) > 0)
        self.lead = _Roots(self.elimination, order[:leads])
        self.rest = _Roots(self.elimination, order[leads:])
        self._latest: tuple[Floats, Evaluation] | None = None

    def minimum(self, tolerance: float = 1e-11) -> Minimum:
        """Scoring stops after a step that lowers the deviance by less than `tolerance`."""
        start, bound = packed_roots(self.terms), np.arcsinh(_LARGEST_RATIO)
        searched = [term for term in self.terms if term.is_estimated]
        has_gradient = len(start) > 0 and self.at(start).factors.has_inverse
        if has_gradient and len(start) == len(searched):
            best = minimize_by_scoring(
                self._deviance, self._scores, start, bound, self._noise_ratios(), tolerance
            )
        else:
            with_gradient = self.with_gradient if has_gradient else None
            best = minimize_deviance(self._deviance, start, bound, self.terms, with_gradient)
        found = self.at(best)
        solved = found.factors.backward(found.half_solved)
        modes = solved[:, -1] - solved[:, :-1] @ found.coef
        for own, root in zip(self.elimination.split(modes), found.roots, strict=True):
            own[:] = (own.reshape(-1, len(root)) @ root.T).ravel()
        coef = self.basis.T @ found.coef
        pairs = zip(self.given, with_roots(self.terms, best), strict=True)
        return Minimum(
            tuple(replace(term, root=own.root) for term, own in pairs),
            found.residual_variance,
            found.deviance,
            self.least_squares + coef,
            self.y - coef @ self.columns - self.elimination.spread(modes),
        )

    def at(self, packed: Floats) -> Evaluation:
        if self._latest is None or not np.array_equal(self._latest[0], packed):
            raise_if_cancelled()
            self._latest = None  # Its factors may be large.
            self._latest = packed.copy(), self._evaluated(packed)
        return self._latest[1]

    def _deviance(self, packed: Floats) -> float:
        return self.at(packed).deviance

    def _evaluated(self, packed: Floats) -> Evaluation:
        roots = unpacked_roots(self.terms, packed)
        for term, root in zip(self.terms, roots, strict=True):
            if term.is_estimated:
                is_tiny = np.abs(root.diagonal()) < _SMALLEST_RATIO
                root[is_tiny, is_tiny] = _SMALLEST_RATIO
        gram, pooled = self._scaled(roots)
        factors = Factorization(gram, self.elimination.ridge)
        half_solved = factors.forward(pooled)
        moments = self.moments - half_solved.T @ half_solved
        values, axes = np.linalg.eigh(moments[:-1, :-1])
        values = np.maximum(values, 1e-15)
        coef_root = axes / np.sqrt(values)
        explained = coef_root.T @ moments[:-1, -1]
        squares = max(moments[-1, -1] - explained @ explained, 1e-15 * self.moments[-1, -1], 1e-300)
        variance = self.variance or squares / self.df
        deviance = factors.log_determinant + np.log(values).sum() + self.df * np.log(variance)
        deviance += squares / variance - self.df
        coef = coef_root @ explained
        return Evaluation(deviance, variance, roots, factors, half_solved, coef, coef_root)

    def with_gradient(self, packed: Floats) -> tuple[float, Floats]:
        """The derivative in a term's root R is 2R⁻ᵀ Σ (I − E[uuᵀ | y]/σ²), over its levels."""
        found = self.at(packed)
        spread = _spread(found)
        parts = zip(
            self.terms,
            found.roots,
            self.elimination.split(spread),
            self.elimination.inverse_sums(found.factors),
            strict=True,
        )
        gradient = []
        for term, root, own, inverse_sum in parts:
            if term.is_estimated:
                own = own.reshape(-1, len(root), own.shape[1])
                second_moment = inverse_sum + np.einsum("lak,lbk->ab", own, own)
                slope = 2 * np.linalg.solve(root.T, len(own) * np.eye(len(root)) - second_moment)
                gradient.append(slope[np.tri(len(root), dtype=bool)])
        return found.deviance, np.concatenate(gradient) * np.cosh(packed)

    def _scores(self, packed: Floats) -> tuple[Floats, Floats]:
        """The gradient in the variances γ of terms of one column, and the average information.

        That is yᵀPKPK′Py/σ² for the terms' covariances K and K′ (Gilmour, Thompson and Cullis,
        1995). It needs no trace, and TᵀDᵀPDT is I − A⁻¹ less the uncertainty of β.
        """
        found, elimination = self.at(packed), self.elimination
        spread, searched = _spread(found), [k for k, t in enumerate(self.terms) if t.is_estimated]
        ratios = np.array([found.roots[k].item() ** 2 for k in searched])
        directions, owns = np.zeros((len(spread), len(searched))), elimination.split(spread)
        sums, gradient = elimination.inverse_sums(found.factors), np.empty(len(searched))
        for place, k in enumerate(searched):
            elimination.split(directions)[k][:, place] = owns[k][:, 0] / ratios[place]
            gradient[place] = len(owns[k]) - sums[k].item() - np.vdot(owns[k], owns[k])
        removed = np.vstack([found.factors.forward(directions), spread[:, 1:].T @ directions])
        information = directions.T @ directions - removed.T @ removed
        if self.variance is None:  # σ² is profiled out.
            squares = spread[:, 0] @ directions
            information -= np.outer(squares, squares) / self.df
        return gradient / ratios, information

    def _noise_ratios(self) -> Floats:
        """For each estimated term, the γ at which an effect is as large as its sampling error."""
        own = np.einsum("kii->ki", self.gram.lead).ravel()
        diagonals = self.elimination.split(np.append(own, self.gram.corner.diagonal()))
        pairs = zip(self.terms, diagonals, strict=True)
        return np.array([1 / each.mean() for term, each in pairs if term.is_estimated])

    def _scaled(self, roots: Sequence[Floats]) -> tuple[Gram, Floats]:
        """TᵀDᵀWDT and TᵀDᵀW[X, y]."""
        lead, cross, corner = self.gram
        size, pooled = cross.shape[0], self.pooled.copy()
        if self.lead.places:
            root, transposed = roots[self.lead.places[0]], self.lead.transposed(roots)
            lead = root.T @ lead @ root
            cross = transposed @ cross
            pooled[:size] = transposed @ pooled[:size]
        if self.rest.places:
            transposed = self.rest.transposed(roots)
            cross = (transposed @ cross.T).T
            corner = transposed @ (transposed @ corner).T
            pooled[size:] = transposed @ pooled[size:]
        return Gram(lead, cross, corner), pooled


def _spread(found: Evaluation) -> Floats:
    """The modes over σ, then columns whose outer square is what β's uncertainty adds to A⁻¹."""
    solved = found.factors.backward(found.half_solved)
    modes = (solved[:, -1] - solved[:, :-1] @ found.coef) / np.sqrt(found.residual_variance)
    return np.column_stack([modes, solved[:, :-1] @ found.coef_root])


class _Roots:
    """The part of Tᵀ for the terms at these places. Its pattern is built once, and refilled."""

    def __init__(self, elimination: Elimination, places: Sequence[int]) -> None:
        blocks = [elimination.blocks[k] for k in places]
        self.places = places
        self.counts = [block.size // block.width for block in blocks]
        sizes = [block.size for block in blocks]
        widths = np.repeat(np.array([block.width for block in blocks], int), sizes)
        offsets = np.repeat(np.cumsum([0, *sizes])[:-1], sizes)
        first_columns = offsets + (np.arange(len(widths)) - offsets) // widths * widths
        starts = np.append(0, np.cumsum(widths))
        columns = np.repeat(first_columns - starts[:-1], widths) + np.arange(starts[-1])
        self.matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(widths),) * 2)

    def transposed(self, roots: Sequence[Floats]) -> sparse.csr_array:
        pairs = zip(self.places, self.counts, strict=True)
        self.matrix.data = np.concatenate([np.tile(roots[k].T.ravel(), n) for k, n in pairs])
        return self.matrix


def _orthonormal_basis(columns: Floats, weights: Floats) -> Floats:
    """A row of coefficients for each of some orthonormal combinations that span the columns."""
    moments = np.reshape([columns @ (weights * each) for each in columns], (len(columns),) * 2)
    kept = independent_columns(moments, 1e-10 * weights.sum())
    basis = np.zeros((len(kept), len(columns)))
    basis[:, kept] = np.linalg.inv(np.linalg.cholesky(moments[np.ix_(kept, kept)]))
    return basis
