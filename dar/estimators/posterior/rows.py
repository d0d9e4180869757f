"""The rows that the posterior is taken on, and the candidates that compete for the effects."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Bools, Floats, Ints
from dar.design.model import Model
from dar.design.units import Units
from dar.errors import InputError
from dar.families.base import BaseFamily, Outcome
from dar.latent.terms import (
    EliminatedTerm,
    FactorTerm,
    Fixed,
    Random,
    Ridge,
    absorbed_rank,
    factor_term,
    is_constant_within,
    is_nested,
    of_kind,
)
from dar.linalg.columns import Columns, DenseColumns
from dar.linalg.transformed import by_strip, pooled_squares

_FEWEST_ROWS = 6  # Beyond those that the free columns and the fixed effects take.


@dataclass(frozen=True)
class Rows:
    """A model's rows, or its clusters if y is constant within them."""

    columns: Columns
    outcome: Outcome
    offset: Floats
    family: BaseFamily
    terms: tuple[EliminatedTerm, ...]  # A Fixed one holds the intercept, or Cox's baselines.
    free: Ints
    units: Units
    clusters: Ints | None  # Those of `groups`, unless each has one row.
    copies: Floats  # How many independent rows each stands for.
    is_collapsed: bool = False

    @property
    def absorbs_clusters(self) -> bool:
        if self.clusters is None:
            return False
        return isinstance(cluster_term(self.terms, self.clusters), Fixed)

    @cached_property
    def incidental_bias(self) -> float:
        """The factor by which fixed effects of few rows overstate a binary outcome's β and χ².

        It is about T/(T − 1) for levels of T rows, and exactly 2 for pairs (Abrevaya, 1997).
        """
        if self.family.outcome_kind != "binary":
            return 1.0
        count = float(self.outcome.weights.sum())
        return count / max(count - absorbed_rank(self.terms, self.outcome.weights), 1)

    @cached_property
    def cluster_sums(self) -> sparse.csr_array:
        assert self.clusters is not None
        return summing(self.clusters)

    @cached_property
    def factors(self) -> list[Ints]:
        """The clusters, and the levels of any other random factor that has several rows in one."""
        found = [] if self.clusters is None else [self.clusters]
        for codes in (term.codes for term in of_kind(self.terms, Random)):
            if codes.max() + 1 < len(codes) and not any(np.array_equal(codes, c) for c in found):
                found.append(codes)
        return found

    def cluster_means(self, vectors: Floats, weights: Floats) -> Floats:
        """For each row of `vectors`, the weighted means of the clusters, spread over their rows."""
        totals = np.maximum(self.cluster_sums @ weights, 1e-300)
        return ((self.cluster_sums * weights) @ vectors.T / totals[:, None])[self.clusters].T

    def within_shares(self, weights: Floats, ratio: float) -> Floats:
        """The share of each column's information that comes from within the clusters.

        That is under a random intercept whose variance is `ratio` times that of a unit of weight.
        """
        totals = np.maximum(self.cluster_sums @ weights, 1e-300)
        sums, everything = self.cluster_sums * weights, np.arange(self.columns.width)
        squares = self.columns.power_sums(weights[None])[1, 0]
        scaled = sparse.diags_array(totals**-0.5) @ sums
        within = squares - pooled_squares(self.columns, scaled)
        within[within < 1e-10 * squares] = 0
        kept = 1 / (1 + ratio * totals)
        between = pooled_squares(self.columns, sparse.diags_array(np.sqrt(kept)) @ scaled)
        between -= self.columns.correlate(everything, kept @ sums) ** 2 / (kept @ totals)
        return within / np.maximum(within + np.maximum(between, 0), 1e-300)


