"""Independent chains of the sampler, run until they agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints
from dar.kernels.sampler import Target, run_chain
from dar.runtime import raise_if_cancelled, thread_map

CHAINS = 4
FIRST_DRAWS, MOST_DRAWS = 400, 6400  # Of each chain.
_PILOT, _BATCH = 24, 100
# Bounds on the Monte Carlo error of an inclusion probability, as the chains' spread gives it.
_AIM, _AGREEMENT = 0.03, 0.05


class Draws(NamedTuple):
    coef: sparse.csr_array  # A row for each draw, and a column for each of the target's.
    has_effect: Bools  # A row for each draw, and a column for each candidate.
    error: float

    @property
    def converged(self) -> bool:
        return self.error <= _AGREEMENT


class Chains:
    """The first starts from `start`, and the others from a few candidates at random."""

    def __init__(self, target: Target, most: int, start: Bools, seed: np.random.Generator) -> None:
        self.target, self.most, self.generators = target, most, seed.spawn(CHAINS)
        widths = np.diff(target.starts)
        self.held = np.full((CHAINS, len(widths)), -1, np.int64)
        for chain, rng in enumerate(self.generators):
            own = rng.permutation(len(widths))[:5] if chain else np.flatnonzero(start)
            self.held[chain, own[np.cumsum(widths[own]) <= most]] = 2
        self.batches: list[list[sparse.csr_array]] = []
        self.steps = 0

    def pilot(self) -> Bools:
        """Which candidates have effects in a few early draws. They are the burn-in."""
        for _ in range(2):
            self._batch(_PILOT // 2, self._steps())
        self.steps = self._steps()
        return self._effects(sparse.vstack(self._batch(_PILOT, self.steps)))

    def extend(self, count: int, advance: Callable[[int], object]) -> Draws:
        """Draw until each chain has so many."""
        while len(self.batches) * _BATCH < count:
            self.batches.append(self._batch(_BATCH, self.steps))
            advance(_BATCH)
        # Chains that had to go on may have been slow to find the mode, so a quarter goes.
        kept = self.batches[len(self.batches) // 4 * (count > FIRST_DRAWS) :]
        coef = sparse.vstack([each for own in zip(*kept, strict=True) for each in own])
        has_effect = self._effects(coef)
        shares = has_effect.reshape(CHAINS, -1, has_effect.shape[1]).mean(axis=1)
        error = shares.std(axis=0, ddof=1).max() / np.sqrt(CHAINS)
        return Draws(sparse.csr_array(coef), has_effect, float(error))

    def until_agreed(self, advance: Callable[[int], object]) -> Draws:
        count = FIRST_DRAWS
        self._batch(_PILOT, self.steps)
        while (draws := self.extend(count, advance)).error > _AIM and count < MOST_DRAWS:
            count *= 2
        return draws

    def _effects(self, coef: sparse.csr_array) -> Bools:
        return (coef.tocsc()[:, self.target.starts[:-1]] != 0).toarray()

    def _steps(self) -> int:
        """Enough for a draw to free each effect about twice."""
        return 3 * int((self.held >= 0).sum(axis=1).max()) + 6

    def _batch(self, count: int, steps: int) -> list[sparse.csr_array]:
        def run(chain: int) -> sparse.csr_array:
            raise_if_cancelled()
            columns: Ints = np.empty((count, self.most), np.int64)
            coef: Floats = np.empty((count, self.most))
            run_chain(self.target, self.held[chain], self.generators[chain], steps, columns, coef)
            is_in = columns >= 0
            entries = coef[is_in], columns[is_in], np.append(0, np.cumsum(is_in.sum(axis=1)))
            return sparse.csr_array(entries, (count, len(self.target.gram) - 1))

        return thread_map(run, range(CHAINS))


def typical_draw(has_effect: Bools) -> Bools:
    """Of the draws of the median size, the one whose candidates are the most probable."""
    sizes = has_effect.sum(axis=1)
    usual = has_effect[sizes == np.quantile(sizes, 0.5, method="lower")]
    return usual[np.argmax(usual @ has_effect.mean(axis=0))]
