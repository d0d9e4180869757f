"""A linear mixed model's restricted likelihood about its maximum, with σ² among the parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dar.arrays import Floats
from dar.families import BaseFamily
from dar.latent.expansion import expansion
from dar.latent.reml import Criterion
from dar.latent.terms import packed_roots, with_roots
from dar.latent.variances import LARGEST_RATIO, Components
from dar.linalg.elimination import Elimination


class RestrictedLikelihood:
    """A function of the packed roots, then of a quarter of log σ². `start` holds the terms' own."""

    def __init__(self, criterion: Criterion, family: BaseFamily) -> None:
        self.criterion, self.family = criterion, family
        roots = packed_roots(self.criterion.terms)
        self.start = np.append(roots, np.log(self.criterion.at(roots).residual_variance) / 4)
        self.bounds = np.append(np.full(len(roots), np.arcsinh(LARGEST_RATIO)), np.inf)

    def components(self, parameters: Floats) -> Components:
        terms = with_roots(self.criterion.terms, parameters)
        return Components(terms, self.family, float(np.exp(4 * parameters[-1])))

    def deviance(self, parameters: Floats) -> float:
        """Up to a constant."""
        found = self.criterion.at(parameters[:-1])
        excess = 4 * parameters[-1] - np.log(found.residual_variance)
        return float(found.deviance + self.criterion.df * (excess + np.expm1(-excess)))

    def loglik(self, weights: Floats, scales: Floats) -> float:
        """At the start, as lme4 gives it, for columns that were divided by these scales."""
        criterion = self.criterion
        found, basis = criterion.at(self.start[:-1]), criterion.basis
        is_kept = basis.any(axis=0)
        deviance = found.deviance + criterion.df * (1 + np.log(2 * np.pi))
        deviance -= 2 * np.linalg.slogdet(basis[:, is_kept] / scales[is_kept])[1]
        if null_space := criterion.elimination.null_space(weights > 0):
            # The criterion's determinant has a constant for each redundant fixed effect.
            terms = (replace(t, root=r) for t, r in zip(criterion.terms, found.roots, strict=True))
            exact = Elimination([t.block() for t in terms], weights).factor(weights, null_space)
            deviance += exact.log_determinant - found.factors.log_determinant
        return float(-deviance / 2)

    def satterthwaite(self) -> Callable[[Floats], float]:
        """The degrees of freedom of any contrast of the columns, as in lmerTest.

        They are 2v² / (gᵀAg) for the contrast's variance v, its gradient g in the parameters, and
        their covariance A (Kuznetsova, Brockhoff and Christensen, 2017).
        """
        covariance, most = self._covariance(self.start), self.criterion.df
        found = expansion(lambda each: (self.deviance(each), self._covariance(each)), self.start)
        slopes, uncertainty = found.slopes, found.covariance

        def degrees_of_freedom(contrast: Floats) -> float:
            gradient = slopes @ contrast @ contrast
            spread = gradient @ uncertainty @ gradient
            df = 2 * (contrast @ covariance @ contrast) ** 2 / spread if spread > 0 else most
            return float(np.clip(df, 1, most))

        return degrees_of_freedom

    def _covariance(self, parameters: Floats) -> Floats:
        root = self.criterion.basis.T @ self.criterion.at(parameters[:-1]).coef_root
        return np.exp(4 * parameters[-1]) * root @ root.T
