"""The prior: how many effects there are, and how large."""

import numpy as np
from scipy import special

from dar.arrays import Floats, Ints

# An effect is normal with a standard deviation of 4, 8, 16, … of its standard errors. The first
# five are equally likely, and the tail beyond is Cauchy's, so that no effect is too large for it.
VARIANCES = 4.0 ** np.arange(2, 21)
# The Dirichlet prior of their frequencies, so that many small effects make the next more likely.
URN = 0.4 * 0.5 ** np.maximum(np.arange(len(VARIANCES)) - 4, 0)


def log_odds(candidates: Ints | int, effects: Floats) -> Floats:
    """Of an effect for a given candidate, when so many of the others have one.

    The number of effects is beta-binomial(1, candidates), so half the prior's mass is on none.
    """
    return np.log((effects + 1) / np.maximum(2 * candidates - effects - 1, 1))


def log_bayes_factors(squares: Floats, widths: Ints) -> Floats:
    """Of candidates that no other is correlated with, from their sums of z²."""
    variances = VARIANCES / np.sqrt(widths)[:, None]
    logs = squares[:, None] * variances / (1 + variances) - widths[:, None] * np.log1p(variances)
    return special.logsumexp(logs / 2 + np.log(URN / URN.sum()), axis=1)
