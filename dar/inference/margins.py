"""Functions of a report's coefficients, with errors by the delta method."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.errors import InputError, listing, suggestion, warn
from dar.inference.estimates import COLLINEAR, Estimate
from dar.inference.estimator import RefitEstimator
from dar.inference.intervals import tabulated
from dar.inference.joint import contrasts_of
from dar.inference.refit import refit
from dar.inference.setting import Setting
from dar.inference.vcov import Covariance, Variance
from dar.inputs.columns import as_list
from dar.inputs.types import Names
from dar.latent.terms import Random, of_kind
from dar.results.fit import solved

if TYPE_CHECKING:
    from dar.inference.report import Report

_NODES = 40


class _Change(NamedTuple):
    """Two states of some columns of X, and what the difference of their outcomes is divided by."""

    name: Hashable
    high: pd.DataFrame
    low: pd.DataFrame
    step: Floats | float = 1.0


class Margins:
    def __init__(self, report: "Report") -> None:
        if report._is_inverted:
            raise InputError(
                "These intervals invert a test of one term at a time, so the delta method does not "
                'apply. After the wild bootstrap, report with errors="auto".'
            )
        self.report, self.subject, self.variables = report, report._subject, report._variables
        self._refits: dict[Setting, tuple[RefitEstimator, Covariance]] = {}

    def contrasts(self, differences: pd.DataFrame) -> pd.DataFrame:
        found = [self._linear(row) for _, row in differences.iterrows()]
        return self._table(
            differences.index, found, [r.index[r != 0] for _, r in differences.iterrows()]
        )

    def average_effects(self, terms: Names | None) -> pd.DataFrame:
        subject, variables = self.subject, self.variables
        if subject.family.outcome_kind == "survival":
            raise InputError(
                "A Cox model has no outcome to average. Use report.ratios or report.contrast for "
                "hazard ratios, and report.fit.survival for risks."
            )
        known = list(dict.fromkeys(n for j in self.report._results for n in variables.uses[j]))
        wanted = known if terms is None else as_list(terms)
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(
                f"terms names {unknown[0]!r}, which is no variable of the report's terms. "
                + suggestion(unknown[0], known)
            )
        probe, weights = np.array([-0.7, 1.3]), subject.whole.loss.weights
        if (aside := subject.model.sample.set_aside) is not None:
            weights = aside.weights / aside.weights.sum()
        is_linear = np.array_equal(subject.family.mean(probe), probe)
        changes, found = [each for name in wanted for each in self._changes(name)], []
        for change in changes:
            if is_linear:
                found.append(self._linear((weights / change.step) @ (change.high - change.low)))
            else:
                found.append(self._through_link(change, weights / change.step))
        names = pd.Index([each.name for each in changes], tupleize_cols=False, name="term")
        return self._table(names, found, [each.high.columns for each in changes])

    def _changes(self, variable: Hashable) -> Iterator[_Change]:
        variables = self.variables
        if (levels := variables.levels(variable)) is not None:
            low = variables.changed(variable, levels[0])
            for level in levels[1:]:
                name = variable if levels == [0, 1] else f"{variable}[{level}]"
                yield _Change(name, variables.changed(variable, level), low)
            return
        x = variables.values(variable).to_numpy(float)
        step = 1e-5 * np.clip(np.abs(x), 1e-3 * x.std(), x.std())
        ends = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())  # A spline ends there.
        high, low = (variables.changed(variable, each) for each in ends)
        jumps = (high - low).abs().max() / np.maximum(high.std(), 1e-300)
        if not (np.ptp(x) > 0 and (jumps > 0).all() and jumps.max() < 0.1):
            warn(f"{variable!r} has no slope, as a term of it is a step. Use report.contrast.")
        else:
            yield _Change(variable, high, low, ends[0] - ends[1])

    def _linear(self, gradient: pd.Series) -> Estimate | str:
        """The sum of these columns' coefficients, each times its entry."""
        results, gradient = self.report._results, gradient[gradient != 0]
        gradient = gradient[[j in results or j in self.report._columns for j in gradient.index]]
        if reasons := [own for j in gradient.index if isinstance(own := results.get(j), str)]:
            return reasons[0]
        if not len(gradient):
            return Estimate(0.0, Variance(0.0, math.inf, "", ()), np.empty(0, int), False, None, 0)
        estimates = [own for j in gradient.index if isinstance(own := results.get(j), Estimate)]
        if len(estimates) < len(gradient):
            value = float(self.report.fit.coef.to_numpy()[gradient.index] @ gradient)
            return self._in_refit(value, gradient, None)
        found = contrasts_of(estimates, gradient.to_numpy()[None], np.zeros(1))
        variance = Variance(found.covariance.item(), found.df.item(), found.kind, ())
        rivals = max(each.rivals for each in estimates)
        return estimates[0]._replace(value=found.values.item(), variance=variance, rivals=rivals)

    def _through_link(self, change: _Change, weights: Floats) -> Estimate | str:
        """Σ weights · (μ(high) − μ(low)), with all else as it is in each row."""
        problem, own, results = (
            self.subject.source,
            change.high.columns.to_numpy(),
            self.report._results,
        )
        if reasons := [each for j in own if isinstance(each := results.get(j), str)]:
            return reasons[0]
        mean, coef = self._mean(change), solved(self.report.fit).coef
        scale, center = problem.scaling.scale[own], problem.scaling.center[own]
        slopes = coef.dense(len(problem.names))[own] / scale
        observed = problem.rows.columns.take(own).T * scale + center
        predictor = problem.rows.predictor(coef)
        value, by_row, gradient = 0.0, np.zeros(len(weights)), np.zeros(len(own))
        for signed, state in ((weights, change.high), (-weights, change.low)):
            shift = state.to_numpy() - observed
            at = predictor + shift @ slopes
            # Five points, since slopes take the difference of two such derivatives.
            steep = (
                8 * (mean(at + 0.01) - mean(at - 0.01)) - mean(at + 0.02) + mean(at - 0.02)
            ) / 0.12
            value += float(signed @ mean(at))
            by_row += signed * steep
            gradient += (signed * steep) @ shift
        return self._in_refit(value, pd.Series(gradient, own), by_row)

    def _mean(self, change: _Change) -> Callable[[Floats], Floats]:
        """The outcome's mean at a predictor, averaged over the distribution of random effects."""
        family, terms = self.subject.family, self.subject.source.eliminated
        random = of_kind(terms, Random)
        sloped = {name for term in random for name in term.columns[1:]}
        names = {n for j in change.high for n in (self.variables.names[j], *self.variables.uses[j])}
        if len(random) < len(terms) or sloped & names:
            raise InputError(
                f"In a {family.name} model, an average effect depends on the effects of "
                f"{listing(term.name for term in terms)}, and can be averaged only over random "
                "effects without a slope on the variable. Use report.contrast or report.ratios."
            )
        if not random:
            return family.mean
        spread = np.sqrt(sum((term.block().values ** 2).sum(axis=1) for term in random))
        nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES)
        pairs = list(zip(nodes, shares / shares.sum(), strict=True))
        return lambda at: np.sum([w * family.mean(at + node * spread) for node, w in pairs], axis=0)

    def _in_refit(self, value: float, gradient: pd.Series, by_row: Floats | None) -> Estimate | str:
        """From a gradient in these columns, and one in each row's predictor, which every column of
        the refit moves."""
        report, subject = self.report, self.subject
        if not report._is_refit:
            raise InputError("This estimator has errors for its terms alone, and a control varies.")
        settings = {subject.setting_of(j) for j in gradient.index}
        setting = settings.pop() if len(settings) == 1 else subject.whole
        if setting not in self._refits:
            columns = np.union1d(report._columns, report._estimated).astype(np.int64)
            columns = subject.with_means(columns) if setting is subject.whole else columns
            source = refit(
                setting, columns[setting.is_usable[columns]], one_step=subject.is_piecewise
            )
            own = RefitEstimator(setting, source, np.flatnonzero(source.is_finite), report._request)
            self._refits[setting] = (
                own,
                Covariance(own.equations(), setting.sampling, own, report._request),
            )
        estimator, covariance = self._refits[setting]
        source, places = estimator.source, estimator.places
        lost = source.columns[~(source.is_identified & source.is_finite)]
        if gradient.index.isin(lost).any():
            return COLLINEAR
        contrast = gradient.reindex(source.columns[places], fill_value=0.0).to_numpy()
        if by_row is not None:
            contrast = contrast + source.values[places] @ by_row * estimator.scale
        own_terms = (report._results.get(j) for j in gradient.index)
        rivals = max((each.rivals for each in own_terms if isinstance(each, Estimate)), default=1)
        return Estimate(
            value, covariance.of(contrast), report._columns, False, None, 0, rivals=rivals
        )

    def _table(
        self, names: pd.Index, found: list[Estimate | str], columns: list[pd.Index]
    ) -> pd.DataFrame:
        kinds = ({self.subject.comparison(j) for j in own} for own in columns)
        compared = [own.pop() if len(own) == 1 else "both" * bool(own) for own in kinds]
        return tabulated(names, found, compared, self.report.level)
