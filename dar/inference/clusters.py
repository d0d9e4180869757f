"""The clusters of the errors: the `cluster` argument, and the default."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from dar.arrays import Labels
from dar.design.model import Model
from dar.errors import InputError, listing
from dar.families.base import is_least_squares
from dar.inputs.dataset import RawData
from dar.inputs.effects import combined_columns
from dar.inputs.labels import as_declared
from dar.inputs.rows import RowReader
from dar.inputs.tables import as_table
from dar.inputs.types import Clustering, Column
from dar.latent.terms import FactorTerm, Fixed, Random, is_nested, of_kind

# A factor with fewer levels gives the errors too few degrees of freedom to be their default.
_FEWEST_LEVELS = 10


def error_clusters(cluster: Clustering | None, model: Model, *, one_way: bool) -> list[Labels]:
    """The labels of the fitted rows under each clustering. With none, rows are independent."""
    joined = _joined_factor(model)
    if cluster is None:
        found = _default_clusters(model, joined)
        if one_way and len(found) > 1:
            found = found[:1] if joined is None else [_labels_of(joined)]
    else:
        found = [] if cluster is False else read_clusters(cluster, model)
    if joined and not any(is_nested(joined.codes, pd.factorize(by)[0]) for by in found):
        raise InputError(
            f"cluster splits the levels of {joined.name!r}, whose rows the likelihood joins. "
            "Cluster by that factor."
        )
    return found


def read_clusters(cluster: Clustering, model: Model) -> list[Labels]:
    """Names are those of the fit's groups and factors."""
    reader = RowReader(np.empty((model.sample.given, 0)))
    reader.index = model.sample.given_index
    found = [_fitted_labels(part, model, reader) for part in _parts(cluster, reader)]
    if any(pd.isna(labels).any() for labels in found):
        raise InputError("cluster has missing labels. Give every fitted row one.")
    return found


def clusters_in(table: pd.DataFrame, cluster: Clustering | None) -> tuple[list[str], list[Any]]:
    """The columns of a table that `cluster` names, and its labels in the table's order."""
    reader, names, found = RowReader(table), list[str](), list[Any]()
    for part in [] if cluster is None or cluster is False else _parts(cluster, reader):
        if isinstance(part, str) and (part != "groups" or reader.has_column(part)):
            names += map(str, own := combined_columns(part, reader))
            found.append(_combined(own, lambda name: reader.labels(name, "cluster")))
        else:
            found.append(part if isinstance(part, str) else reader.labels(part, "cluster"))
    return names, [part if isinstance(part, str) else as_declared(part) for part in found]


def with_clusters_named(
    raw: RawData, cluster: Clustering | None
) -> tuple[RawData, Clustering | None]:
    """The labels that `cluster` names in a call that has X, and X without their columns."""
    if cluster is None or not isinstance(table := as_table(raw.X, "X"), pd.DataFrame):
        return raw, cluster
    names, found = clusters_in(table, cluster)
    options = [raw.groups, raw.absorb, raw.random]
    uses = [each for own in options for each in (own if isinstance(own, list | tuple) else [own])]
    named = (by for each in uses if isinstance(by := getattr(each, "by", each), str))
    used = {name for by in named for name in combined_columns(by, RowReader(table))}
    unused = [name for name in names if name not in used and name in table.columns]
    return raw._replace(X=table.drop(columns=unused) if unused else raw.X), found or cluster


def _parts(cluster: Clustering, reader: RowReader) -> list[Any]:
    """A name or a column for each of one or two clusterings."""
    parts: list[Any] = [cluster]
    if len(getattr(cluster, "shape", ())) == 2:
        parts = [c.to_numpy() for _, c in pd.DataFrame(reader.aligned(cluster, "cluster")).items()]
    elif isinstance(cluster, list | tuple) and len(cluster) < min(reader.count, 5):
        is_listing = all(isinstance(each, str) or np.ndim(each) for each in cluster)
        parts = list(cluster) if is_listing else parts
    if not 1 <= len(parts) <= 2:
        raise InputError(f"cluster must be one or two sets of labels, not a list of {len(parts)}.")
    return parts


def _combined(names: Sequence[Hashable], labels_of: Callable[[Hashable], Labels]) -> Labels:
    """A label for each combination of the columns' labels, missing where any is."""
    columns = [labels_of(name) for name in names]
    if len(columns) == 1:
        return columns[0]
    codes = pd.DataFrame([pd.factorize(each, sort=True)[0] for each in columns]).T
    return codes.groupby(list(codes)).ngroup().where((codes >= 0).all(axis=1)).to_numpy()


def _fitted_labels(part: str | Column, model: Model, reader: RowReader) -> Labels:
    sample = model.sample
    if isinstance(part, str):
        known = {t.name: _labels_of(t) for t in of_kind(model.problem.eliminated, FactorTerm)}
        if model.recipe.clusters.are_units and (groups := sample.groups) is not None:
            known |= {"groups": groups, model.recipe.schema.taken.get("groups", "groups"): groups}
        names = [part] if part in known else combined_columns(part, reader)
        if not all(name in known for name in names):
            raise InputError(
                f"cluster={part!r} is no column that the fit used for groups, absorb or random. "
                f"It used {listing(known) or 'none'}. Pass the labels."
            )
        return _combined(names, known.__getitem__)
    # Labels may leave out the dropped rows.
    if np.shape(cast(Labels, part))[:1] == (sample.used,) != (sample.given,):
        part = part.reindex(sample.index) if isinstance(part, pd.Series) else part
        return RowReader(np.empty((sample.used, 0))).labels(part, "cluster")
    return reader.labels(part, "cluster")[sample.positions]


def _labels_of(term: FactorTerm) -> Labels:
    return term.levels.to_numpy()[term.codes]


def _joined_factor(model: Model) -> FactorTerm | None:
    """The factor within whose levels a conditional or marginal likelihood has no separate rows."""
    family, terms = model.problem.family, model.problem.eliminated
    joined: list[FactorTerm] = [] if is_least_squares(family) else [*of_kind(terms, Random)]
    if family.has_conditional_likelihood:
        joined += of_kind(terms, Fixed)
    return joined[0] if len(joined) == 1 else None


def _default_clusters(model: Model, joined: FactorTerm | None) -> list[Labels]:
    """The groups, or else the random factors and the largest absorbed one.

    A factor with a random slope counts in either case, since its slopes vary as a sample does.
    Of nested ones the outermost stands for all, and of crossed ones the first two count.
    """
    terms, groups = model.problem.eliminated, model.sample.groups
    random = sorted(of_kind(terms, Random), key=lambda term: -len(term.levels))
    factors = [*([joined] if joined else []), *(t for t in random if len(t.columns) > 1)]
    given = [groups] if model.recipe.clusters.are_units and groups is not None else []
    if not given:
        outermost = [a for a in random if all(is_nested(b.codes, a.codes) for b in random)]
        fixed = sorted(of_kind(terms, Fixed), key=lambda term: -len(term.levels))[:1]
        large = [term for term in (*random, *fixed) if len(term.levels) >= _FEWEST_LEVELS]
        factors += sorted(large, key=lambda term: -len(term.levels)) + outermost * (
            not fixed or not large
        )
    found: list[Labels] = []
    for labels in [*given, *map(_labels_of, factors)]:
        codes = pd.factorize(labels)[0]
        if not any(is_nested(codes, pd.factorize(each)[0]) for each in found):
            found = [
                *(each for each in found if not is_nested(pd.factorize(each)[0], codes)),
                labels,
            ]
    return found[:2]
