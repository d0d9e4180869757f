"""H for the fitted rows: each map summarized, transformed, and made a term."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Labels
from dar.contract import Design, FeatureMap
from dar.design import cross_fitting, nuisance
from dar.design.options import ModelOptions
from dar.design.standardize import Part, measured
from dar.design.terms import Role, Scaling, Term, make_term
from dar.inputs.dataset import Dataset, Schema
from dar.latent.terms import EliminatedTerm, ridge_term
from dar.linalg.symmetric import Explicit
from dar.penalties import Lasso
from dar.registry.checks import CheckedFeatures, call_summarize, call_transform
from dar.runtime import interruptibly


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
    units: Labels | None = None  # Of the observed rows. Cross-fitting keeps them whole.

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
        """With the maps that see their own rows' outcomes summarized on the training rows alone."""
        rows = np.bincount(train, minlength=len(self.design.weights)) > 0
        return [
            self.fit(part, rows) if (part := each.block.feature_map) and part.is_refitted else each
            for each in fitted
        ]

    def fit(self, part: FeatureMap, rows: Bools | None = None) -> Fitted:
        design = self.design
        seen = replace(design, y=self.whole_y[self.observed]) if part.is_refitted else design
        block, features = fit_map(part, seen, self._source(part, rows))
        if part.is_cross_fitted:
            folds = cross_fitting.held_out_rows(self.units, design.weights, design.random_state)
            parts = [
                fit_map(part, only_rows(design, held), self._source(part, ~held)).features
                for held in folds
            ]
            own, features = features, cross_fitting.joined(features, folds, parts, block.averaged())
            if design.groups is not None:
                block = replace(block, shifts=cross_fitting.shifts(own, features, design))
        return Fitted(block, features)

    def _source(self, part: FeatureMap, rows: Bools | None) -> Design:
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
        return source


def fit_map(part: FeatureMap, design: Design, source: Design | None = None) -> Fitted:
    """Summarize a map, by default on the same rows that it then transforms."""
    summarize = partial(call_summarize, part, source or design)
    # A ridge's features are the root of a covariance, which takes a whole decomposition.
    summary = interruptibly(summarize) if part.penalty == "ridge" else summarize()
    features = call_transform(part, design, summary)
    return Fitted(nuisance.Block(part, summary, features.names), features)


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
    ridges = [each for each in fitted if each.block.is_ridge and each.block.names]
    names = nuisance.made_distinct([block.label for block, _ in ridges], ["residual"])
    return [
        ridge_term(
            str(name),
            block.names,
            f.values if f.rows is None else f.values[f.rows],
            weights,
            part.variance,
        )
        for name, (block, f) in zip(names, ridges, strict=True)
        if (part := block.feature_map)
    ]
