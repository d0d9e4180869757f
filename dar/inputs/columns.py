"""One column as numbers or as categories. What could be either is refused."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dar.arrays import Floats, Ints, Labels
from dar.errors import InputError, listing, suggestion, warn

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


def levels_of(column: pd.Series, what: str) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A categorical column's levels in use, the reference first, and its declared unused ones."""
    present = [value for value in _distinct(column, what) if not _is_blank(value)]
    unused: list[Any] = []
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = set(present)
        present = [level for level in column.cat.categories if level in seen]
        unused = [level for level in column.cat.categories if level not in seen]
    else:
        _refuse_disguised(present, what)
        present.sort(key=str)
    rows = column.count()
    if len(present) == rows > 3 or len(present) > max(20, 0.5 * rows + 1):
        raise InputError(
            f"{what} has {len(present)} levels in {rows} rows, such as {present[0]!r}, so it "
            "looks like an identifier. Drop it, or pass it as groups if it names clusters."
        )
    warn_of_near_twins(present, what)
    return tuple(present), tuple(unused)


def as_codes(column: pd.Series, levels: Sequence[Any], unused: Sequence[Any], what: str) -> Ints:
    """Each row's position among the levels, and −1 where it is missing."""
    codes, values = pd.factorize(column)
    positions = dict.fromkeys(unused, 0) | {level: code for code, level in enumerate(levels)}
    if new := [value for value in values if value not in positions and not _is_blank(value)]:
        raise InputError(
            f"{what} holds {listing(new)}, which the fit never saw; its levels are "
            f"{listing(levels)}. Recode those rows to a known level, or leave them out."
        )
    if empty := [value for value in values if value in unused and not _is_blank(value)]:
        warn(
            f"{what} holds {listing(empty)}, a declared level that had no rows in the fit. It has "
            f"no coefficient, so its rows are predicted as the reference level {levels[0]!r}."
        )
    return np.array([positions.get(value, -1) for value in values] + [-1])[codes]


def as_labels(column: pd.Series, what: str) -> Labels:
    """Labels of any type as a NumPy array, with None or NaN where one is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return column.to_numpy(copy=True)
    distinct = _distinct(column, what)
    warn_of_near_twins(distinct, what)
    labels = column.astype(object).to_numpy(copy=True)
    labels[column.isin([value for value in distinct if _is_blank(value)]).to_numpy()] = None
    return labels


def warn_of_near_twins(labels: Sequence[Any], what: str) -> None:
    first_spelling: dict[str, Any] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label))
        twin = first_spelling.setdefault("".join(plain.split()).casefold().rstrip(".,;"), label)
        if twin is not label:
            warn(
                f"{what} has the labels {twin!r} and {label!r}, which differ only in case, spaces, "
                "a closing mark, type or Unicode form. They are kept apart; if they are one, "
                "make them the same."
            )
            return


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


def as_list(items: Any) -> list[Any]:
    return list(items) if types.is_list_like(items) else [items]


def _distinct(column: pd.Series, what: str) -> list[Any]:
    try:
        return list(column.dropna().unique())
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{what} holds {column.iloc[0]!r}. Give one plain value per row."
        ) from None


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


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
