"""Credible sets: candidates of which at least one has an effect (Wang et al., 2020)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dar.arrays import Bools, Floats, Ints

LEAST_CORRELATION = 0.5
DUPLICATE = 1 - 1e-9


class CredibleSet(NamedTuple):
    members: Ints  # The lead comes first.
    probability: float


def credible_sets(
    has_effect: Bools, correlations: Callable[[int], Floats], level: float
) -> list[CredibleSet]:
    """From the most probable candidate that is in no set, add those that cover most other draws.

    `correlations` gives one candidate's absolute correlation with each. Duplicates stay together.
    """
    inclusion, found = has_effect.mean(axis=0), list[CredibleSet]()
    is_open = np.ones(len(inclusion), bool)
    for lead in np.argsort(-inclusion, kind="stable")[: np.count_nonzero(inclusion > 0.01)]:
        if not is_open[lead]:
            continue
        near = np.flatnonzero(is_open & (correlations(lead) >= LEAST_CORRELATION))
        if inclusion[near].sum() < level:
            continue
        members, is_missed = list[int](), np.ones(len(has_effect), bool)
        while True:
            members += near[correlations(lead)[near] > DUPLICATE].tolist()
            is_missed &= ~has_effect[:, members].any(axis=1)
            gains = has_effect[:, near][is_missed].sum(axis=0)
            if 1 - is_missed.mean() >= level or not gains.any():
                break
            lead = near[gains.argmax()]
        if (probability := 1 - is_missed.mean()) >= level:
            found.append(CredibleSet(np.array(members), float(probability)))
            is_open[members] = False
    return found


def canonical_correlations(own: Floats, starts: Ints, c: int) -> Floats:
    """The largest of one candidate with each, from its rows of the orthonormal columns' Gram."""
    found = np.sqrt(np.add.reduceat((own * own).sum(axis=0), starts[:-1]))
    for other in np.flatnonzero((np.diff(starts) > 1) & (len(own) > 1)):
        found[other] = np.linalg.norm(own[:, starts[other] : starts[other + 1]], 2)
    found[c] = 1.0
    return np.minimum(found, 1)
