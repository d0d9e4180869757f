"""The `absorb` and `random` arguments."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import zip_longest
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from dar.arrays import Floats, Labels
from dar.errors import InputError, suggestion
from dar.inputs.columns import as_codes, as_numbers, holds_numbers, levels_of
from dar.inputs.rows import RowReader
from dar.inputs.types import Column, ColumnOrName
from dar.moments import dense

_Name = str | int | np.integer
_NO_LABEL = object()


@dataclass(frozen=True, eq=False)
class Effect:
    """An effect for each level of a factor, with slopes, for `absorb` or `random`.

    Parameters
    ----------
    by : labels, column name or True
        The factor. True stands for `groups`, and `"school:class"` for the combinations of two
        columns.
    slopes : list of column names or columns, optional
        Each level gets its own slope on these, beside its own intercept. A named column stays a
        covariate, whose β is the average of random slopes. A categorical has a slope for each
        level but the first.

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
    slopes: tuple[Hashable, ...]  # As they were given.
    slopes_are_columns: bool
    slope_levels: tuple[tuple[Hashable, ...], ...] = ()  # For each slope, if any is categorical.

    @property
    def slope_names(self) -> tuple[Hashable, ...]:
        """Those of the slopes' columns. A categorical has one for each level but the first."""
        return tuple(
            own
            for name, levels in zip_longest(self.slopes, self.slope_levels)
            for own in ([f"{name}[{level}]" for level in levels[1:]] if levels else [name])
        )


class Factor(NamedTuple):
    labels: Labels
    slopes: Floats  # A column for each.

    @property
    def is_labelled(self) -> bool:
        """New rows may come with no labels, to be averaged over the levels."""
        return not len(self.labels) or self.labels[0] is not _NO_LABEL


def read_factors(
    reader: RowReader, absorb: object, random: object, groups: Labels | None
) -> list[tuple[FactorSchema, Factor]]:
    found: list[tuple[FactorSchema, Factor]] = []
    for option, given in (("absorb", absorb), ("random", random)):
        for effect in _as_effects(given, option, reader):
            schema, factor = _read_effect(reader, effect, option, groups)
            for other, known in found:
                if np.array_equal(pd.factorize(known.labels)[0], pd.factorize(factor.labels)[0]):
                    raise InputError(
                        f"{option} repeats the factor {other.name!r} of {other.option}. "
                        "Give it once, with all its slopes in one dar.Effect."
                    )
            name, copy = schema.name, 1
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
        own = [schema for schema in schemas if schema.option == option]
        effects = _as_effects(given, option, reader)
        if effects and len(effects) != len(own):
            raise InputError(f"{option} has {len(effects)} factors, but the fit has {len(own)}.")
        for schema, effect in zip_longest(own, effects):
            effect = effect or _implied(schema, reader, groups, is_alone=len(schemas) == 1)
            slopes = _slopes_of(effect, reader) if effect else []
            if not slopes and schema.slopes_are_columns:
                slopes = list(schema.slopes)
            if len(slopes) != len(schema.slopes):
                raise InputError(
                    f"{option} is needed, because the fit has slopes by {schema.name!r}. Pass the "
                    "new rows' as you did when fitting."
                )
            by = effect.by if effect else np.zeros(reader.count)
            factor = _read_effect(reader, Effect(by, slopes=slopes), option, groups, schema)[1]
            found.append(
                factor if effect else Factor(np.full(reader.count, _NO_LABEL), factor.slopes)
            )
    return found


def _implied(
    schema: FactorSchema, reader: RowReader, groups: Labels | None, *, is_alone: bool
) -> Effect | None:
    if schema.column is not None and all(
        map(reader.has_column, combined_columns(schema.column, reader))
    ):
        return Effect(cast(ColumnOrName, schema.column))
    has_groups = groups is not None or (reader.index is not None and reader.index.nlevels > 1)
    if has_groups and (schema.is_groups or is_alone):
        return Effect(True)
    return None


def _as_effects(given: object, option: str, reader: RowReader) -> list[Effect]:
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
    reader: RowReader,
    effect: Effect,
    option: str,
    groups: Labels | None,
    fitted: FactorSchema | None = None,
) -> tuple[FactorSchema, Factor]:
    by, column = effect.by, None
    if by is True or by is np.True_:
        labels, column = _group_labels(reader, option, groups)
    elif isinstance(by, _Name):
        labels, column = _named_labels(reader, by, option), by
    elif by is None:
        raise InputError(f"{option} holds a factor that is None. Give labels or a column's name.")
    else:
        labels = reader.labels(by, option)
    is_groups = by is True or (groups is not None and np.array_equal(labels, groups))
    name = getattr(by, "name", None) if column is None else column
    if column is None and not (name and isinstance(name, str)):
        name = "groups"
    slopes, what = _slopes_of(effect, reader), f"A slope of {option}"
    read = [_read_slope(reader, slope, what, k) for k, slope in enumerate(slopes)]
    levels = fitted.slope_levels if fitted else _slope_levels(read, what)
    coded = (_coded(slope, own or (), what) for slope, own in zip_longest(read, levels))
    values = np.column_stack([np.empty((reader.count, 0)), *coded])
    names, are_columns = tuple(own for own, _ in read), all(isinstance(s, _Name) for s in slopes)
    schema = FactorSchema(name, option, column, is_groups, names, are_columns, levels)
    return schema, Factor(labels, values)


