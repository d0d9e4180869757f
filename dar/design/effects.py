"""The values of the eliminated effects at a fit, and their part in predictions."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.design.elimination import SetAside
from dar.design.problem import Problem
from dar.errors import InputError, listing, warn
from dar.inputs.effects import Factor
from dar.inputs.labels import match_labels
from dar.latent.family import effect_losses, without_strata
from dar.latent.profiled import unconverged
from dar.latent.terms import FactorTerm, Fixed, Random, Ridge, of_kind
from dar.linalg.elimination import Elimination
from dar.linalg.vectors import SparseVector


@dataclass(frozen=True)
class EffectTable:
    name: Hashable
    is_random: bool
    table: pd.DataFrame  # A row for each level: its intercept, then its slopes.
    # A change of the fixed effects that no fitted row sees, if there is one beyond a constant.
    aliasing: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if self.aliasing is not None:  # A level that a saved model leaves out must go here too.
            kept = self.aliasing[self.aliasing.index.isin(self.table.index)]
            object.__setattr__(self, "aliasing", kept if len(kept) else None)

    def predict(self, factor: Factor) -> Floats:
        """A new level gets no effect, which is the average."""
        places = match_labels(self.table.index, factor.labels, repr(self.name))
        if places.min() < 0 and not self.is_random:
            warn(
                f"{self.name!r} has the level {listing(pd.unique(factor.labels[places < 0]))}, "
                "whose absorbed effect was not fitted. Its rows are predicted with the average "
                "effect."
            )
        return _by_row(self.table, places, factor, 0.0)


def check_connected(given: Sequence[tuple[EffectTable, Factor]]) -> None:
    """Refuse new rows whose fixed effects have no sum that the fitted rows determine."""
    parts = []
    for effect, factor in given:
        if effect.aliasing is not None and factor.is_labelled:
            places = match_labels(effect.aliasing.index, factor.labels, repr(effect.name))
            parts.append((effect.name, factor, _by_row(effect.aliasing, places, factor, np.nan)))
        elif not effect.is_random:  # Its average effect stands in, as for a new level.
            return
    sizes = sum(1 + np.abs(changes) for *_, changes in parts)
    if len(rows := np.flatnonzero(np.abs(sum(changes for *_, changes in parts)) > 1e-5 * sizes)):
        levels = ", ".join(f"{name!r} {listing(f.labels[rows[:1]])}" for name, f, _ in parts)
        raise InputError(
            f"The fitted rows do not determine the absorbed effects of row {rows[0]} ({levels}): "
            "no chain of rows connects those levels, or a level has too few rows for its slopes. "
            'Leave such rows out, or use kind="structural".'
        )


def _by_row(table: pd.DataFrame, places: Ints, factor: Factor, if_new: float) -> Floats:
    values = np.vstack([table, np.full(table.shape[1], if_new)])[places]
    return values[:, 0] + (values[:, 1:] * factor.slopes).sum(axis=1)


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
    losses = effect_losses(problem.family, terms, outcome)
    aliasing = _aliasing(of_kind(terms, Fixed), outcome.weights) if aside else {}
    for coef in coefs:
        slopes, intercept = problem.in_user_units(coef)
        predictor = given = problem.rows.predictor(coef)
        found, tables, ridge_by_row = dict[int, Floats](), [], 0.0
        for own_terms, loss in losses:
            minimum = loss.minimum(predictor)
            if np.isnan(minimum.gradient[0]):
                raise unconverged()
            predictor = minimum.predictor
            found |= zip(map(id, own_terms), loss.elimination.split(minimum.effects), strict=True)
        for term in terms:
            own = found[id(term)]
            values = own.reshape(-1, len(term.root)) @ (term.to_user_units @ term.root).T
            if isinstance(term, Ridge):
                slopes = np.append(slopes, values)
                ridge_by_row += term.block().values @ own
            else:
                table, mean = _table(term, values, outcome.weights, outcome.y, aside)
                tables.append(replace(table, aliasing=aliasing.get(term.name)))
                intercept += mean
        yield Coefficients(slopes, intercept, tuple(tables), predictor - given, ridge_by_row)


def _aliasing(terms: Sequence[Fixed], weights: Floats) -> dict[Hashable, pd.DataFrame]:
    elimination = Elimination([term.block() for term in terms])
    if (null_space := elimination.null_space(weights > 0)) is None:
        return {}
    found = {}
    for term, own in zip(terms, elimination.split(null_space.sample()), strict=True):
        values = own.reshape(-1, len(term.root))
        totals = np.bincount(term.codes, weights)
        # The factors' means add up to zero, so taking them off changes no row's sum.
        values[:, 0] -= weights @ (term.block().matrix() @ own) / weights.sum()
        found[term.name] = pd.DataFrame(values @ term.to_user_units.T, term.levels)[totals > 0]
    return found if max(np.abs(each.to_numpy()).max() for each in found.values()) > 1e-6 else {}


def _table(
    term: FactorTerm, values: Floats, weights: Floats, y: Floats, aside: SetAside | None
) -> tuple[EffectTable, float]:
    """Fixed effects are centred on the rows, and their mean goes to the intercept."""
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
