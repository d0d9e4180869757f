"""Laplace's approximation of the integral over normal effects, as in lme4 (Bates et al., 2015).

−2 log-likelihood is, up to a constant, (2L(η + Du) + uᵀu)/σ² + log|DᵀWD + I| at the mode u, where
the terms' roots are folded into D, and W holds Fisher's information of each row there.
"""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats
from dar.families import BaseFamily, Family, Outcome
from dar.latent.profiled import Minimum, ProfiledLoss
from dar.linalg.elimination import Elimination, Factorization
from dar.solver.loss import hessian_times

# With more frailties than this, the determinant takes only the diagonal of Cox's Hessian. The rest
# adds a few units to it however many levels there are, and so ceases to move their variance.
_MOST_EXACT_FRAILTIES = 1000
_STEP = 1e-4  # Of the central difference that gives the information's slope in the predictor.


class _Evaluated(NamedTuple):
    found: Minimum
    factors: Factorization  # Of DᵀWD + I.
    gradient: list[Floats]  # Empty until it is needed, as held-out rows never do.


class LaplaceLoss(ProfiledLoss):
    """The profiled loss plus σ²/2 times the log determinant, which moves β as the mode moves.

    The Hessian leaves that term out, which costs the solver a step or two and changes no solution.
    """

    def __init__(
        self, family: Family, outcome: Outcome, elimination: Elimination, dispersion: float
    ) -> None:
        super().__init__(family.make_loss(outcome), elimination, float(outcome.weights.sum()))
        self.family, self.outcome, self.dispersion = family, outcome, dispersion
        self._uses_diagonal = False  # The determinant needs the whole factorization anyway.
        self._last: _Evaluated | None = None

    def value(self, predictor: Floats) -> float:
        if not np.isfinite(value := super().value(predictor)):
            return np.inf
        determinant = self._evaluated(predictor).factors.log_determinant
        return value + self.dispersion * determinant / (2 * self.total)

    def gradient(self, predictor: Floats) -> Floats:
        """The determinant's slope in a row is its leverage times that of its information."""
        if np.isnan((plain := super().gradient(predictor))[0]):
            return plain
        (found, factors, known), elimination = self._evaluated(predictor), self.elimination
        if not known:
            up, down = (self._information(found.predictor + step) for step in (_STEP, -_STEP))
            slope = self.dispersion * elimination.leverages(factors) * (up - down) / (4 * _STEP)
            # The mode follows the predictor, and takes back a part of its change.
            shift = self._factors_at(found).solve(elimination.pool(slope)[:, None])[:, 0]
            taken = self.inner.row_information(found.predictor) * elimination.spread(shift)
            known.append(plain + slope / self.total - taken)
        return known[0]

    def contributions(self, predictor: Floats, direction: Floats) -> Floats:
        return self.gradient(predictor) * direction

    def _information(self, predictor: Floats) -> Floats:
        return _information(self.family, self.outcome, predictor)

    def _evaluated(self, predictor: Floats) -> _Evaluated:
        found = self.minimum(predictor)
        if self._last is None or self._last.found is not found:
            expected = self._information(found.predictor)
            observed = self.total * self.inner.row_information(found.predictor)
            is_canonical = (np.abs(expected - observed) <= 1e-13 * observed).all()
            factors = self._factors_at(found) if is_canonical else self.elimination.factor(expected)
            self._last = _Evaluated(found, factors, [])
        return self._last


def log_determinant(
    family: BaseFamily, outcome: Outcome, elimination: Elimination, predictor: Floats
) -> float:
    """log|DᵀWD + I| at a predictor that holds the effects. For Cox's loss W is its Hessian."""
    if isinstance(family, Family):
        return elimination.factor(_information(family, outcome, predictor)).log_determinant
    loss, total, size = family.make_loss(outcome), outcome.weights.sum(), len(elimination.ridge)
    if size > _MOST_EXACT_FRAILTIES:
        return elimination.factor(total * loss.row_information(predictor)).log_determinant
    hessian, whole = loss.hessian(predictor), np.eye(size)
    for part in np.array_split(np.arange(size), size * len(predictor) // 2**22 + 1):
        columns = elimination.spread(1.0 * (np.arange(size)[:, None] == part))
        whole[:, part] += total * elimination.pool(hessian_times(hessian, columns.T).T)
    return float(np.linalg.slogdet(whole)[1])


def _information(family: Family, outcome: Outcome, predictor: Floats) -> Floats:
    used, found = outcome.weights > 0, np.zeros(len(predictor))
    found[used] = outcome.weights[used] * family.information(outcome.y[used], predictor[used])
    return found
