"""A refit as an estimator: its estimating equations, and what some kinds of error need beside."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dar.arrays import Bools, Floats, Ints
from dar.design.parameters import has_variances
from dar.families import Family
from dar.inference.equations import EstimatingEquations
from dar.inference.refit import Refit, exact_coefficients
from dar.inference.setting import Setting
from dar.inference.variance_components import joint_adjustment, satterthwaite
from dar.inference.vcov import Estimator, Request
from dar.latent.family import FamilyWithEffects, effect_losses
from dar.latent.laplace import LaplaceLoss
from dar.latent.profiled import ProfiledLoss
from dar.latent.terms import Random, of_kind
from dar.linalg.columns import DenseColumns
from dar.linalg.elimination import Block, Whitening
from dar.solver.loss import hessian_times
from dar.solver.objectives import RowObjective
from dar.solver.refit import minimize_unpenalized


class RefitEstimator(Estimator):
    """The terms at some `places` of a refit, in the user's units."""

    def __init__(self, setting: Setting, source: Refit, places: Ints, request: Request) -> None:
        if request.errors == "model":
            source = _with_whole_hessian(setting, source)
        self.setting, self.source, self.places = setting, source, places
        self.scale = setting.problem.scaling.scale[source.columns[places]]
        subject, loss, family = setting.subject, setting.loss, setting.source.family
        information = loss.row_information(source.predictor)
        least = (1e-12 if source.is_finite.all() else 1e-7) * loss.weights * information.sum()
        self._information = np.where(information > least, information, np.inf)
        change, added = joint_adjustment(setting, source)
        # R's survival package takes the frailty's variance as known.
        is_known = request.errors == "model" and family.is_partial_likelihood
        self._added = added[np.ix_(places, places)] * (not is_known)
        self.coef = source.coef + change
        if subject.is_piecewise:
            self.coef = exact_coefficients(setting, source, setting.rows.outcome.weights)
            self.draws = self._bootstrap(request.draws)
        elif request.errors != "wild" and not subject.is_unpenalized:
            self.coef = self.coef - self._bias()
        self.has_dispersion = family.has_dispersion
        if request.errors == "model":
            self.dispersion = self._dispersion()
        if subject.has_trials and not isinstance(setting.problem.family, FamilyWithEffects):
            self.spread = self._spread_of_trials()

    def equations(self) -> EstimatingEquations:
        setting, source, places = self.setting, self.source, self.places
        loss, count = setting.loss, setting.subject.information_count
        values, inverse, information = source.values, source.inverse, self._information
        if setting.subject.is_piecewise:  # Its smoothed curvature is only a noisy density.
            inverse = np.linalg.inv(values * loss.weights @ values.T)
        bread = inverse[np.ix_(places, places)]
        partialling = np.linalg.solve(bread, inverse[places]) * self.scale[:, None]
        gradient, design = loss.gradient(source.predictor), partialling @ values
        if setting.splits_levels:
            values, information, gradient = self._whitened_working_regression()
            design = partialling @ values
            scores = design * gradient
        elif callable(loss.hessian(source.predictor)):
            scores = np.array([loss.contributions(source.predictor, each) for each in design])
            values = source.curved / information
            design = partialling @ values
        else:
            scores = design * gradient
        return EstimatingEquations(
            self.coef[places] / self.scale,
            bread / np.outer(self.scale, self.scale) / count,
            -count * scores.T,
            design.T,
            count * np.nan_to_num(information, posinf=0),
            -gradient / information,
            np.delete(values, places, axis=0).T,
        )

    def without(self, rows: Ints) -> Floats | None:
        setting, source = self.setting, self.source
        outcome = setting.rows.outcome
        others = outcome.only(np.delete(np.arange(len(outcome.weights)), rows))
        if not others.weights @ others.y[:, 2]:
            return None
        loss, columns = setting.problem.family.make_loss(others), DenseColumns(source.values)
        found = minimize_unpenalized(
            RowObjective(columns, loss, setting.rows.offset), source.coef, 1e-9
        )
        shift = source.coef - found.coef
        # No hazard ratio changes e¹⁰-fold across the data, unless the rest of it is separated.
        shift[np.abs(shift) * np.ptp(source.values, axis=1) > 10] = np.nan
        return shift[self.places] / self.scale

    def most_df(self, contrast: Floats, *, is_robust: bool) -> float:
        # glmer's normal quantile is too short for a term that rests on a few crossed items.
        family = self.setting.problem.family
        is_laplace = isinstance(family, FamilyWithEffects) and family.method == "laplace"
        if not (is_robust or self.has_dispersion or is_laplace):
            return math.inf
        if not is_robust and self._satterthwaite is not None:
            whole = np.zeros(len(self.coef))
            whole[self.places] = contrast / self.scale
            return self._satterthwaite(whole)
        weights, clusterings = self.setting.rows.outcome.weights, self.setting.subject.clusterings
        return min(
            (
                max(
                    len(np.unique(term.codes[weights > 0])) - lies_within.sum() / len(term.columns),
                    1,
                )
                for term, lies_within in self._resting_on_levels
                if lies_within[self.places][contrast != 0].any()
                and not (is_robust and any(by.holds(term.codes, weights) for by in clusterings))
            ),
            default=math.inf,
        )

    def corrected(self, variance: float, contrast: Floats, direction: Floats) -> float:
        """The trim transform T also shrinks the noise, and most in the directions that it trims.

        An estimate's variance is σ²‖Td‖² (Guo, Ćevid and Bühlmann, 2022), where a sandwich of the
        transformed rows gives σ²‖d‖² times the mean of T²'s diagonal.
        """
        if (trim := self.setting.trim) is not None:
            whitening, mean_square = trim
            roots = np.sqrt(self.setting.rows.outcome.weights)
            image = whitening.transposed_times((direction * roots)[None])[0]
            image = image / np.where(roots > 0, roots, np.inf)
            variance *= image @ image / (direction @ direction) / mean_square
        return float(variance + (contrast / self.scale) @ self._added @ (contrast / self.scale))

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if name != "_satterthwaite"}

    @cached_property
    def _satterthwaite(self) -> Callable[[Floats], float] | None:
        return satterthwaite(self.setting, self.source)

    def _whitened_working_regression(self) -> tuple[Floats, Floats, Floats]:
        """The columns, the information and the gradient, with the random effects whitened away.

        The likelihood's own scores are independent only between whole levels. These are
        uncorrelated from row to row under the model, so they can be clustered in any way.
        """
        family, outcome, given = self.setting.problem.family, self.setting.rows.outcome, self.source
        assert isinstance(family, FamilyWithEffects)
        mode, loss = given.predictor, family.base.make_loss(outcome)
        for _, profiled in effect_losses(family.base, family.terms, outcome):
            mode = profiled.minimum(mode).predictor
        information = loss.row_information(mode)
        divisor = np.where(information > 0, information, np.inf)
        values = hessian_times(loss.hessian(mode), given.values) / divisor
        residuals = mode - given.predictor - loss.gradient(mode) / divisor
        blocks = [term.block() for term in family.terms]
        whitening = Whitening(blocks, information * outcome.weights.sum())
        return whitening.times(values), divisor, -information * whitening.times(residuals[None])[0]

    @cached_property
    def _resting_on_levels(self) -> list[tuple[Random, Bools]]:
        """For each random factor, the columns that its levels' intercepts and slopes reproduce."""
        problem, columns, found = self.setting.source, self.source.columns, []
        weights = self.setting.loss.weights
        for term in of_kind(problem.eliminated, Random):
            values = problem.rows.columns.take(columns)
            rest = Whitening([Block(term.values, term.codes, True)], weights).times(values)
            found.append((term, (rest**2 @ weights < 1e-9) & (columns >= 0)))
        return found

    def _bias(self) -> Floats | float:
        """That of maximum likelihood, to first order (Cordeiro and McCullagh, 1991)."""
        setting, source = self.setting, self.source
        if (factors := setting.problem.family.bias_factors(source.predictor)) is None:
            return 0.0
        leverages = (source.inverse @ source.values * source.curved).sum(axis=0)
        covariance = source.inverse / setting.subject.information_count
        bias = covariance @ (source.values @ (leverages * factors))
        # Near separation the expansion fails, and gives a bias of any size.
        is_slight = 4 * bias**2 < np.maximum(source.coef**2, covariance.diagonal())
        return bias * is_slight

    def _bootstrap(self, draws: int) -> Floats:
        """Each unit gets an exponential weight (Rubin, 1981), so no draw loses a rare category.

        Every refit uses the same draws, which gives the covariances between their terms.
        """
        subject, weights = self.setting.subject, self.setting.rows.outcome.weights
        rng, units = np.random.default_rng(subject.model.recipe.random_state), subject.units
        copies = np.maximum(units.copies, 1)
        drawn = (weights * (rng.gamma(copies) / copies)[units.codes] for _ in range(draws))
        found = np.array([exact_coefficients(self.setting, self.source, each) for each in drawn])
        return found[:, self.places] / self.scale

    def _dispersion(self) -> float | None:
        """Pearson's, which divides each squared score by its expected information."""
        setting, predictor = self.setting, self.source.predictor
        loss, family, subject = setting.loss, setting.source.family, setting.subject
        if not family.has_dispersion:
            return 1.0
        if isinstance(mixed := setting.problem.family, FamilyWithEffects) and has_variances(
            setting.source
        ):
            return mixed.dispersion  # It was estimated with the variances.
        if family.is_location or not isinstance(family, Family):
            return None
        squares = loss.gradient(predictor) ** 2
        if isinstance(loss, ProfiledLoss):
            predictor = loss.minimum(predictor).predictor
        expected = loss.weights * family.information(setting.rows.outcome.y, predictor)
        pearson = squares @ (1 / np.where(np.isfinite(self._information), expected, np.inf))
        df = subject.units.rows - len(self.coef) - setting.absorbed_rank
        return float(subject.information_count * pearson / df)

    def _spread_of_trials(self) -> Floats:
        """A binary loss is linear in y, so a success and a failure differ by one gradient."""
        family, predictor = self.setting.source.family, self.source.predictor
        assert isinstance(family, Family)
        y, trials, _ = self.setting.rows.outcome
        gap = family.gradient(0 * y, predictor) - family.gradient(0 * y + 1, predictor)
        information = self._information * self.setting.subject.information_count
        return gap * np.sqrt(trials * y * (1 - y) / information)


def _with_whole_hessian(setting: Setting, source: Refit) -> Refit:
    """Laplace's loss leaves its determinant out of its Hessian, which differences restore."""
    loss, values = setting.loss, source.values
    if not isinstance(loss, LaplaceLoss) or not source.is_finite.all():
        return source
    up, down = (
        [loss.gradient(source.predictor + h * each) for each in values] for h in (1e-3, -1e-3)
    )
    hessian = (np.array(up) - down) @ values.T / 2e-3
    return source._replace(inverse=np.linalg.inv((hessian + hessian.T) / 2))
