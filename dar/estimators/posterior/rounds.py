"""Turns of sampling the effects and fitting the working model, from a first guess to the last."""

from typing import NamedTuple

import numpy as np

from dar.arrays import Floats, Ints
from dar.estimators.posterior.chains import Chains, typical_draw
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.screening import Screen, screened
from dar.estimators.posterior.target import Regression, regression_of
from dar.estimators.posterior.whitened import Whitened
from dar.estimators.posterior.working import Working, refitted

_MOST_ROUNDS = 5
_SAME_FIT = 14.0  # The χ² by which two sets of columns may differ, and give one working model.


class Round(NamedTuple):
    whitened: Whitened
    screen: Screen
    regression: Regression
    chains: Chains
    chosen: Ints  # The columns of a typical draw.
    inclusion: Floats  # For each column of the model, and 0 for one that was not sampled.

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
        inclusion = np.zeros(working.rows.columns.width)
        inclusion[own.columns] = has_effect.mean(axis=0)[own.owners]
        return Round(whitened, screen, regression, chains, own.only(typical).columns, inclusion)

    def settled(self, found: Round, most: int = _MOST_ROUNDS) -> Round:
        """After up to so many further rounds."""
        for _ in range(most):
            if found.is_settled:
                break
            working = found.working
            found = self.pilot(refitted(working, working.terms, found.chosen, working.is_within))
        return found
