"""The values of the eliminated effects at a fit, and their part in predictions."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Labels
from dar.design.elimination import SetAside
from dar.design.problem import Problem
from dar.errors import listing, warn
from dar.inputs.effects import Factor
from dar.latent.family import profiled, without_strata
from dar.latent.terms import EliminatedTerm, Fixed, Random, Ridge
from dar.linalg.elimination import Elimination
from dar.linalg.vectors import SparseVector


@dataclass(frozen=True)
class EffectTable:
    name: Hashable
    is_random: bool
    table: pd.DataFrame  # A row for each level: its intercept, then its slopes.

    def predict(self, factor: Factor) -> Floats:
        """A new level gets no effect, which is the average."""
        places = self.table.index.get_indexer(factor.labels)
        if places.min() < 0:
            self._warn_of_new_levels(pd.unique(factor.labels[places < 0]))
        values = np.vstack([self.table, np.zeros(self.table.shape[1])])[places]
        return values[:, 0] + (values[:, 1:] * factor.slopes).sum(axis=1)

    def _warn_of_new_levels(self, labels: Labels) -> None:
        """New levels are what a random effect is for, unless they are old ones of another type."""
        if not self.is_random:
            warn(
                f"{self.name!r} has the level {listing(labels)}, whose absorbed effect was not "
                "fitted. Its rows are predicted with the average effect."
            )
        elif type(labels[0]) is not type(self.table.index[0]):
            known = set(map(str, self.table.index))
            if twins := [label for label in labels if str(label) in known]:
                warn(
                    f"{self.name!r} has the new level {listing(twins)}, which differs from a "
                    "fitted one only in type, and so gets no effect. Convert the labels."
                )


class Coefficients(NamedTuple):
    """All of a fit's, in the user's units."""

    slopes: Floats  # β, then η, with that of ridge-penalized blocks last.
    intercept: float
    effects: tuple[EffectTable, ...] = ()
    by_row: Floats | float = 0.0  # The eliminated terms' part of the predictor.
    ridge_by_row: Floats | float = 0.0


def all_coefficients(
    problem: Problem, aside: SetAside | None, coefs: Sequence[SparseVector]
) -> Iterator[Coefficients]:
    """For each solution, the effects that minimize the loss: estimates, or else posterior modes."""
    terms = without_strata(problem.eliminated, problem.family)
    if not terms:
        yield from (Coefficients(*problem.in_user_units(coef)) for coef in coefs)
        return
    outcome = problem.rows.outcome
    if aside is not None:
        outcome = outcome._replace(weights=aside.weights * ~aside.separated)
    elimination = Elimination([term.block() for term in terms])
    loss = profiled(problem.family.make_loss(outcome), problem.family, elimination, outcome)
    for coef in coefs:
        slopes, intercept = problem.in_user_units(coef)
        tables, ridge_by_row = [], 0.0
        found = loss.minimum(problem.rows.predictor(coef))
        for term, own in zip(terms, loss.elimination.split(found.effects), strict=True):
            values = own.reshape(-1, len(term.root)) @ (term.to_user_units @ term.root).T
            if isinstance(term, Ridge):
                slopes = np.append(slopes, values)
                ridge_by_row += term.block().values @ own
            else:
                table, mean = _table(term, values, outcome.weights, outcome.y, aside)
                tables.append(table)
                intercept += mean
        yield Coefficients(
            slopes, intercept, tuple(tables), found.predictor - found.given, ridge_by_row
        )


def _table(
    term: EliminatedTerm, values: Floats, weights: Floats, y: Floats, aside: SetAside | None
) -> tuple[EffectTable, float]:
    """Fixed effects are centred on the rows, and their mean goes to the intercept."""
    assert term.codes is not None
    totals, mean = np.bincount(term.codes, weights), 0.0
    is_known = totals > 0
    if isinstance(term, Fixed) and aside is not None:
        mean = float(totals @ values[:, 0] / totals.sum())
        values[:, 0] -= mean
        ones, count = (np.bincount(term.codes, aside.separated & each) for each in (y > 0, True))
        is_separated = ~is_known & (count > 0) & ((ones == 0) | (ones == count))
        values[is_separated, 0] = np.where(ones > 0, np.inf, -np.inf)[is_separated]
        is_known |= is_separated
    table = pd.DataFrame(values, term.levels, pd.Index(term.columns, tupleize_cols=False))[is_known]
    return EffectTable(term.name, isinstance(term, Random), table), mean
