"""A fit as inference sees it: its independent units, and what identifies each term."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints, Labels
from dar.design.elimination import eliminate
from dar.design.problem import Problem
from dar.design.units import Units
from dar.errors import InputError, warn
from dar.families.base import is_least_squares
from dar.feature_maps import cluster_means
from dar.inference.clusters import read_clusters
from dar.inputs.types import Clustering
from dar.latent.terms import (
    EliminatedTerm,
    Fixed,
    Random,
    Ridge,
    absorbed_rank,
    factor_term,
    is_nested,
)
from dar.linalg.columns import Columns
from dar.linalg.elimination import Whitening
from dar.linalg.transformed import with_rows_mapped
from dar.moments import dense
from dar.results.fit import Fit, solved

# A column varies within clusters if this share of its variance lies there.
_VARIES = 1e-9
# Whole weights with a larger mean are more likely populations than counts of identical rows.
_LARGE_WEIGHT = 20


class Setting:
    """The rows and the loss in which terms are refitted. Columns are numbered as in `Problem`.

    With `within`, each covariate brings its cluster mean into a refit (Mundlak, 1978).
    """

    def __init__(
        self, subject: "Subject", source: Problem, problem: Problem, within: Whitening | None = None
    ) -> None:
        self.subject, self.problem, self.rows, self.within = subject, problem, problem.rows, within
        self.source = source
        self.is_linear = is_least_squares(problem.family)
        self.start = subject.coef.dense(len(problem.names))
        self.loss = self.rows.make_loss(problem.family).adapted(self.rows.predictor(subject.coef))
        means, squares = self.rows.columns.power_sums(self.loss.weights[None])[:, 0]
        is_centred = self.rows.ones is None and problem.shift_is_free
        is_constant = (squares - means**2 if is_centred else squares) <= 1e-13
        is_constant[-1] = False
        self.is_usable = np.isfinite(problem.factor) & ~is_constant
        self.free = np.flatnonzero(subject.is_free & self.is_usable)
        self.fixed = [term for term in self.source.eliminated if isinstance(term, Fixed)]

    @cached_property
    def absorbed_rank(self) -> int:
        """A conditional or partial likelihood has no parameters for its fixed effects."""
        family = self.problem.family
        has_none = getattr(family, "is_conditional", False) or not family.has_intercept
        return 0 if has_none else absorbed_rank(self.fixed, self.rows.outcome.weights)

    @cached_property
    def identifying(self) -> Columns:
        """The columns as far as they can identify a term, on which its controls are selected."""
        if self.within is None:
            return self.rows.columns
        return with_rows_mapped(self.rows.columns, self.within)

    @cached_property
    def outcome_size(self) -> float:
        """The mean square of y for a loss of y − predictor, where it sets the rounding error."""
        if not self.source.family.is_location:
            return 1.0
        return float(self.loss.weights @ self.source.rows.outcome.y**2)

    @cached_property
    def information(self) -> Floats:
        """Each row's, at the penalized fit."""
        return self.loss.row_information(self.rows.predictor(self.subject.coef))

    @cached_property
    def trim(self) -> tuple[Whitening, float] | None:
        """The transform T if it stands for no model of the noise, and the mean of T²'s diagonal."""
        terms, weights = self.source.eliminated, self.rows.outcome.weights
        if not self.is_linear or [(type(t), t.is_estimated) for t in terms] != [(Ridge, False)]:
            return None
        block = terms[0].block()
        features = dense(block.values)
        gains = np.linalg.eigvalsh(features.T * weights @ features)
        trimmed = (gains / (1 + gains)).sum() / np.count_nonzero(weights)
        return Whitening([block], weights), 1 - trimmed

    def values(self, chosen: Ints) -> Floats:
        """A row for each chosen column, and then one for each mean that they bring."""
        values = self.rows.columns.take(chosen)
        if self.within is None:
            return values
        own = values[self.subject.varies_within[chosen] & (chosen < self.problem.p)]
        return np.vstack([values, own - self.within.times(own)])

    def is_nested(self, term: EliminatedTerm, units: Units) -> bool:
        used = self.rows.outcome.weights > 0
        return (
            units.are_clusters
            and term.codes is not None
            and is_nested(term.codes[used], units.codes[used])
        )


