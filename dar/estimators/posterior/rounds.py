"""Turns of sampling the effects and fitting the working model, from a first guess to the last."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dar.arrays import Ints
from dar.estimators.posterior.chains import Chains, typical_draw
from dar.estimators.posterior.parts import DENSE, dense_score, evidence, ridge_part
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.screening import Screen, screened
from dar.estimators.posterior.target import Regression, regression_of
from dar.estimators.posterior.whitened import Whitened
from dar.estimators.posterior.working import Working, refitted

_MOST_ROUNDS = 6
_SAME_FIT = 14.0  # The χ² by which two sets of columns may differ, and give one working model.
_DENSE_SCORE, _DENSE_EVIDENCE = 2.5, 5.0
_CONFOUNDING_EVIDENCE = 2.0


class Round(NamedTuple):
    whitened: Whitened
    screen: Screen
    regression: Regression
    chains: Chains
    chosen: Ints  # The columns of a typical draw.
    sure: Ints  # Those with a probability above 0.9.

    @property
    def working(self) -> Working:
        return self.whitened.working

    @property
    def is_settled(self) -> bool:
        """Whether the typical draw fits much as the working model's own columns do."""
        gain, before = self.regression.gain, self.working.chosen
        if len(self.regression.masked):
            return False
        own = self.regression.candidates
        covariates = own.only(~own.is_feature).columns
        pairs = (self.chosen, before), (before, self.chosen)
        return all(gain(np.intersect1d(a, covariates), b) < _SAME_FIT for a, b in pairs)


class Rounds(NamedTuple):
    candidates: Candidates
    rng: np.random.Generator

    def pilot(self, working: Working) -> Round:
        whitened = Whitened(working)
        screen = screened(whitened, self.candidates, self.rng)
        regression = regression_of(whitened, screen)
        own = regression.candidates
        chains = Chains(regression.target, regression.most, own.holding(working.chosen), self.rng)
        has_effect = chains.pilot()
        typical = typical_draw(has_effect)
        typical[regression.masked] = True
        chosen, sure = (own.only(each).columns for each in (typical, has_effect.mean(axis=0) > 0.9))
        return Round(whitened, screen, regression, chains, chosen, sure)

    def settled(self, working: Working, most: int = _MOST_ROUNDS) -> Round:
        found = self.pilot(working)
        for _ in range(most - 1):
            if found.is_settled:
                break
            working = refitted(working, working.terms, found.chosen, working.is_within)
            del found
            found = self.pilot(working)
        return found

    def with_dense_part(self, working: Working, columns: Ints) -> tuple[Working, bool]:
        """With it, if the evidence is strong. Also whether it was wanted and is too large."""
        if dense_score(Whitened(working), columns, self.rng) < _DENSE_SCORE:
            return working, False
        if (part := ridge_part(working.rows, DENSE, columns, by_cluster=False)) is None:
            return working, True
        tried = refitted(working, [*working.terms, part], working.chosen, working.is_within)
        return tried if evidence(tried, [DENSE]) >= _DENSE_EVIDENCE else working, False


def is_confounded(working: Working, names: Sequence[Hashable]) -> bool:
    """Whether the clusters' effects follow these parts, which summarize their covariates."""
    return evidence(working, names) > _CONFOUNDING_EVIDENCE
