"""A family with eliminated terms inside its loss, so that the solver and tuning never see them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families import BaseFamily, Family, Outcome
from dar.families.base import HeldOut, is_least_squares
from dar.latent.conditional import ConditionalLoss
from dar.latent.laplace import LaplaceLoss, log_determinant
from dar.latent.marginal import MarginalLoss
from dar.latent.profiled import ProfiledLoss
from dar.latent.terms import EliminatedTerm, FactorTerm, Fixed, Random, Ridge, of_kind
from dar.linalg.elimination import Elimination
from dar.moments import dense
from dar.solver.loss import Loss

# With more ridge-penalized features than this, β is taken at its joint mode with the effects. The
# determinant's slope in β would cost the cube of their number at every step.
_MOST_FEATURES = 300

Method = Literal["conditional", "quadrature", "laplace", "mode"]


class FamilyWithEffects(BaseFamily):
    """Some terms are conditioned on or integrated out, by `method`. The others are minimized out.

    Absorbed effects of a Cox model are not among the terms, as they have become strata.
    """

    def __init__(self, base: BaseFamily, terms: Sequence[EliminatedTerm]) -> None:
        self.base, self.terms = base, tuple(terms)
        self.outcome_kind, self.has_intercept = base.outcome_kind, base.has_intercept
        self.is_partial_likelihood = base.is_partial_likelihood
        self.dispersion = terms[0].dispersion
        # A ridge of a declared size is a penalty, which need not be integrated out.
        self._random = [t for t in terms if isinstance(t, Random) or t.is_estimated]
        self.method, self._inner = _method(base, of_kind(terms, Fixed), self._random)
        ridges = of_kind(terms, Ridge)
        if self.method == "laplace" and sum(len(t.columns) for t in ridges) <= _MOST_FEATURES:
            # One search for the mode is far cheaper than one within another.
            self._inner = self._random = [t for t in terms if not isinstance(t, Fixed)]
        self._profiled = [t for t in terms if not any(t is each for each in self._inner)]
        self.is_conditional = self.method == "conditional"
        self.is_deviance = base.is_deviance and not (
            base.is_partial_likelihood or self.is_conditional
        )
        self.error_name = "partial deviance" if base.is_partial_likelihood else "deviance"
        if self._inner:
            self.error_name = f"{'conditional' if self.is_conditional else 'marginal'} deviance"

    @property
    def name(self) -> str:
        return self.base.name

    def check_outcome(self, y: Floats) -> None:
        self.base.check_outcome(y)

    def make_loss(self, outcome: Outcome) -> Loss:
        loss = self._inner_loss(outcome)
        if not self._profiled:
            return loss
        return _profiled_loss(loss, self.base, self._outer_elimination, outcome)

    def deviance(self, outcome: Outcome, loss: Loss, predictor: Floats) -> float:
        """−2 log-likelihood, with the random effects integrated out. `loss` is `make_loss`'s."""
        value = 2 * outcome.weights.sum() * loss.value(predictor) / self.dispersion
        if not self.is_conditional:
            value -= 2 * self.base.loglik_constant(outcome, self.dispersion)
        if self.is_marginal or not np.isfinite(value):
            return float(value)
        assert isinstance(loss, ProfiledLoss)
        mode = loss.minimum(predictor).predictor
        if self.is_conditional:
            information = outcome.weights.sum() * loss.inner.row_information(mode)
            return float(value + self._random_elimination.factor(information).log_determinant)
        return float(value + log_determinant(self.base, outcome, self._random_elimination, mode))

    @property
    def is_marginal(self) -> bool:
        """Whether the loss's minimum is that of the deviance too."""
        return self.method in ("quadrature", "laplace") or not self._random

    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        """What the test rows add to the training rows' loss, each with its own best effects."""
        shares_levels = self.is_partial_likelihood or any(
            not isinstance(term, FactorTerm) or np.isin(term.codes[test], term.codes[train]).any()
            for term in self.terms
        )
        signed = [(1, np.union1d(train, test)), (-1, train)] if shares_levels else [(1, test)]
        weight = outcome.weights[test].sum()
        losses = [
            (2 * sign * outcome.weights[rows].sum() / weight, self.make_loss(outcome.only(rows)))
            for sign, rows in signed
        ]
        return lambda predictors: np.array(
            [sum(m * loss.value(each) for m, loss in losses) for each in predictors]
        )

    def criterion_terms(self, outcome: Outcome, mean_loss: float) -> tuple[float, float]:
        if self.base.has_dispersion and self._random:  # It was estimated with the variances.
            count = float(outcome.weights.sum())
            return 2 * count * mean_loss / self.dispersion, count
        return self.base.criterion_terms(outcome, mean_loss)

    def _inner_loss(self, outcome: Outcome) -> Loss:
        if not any(term.root.any() for term in self._inner):  # The plain loss may be compiled.
            return self.base.make_loss(outcome)
        term = self._inner[0]
        if isinstance(term, Fixed):
            return ConditionalLoss(outcome, term.codes)
        assert isinstance(self.base, Family)
        if self.method == "quadrature" and isinstance(term, Random):
            return MarginalLoss(self.base, outcome, term.codes, term.root.item() ** 2)
        return LaplaceLoss(self.base, outcome, self._random_elimination, self.dispersion)

    @cached_property
    def _outer_elimination(self) -> Elimination:
        return Elimination([term.block() for term in self._profiled])

    @cached_property
    def _random_elimination(self) -> Elimination:
        if len(self._random) == len(self._profiled) == len(self.terms):
            return self._outer_elimination
        blocks = (term.block() for term in self._random)
        return Elimination([block._replace(values=dense(block.values)) for block in blocks])


