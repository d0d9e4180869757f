"""Which columns a term is adjusted for: double selection (Belloni, Chernozhukov, Hansen, 2014)."""

import math
from functools import cached_property

import numpy as np

from dar.arrays import Ints
from dar.inference.refit import finite_refit, sandwich
from dar.inference.regressions import Regressions
from dar.inference.subject import Subject
from dar.linalg.transformed import pooled_squares

_NODEWISE_ROUNDS = 4
_STRIP_ENTRIES = 2**20


class Controls:
    def __init__(self, subject: Subject, terms: int) -> None:
        self.subject, self.terms = subject, terms
        # The largest of this many null z-scores.
        self.level = math.sqrt(2 * math.log(subject.ones + 1))
        self.features = subject.usable[
            (subject.usable >= subject.problem.p) & (subject.usable < subject.ones)
        ]

    @cached_property
    def regressions(self) -> Regressions:
        subject = self.subject
        return Regressions(subject.rows.columns, subject.curvature, _NODEWISE_ROUNDS * self.terms)

    def of(self, term: int) -> Ints:
        """The term, the columns that predict the outcome, and those that predict the term."""
        if self.subject.is_narrow:
            return self.subject.usable
        return np.union1d(self._of_outcome, self._with_partners(self._nodewise(term)))

    def closest(self, columns: Ints, among: Ints) -> Ints:
        """For each column, the one among others that it is most correlated with."""
        found = [
            among[np.abs(self.regressions.correlations(part, among)).argmax(axis=1)]
            for part in strips(columns, len(among))
        ]
        return np.concatenate([columns[:0], *found])

    @cached_property
    def _of_outcome(self) -> Ints:
        """The free columns, and the selected ones that stand out from noise.

        Those that may be noise keep their shrunken coefficients: a refit would overfit them.
        """
        subject = self.subject
        whole = finite_refit(subject, np.union1d(subject.free, subject.coef.support))
        errors = np.sqrt([sandwich(subject, whole, place) for place in range(len(whole.columns))])
        strong = whole.columns[np.abs(whole.coef) > self.level * errors]
        return self._with_partners(np.union1d(subject.free, strong))

    def _with_partners(self, columns: Ints) -> Ints:
        """In clusters each covariate brings its closest feature, which is its own cluster mean.

        The refit then compares rows within clusters, where no cluster's latent effect can reach.
        """
        if not self.subject.units.are_clusters or not len(self.features):
            return columns
        covariates = columns[columns < self.subject.problem.p]
        return np.union1d(columns, self.closest(covariates, self.features))

    def _nodewise(self, term: int) -> Ints:
        """The term, and what a lasso of it on the other columns selects.

        A threshold is `level` standard errors of that column's gradient, with clusters
        allowed for, and is renewed as the residual shrinks.
        """
        subject, regressions = self.subject, self.regressions
        columns, weights, own = subject.rows.columns, subject.curvature, np.array([term])
        y = columns.take(own)[0]
        free = np.union1d(subject.free, self._with_partners(own))
        copies = np.maximum(subject.rows.outcome.weights, 1)
        thresholds, support = np.full(columns.width, np.inf), np.array([-1])
        for _ in range(_NODEWISE_ROUNDS + 1):
            thresholds[free], thresholds[term] = 0, np.inf
            coef = regressions.lasso(y, thresholds)
            residual = y - columns.combine(*coef)
            if np.array_equal(np.sort(coef.support), support) or weights @ residual**2 < 1e-12:
                break
            support = np.sort(coef.support)
            # The robust error alone can be zero, as that of a cluster mean is.
            plain = regressions.spread**2 * (weights @ residual**2) * (weights**2 / copies).sum()
            robust = pooled_squares(columns, subject.units.pooling(weights * residual))
            errors = np.sqrt(np.maximum(plain, robust))
            thresholds[subject.usable] = self.level * errors[subject.usable]
        return np.union1d(own, np.intersect1d(coef.support, subject.usable))


def strips(columns: Ints, height: int) -> list[Ints]:
    """Parts that are small enough to be made dense."""
    step = max(_STRIP_ENTRIES // max(height, 1), 1)
    return [columns[start : start + step] for start in range(0, len(columns), step)]
