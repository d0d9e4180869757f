"""H for the fitted rows: each map summarized, transformed, and made a term."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints
from dar.contract import Design, FeatureMap
from dar.design import nuisance
from dar.design.options import ModelOptions
from dar.design.standardize import Part, measured
from dar.design.terms import Role, Scaling, Term, make_term
from dar.inputs.dataset import Dataset, Schema
from dar.latent.terms import EliminatedTerm, ridge_term
from dar.linalg.symmetric import Explicit
from dar.penalties import Lasso
from dar.registry.checks import CheckedFeatures


class Fitted(NamedTuple):
    block: nuisance.Block
    features: CheckedFeatures


@dataclass(frozen=True)
class Sources:
    """What maps learn from. `whole` also has the rows with no outcome, which `observed` marks."""

    whole: Design
    whole_y: Floats
    observed: Bools
    design: Design

    def fit_all(
        self, parts: Sequence[nuisance.HPart], data: Dataset, schema: Schema
    ) -> list[Fitted]:
        ready = iter(zip(data.ready, schema.ready, strict=True))
        return [
            self.fit(part)
            if isinstance(part, FeatureMap)
            else Fitted(*nuisance.ready_block(*next(ready)))
            for part in parts
        ]

    def refit(self, fitted: Sequence[Fitted], train: Ints) -> list[Fitted]:
        """With the maps that use the outcome summarized on the training rows alone."""
        rows = np.bincount(train, minlength=len(self.design.weights)) > 0
        return [
            self.fit(part, rows) if (part := each.block.feature_map) and part.uses_outcome else each
            for each in fitted
        ]

    def fit(self, part: FeatureMap, rows: Bools | None = None) -> Fitted:
        source, y, keep = self.design, self.whole_y[self.observed], rows
        if part.handles_missing:
            source = replace(self.whole, observed=self.observed)
            if rows is not None:
                keep = ~self.observed
                keep[self.observed] = rows
        if part.uses_outcome:
            source = replace(source, y=self.whole_y if part.handles_missing else y)
        if keep is not None:
            source = only_rows(source, keep)
        return Fitted(*nuisance.fit_map(part, self.design, y, source))


def only_rows(design: Design, keep: Bools) -> Design:
    if keep.all():
        return design
    fields = ("X", "groups", "weights", "y", "observed", "missing", "index")
    present = {name: value for name in fields if (value := getattr(design, name)) is not None}
    return replace(design, **{name: value[keep] for name, value in present.items()})


def nuisance_terms(
    fitted: Sequence[Fitted],
    covariates: Sequence[Hashable],
    weights: Floats,
    options: ModelOptions,
    factors: Mapping[Hashable, float],
) -> tuple[list[Part], list[Term]]:
    """The features that the solver sees, which are all but the ridge-penalized blocks."""
    own = [each for each in fitted if not each.block.is_ridge]
    parts = [measured(f.values, f.rows, weights, centre=options.shift_is_free) for _, f in own]
    names = iter(nuisance.distinct_names([block for block, _ in own], covariates))
    terms = [
        nuisance_term(block, [next(names) for _ in block.names], part.scaling, options, factors)
        for (block, _), part in zip(own, parts, strict=True)
    ]
    return parts, terms


def nuisance_term(
    block: nuisance.Block,
    names: Sequence[Hashable],
    scaling: Scaling,
    options: ModelOptions,
    factors: Mapping[Hashable, float],
) -> Term:
    free, penalty = block.free_names(), options.nuisance_penalty
    declared = {name: 0.0 for name, own in zip(names, block.names, strict=True) if own in free}
    term = make_term(
        block.label,
        Role.NUISANCE,
        names,
        scaling,
        Lasso() if penalty == "ridge" else penalty,
        declared | dict(factors),
    )
    if penalty != "ridge" or not names:
        return term
    is_used = np.isfinite(term.factor)
    units = (scaling.spread if options.standardize else 1) / scaling.scale
    ridge = sparse.diags_array(np.where(is_used, term.factor, 0) * units**2)
    return replace(term, factor=np.where(is_used, 0, np.inf), quadratic=Explicit(ridge))


def ridge_terms(fitted: Sequence[Fitted], weights: Floats) -> list[EliminatedTerm]:
    return [
        ridge_term(
            block.label,
            block.names,
            f.values if f.rows is None else f.values[f.rows],
            weights,
            part.variance,
        )
        for block, f in fitted
        if (part := block.feature_map) and block.is_ridge and block.names
    ]
