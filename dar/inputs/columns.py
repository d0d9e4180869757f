"""One column as numbers or as categories. What could be either is refused."""

import datetime
import re
from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dar.arrays import Floats, Ints
from dar.errors import InputError, listing, suggestion
from dar.inputs.labels import is_blank, match_labels, one_spelling

_NUMBER = re.compile(
    r"[(<>≤≥]?\s*[-+−]?[$€£]?\s*[-+−]?(\d[\d.,'’_\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[-%$€£)]?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}([T\s].*)?|\d{{4}}-[01]\d|\d{{1,2}}:\d\d(:\d\d)?(\s?[ap]m)?"
    rf"|\d{{1,2}}[-\s.]*{_MONTH}[-\s,]*\d{{2,4}}.*|{_MONTH}\s+(\d{{1,2}},?\s+)?\d{{4}}.*",
    re.IGNORECASE,
)
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?", "missing"}


def as_numbers(column: pd.Series, what: str) -> Floats:
    """Floats, with NaN for missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not holds_numbers(column, what):
        _refuse_disguised(_distinct(column, what), what)
        example = next(value for value in column.dropna() if not isinstance(value, Real))
        raise InputError(f"{what} must hold numbers, but it holds {example!r}.")
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)


def holds_numbers(column: pd.Series, what: str) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return False
    if dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Use its real part, or its modulus.")
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return True
    return all(isinstance(value, Real | Decimal | np.bool_) for value in _distinct(column, what))


def levels_of(column: pd.Series, what: str) -> tuple[Hashable, ...]:
    """The levels of a categorical covariate. Dates, numbers as text and identifiers are refused."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_disguised(_distinct(column, what), what)
    present = levels_in_use(column, what)
    rows = column.count()
    if len(present) == rows > 3 or len(present) > max(20, 0.5 * rows + 1):
        raise InputError(
            f"{what} has {len(present)} levels in {rows} rows, such as {present[0]!r}, so it "
            "looks like an identifier. Drop it, or pass it as groups if it names clusters."
        )
    return present


def levels_in_use(column: pd.Series, what: str) -> tuple[Hashable, ...]:
    """In the declared order, or else sorted. The first is the reference."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    found = _distinct(column, what)
    if is_declared:
        found = list(column.cat.remove_unused_categories().cat.categories)
    spelled = dict.fromkeys(one_spelling(found, what, is_declared=is_declared))
    levels = [level for level in spelled if level is not None]
    if not is_declared:
        try:
            levels.sort()  # type: ignore[call-arg]
        except TypeError:
            levels.sort(key=str)
    return tuple(levels)


def as_codes(column: pd.Series, levels: Sequence[Hashable], what: str) -> Ints:
    """Each row's position among the levels, and −1 where it is missing."""
    codes = match_labels(levels, column, what)
    if new := [value for value in _distinct(column[codes < 0], what) if not is_blank(value)]:
        raise InputError(
            f"{what} holds {listing(new)}, which the fit never saw; its levels are "
            f"{listing(levels)}. Recode those rows to a known level, or leave them out."
        )
    return codes


def positions_of(columns: Sequence[Hashable], wanted: object, what: str) -> Ints:
    """Where the named or numbered columns are. A categorical's name stands for its dummies."""
    position = {name: j for j, name in enumerate(columns)}
    found: list[int] = []
    for item in as_list(wanted):
        if isinstance(item, bool | np.bool_) or not isinstance(item, Hashable):
            raise InputError(f"{what} takes names or positions of columns, not {item!r}.")
        if item in position:
            found.append(position[item])
        elif isinstance(item, Integral):
            if not -len(columns) <= int(item) < len(columns):
                raise InputError(f"{what} has position {item}, but X has {len(columns)} columns.")
            found.append(int(item) % len(columns))
        elif dummies := [j for name, j in position.items() if str(name).startswith(f"{item}[")]:
            found += dummies
        else:
            raise InputError(
                f"{what} names {item!r}, which is no column. {suggestion(item, columns)}"
            )
    return np.array(list(dict.fromkeys(found)), dtype=np.int64)


def column_advice(name: object, columns: Collection[Hashable]) -> str:
    """What to do about a name that is no column. Often the file was read in the wrong way."""
    names = [str(each) for each in columns]
    if len(names) == 1 and (found := re.search(r"[;\t|,]", names[0])):
        return f"Its only column is {names[0]!r}. Read the file with the separator {found[0]!r}."
    if 2 * sum(each.startswith(("Unnamed: ", "_duplicated_")) for each in names) >= len(names) > 0:
        return f"Its columns are {listing(names, 3)}. Skip the file's lines above the header."
    return suggestion(name, names)


def as_list(items: Any) -> list[Any]:
    return list(items) if types.is_list_like(items) else [items]


def _distinct(column: pd.Series, what: str) -> list[Any]:
    try:
        return list(column.dropna().unique())
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{what} holds {column.iloc[0]!r}. Give one plain value per row."
        ) from None


def _refuse_disguised(values: Sequence[Any], what: str) -> None:
    """Refuse dates, and numbers that arrived as text."""
    times = (
        datetime.date,
        datetime.time,
        datetime.timedelta,
        np.datetime64,
        np.timedelta64,
        pd.Period,
    )
    texts = {value: str(value).strip() for value in values}
    telling = [value for value, text in texts.items() if text.casefold() not in _NO_VALUE]
    dates = [each for each in telling if isinstance(each, times) or _DATE.fullmatch(texts[each])]
    if dates and 2 * len(dates) >= len(telling):
        raise InputError(
            f"{what} holds dates or times, such as {dates[0]!r}. Turn them into numbers, such as "
            'days since a start, or use .astype("category") if each is a level.'
        )
    numbers = [value for value in telling if _NUMBER.fullmatch(texts[value])]
    if numbers and 2 * len(numbers) >= len(telling):
        odd = next((value for value in values if not _is_float(value)), numbers[0])
        raise InputError(
            f"{what} holds numbers as text, such as {odd!r}. Convert it, with pd.to_numeric or "
            "the decimal, thousands and na_values options of pd.read_csv, or use "
            '.astype("category") if they are codes.'
        )


def _is_float(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
