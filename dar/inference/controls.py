"""Which columns a term is adjusted for: double selection (Belloni, Chernozhukov and Hansen, 2014).

Both steps are forward selections that stop at √(2 log p) standard errors, the largest of p nulls.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dar.arrays import Floats, Ints
from dar.design.units import gradient_variances
from dar.inference.estimates import Adjustment
from dar.inference.refit import Refit, refit
from dar.inference.setting import Setting
from dar.inference.subject import Subject
from dar.linalg.columns import Columns, DenseColumns
from dar.linalg.symmetric import Explicit, Factored, Symmetric
from dar.plan import shares_gram
from dar.progress import progress_bar

# With so many observations for each column, and no more columns than a refit takes in a moment,
# every column is a control and nothing rests on sparsity.
_OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS = 10, 500
_MOST_OUTCOME_STEPS = 100
_MOST_CACHED_ENTRIES = 2**24


def affordable_controls(columns: int, observations: float) -> int:
    """All of a few columns. Past that the count falls smoothly, so that no result jumps."""
    room = min(observations / _OBSERVATIONS_PER_COLUMN, _MOST_COLUMNS)
    return columns if columns <= room else int(room * (room / columns) ** 2)


def adjustments_of(
    subject: Subject,
    terms: Sequence[int],
    selectors: Mapping[Setting, "Controls"] | None = None,
    left_out: Mapping[int, Ints] | None = None,
) -> list[Adjustment]:
    """Each term with controls of its own, which a categorical's levels share.

    Terms with the same controls share a refit. `left_out` bars columns from a term's controls.
    """
    selectors, left_out = dict(selectors or {}), left_out or {}
    blocks: dict[tuple[Setting, int], list[int]] = {}
    for term in terms:
        if (setting := subject.setting_of(term)).is_usable[term]:
            key = -1 - term if len(left_out.get(term, ())) else subject.together[term]
            blocks.setdefault((setting, key), []).append(term)
    found: dict[tuple[Setting, bytes], Adjustment] = {}
    with progress_bar(subject.progress, len(blocks), "select") as advance:
        for (setting, _), own in blocks.items():
            if setting not in selectors:
                selectors[setting] = Controls(setting, len(terms))
            chosen = selectors[setting].of(np.array(own), left_out.get(own[0]))
            shared = found.setdefault((setting, chosen.tobytes()), Adjustment(setting, [], chosen))
            shared.terms.extend(own)
            advance(1)
    return list(found.values())


class Controls:
    """The selections in one setting. `terms` is how many will be asked for, which share work.

    The `barred` columns are never controls. No count here includes the free columns, so that the
    dummies of a factor select just as its absorbed effects do.
    """

    def __init__(self, setting: Setting, terms: int, barred: Sequence[int] | Ints = ()) -> None:
        self.setting, self.subject, self.terms = setting, setting.subject, terms
        self._rows: dict[int, Floats] = {}
        self.is_usable = setting.is_usable.copy()
        self.is_usable[np.array(barred, np.int64)] = False
        self.usable = self.is_usable.nonzero()[0]
        self.free = np.intersect1d(setting.free, self.usable)
        count = len(self.usable) - len(self.free)
        self.threshold = 2 * math.log(count + 2)  # Of a squared z-score.
        self.least = affordable_controls(count, self.subject.observations)
        self.most = self.subject.observations / 3
        if self.least and not self.subject.is_unpenalized and self._features_repeat_covariates():
            self.least, self.most = 0, min(self.most, count / 4)
        self.takes_all = self.subject.is_unpenalized or self.least == count

    def of(self, terms: Ints, left_out: Ints | None = None, given: Ints | None = None) -> Ints:
        """These columns, those that predict y or else are `given`, and those that predict any."""
        left_out = terms[:0] if left_out is None else left_out
        if self.takes_all:
            return np.union1d(np.setdiff1d(self.usable, left_out), terms)
        chosen = np.union1d(self.of_outcome if given is None else given, self._with_siblings(terms))
        chosen = np.union1d(np.setdiff1d(chosen, left_out), terms)
        # The terms share what the sample can afford.
        fill = (self.least - len(np.setdiff1d(chosen, self.free))) / max(len(terms), 1)
        each = [self.predicting(term, chosen, left_out, fill) for term in terms.tolist()]
        return np.unique(np.concatenate([chosen, *each]))

    @property
    def of_outcome(self) -> Ints:
        """The free columns, and those that stand out from noise in predicting y."""
        return self._outcome[0]

    @cached_property
    def _outcome(self) -> tuple[Ints, Refit]:
        """Forward selection, from the strong ones among any columns that the fit selected."""
        chosen = np.union1d(self.free, self._with_siblings(self._seeds()))
        current = self.finite_refit(chosen)
        most = len(self.free) + self.subject.observations / 5
        for _ in range(_MOST_OUTCOME_STEPS):
            squares = self._squared_scores(current)
            squares[chosen] = 0
            if not squares.max() > self.threshold or len(chosen) > most:
                break
            chosen = np.union1d(chosen, self._with_siblings(np.array([squares.argmax()])))
            current = self.finite_refit(chosen)
        return chosen, current

    def _seeds(self) -> Ints:
        setting, (support, values) = self.setting, self.subject.coef
        largest = support[np.argsort(-np.abs(values), kind="stable")]
        largest = largest[self.is_usable[largest] & ~self.subject.is_free[largest]]
        if not len(start := largest[: int(min(self.subject.observations / 10, 50))]):
            return start
        first = self.finite_refit(np.union1d(self.free, start))
        directions = first.inverse @ first.values * setting.loss.gradient(first.predictor)
        variances = ((self.subject.units.summing @ directions.T) ** 2).sum(axis=0)
        return first.columns[(first.coef**2 > self.threshold * variances) & (first.columns >= 0)]

    @cached_property
    def _information(self) -> Floats:
        """Each row's share, under the fit of the outcome."""
        loss = self.setting.loss
        if self.setting.is_linear:
            return loss.weights
        information = loss.row_information(self._outcome[1].predictor)
        return information / information.sum()

    def _features_repeat_covariates(self) -> bool:
        """As principal components do. Beside them, all the other covariates reproduce any term."""
        p, columns = self.setting.problem.p, self.setting.rows.columns
        covariates, features = self.usable[self.usable < p], self.usable[self.usable >= p]
        features = features[features < self.setting.problem.intercept_column][:_MOST_COLUMNS]
        if not len(features) or not 0 < len(covariates) < min(
            columns.height / 2, 2 * _MOST_COLUMNS
        ):
            return False
        gram = Factored(columns, self.setting.loss.weights)
        own = np.union1d(covariates, self.free[self.free == self.setting.problem.intercept_column])
        products = gram.block(own, features)
        fitted = (np.linalg.lstsq(gram.block(own, own), products, 1e-12)[0] * products).sum(axis=0)
        return bool((fitted > (1 - 1e-8) * gram.diagonal()[features]).any())

    @cached_property
    def gram(self) -> Symmetric:
        """Of the identifying variation, under the rows' information."""
        columns, weights = self.setting.identifying, self._information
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
        """The refit, or its first step alone if the columns separate all of the outcome."""
        full = refit(self.setting, wanted)
        is_finite = full.is_finite.any() or not len(full.coef)
        return full if is_finite else refit(self.setting, wanted, one_step=True)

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
        return np.flatnonzero(is_wanted[together] & self.is_usable)

    def _squared_scores(self, current: Refit) -> Floats:
        """Each column's squared z-score for joining a refit, by the larger of two variances."""
        setting, units = self.setting, self.subject.units
        gradient = setting.loss.gradient(current.predictor)
        information = setting.loss.row_information(current.predictor)
        controls = current.values
        if setting.problem.family.is_partial_likelihood:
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
        return found * self.is_usable

    def predicting(self, term: int, chosen: Ints, left_out: Ints, fill: float = 0) -> Ints:
        """`chosen`, and the columns that predict the term beside them: at least `fill` more.

        It is orthogonal least squares, by a Cholesky factor that gains a row for each control.
        """
        means, squares = self._moments
        left, covariances = squares - means**2, self._row(term).copy()
        rows, count = np.empty((len(chosen) + 32, len(left))), 0
        found, together = chosen.tolist(), self.subject.together
        is_open = self.is_usable.copy()
        is_open[chosen] = is_open[left_out] = is_open[term] = False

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
        most = len(self.free) + self.most
        while len(found) < most and left[term] > floor[term]:
            gains = covariances**2 / np.maximum(left, floor) * (is_open & (left > floor))
            best = int(gains.argmax())
            is_strong = gains[best] * size > self.threshold * (left[term] - gains[best])
            if not gains[best] > 0 or not (is_strong or len(found) < len(chosen) + fill):
                break
            for column in np.flatnonzero((together == together[best]) & is_open).tolist():
                partial_out(column)
                is_open[column] = False
                found.append(column)
        return np.sort(found)

    def _effective_rows(self, term: int) -> float:
        """The sample size for a correlation with the term, by Kish's design effect."""
        units = self.subject.units
        rows = units.rows - self.setting.absorbed_rank - len(self.free)
        if not units.are_clusters or units.rows == units.count:
            return rows
        shares, others = self._information, self.free[self.free != term]
        own = np.append(others, term)
        moments = self.gram.block(own, own)
        slopes = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], 1e-12)[0]
        values = self.setting.identifying.combine(own, np.append(-slopes, 1.0))
        values = values - shares @ values
        sums = np.bincount(units.codes, shares * values)
        between = sums**2 @ (1 / (np.bincount(units.codes, shares) + 1e-300))
        size = units.rows / units.count
        correlation = max((between / (shares @ values**2 + 1e-300) - 1 / size) / (1 - 1 / size), 0)
        return rows / (1 + (size - 1) * correlation**2)
