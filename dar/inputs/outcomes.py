"""y as numbers, two classes or survival times. Missing values come back as NaN."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.errors import InputError, listing
from dar.inputs.columns import as_numbers, holds_numbers
from dar.inputs.labels import match_labels, two_labels
from dar.inputs.rows import RowReader

_SURVIVAL_FORMS = "two columns (time, event) or three (start, stop, event)"
# Relative to a time, or to the range of the times if that is smaller.
_TIME_ROUNDING = 1e-9


def read_outcome(
    y: Any, kind: str, reader: RowReader
) -> tuple[Floats, tuple[Hashable, Hashable] | None]:
    """The outcome, and for two classes their labels, with the event second."""
    if y is None or (isinstance(y, str) and kind == "survival"):
        raise InputError(f"y must hold the outcome of each row, not {y!r}.")
    classes = None
    if kind == "survival":
        values = _survival(y, reader)
    elif kind == "binary":
        values, classes = _binary(reader.named_or_given(y, "y"))
    else:
        values = np.array(as_numbers(reader.named_or_given(y, "y"), "y"))
    if np.isinf(values[:, 1:] if kind == "survival" else values).any():
        raise InputError("y holds an infinite value. Fix or drop that row.")
    return values, classes


def _binary(column: pd.Series) -> tuple[Floats, tuple[Hashable, Hashable] | None]:
    if holds_numbers(column, "y"):
        values = np.array(as_numbers(column, "y"))
        if np.all(np.isnan(values) | ((values >= 0) & (values <= 1))) and np.nansum(values % 1):
            return values, None  # Proportions.
    classes = two_labels(column, "y")
    return _indicator(column, classes), classes


def _indicator(column: pd.Series, classes: tuple[Hashable, Hashable]) -> Floats:
    codes = match_labels(classes, column, "y")
    return np.where(codes < 0, np.nan, codes)


def _survival(y: Any, reader: RowReader) -> Floats:
    has_parts = isinstance(y, tuple | list) and len(y) in (2, 3)
    if has_parts and all(isinstance(part, str) for part in y):
        columns = [reader.named_or_given(name, f"y's {name!r}") for name in y]
    elif has_parts and isinstance(y, tuple) and len(y) != reader.count:
        columns = [reader.column(part, "y") for part in y]
    else:
        table = reader.aligned(y, "y")
        if table.ndim != 2 or table.shape[1] not in (2, 3):
            raise InputError(f"y must be {_SURVIVAL_FORMS}, but its shape is {table.shape}.")
        columns = [column for _, column in pd.DataFrame(table).items()]
    if len(columns) == 2 and columns[0].dtype.kind == "b":  # scikit-survival's order.
        columns.reverse()
    if not holds_numbers(events := columns[-1], "y's event") and events.nunique() > 1:
        columns[-1] = pd.Series(_indicator(events, two_labels(events, "y's event")))
    names = ("start", "time", "event")[-len(columns) :]
    *times, event = (as_numbers(c, f"y's {name}") for c, name in zip(columns, names, strict=True))
    codes = np.unique(event[~np.isnan(event)])
    if not set(codes) <= {0, 1}:
        raise InputError(
            f"y's event column holds {listing(codes)}, but it must be 1 or True for an event and "
            f"0 or False for censoring, as in status == 2. y is {_SURVIVAL_FORMS}."
        )
    if len(times) == 1:
        if (times[0] < 0).any():
            raise InputError(f"y holds the time {np.nanmin(times[0]):g}, but none may be negative.")
        times.insert(0, np.full(len(event), -np.inf))
    times = list(_with_rounding_tied(np.array(times)))
    if (backwards := times[0] >= times[1]).any():
        row = backwards.argmax()
        raise InputError(
            f"y's row {row} starts at {times[0][row]:g} and stops at {times[1][row]:g}. "
            "Every start must come before its stop."
        )
    return np.column_stack([*times, event])


def _with_rounding_tied(times: Floats) -> Floats:
    """Times that differ only by rounding, as differences of dates do, are made equal."""
    is_finite = np.isfinite(times)
    distinct, ranks = np.unique(times[is_finite], return_inverse=True)
    if len(distinct) > 1:
        allowed = _TIME_ROUNDING * np.minimum(np.abs(distinct[1:]), distinct[-1] - distinct[0])
        is_new = np.append(True, np.diff(distinct) > allowed)
        times[is_finite] = distinct[is_new][is_new.cumsum() - 1][ranks]
    return times