def _method(
    family: BaseFamily, fixed: Sequence[Fixed], random: Sequence[EliminatedTerm]
) -> tuple[Method, Sequence[EliminatedTerm]]:
    """The method, and the terms that it takes."""
    if fixed and family.has_conditional_likelihood:
        return "conditional", fixed
    features = sum(len(term.columns) for term in of_kind(random, Ridge))
    # The information of a loss of y − η is constant, and then so is the determinant.
    if (
        not random
        or features > _MOST_FEATURES
        or family.is_partial_likelihood
        or family.is_location
    ):
        return "mode", ()
    is_one_intercept = not features and sum(len(term.columns) for term in random) == 1
    return "quadrature" if is_one_intercept and not family.has_dispersion else "laplace", random


def _profiled_loss(
    loss: Loss, family: BaseFamily, elimination: Elimination, outcome: Outcome
) -> ProfiledLoss:
    """A loss of this family, with effects minimized out."""
    unit = 1.0
    if family.is_location and not is_least_squares(family):
        y, weights = outcome.used()
        unit = float(weights @ np.abs(y - np.median(y)) / weights.sum()) or 1.0
    return ProfiledLoss(loss, elimination, float(outcome.weights.sum()), unit)


def effect_losses(
    family: BaseFamily, terms: Sequence[EliminatedTerm], outcome: Outcome
) -> list[tuple[Sequence[EliminatedTerm], ProfiledLoss]]:
    """Losses whose minima, each given those before, are the estimates and modes of the effects.

    Fixed effects maximize the marginal likelihood as β does, so they come before random ones.
    """
    found: list[tuple[Sequence[EliminatedTerm], ProfiledLoss]] = []
    whole = FamilyWithEffects(family, terms)
    if whole.method in ("quadrature", "laplace") and whole._profiled:
        outer = whole.make_loss(outcome)
        assert isinstance(outer, ProfiledLoss)
        found, terms = [(whole._profiled, outer)], whole._inner
    elimination = Elimination([term.block() for term in terms])
    return [
        *found,
        (terms, _profiled_loss(family.make_loss(outcome), family, elimination, outcome)),
    ]


def without_strata(terms: Sequence[EliminatedTerm], family: BaseFamily) -> list[EliminatedTerm]:
    """The terms, less the absorbed effects of a Cox model, which its outcome holds as strata."""
    return [t for t in terms if not (family.is_partial_likelihood and isinstance(t, Fixed))]


def check_terms(family: BaseFamily, terms: Sequence[EliminatedTerm], outcome: Outcome) -> None:
    """Refuse what has no meaning for the family."""
    if not terms:
        return
    fixed, random = _effects_per_row(terms, Fixed), _effects_per_row(terms, Random)
    if not _can_eliminate(family, outcome):
        option = "absorb" if fixed else "random" if random else f"h={terms[0].name!r}"
        raise InputError(
            f"{option} needs a smooth loss, and cannot be used with the {family.name} family. "
            'Use h="cluster_means".'
        )
    if fault := _why_refused(family, fixed, random):
        raise InputError(fault)


def open_options(
    family: BaseFamily, terms: Sequence[EliminatedTerm], outcome: Outcome
) -> list[str]:
    """Which of `random` and `absorb` could take one more factor."""
    if not _can_eliminate(family, outcome):
        return []
    fixed, random = _effects_per_row(terms, Fixed), _effects_per_row(terms, Random)
    counts = {"random": (fixed, random + 1), "absorb": (fixed + 1, random)}
    return [option for option, own in counts.items() if not _why_refused(family, *own)]


def _effects_per_row(terms: Sequence[EliminatedTerm], kind: type) -> int:
    return sum(len(term.columns) for term in terms if isinstance(term, kind))


def _can_eliminate(family: BaseFamily, outcome: Outcome) -> bool:
    if is_least_squares(family):
        return True
    is_known = isinstance(family, Family) or family.is_partial_likelihood
    return is_known and family.finishing_loss(outcome) is None


def _why_refused(family: BaseFamily, fixed: int, random: int) -> str | None:
    """For so many fixed and random intercepts and slopes."""
    is_binary = family.outcome_kind == "binary"
    if fixed and is_binary and not family.has_conditional_likelihood:
        return (
            f"absorb would bias a {family.name} fit, which has no conditional likelihood. "
            'Use family="binomial".'
        )
    if fixed > 1 and (family.is_partial_likelihood or is_binary):
        return (
            f"absorb takes one factor, with no slopes, for the {family.name} family. Make the "
            "others categorical columns of X, and name them in unpenalized."
        )
    if fixed and random and is_binary:
        return "absorb and random cannot both be used with the binomial family. Keep one."
    return None
