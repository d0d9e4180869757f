"""A model as inference sees it: its independent units, and what identifies each term."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Bools, Ints, Labels
from dar.design.elimination import eliminate
from dar.design.model import Model
from dar.design.parameters import has_variances
from dar.design.units import Units
from dar.errors import InputError
from dar.estimators.solved import Solved
from dar.estimators.unpenalized import unpenalized
from dar.families.base import is_least_squares
from dar.inference.clusters import error_clusters
from dar.inference.setting import Setting
from dar.inputs.types import Clustering, Progress
from dar.latent.terms import EliminatedTerm, FactorTerm, Fixed, Random, factor_term, is_nested
from dar.linalg.elimination import Whitening
from dar.linalg.transformed import with_rows_mapped
from dar.linalg.vectors import SparseVector
from dar.results.fit import Fit, solved
from dar.solver.path import Status

# A column varies within clusters if this share of its variance lies there.
_VARIES = 1e-9


class Subject:
    """A fit or a bare model, with the clusters of its errors. `caller` is for messages.

    With `one_way`, two default clusterings give way to the first.
    """

    def __init__(
        self,
        source: Fit | Solved | Model,
        caller: str,
        cluster: Clustering | None = None,
        *,
        one_way: bool = False,
    ) -> None:
        self.fit = source if isinstance(source, Fit) else None
        if isinstance(source, Model):
            source = _with_free_columns(source)
        self.solved = source if isinstance(source, Solved) else solved(source)
        self.model, self.caller = self.solved.model, caller
        if self.model.sample.summed is not None:
            raise InputError(f"{caller} needs the rows in memory, and fit is of Dask input.")
        self.source, self.problem = self.model.problem, self.solved.problem
        self.family, self.coef, self.is_free = (
            self.source.family,
            self.solved.coef,
            self.solved.is_free,
        )
        self.is_unpenalized = not self.solved.is_penalized.any() and not self.solved.lambdas.lambda2
        self.is_piecewise = self.family.finishing_loss(self.source.rows.outcome) is not None
        self.progress: Progress = "auto"
        if self.solved.tuning:
            self.progress = self.solved.tuning.tuned.options.progress
        self.labels = error_clusters(cluster, self.model, one_way=one_way or self.is_piecewise)
        self.clusterings = [self._units(labels) for labels in self.labels] or [self._units(None)]
        self.units = min(self.clusterings, key=lambda units: units.count)

    def reestimated(self, columns: Ints) -> "Subject":
        """With any variances, and the family's parameters, estimated beside these columns."""
        if not (has_variances(self.source) or self.model.options.family.has_unknown_parameters):
            return self
        found = _with_all_columns(unpenalized(self.model, columns, quiet=True), self.model)
        own = ("model", "problem", "coef", "components", "kkt", "status")
        source = replace(self.solved, **{name: getattr(found, name) for name in own})
        return Subject(source, self.caller, self.labels or False)

    @cached_property
    def whole(self) -> Setting:
        """The fit's own rows and loss."""
        return Setting(self, self.source, self.problem)

    @cached_property
    def within(self) -> Setting:
        """Least squares absorbs the clusters, which is the same as to control for every mean."""
        if not is_least_squares(self.problem.family):
            return Setting(self, self.source, self.problem, self._demeaning)
        others = [term for term in self.source.eliminated if not self._repeats_clusters(term)]
        absorbing = replace(self.source, eliminated=(self._clusters, *others))
        return Setting(self, absorbing, eliminate(absorbing, may_be_flat=True))

    def setting_of(self, term: int) -> Setting:
        return self.within if self.compares_within and self.varies_within[term] else self.whole

    def comparison(self, term: int) -> str:
        """Whether the term's estimate compares rows within clusters, or clusters, or both."""
        has_groups, fixed = self.model.recipe.clusters.are_units, self.whole.fixed
        if not has_groups and (fixed or self.clusterings[0].count == self.units.rows):
            return "within" if fixed else ""
        if not self.varies_within[term]:
            return "between"
        return "within" if self._absorbs_clusters or (has_groups and self._has_means) else "both"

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

    @cached_property
    def compares_within(self) -> bool:
        """Whether H holds cluster means, and nothing else in the fit already does their job."""
        is_open = self._has_means and self.model.recipe.clusters.are_units
        return is_open and not self.is_unpenalized and not self._absorbs_clusters

    @cached_property
    def varies_within(self) -> Bools:
        """Which columns vary within the clusters."""
        rows, weights = self.source.rows, self.source.rows.outcome.weights
        within = with_rows_mapped(rows.columns, self._demeaning, lazy=True)
        return within.power_sums(weights[None] / weights.sum())[1, 0] > _VARIES

    @cached_property
    def observations(self) -> float:
        """What carries the information: events, the rarer class, or rows."""
        (y, weights, _), kind = self.source.rows.outcome, self.family.outcome_kind
        weights = weights * self.information_count / weights.sum()
        if kind == "binary":
            return min(float(weights @ y), float(weights @ (1 - y)))
        return float(weights @ y[:, 2] if kind == "survival" else weights.sum())

    @property
    def information_count(self) -> float:
        """The likelihood's sample size. Trials count in full, and other weights if repeats."""
        return float(self.source.rows.outcome.weights.sum()) if self.has_trials else self.units.rows

    @property
    def has_trials(self) -> bool:
        """Whether y is a share of successes, with the counts of trials as weights."""
        return self.model.sample.weight_type == "trials"

    @cached_property
    def together(self) -> Ints:
        """A code for each column, shared by a categorical's levels or a block's columns."""
        own = self.source.covariates
        codes = pd.factorize(self.model.recipe.owners)[0] if own.groups is None else own.groups
        return np.append(codes, len(codes) + np.arange(self.problem.q + 1))

    def with_means(self, columns: Ints) -> Ints:
        """These columns, and their cluster means as far as H holds them."""
        names, blocks = self.problem.names, self.model.recipe.blocks
        wanted = {names[j] for j in columns if self.compares_within}
        means = {mean for block in blocks for mean, of in block.averaged().items() if of in wanted}
        found = [j for j in range(self.problem.p, len(names)) if names[j] in means]
        return np.union1d(columns, np.array(found, np.int64))

    def related(self, term: int) -> Ints:
        """The columns that are made from one of the same variables, as x² and x:z are with x."""
        found = np.flatnonzero(self.together == self.together[term])
        sharing = [self._columns_using[name] for own in self.uses[term : term + 1] for name in own]
        return np.unique(np.concatenate([found, *sharing]))

    @cached_property
    def uses(self) -> list[tuple[Hashable, ...]]:
        """For each covariate, the user's variables that it is made of."""
        formula = self.model.recipe.schema.formula
        uses: Mapping[Any, tuple[Hashable, ...]] = formula.uses if formula else {}
        return [uses.get(owner, (owner,)) for owner in self.model.recipe.owners]

    @cached_property
    def _columns_using(self) -> dict[Hashable, list[int]]:
        found: dict[Hashable, list[int]] = {}
        for j, names in enumerate(self.uses):
            for name in names:
                found.setdefault(name, []).append(j)
        return found

    @property
    def _has_means(self) -> bool:
        return any(block.has_means for block in self.model.recipe.blocks)

    @cached_property
    def _absorbs_clusters(self) -> bool:
        return any(is_nested(term.codes, self._clusters.codes) for term in self.whole.fixed)

    @cached_property
    def _clusters(self) -> Fixed | Random:
        """Those within which terms are compared: the groups, or else those of the errors."""
        sample, weights = self.model.sample, self.source.rows.outcome.weights
        labels = self.clusterings[0].codes
        if self.model.recipe.clusters.are_units and sample.groups is not None:
            labels = sample.groups
        slopes = np.empty((len(weights), 0))
        return factor_term("cluster means", labels, slopes, (), weights, is_random=False)

    @cached_property
    def _demeaning(self) -> Whitening:
        return Whitening([self._clusters.block()], self.source.rows.outcome.weights)

    def _repeats_clusters(self, term: EliminatedTerm) -> bool:
        if not isinstance(term, FactorTerm) or len(term.columns) > 1:
            return False
        return is_nested(self._clusters.codes, term.codes)

    def _units(self, labels: Labels | None) -> Units:
        """For selection a row of trials is one unit, as it has one residual."""
        repeated = self.model.sample.weight_type == "frequency"
        return Units.of(labels, self.source.rows.outcome.weights, repeated=repeated)


def _with_free_columns(model: Model) -> Solved:
    """A start for selection, in which all other columns are still open."""
    problem = model.problem
    is_fixed = (problem.factor == 0) | np.isinf(problem.factor)
    if is_fixed.all() or not is_least_squares(problem.family) or has_variances(problem):
        found = unpenalized(model, np.flatnonzero(problem.factor == 0), quiet=True)
        return found if is_fixed.all() else _with_all_columns(found, model)
    none = SparseVector(np.empty(0, np.int64), np.empty(0))
    is_free = problem.factor == 0
    return _with_all_columns(
        Solved(model, problem, none, is_free, is_free, 0, Status.SOLVED), model
    )


def _with_all_columns(found: Solved, model: Model) -> Solved:
    """The solution and its variances, in the model that has every column."""
    estimated = found.model.problem
    source = replace(model.problem, family=estimated.family, eliminated=estimated.eliminated)
    problem = eliminate(source)
    return replace(
        found,
        model=replace(model, problem=source),
        problem=problem,
        is_free=problem.factor == 0,
        is_penalized=np.isfinite(problem.factor) & (problem.factor > 0),
    )
