"""Which columns a term is adjusted for: double selection (Belloni, Chernozhukov and Hansen, 2014).

Both steps are forward selections that stop at √(2 log p) standard errors, the largest of p nulls.
"""

import math
from functools import cached_property

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.units import gradient_variances
from dar.inference.refit import Refit, refit
from dar.inference.subject import Setting
from dar.linalg.columns import Columns, DenseColumns
from dar.linalg.symmetric import Explicit, Factored, Symmetric
from dar.plan import shares_gram

# With so many observations for each column, and no more columns than a refit takes in a moment,
# every column is a control and nothing rests on sparsity.
_OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS = 10, 500
_MOST_OUTCOME_STEPS = 60
_MOST_CACHED_ENTRIES = 2**24


def affordable_controls(columns: int, observations: float) -> int:
    """All of a few columns. Past that the count falls smoothly, so that no result jumps."""
    room = min(observations / _OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS)
    return columns if columns <= room else int(room * (room / columns) ** 2)


class Controls:
    """The selections in one setting. `terms` is how many will be asked for, which share work."""

    def __init__(self, setting: Setting, terms: int) -> None:
        self.setting, self.subject, self.terms = setting, setting.subject, terms
        self._rows: dict[int, Floats] = {}
        self.usable = setting.is_usable.nonzero()[0]
        self.threshold = 2 * math.log(len(setting.is_usable))  # Of a squared z-score.
        self.least = affordable_controls(len(self.usable), self.subject.observations)
        self.takes_all = self.subject.is_unpenalized or self.least == len(self.usable)

    def of(self, terms: Ints, left_out: Ints | None = None) -> Ints:
        """These columns, those that predict the outcome, and those that predict the terms."""
        left_out = terms[:0] if left_out is None else left_out
        if self.takes_all:
            return np.setdiff1d(self.usable, left_out)
        chosen = np.union1d(np.setdiff1d(self.of_outcome, left_out), self._with_siblings(terms))
        for term in terms.tolist():
            chosen = self._of_term(term, chosen, left_out)
        return chosen

    @cached_property
    def of_outcome(self) -> Ints:
        """The free columns, and those that stand out from noise, starting from the fit's."""
        setting, (support, values) = self.setting, self.subject.coef
        most = len(setting.free) + self.subject.observations / 5
        largest = support[np.argsort(-np.abs(values), kind="stable")]
        start = largest[setting.is_usable[largest]][: int(min(self.subject.observations / 10, 50))]
        first = self.finite_refit(np.union1d(setting.free, start))
        directions = first.inverse @ first.values * setting.loss.gradient(first.predictor)
        variances = ((self.subject.units.summing @ directions.T) ** 2).sum(axis=0)
        strong = first.columns[(first.coef**2 > self.threshold * variances) & (first.columns >= 0)]
        chosen = np.union1d(setting.free, self._with_siblings(strong))
        for _ in range(_MOST_OUTCOME_STEPS):
            squares = self._squared_scores(self.finite_refit(chosen))
            squares[chosen] = 0
            if not squares.max() > self.threshold or len(chosen) > most:
                break
            chosen = np.union1d(chosen, self._with_siblings(np.array([squares.argmax()])))
        return chosen

    @cached_property
    def gram(self) -> Symmetric:
        """Of the identifying variation, under the rows' information."""
        columns, information = self.setting.identifying, self.setting.information
        weights = information / information.sum()
        is_shared = shares_gram(columns.height, columns.width, self.terms)
        if is_shared and isinstance(columns, DenseColumns):
            return Explicit(columns.gram(weights))
        return Factored(columns, weights)

    def correlations(self, left: Ints, right: Ints) -> Floats:
        means, squares = self._moments
        spread = np.sqrt(np.where(squares - means**2 > 1e-12, squares - means**2, np.inf))
        covariance = self.gram.block(left, right) - np.outer(means[left], means[right])
        return covariance / spread[left, None] / spread[right]

    def slopes(self, column: int, others: Ints) -> Floats:
        """Of one column on each of some others."""
        means, squares = self._moments
        return self._row(column)[others] / (squares - means**2)[others]

    def finite_refit(self, wanted: Ints) -> Refit:
        """The refit, or its first step alone if the columns separate the outcome."""
        full = refit(self.setting, wanted)
        return full if full.is_finite.all() else refit(self.setting, wanted, one_step=True)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """Each column's component along the intercept, and its mean square."""
        squares, last = self.gram.diagonal(), np.array([self.gram.size - 1])
        is_centred = self.setting.problem.shift_is_free and squares[-1] > 1e-12
        means = self.gram.block(last, np.arange(self.gram.size))[0]
        return means / np.sqrt(squares[-1]) if is_centred else 0 * means, squares

    def _row(self, column: int) -> Floats:
        """A column's covariances with all."""
        means, gram = self._moments[0], self.gram
        if isinstance(gram, Explicit):
            return gram.matrix[column] - means[column] * means
        if (row := self._rows.get(column)) is None:
            row = gram.block(np.array([column]), np.arange(gram.size))[0] - means[column] * means
            if len(self._rows) * gram.size < _MOST_CACHED_ENTRIES:
                self._rows[column] = row
        return row

    def _with_siblings(self, columns: Ints) -> Ints:
        """These columns, and the others of their categoricals or blocks."""
        together = self.subject.together
        is_wanted = np.zeros(together.max() + 1, bool)
        is_wanted[together[columns]] = True
        return np.flatnonzero(is_wanted[together] & self.setting.is_usable)

    def _squared_scores(self, current: Refit) -> Floats:
        """Each column's squared z-score for joining a refit, by the larger of two variances."""
        setting, units = self.setting, self.subject.units
        gradient = setting.loss.gradient(current.predictor)
        information = setting.loss.row_information(current.predictor)
        controls = current.values
        if not setting.problem.family.has_intercept:
            controls = np.vstack([controls, np.ones(len(gradient))])
        copies = np.maximum(units.copies, 1)[units.codes]
        dispersion = gradient**2 @ (1 / copies) / information.sum()

        def squares(columns: Columns) -> Floats:
            totals, robust, left = gradient_variances(
                columns, controls, gradient, information, units
            )
            variances = np.maximum(robust - totals**2 / units.count, dispersion * left)
            return np.where(left > 1e-10 * information.sum(), totals**2 / (variances + 1e-300), 0.0)

        found = squares(setting.rows.columns)
        if setting.within is not None:
            is_covariate = np.arange(len(found)) < setting.problem.p
            is_within = is_covariate & self.subject.varies_within
            found = np.where(is_within, squares(setting.identifying), found)
        return found * setting.is_usable

    def _of_term(self, term: int, chosen: Ints, left_out: Ints) -> Ints:
        """Orthogonal least squares, by a Cholesky factor that gains a row for each control."""
        means, squares = self._moments
        left, covariances = squares - means**2, self._row(term).copy()
        rows, count = np.empty((len(chosen) + 32, len(left))), 0
        found, together = chosen.tolist(), self.subject.together
        is_open = self.setting.is_usable.copy()
        is_open[chosen] = is_open[left_out] = False

        def partial_out(column: int) -> None:
            nonlocal rows, count, left, covariances
            if left[column] > 1e-10 * squares[column] + 1e-14:
                if count == len(rows):
                    rows = np.vstack([rows, np.empty_like(rows)])
                new = self._row(column) - rows[:count, column] @ rows[:count]
                new /= np.sqrt(left[column])
                rows[count] = new
                count += 1
                left = left - new * new
                covariances = covariances - new[term] * new

        for column in chosen[chosen != term].tolist():
            partial_out(column)
        size, floor = self._effective_rows(term), 1e-10 * squares + 1e-14
        most = len(self.setting.free) + self.subject.observations / 3
        while len(found) < most and left[term] > floor[term]:
            gains = covariances**2 / np.maximum(left, floor) * (is_open & (left > floor))
            best = int(gains.argmax())
            is_strong = gains[best] * size > self.threshold * (left[term] - gains[best])
            if not gains[best] > 0 or not (is_strong or len(found) < self.least):
                break
            for column in np.flatnonzero((together == together[best]) & is_open).tolist():
                partial_out(column)
                is_open[column] = False
                found.append(column)
        return np.sort(found)

    def _effective_rows(self, term: int) -> float:
        """The sample size for a correlation with the term, by Kish's design effect."""
        units, rows = self.subject.units, self.subject.units.rows - self.setting.absorbed_rank
        if not units.are_clusters or units.rows == units.count:
            return rows
        shares = self.setting.information / self.setting.information.sum()
        values = self.setting.identifying.take(np.array([term]))[0]
        values = values - shares @ values
        sums = np.bincount(units.codes, shares * values)
        between = sums**2 @ (1 / (np.bincount(units.codes, shares) + 1e-300))
        size = units.rows / units.count
        correlation = max((between / (shares @ values**2 + 1e-300) - 1 / size) / (1 - 1 / size), 0)
        return rows / (1 + (size - 1) * correlation**2)
