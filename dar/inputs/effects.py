"""The `absorb` and `random` arguments."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Floats, Labels
from dar.errors import InputError, suggestion
from dar.inputs.columns import as_numbers
from dar.inputs.rows import RowReader
from dar.inputs.types import Column, ColumnOrName
from dar.moments import dense


@dataclass(frozen=True, eq=False)
class Effect:
    """An effect for each level of a factor, with slopes, for `absorb` or `random`.

    Parameters
    ----------
    by : labels, column name or True
        The factor. True stands for `groups`.
    slopes : list of column names or columns, optional
        Each level gets its own slope on these, beside its own intercept. A named column stays a
        covariate, whose β is the average of random slopes.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=60, p=20, p0=0)
    >>> effect = dar.Effect(data.groups, slopes=["x0"])
    >>> dar.fit(data.X, data.y, random=effect, lambda1=0.1).variances.index.tolist()
    ['groups', 'groups:x0', 'residual']
    """

    by: ColumnOrName | bool
    _: KW_ONLY
    slopes: Sequence[Hashable | Column] | str = ()


class FactorSchema(NamedTuple):
    """How a factor was given, so that it can be found again in new rows."""

    name: Hashable
    option: str  # "absorb" or "random".
    column: Hashable | None  # Of X, if it was named.
    is_groups: bool
    slopes: tuple[Hashable, ...]
    slopes_are_columns: bool


class Factor(NamedTuple):
    labels: Labels
    slopes: Floats  # A column for each.


def read_factors(
    reader: RowReader, absorb: object, random: object, groups: Labels | None
) -> list[tuple[FactorSchema, Factor]]:
    found: list[tuple[FactorSchema, Factor]] = []
    for option, given in (("absorb", absorb), ("random", random)):
        for effect in _as_effects(given, option, reader):
            schema, factor = _read_effect(reader, effect, option, groups)
            name, copy = schema.name, 1
            for other, known in found:
                if np.array_equal(pd.factorize(known.labels)[0], pd.factorize(factor.labels)[0]):
                    raise InputError(
                        f"{option} repeats the factor {other.name!r} of {other.option}. "
                        "Give it once, "
                        "with all its slopes in one dar.Effect."
                    )
            while name in [other.name for other, _ in found]:
                copy += 1
                name = f"{schema.name}{copy}"
            found.append((schema._replace(name=name), factor))
    return found


def read_new_factors(
    reader: RowReader,
    schemas: Sequence[FactorSchema],
    absorb: object,
    random: object,
    groups: Labels | None,
) -> list[Factor]:
    """Those of new rows. A factor that was named, or was `groups`, need not be given again."""
    found = []
    for option, given in (("absorb", absorb), ("random", random)):
        own, effects = (
            [each for each in schemas if each.option == option],
            _as_effects(given, option, reader),
        )
        if effects and len(effects) != len(own):
            raise InputError(f"{option} has {len(effects)} factors, but the fit has {len(own)}.")
        for schema, effect in zip_longest(own, effects):
            by = (
                effect.by
                if effect
                else _implied(schema, reader, groups, is_alone=len(schemas) == 1)
            )
            slopes = (
                effect.slopes
                if effect and len(effect.slopes)
                else schema.slopes * schema.slopes_are_columns
            )
            if by is None or len([slopes] if isinstance(slopes, str) else slopes) != len(
                schema.slopes
            ):
                argument = "groups" if schema.is_groups and by is None else option
                raise InputError(
                    f"{argument} is needed, because the fit has effects by {schema.name!r}. "
                    "Pass the new "
                    'rows\' as you did when fitting, or use kind="structural", '
                    "which leaves them out."
                )
            found.append(_read_effect(reader, Effect(by, slopes=slopes), option, groups)[1])
    return found


def _implied(
    schema: FactorSchema, reader: RowReader, groups: Labels | None, *, is_alone: bool
) -> Any:
    if schema.column is not None and reader.has_column(schema.column):
        return schema.column
    has_groups = groups is not None or (reader.index is not None and reader.index.nlevels > 1)
    return True if has_groups and (schema.is_groups or is_alone) else None


def _as_effects(given: Any, option: str, reader: RowReader) -> list[Effect]:
    if given is None or given is False:
        return []
    if isinstance(given, list | tuple):
        # A list as long as X is its labels, unless its items can only be factors.
        is_labels = len(given) == reader.count and not any(
            isinstance(item, Effect | list) or getattr(item, "shape", ()) for item in given
        )
        items = [given] if is_labels else list(given)
    elif len(getattr(given, "shape", ())) == 2:
        table = pd.DataFrame(reader.aligned(given, option))
        is_named = not isinstance(table.columns, pd.RangeIndex)
        items = [
            column.set_axis(reader.row_labels).rename(name if is_named else None)
            for name, column in table.items()
        ]
    else:
        items = [given]
    return [item if isinstance(item, Effect) else Effect(item) for item in items]


def _read_effect(
    reader: RowReader, effect: Effect, option: str, groups: Labels | None
) -> tuple[FactorSchema, Factor]:
    by, column = effect.by, None
    if by is True or by is np.True_:
        labels, column = groups, reader.taken.get("groups")
        if labels is None and reader.index is not None and reader.index.nlevels > 1:
            labels, column = (
                reader.labels(reader.index.get_level_values(0), option),
                reader.index.names[0],
            )
        if labels is None:
            raise InputError(
                f"{option}=True means effects by groups, and none are given. Add groups, "
                "or pass labels."
            )
    elif isinstance(by, str | int | np.integer):
        labels, column = reader.labels(by, f"{option} {by!r}"), by
    else:
        labels = reader.labels(by, option)
    is_groups = by is True or (groups is not None and np.array_equal(labels, groups))
    own_name = getattr(by, "name", None) if isinstance(getattr(by, "name", None), str) else None
    name = column if column is not None else own_name or "groups"
    is_one = isinstance(effect.slopes, str) or getattr(effect.slopes, "shape", None) == (
        reader.count,
    )
    slopes = [effect.slopes] if is_one else list(effect.slopes)
    read = [_read_slope(reader, slope, f"A slope of {option}", k) for k, slope in enumerate(slopes)]
    values = np.column_stack([np.empty((reader.count, 0)), *(each for _, each in read)])
    are_columns = all(isinstance(slope, str | int | np.integer) for slope in slopes)
    return FactorSchema(
        name, option, column, is_groups, tuple(n for n, _ in read), are_columns
    ), Factor(labels, values)


def _read_slope(reader: RowReader, slope: Any, what: str, place: int) -> tuple[Hashable, Floats]:
    if not isinstance(slope, str | int | np.integer):
        name, column = (
            getattr(slope, "name", None) or f"slope{place + 1}",
            reader.column(slope, what),
        )
    elif reader.has_column(slope):
        name, column = slope, reader.named(slope)
    elif not isinstance(reader.table, pd.DataFrame) and (
        name := f"x{str(slope).removeprefix('x')}"
    ) in (names := [f"x{j}" for j in range(reader.table.shape[1])]):
        column = pd.Series(dense(reader.table[:, [names.index(name)]]).ravel())
    else:
        raise InputError(
            f"{what} is {slope!r}, which is no column of X. "
            f"{suggestion(slope, getattr(reader.table, 'columns', ()))}"
        )
    values = as_numbers(column, what)
    if np.isinf(values).any():
        raise InputError(f"{what}, {name!r}, holds an infinite value. Fix or drop that row.")
    return name, values
