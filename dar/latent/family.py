"""A family with eliminated terms inside its loss, so that the solver and tuning never see them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.families import BaseFamily, Family, Outcome
from dar.families.base import HeldOut, is_least_squares
from dar.latent.conditional import ConditionalLoss
from dar.latent.marginal import MarginalLoss, has_marginal_loss
from dar.latent.profiled import Frailty, ProfiledLoss
from dar.latent.terms import EliminatedTerm, Fixed, Random
from dar.linalg.elimination import Elimination
from dar.solver.loss import Loss


class FamilyWithEffects(BaseFamily):
    """Each term is conditioned on, integrated out or minimized out, as suits the family.

    Absorbed effects of a Cox model are not among the terms, as they have become strata.
    """

    def __init__(self, base: BaseFamily, terms: Sequence[EliminatedTerm]) -> None:
        self.base, self.terms = base, tuple(terms)
        self.outcome_kind, self.has_intercept = base.outcome_kind, base.has_intercept
        self.is_partial_likelihood = base.is_partial_likelihood
        # At most one term is conditioned on or integrated out. The others are minimized out.
        has_fixed = any(isinstance(term, Fixed) for term in terms)
        self.is_conditional = has_fixed and base.has_conditional_likelihood
        inner_kind = Fixed if self.is_conditional else Random if base.has_intercept else None
        self._inner = next((term for term in terms if type(term) is inner_kind), None)
        self._profiled = [term for term in terms if term is not self._inner]
        self.is_deviance = base.is_deviance and base.has_intercept and not self.is_conditional
        self.error_name = "deviance" if base.has_intercept else "partial deviance"
        if self._inner is not None:
            self.error_name = f"{'conditional' if self.is_conditional else 'marginal'} deviance"

    @property
    def name(self) -> str:
        return self.base.name

    def check_outcome(self, y: Floats) -> None:
        self.base.check_outcome(y)

    def make_loss(self, outcome: Outcome) -> Loss:
        if (term := self._inner) is None or term.codes is None:
            loss = self.base.make_loss(outcome)
        elif self.is_conditional:
            loss = ConditionalLoss(outcome, term.codes)
        else:
            assert isinstance(self.base, Family)
            loss = MarginalLoss(self.base, outcome, term.codes, term.root.item() ** 2)
        if not self._profiled:
            return loss
        return profiled(loss, self.base, self._profiled, outcome, self._elimination)

    def held_out_error(self, outcome: Outcome, train: Ints, test: Ints) -> HeldOut:
        """What the test rows add to the training rows' loss, each with its own best effects."""
        shares_levels = self.base.is_partial_likelihood or any(
            term.codes is None or np.isin(term.codes[test], term.codes[train]).any()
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
        return self.base.criterion_terms(outcome, mean_loss)

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination([term.block() for term in self._profiled])


def profiled(
    loss: Loss,
    family: BaseFamily,
    terms: Sequence[EliminatedTerm],
    outcome: Outcome,
    elimination: Elimination | None = None,
) -> ProfiledLoss:
    """The loss with these terms minimized out. A Cox model's random effect is a gamma frailty."""
    elimination = elimination or Elimination([term.block() for term in terms])
    is_frailty, frailty = np.zeros(len(elimination.ridge), bool), None
    for term, own in zip(terms, elimination.split(is_frailty), strict=True):
        if isinstance(term, Random) and family.is_partial_likelihood:
            own[:] = True
            frailty = Frailty(is_frailty, max(term.root.item(), 1e-6))
    return ProfiledLoss(loss, elimination, float(outcome.weights.sum()), frailty)


def without_strata(terms: Sequence[EliminatedTerm], family: BaseFamily) -> list[EliminatedTerm]:
    """The terms, less the absorbed effects of a Cox model, which its outcome holds as strata."""
    return [
        term for term in terms if not family.is_partial_likelihood or not isinstance(term, Fixed)
    ]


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
    if is_least_squares(family):
        return None
    is_cox, is_binary = family.is_partial_likelihood, family.outcome_kind == "binary"
    if fixed and is_binary and not family.has_conditional_likelihood:
        return (
            f"absorb would bias a {family.name} fit, which has no conditional likelihood. "
            'Use family="binomial".'
        )
    if random and not (is_cox or has_marginal_loss(family)):
        return (
            f"random cannot be used with the {family.name} family. It is for the gaussian, "
            "binomial, poisson, negative_binomial and cox families."
        )
    if random > 1 or (fixed > 1 and (is_cox or is_binary)):
        return (
            f"{'random' if random > 1 else 'absorb'} takes one factor, with no slopes, for the "
            f"{family.name} family. Make the others categorical columns of X, and name them in "
            "unpenalized."
        )
    if fixed and random and is_binary:
        return "absorb and random cannot both be used with the binomial family. Keep one."
    return None
