"""Which columns are the treatment, the proxies and the baseline covariates."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from dar.arrays import Matrix
from dar.contract import FeatureMap
from dar.design import nuisance
from dar.design.penalty_factors import resolve
from dar.errors import InputError, listing
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData, read_dataset
from dar.inputs.labels import match_labels, two_labels
from dar.inputs.tables import as_table
from dar.inputs.types import Features, Names, Table


class Roles(NamedTuple):
    """The coded columns of X, by name."""

    treatment: Hashable
    z: list[Hashable]
    w: list[Hashable]
    baseline: list[Hashable]
    names: tuple[Hashable, ...]
    X: Matrix  # All the given rows, in the user's units.
    source: Hashable  # The treatment's column before it was coded.


def read_roles(raw: RawData, treatment: Names, z: Names, w: Names, method: str) -> Roles:
    data, schema = read_dataset(raw, "number", [])
    names = schema.coding.names

    def named(columns: Names, what: str) -> list[Hashable]:
        columns = () if columns is None else columns
        return [name for each in as_list(columns) for name in resolve(each, schema, names, what)]

    treated, z, w = named(treatment, "treatment"), named(z, "z"), named(w, "w")
    if len(treated) != 1:
        raise InputError(
            f"treatment must be one column of numbers or of two levels, but it is {len(treated)} "
            f"({listing(treated)}). Compare two levels at a time."
        )
    taken = [*treated, *z, *w]
    if twice := [name for name in dict.fromkeys(taken) if taken.count(name) > 1]:
        raise InputError(f"treatment, z and w name {listing(twice)} twice. Give it one role.")
    values = data.X[:, [names.index(treated[0])]]
    if values.max() == values.min():
        raise InputError(f"treatment {treated[0]!r} is the same in every row, so it has no effect.")
    if method not in ("debiased", "ols", "raw_proxy", "dml") and not (z and w):
        raise InputError(f"method={method!r} needs proxies of both kinds. Name some in z and in w.")
    if method == "raw_proxy" and not z + w:
        raise InputError('method="raw_proxy" needs proxies. Name some in z or w.')
    if method == "p2sls" and len(z) < len(w):
        raise InputError(f"p2sls needs as many columns in z as in w, not {len(z)} and {len(w)}.")
    baseline = [name for name in names if name not in taken]
    source = schema.coding.source_of(names.index(treated[0]))
    return Roles(treated[0], z, w, baseline, names, data.X, source)


def with_treated_arm_last(raw: RawData, roles: Roles) -> RawData:
    """With the two labels of the treatment ordered so that its dummy marks the treated."""
    table = as_table(raw.X, "X")
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(table).add_prefix("x")
    table, column = table.copy(deep=False), table[roles.source]
    arms = two_labels(column, "treatment", role="treated arm")
    table[roles.source] = pd.Categorical.from_codes(match_labels(arms, column, "treatment"), arms)
    return raw._replace(X=table)


def sparing_the_treatment(h: Features | None, roles: Roles) -> list[FeatureMap | Table]:
    """The parts of `h`, of which no map sees the treatment unless its options name it.

    A feature such as treatment × age would take part of the effect. Cluster summaries and models
    of what is missing do need the treatment, and take none of its effect.
    """
    own = {roles.treatment, roles.source}

    def is_named(value: object) -> bool:
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1:
            return isinstance(value, Iterable) and any(map(is_named, value))
        return isinstance(value, Hashable) and value in own

    def spared(part: FeatureMap) -> FeatureMap:
        options = getattr(part.summarize, "options", {})
        is_asked = options.get("columns") is not None or is_named(list(options.values()))
        if is_asked or part.needs_groups or part.handles_missing:
            return part
        return replace(part, ignores=(*part.ignores, roles.treatment))

    return [spared(part) if isinstance(part, FeatureMap) else part for part in nuisance.read_h(h)]