@dataclass(frozen=True)
class Candidates:
    """What can have an effect: a covariate, a block of them, or a feature of H."""

    names: list[Hashable]
    columns: Ints  # Those of each candidate in turn.
    starts: Ints  # Each candidate's first place in `columns`, and then their number.
    is_feature: Bools

    def __len__(self) -> int:
        return len(self.names)

    @property
    def widths(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> Ints:
        """The candidate of each of `columns`."""
        return np.repeat(np.arange(len(self)), self.widths)

    def only(self, keep: Bools) -> "Candidates":
        names = [self.names[c] for c in np.flatnonzero(keep)]
        starts = np.append(0, np.cumsum(self.widths[keep]))
        return Candidates(names, self.columns[keep[self.owners]], starts, self.is_feature[keep])

    def named(self, names: Iterable[Hashable]) -> "Candidates":
        wanted = set(names)
        return self.only(np.array([name in wanted for name in self.names]))

    def columns_of(self, c: int) -> Ints:
        return self.columns[self.starts[c] : self.starts[c + 1]]

    def holding(self, columns: Ints) -> Bools:
        """Which candidates have any of these columns."""
        return np.bincount(self.owners, np.isin(self.columns, columns), len(self)) > 0


def candidates_of(model: Model) -> Candidates:
    """The penalized columns. A factor's dummies are one candidate, unless `blocks` places them."""
    problem, term = model.problem, model.problem.covariates
    labels = [*model.recipe.owners, *problem.names[problem.p : -1]]
    for j, code in enumerate(() if term.groups is None else term.groups):
        labels[j] = term.group_names.get(code, labels[j])
    members: dict[tuple[bool, Hashable], list[int]] = {}
    for j in np.flatnonzero(problem.factor[:-1] > 0).tolist():
        members.setdefault((j >= problem.p, labels[j]), []).append(j)
    return Candidates(
        [key[1] if len(own) > 1 else problem.names[own[0]] for key, own in members.items()],
        np.array([j for own in members.values() for j in own], int),
        np.cumsum([0, *map(len, members.values())]),
        np.array([is_feature for is_feature, _ in members], bool),
    )


def rows_of(model: Model) -> Rows:
    problem, sample = model.problem, model.sample
    (y, weights, strata), family = problem.rows.outcome, problem.family
    if family.finishing_loss(problem.rows.outcome) is not None:
        raise InputError(
            f'select needs a smooth loss, and the {family.name} loss has a kink. Use "gaussian" or '
            '"huber", which both allow for outliers.'
        )
    used, labels = weights > 0, sample.units
    if labels is not None and len(pd.unique(labels[used])) < 2:
        raise InputError("groups holds one cluster. Leave it out.")
    copies = weights if sample.weight_type == "frequency" else 1.0 * used
    rows = Rows(
        problem.rows.columns,
        problem.rows.outcome,
        problem.rows.offset,
        model.options.family,
        problem.eliminated,
        np.flatnonzero(problem.factor[:-1] == 0),
        model.units(),
        None,
        copies,
    )
    if model.recipe.clusters.are_units:
        codes = pd.factorize(sample.groups)[0]
        if np.bincount(codes, used).max() > 1:
            rows = replace(rows, clusters=codes)
            if all(is_constant_within(own, codes[used]) for own in np.atleast_2d(y[used].T)):
                rows = _collapsed(rows)
    terms, (_, weights, strata) = list(rows.terms), rows.outcome
    if family.is_partial_likelihood:  # The strata hold what is absorbed.
        terms = [term for term in terms if not isinstance(term, Fixed)]
    if not of_kind(terms, Fixed):
        terms.append(_intercepts("intercept", strata, weights, is_random=False))
    if rows.clusters is not None and cluster_term(terms, rows.clusters) is None:
        name = model.recipe.schema.taken.get("groups", "groups")
        terms.append(_intercepts(name, rows.clusters, weights, is_random=True))
    left = rows.copies.sum() - len(rows.free) - absorbed_rank(terms, weights)
    if left < _FEWEST_ROWS:
        what = "y is constant within groups, and the clusters" if rows.is_collapsed else "The rows"
        raise InputError(
            f"{what} leave {max(left, 0):g} degrees of freedom beside the intercept, absorb and "
            f"unpenalized. Selection needs at least {_FEWEST_ROWS}."
        )
    return replace(rows, terms=tuple(terms))


def cluster_term(terms: Sequence[EliminatedTerm], clusters: Ints) -> FactorTerm | None:
    """The term that gives each cluster an effect of its own: a fixed one, if there is any."""
    fixed = (term for term in of_kind(terms, Fixed) if is_nested(term.codes, clusters))
    factors: list[FactorTerm] = [term for term in terms if not isinstance(term, Ridge)]
    return next(fixed, next((t for t in factors if np.array_equal(t.codes, clusters)), None))


def _intercepts(name: Hashable, codes: Ints, weights: Floats, *, is_random: bool) -> EliminatedTerm:
    return factor_term(name, codes, np.empty((len(codes), 0)), (), weights, is_random=is_random)


def summing(codes: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _collapsed(rows: Rows) -> Rows:
    """A row for each cluster, with its means. Further rows only repeat the cluster's outcome."""
    assert rows.clusters is not None
    y, weights, strata = rows.outcome
    used, sums = weights > 0, rows.cluster_sums * weights
    totals = sums.sum(axis=1)
    averaging = (sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sums)[totals > 0]
    first = np.flatnonzero(used)[np.unique(rows.clusters[used], return_index=True)[1]]
    own = totals[totals > 0] / (rows.cluster_sums @ used)[totals > 0]
    own /= own.mean()
    terms: list[EliminatedTerm] = []
    for term in rows.terms:
        if isinstance(term, Ridge):
            terms.append(replace(term, values=averaging @ term.values))
        elif len(term.columns) > 1 or not is_nested(rows.clusters, term.codes):
            raise InputError(
                f"y is constant within groups, and the effects of {term.name!r} vary within them, "
                "so they cannot bear on y. Drop that factor."
            )
        elif not is_nested(term.codes, rows.clusters):
            is_random = not isinstance(term, Fixed)
            terms.append(_intercepts(term.name, term.codes[first], own, is_random=is_random))
    means = by_strip(rows.columns, lambda strip: (averaging @ rows.columns.take(strip).T).T)
    return replace(
        rows,
        columns=DenseColumns(np.ascontiguousarray(np.vstack(means))),
        outcome=Outcome(y[first], own, pd.factorize(strata[first])[0]),
        offset=averaging @ rows.offset,
        terms=tuple(terms),
        units=Units.of(None, own, repeated=False),
        clusters=None,
        copies=np.ones(len(own)),
        is_collapsed=True,
    )