class Subject:
    """A fit, with the clusters of its errors. `caller` is the public function, for messages."""

    def __init__(self, fit: Fit, caller: str, cluster: Clustering | None = None) -> None:
        self.fit, self.solved = fit, solved(fit)
        self.model = self.solved.model
        if self.model.sample.summed is not None:
            raise InputError(f"{caller} needs the rows in memory, and fit is of Dask input.")
        self.source, self.problem = self.model.problem, self.solved.problem
        self.coef, self.is_free = self.solved.coef, self.solved.is_free
        self.is_unpenalized = not self.solved.is_penalized.any() and not fit.lambda2
        self.clusterings = [self._units(labels) for labels in self._cluster_labels(cluster)]
        self.units = min(self.clusterings, key=lambda units: units.count)
        self.is_piecewise = fit.family.finishing_loss(self.source.rows.outcome) is not None
        self._check_weights()

    @cached_property
    def whole(self) -> Setting:
        """The fit's own rows and loss."""
        return Setting(self, self.source, self.problem)

    @cached_property
    def within(self) -> Setting:
        """Least squares absorbs the clusters, which is the same as to control for every mean."""
        weights = self.source.rows.outcome.weights
        if not is_least_squares(self.problem.family):
            return Setting(
                self, self.source, self.problem, Whitening([self._clusters.block()], weights)
            )
        others = [term for term in self.source.eliminated if not self._repeats_clusters(term)]
        absorbing = replace(self.source, eliminated=(self._clusters, *others))
        return Setting(self, absorbing, eliminate(absorbing, may_be_flat=True))

    def setting_of(self, term: int) -> Setting:
        return self.within if self.compares_within and self.varies_within[term] else self.whole

    def comparison(self, term: int) -> str:
        """Whether the term's estimate compares rows within clusters, or clusters, or both."""
        fixed, groups = self.whole.fixed, self.model.sample.groups
        if groups is None and not self.units.are_clusters:
            return "within" if fixed else ""
        if not self.varies_within[term]:
            return "between"
        codes = self._clusters.codes
        is_absorbed = any(
            t.codes is not None and codes is not None and is_nested(t.codes, codes) for t in fixed
        )
        return "within" if is_absorbed or self._has_means else "both"

    @cached_property
    def block_columns(self) -> dict[Hashable, list[int]]:
        """The columns of each categorical, of each term of a formula, and of each block."""
        own = self.source.covariates
        found: dict[Hashable, list[int]] = {}
        for j, owner in enumerate(self.model.recipe.owners):
            found.setdefault(owner, []).append(j)
        return found | {
            name: np.flatnonzero(own.groups == g).tolist() for g, name in own.group_names.items()
        }

    @property
    def _has_means(self) -> bool:
        maps = [block.feature_map for block in self.model.recipe.blocks if block.feature_map]
        return any(each.transform is cluster_means.transform for each in maps)

    @cached_property
    def compares_within(self) -> bool:
        """Whether H holds cluster means, and nothing else in the fit already does their job."""
        if self.is_unpenalized or not self._has_means:
            return False
        codes = pd.factorize(self.model.sample.groups)[0]
        return not any(t.codes is not None and is_nested(t.codes, codes) for t in self.whole.fixed)

    @cached_property
    def varies_within(self) -> Bools:
        """Which columns vary within the clusters."""
        rows, weights = self.source.rows, self.source.rows.outcome.weights
        demeaning = Whitening([self._clusters.block()], weights)
        within = with_rows_mapped(rows.columns, demeaning, lazy=True)
        shares = weights[None] / weights.sum()
        return within.power_sums(shares)[1, 0] > _VARIES

    @cached_property
    def observations(self) -> float:
        """What carries the information: events, the rarer class, or rows."""
        (y, weights, _), kind = self.source.rows.outcome, self.fit.family.outcome_kind
        weights = weights * self.information_count / weights.sum()
        if kind == "binary":
            return min(float(weights @ y), float(weights @ (1 - y)))
        return float(weights @ y[:, 2] if kind == "survival" else weights.sum())

    @property
    def information_count(self) -> float:
        """The likelihood's sample size. Trials count in full, and other weights if repeats."""
        return float(self.source.rows.outcome.weights.sum()) if self.has_trials else self.units.rows

    @cached_property
    def has_trials(self) -> bool:
        """Whether y is a share of successes, with the counts of trials as weights."""
        is_binary = self.fit.family.outcome_kind == "binary"
        return is_binary and bool((self.source.rows.outcome.y % 1).any())

    @cached_property
    def together(self) -> Ints:
        """A code for each column, shared by a categorical's levels or a block's columns."""
        own = self.source.covariates
        codes = pd.factorize(self.model.recipe.owners)[0] if own.groups is None else own.groups
        return np.append(codes, len(codes) + np.arange(self.problem.q + 1))

    @cached_property
    def _clusters(self) -> EliminatedTerm:
        groups, weights = self.model.sample.groups, self.source.rows.outcome.weights
        labels = self.units.codes if groups is None else groups
        return factor_term(
            "cluster means", labels, np.empty((len(weights), 0)), (), weights, is_random=False
        )

    def _repeats_clusters(self, term: EliminatedTerm) -> bool:
        own = self._clusters.codes
        return (
            term.codes is not None
            and own is not None
            and len(term.columns) == 1
            and is_nested(own, term.codes)
        )

    def _units(self, labels: Labels | None) -> Units:
        repeated = self.model.counts_repeats(labels) and not self.has_trials
        return Units.of(labels, self.source.rows.outcome.weights, repeated=repeated)

    def _cluster_labels(self, cluster: Clustering | None) -> list[Labels | None]:
        sample, family = self.model.sample, self.problem.family
        # These likelihoods join a level's rows, so no finer unit is independent.
        joined = {
            term.name: term.codes
            for term in self.source.eliminated
            if term.codes is not None
            and not is_least_squares(family)
            and (isinstance(term, Random) or getattr(family, "is_conditional", False))
        }
        found: list[Labels | None]
        if cluster is not None:
            found = list(read_clusters(cluster, self.model))
        elif self.model.recipe.clusters.are_units:
            found = [sample.groups]
        else:
            found = [next(iter(joined.values()), self._outermost_random_factor())]
        for name, codes in joined.items():
            if not any(is_nested(codes, pd.factorize(by)[0]) for by in found if by is not None):
                raise InputError(
                    f"cluster splits the levels of {name!r}, whose rows the likelihood joins. "
                    "Cluster by that factor."
                )
        return found

    def _outermost_random_factor(self) -> Ints | None:
        """The one in which all random factors are nested. Crossed ones have none."""
        terms = self.source.eliminated
        factors = [t.codes for t in terms if isinstance(t, Random) and t.codes is not None]
        return next((a for a in factors if all(is_nested(b, a) for b in factors)), None)

    def _check_weights(self) -> None:
        weights = self.source.rows.outcome.weights
        is_guessed = self.model.options.weight_type is None
        are_repeats = self.model.sample.weight_type == "frequency" and not (
            self.units.are_clusters or self.has_trials
        )
        if is_guessed and are_repeats and weights[weights > 0].mean() > _LARGE_WEIGHT:
            warn(
                f"The weights are whole numbers, so they count as {weights.sum():,.0f} independent "
                "rows, which makes every error tiny. If they are populations or survey weights, "
                'fit with weight_type="sampling". If they do count rows, say '
                'weight_type="frequency".'
            )