def _group_labels(
    reader: RowReader, option: str, groups: Labels | None
) -> tuple[Labels, Hashable | None]:
    """The labels that True stands for, and the name of their column if they have one."""
    if groups is not None:
        return groups, reader.taken.get("groups")
    if (index := reader.index) is not None and index.nlevels > 1:
        return reader.labels(index.get_level_values(0), option), index.names[0]
    raise InputError(
        f"{option}=True means effects by groups, and none are given. Add groups, or pass labels."
    )


def combined_columns(name: Hashable, reader: RowReader) -> list[Hashable]:
    """The columns that "a:b" combines, unless X has a column of that very name."""
    if not isinstance(name, str) or reader.has_column(name):
        return [name]
    return [part.strip() for part in name.split(":")]


def _named_labels(reader: RowReader, name: Hashable, option: str) -> Labels:
    """Those of a column, or a tuple for each combination of several."""
    if not isinstance(reader.table, pd.DataFrame):
        raise InputError(f"{option}={name!r} names a column, but X has no names. Pass the values.")
    columns = []
    for part in combined_columns(name, reader):
        if not reader.has_column(part):
            fix = suggestion(part, reader.table.columns)
            if any(sign in str(part) for sign in "+/^*|"):
                fix = 'Give several factors as a list, and their combinations as "a:b".'
            raise InputError(f"{option} names {part!r}, which is no column of X. {fix}")
        columns.append(reader.labels(part, f"{option} {part!r}"))
    if len(columns) == 1:
        return columns[0]
    labels = np.fromiter(zip(*(each.tolist() for each in columns), strict=True), object)
    labels[np.any([pd.isna(each) for each in columns], axis=0)] = None
    return labels


def _slopes_of(effect: Effect, reader: RowReader) -> list[Hashable | Column]:
    """One slope may stand alone, outside a list."""
    slopes = effect.slopes
    if slopes is None:
        return []
    if isinstance(slopes, pd.DataFrame):
        return [column for _, column in slopes.items()]
    if isinstance(slopes, _Name) or getattr(slopes, "shape", None) == (reader.count,):
        return [slopes]
    if isinstance(slopes, np.ndarray) and slopes.ndim == 2 and len(slopes) == reader.count:
        return list(slopes.T)
    return list(slopes)


def _read_slope(
    reader: RowReader, slope: Hashable | Column, what: str, place: int
) -> tuple[Hashable, pd.Series]:
    name: Hashable
    if not isinstance(slope, _Name):
        name = getattr(slope, "name", None) or f"slope{place + 1}"
        column = reader.column(slope, what)
    elif reader.has_column(slope):
        name, column = slope, reader.named(slope)
    else:
        name, column = _unnamed_column(reader, slope, what)
    return name, column


def _slope_levels(
    slopes: Sequence[tuple[Hashable, pd.Series]], what: str
) -> tuple[tuple[Hashable, ...], ...]:
    found = []
    for name, column in slopes:
        label = f"{what}, {name!r},"
        found.append(() if holds_numbers(column, label) else levels_of(column, label))
        if len(found[-1]) == 1:
            raise InputError(f"{label} is constant. Drop it.")
    return tuple(found) if any(found) else ()


def _coded(slope: tuple[Hashable, pd.Series], levels: Sequence[Hashable], what: str) -> Floats:
    """The numbers, or a dummy for each level but the first."""
    name, column = slope
    if levels:
        codes = as_codes(column, levels, f"{what}, {name!r},")[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))
    values = as_numbers(column, what)
    if np.isinf(values).any():
        raise InputError(f"{what}, {name!r}, holds an infinite value. Fix or drop that row.")
    return values


def _unnamed_column(reader: RowReader, slope: Hashable, what: str) -> tuple[str, pd.Series]:
    """An array's column, by its position or as "x3"."""
    table, name = reader.table, f"x{str(slope).removeprefix('x')}"
    is_named = isinstance(table, pd.DataFrame)
    names = list(table.columns) if is_named else [f"x{j}" for j in range(table.shape[1])]
    if is_named or name not in names:
        raise InputError(
            f"{what} is {slope!r}, which is no column of X. {suggestion(slope, names)}"
        )
    return name, pd.Series(dense(table[:, [names.index(name)]]).ravel())
