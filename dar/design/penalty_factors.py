"""`unpenalized` and `penalty_factor`, as a factor for each named column."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Bools
from dar.design.options import ModelOptions
from dar.errors import InputError
from dar.inputs.columns import as_list, positions_of
from dar.inputs.dataset import Schema


def read_factors(
    options: ModelOptions, schema: Schema, names: Sequence[Hashable]
) -> dict[Hashable, float]:
    """The factors that were given, for `names`: those of β, then those of η."""
    factors: dict[Hashable, float] = {}
    for column, value in _given_factors(options.penalty_factor, schema, names):
        try:
            factor = float(value)
        except (TypeError, ValueError):
            factor = np.nan
        if not factor >= 0:
            raise InputError(
                f"penalty_factor is {value!r} for {column!r}. Each must be a number of 0 or more: "
                "0 frees a column and inf removes it."
            )
        factors |= dict.fromkeys(resolve(column, schema, names, "penalty_factor"), factor)
    for column in as_list(options.unpenalized):
        factors |= dict.fromkeys(resolve(column, schema, names, "unpenalized"), 0.0)
    return factors


def resolve(column: Any, schema: Schema, names: Sequence[Hashable], what: str) -> list[Hashable]:
    """The coefficients' names for a name, or for a position in X as the user gave it."""
    is_position = isinstance(column, Integral) and column not in schema.given
    if is_position or isinstance(column, bool | np.bool_):
        column = schema.given[positions_of(schema.given, [column], what)[0]]
        if column not in schema.coding.sources:
            raise InputError(f"{what} points at X's column {column!r}, which is no covariate.")
    if isinstance(column, Hashable) and column in names:
        return [column]
    return [names[j] for j in positions_of(names, [column], what)]


def _given_factors(given: Any, schema: Schema, names: Sequence[Hashable]) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    ):
        return list(given.items())
    values, known = as_list(given), set(names)
    structural = [name for name in schema.coding.names if name in known]
    for columns in (schema.coding.sources, schema.coding.names, structural, names):
        if len(values) == len(columns):
            return [
                (column, value)
                for column, value in zip(columns, values, strict=True)
                if value != 1 and (column in known or column in schema.coding.levels)
            ]
    raise InputError(
        f"penalty_factor has {len(values)} entries, but X has {len(schema.coding.sources)} "
        "covariates. Give one for each, or a dict by name."
    )


def free_covariates(options: ModelOptions, schema: Schema) -> Bools:
    """Which coded columns of X are unpenalized. H is not built yet, so its names are skipped."""
    names, factors = schema.coding.names, dict[Hashable, float]()
    requests = [
        options._replace(unpenalized=[name], penalty_factor=None)
        for name in as_list(options.unpenalized)
    ]
    given = options.penalty_factor
    for own in (
        [{name: value} for name, value in given.items()] if isinstance(given, Mapping) else [given]
    ):
        requests.insert(0, options._replace(unpenalized=(), penalty_factor=own))
    for request in requests:
        with suppress(InputError):  # A real fault is reported once all names are known.
            factors |= read_factors(request, schema, names)
    return np.array([factors.get(name) == 0 for name in names], bool)
