"""`blocks`: which covariates are selected together, and the basis in which their norm is taken."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints
from dar.design.penalty_factors import resolve
from dar.design.problem import Problem
from dar.design.terms import Term
from dar.errors import InputError, listing
from dar.inputs.columns import as_list
from dar.inputs.dataset import Schema
from dar.inputs.types import Blocks
from dar.linalg.symmetric import Explicit, Symmetric
from dar.linalg.transformed import mixing_of, with_basis
from dar.linalg.vectors import SparseVector
from dar.plan import stores_k


def with_blocks(term: Term, blocks: Blocks, schema: Schema) -> Term:
    """The covariates' term with its `groups`, and with a name for each block of several columns."""
    label_of = _labels(blocks, schema, term.columns)
    keys = [(0, label_of[name]) if name in label_of else (1, name) for name in term.columns]
    groups, distinct = pd.factorize(pd.Index(keys, tupleize_cols=False))
    factors = pd.Series(term.factor).where(np.isfinite(term.factor)).groupby(groups)
    if len(uneven := np.flatnonzero(factors.nunique() > 1)):
        raise InputError(
            "blocks joins columns with different penalty factors in "
            f"{listing(distinct[j][1] for j in uneven)}. "
            "Give the columns of a block one factor, and leave all or none of them unpenalized."
        )
    names = {int(g): distinct[g][1] for g in np.flatnonzero(np.bincount(groups) > 1)}
    return replace(term, groups=groups, group_names=names) if names else term


def orthonormalized(problem: Problem) -> Problem:
    """The problem in a basis where each penalized block has the identity as its covariance.

    A block's penalty is then λ·√rank times the standard deviation of its part of the predictor,
    which does not depend on how the block is coded (Simon and Tibshirani, 2012).
    """
    term, rows, width = problem.covariates, problem.rows, len(problem.names)
    assert term.groups is not None
    is_penalized = (term.factor > 0) & np.isfinite(term.factor)
    groups = np.where(is_penalized, term.groups, len(term.groups) + np.arange(problem.p))
    shares, factor = rows.outcome.weights / rows.outcome.weights.sum(), term.factor.copy()
    ones = rows.columns.take(np.array([problem.intercept_column]))[0]
    is_scalar, entries = np.ones(width, bool), []
    for columns in pd.Series(groups).groupby(groups).indices.values():
        if (size := len(columns)) > 1:
            mixing, rank = _inverse_root(rows.columns.take(columns), ones, shares)
            entries.append((mixing.ravel(), columns.repeat(size), np.tile(columns, size)))
            is_scalar[columns] = False
            factor[columns] *= np.sqrt(rank or 1)
    scalars = is_scalar.nonzero()[0]
    entries.append((np.ones(len(scalars)), scalars, scalars))
    values, down, across = map(np.concatenate, zip(*entries, strict=True))
    basis = sparse.csc_array((values, (down, across)), (width, width))
    k = term.quadratic and _in_basis(term.quadratic, basis[: problem.p, : problem.p])
    return replace(
        problem,
        sample=replace(rows, columns=with_basis(rows.columns, basis)),
        terms=(replace(term, groups=groups, factor=factor, quadratic=k), *problem.terms[1:]),
        basis=basis,
    )


def _inverse_root(columns: Floats, ones: Floats, shares: Floats) -> tuple[Floats, int]:
    """That of the columns' covariance, and its rank. `ones` is the intercept's column."""
    means = columns @ (shares * ones) / (shares @ ones**2 or 1.0)
    centred = columns - np.outer(means, ones)
    variances, axes = np.linalg.eigh(centred * shares @ centred.T)
    kept = variances > 1e-10 * max(variances.max(), 1e-3)
    return axes[:, kept] / np.sqrt(variances[kept]) @ axes[:, kept].T, int(kept.sum())


def _labels(blocks: Blocks, schema: Schema, names: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """The block of each coded column that has one."""
    coding = schema.coding
    if isinstance(blocks, str):
        if blocks != "terms":
            raise InputError(
                f'blocks={blocks!r} is unknown. Give "terms", a label for each column, or a dict.'
            )
        return {name: source for source in coding.sources for name in coding.names_of(source)}
    if isinstance(blocks, Mapping):
        found: dict[Hashable, Hashable] = {}
        for label, columns in blocks.items():
            members = [resolve(each, schema, names, "blocks") for each in as_list(columns)]
            for name in chain(*members):
                if found.setdefault(name, label) != label:
                    raise InputError(
                        f"blocks has {name!r} in both {found[name]!r} and {label!r}. "
                        "Keep it in one."
                    )
        return found
    labels = as_list(np.asarray(blocks, dtype=object).tolist())
    if isinstance(blocks, pd.Series) and set(blocks.index) <= {*coding.sources, *coding.names}:
        given = blocks.items()
    else:
        lists = [each for each in (coding.sources, coding.names, names) if len(each) == len(labels)]
        if not lists or not all(isinstance(label, Hashable) for label in labels):
            raise InputError(
                f"blocks must have one label for each of X's {len(coding.sources)} covariates, "
                f'and it has {len(labels)}. Or give "terms", or a dict from a name to its columns.'
            )
        given = zip(lists[0], labels, strict=True)
    return {
        name: label
        for column, label in given
        if not pd.isna(label)
        for name in coding.names_of(column)
    }


def _in_basis(k: Symmetric, basis: sparse.csc_array) -> Symmetric:
    if stores_k(k.size):
        return Explicit(np.ascontiguousarray(basis.T @ k.entries @ basis))
    return _Congruent(k, basis)


class _Congruent(Symmetric):
    """MᵀKM, for a K that is too large to form."""

    def __init__(self, inner: Symmetric, basis: sparse.csc_array) -> None:
        self.inner, self.basis, self.size = inner, basis, inner.size

    def block(self, rows: Ints, columns: Ints) -> Floats:
        (down, left), (across, right) = mixing_of(self.basis, rows), mixing_of(self.basis, columns)
        return np.ascontiguousarray(left.T @ self.inner.block(down, across) @ right)

    def product(self, vector: SparseVector, rows: Ints | None = None) -> Floats:
        whole = self.products(vector.support, vector.values[None])[0]
        return whole if rows is None else whole[rows]

    def products(self, support: Ints, batch: Floats) -> Floats:
        used, mixing = mixing_of(self.basis, support)
        return self.inner.products(used, batch @ mixing.T) @ self.basis

    def diagonal(self) -> Floats:
        strips = np.array_split(np.arange(self.size), self.size // 64 + 1)
        return np.concatenate([self.block(strip, strip).diagonal() for strip in strips])
