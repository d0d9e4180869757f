"""Arrays and plain values as JSON, with the arrays kept beside it.

A JSON object is always {"<kind>": content}. Nothing in it names code to import or to call.
"""

import datetime
import uuid
from collections import namedtuple
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from decimal import Decimal
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats
from dar.contract import ByGroup
from dar.toolkit import ClusterTable, Projection, Subgroups

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None


class Record(dict[str, Any]):
    """A part of the model, as the format names its fields."""


# The public classes that a map's summary may hold, and that come back as themselves.
_CLASSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "projection": (Projection, ("mean", "loadings")),
    "subgroups": (Subgroups, ("projection", "centres")),
    "cluster table": (ClusterTable, ("labels", "table")),
    "by group": (ByGroup, ("table", "rows", "columns")),
}
# Labels that are kept as text. A subclass stands before its base.
_TEXTUAL: dict[str, tuple[type, Callable[[Any], str], Callable[[str], object]]] = {
    "float": (float, str, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (datetime.datetime, lambda time: time.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda span: pd.Timedelta(span).isoformat(), pd.Timedelta),
}


def _table(columns: list[Floats], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


# For each other kind, what makes the value from the content that `Codec._parts` gave.
_BUILDERS: dict[str, Callable[[Any], object]] = {
    "objects": lambda c: np.fromiter(c[1], object, len(c[1])).reshape(c[0]),
    "sparse": lambda c: sparse.csr_array(tuple(c[1:]), tuple(c[0])),
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "fields": lambda c: namedtuple("Summary", c[0])(*c[1]),
    "attributes": lambda c: SimpleNamespace(**dict(c)),
    "zoned": lambda c: pd.Timestamp(c[0]).tz_convert(c[1]),
    "period": lambda c: pd.Period(*c),
    "interval": lambda c: pd.Interval(*c),
    "index": lambda c: pd.Index(c[0], name=c[1], tupleize_cols=False),
    "multi-index": lambda c: pd.MultiIndex.from_tuples(c[0], names=c[1]),
    "series": lambda c: pd.Series(c[0], c[1], name=c[2]),
    "table": lambda c: _table(*c),
}


def _zone_of(time: datetime.datetime) -> str | None:
    """The name of the time zone, where its text holds only an offset."""
    return getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)


class Unsavable(Exception):
    """Holds the type that is no plain value."""


class Codec:
    """The arrays that it meets go to `arrays`, and are named by their places there."""

    def __init__(self, arrays: list[Floats]) -> None:
        self.arrays = arrays

    def write(self, value: Any) -> Json:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        is_finite_float = type(value) is float and np.isfinite(value)
        if value is None or type(value) in (bool, int, str) or is_finite_float:
            return value
        if type(value) is list:
            return [self.write(each) for each in value]
        if type(value) is Record:
            return {"record": {name: self.write(each) for name, each in value.items()}}
        kind, content = self._parts(value)
        return {kind: self.write(content)}

    def read(self, value: Json) -> Any:
        if isinstance(value, list):
            return [self.read(each) for each in value]
        if not isinstance(value, dict):
            return value
        ((kind, written),) = value.items()
        if kind == "record" and isinstance(written, dict):
            return Record({name: self.read(each) for name, each in written.items()})
        return self.build(kind, self.read(written))

    def build(self, kind: str, content: Any) -> Any:
        if kind in _TEXTUAL:
            return _TEXTUAL[kind][2](content)
        if kind in _CLASSES:
            own, names = _CLASSES[kind]
            return own(*map(dict(content).__getitem__, names))
        return self.arrays[content] if kind == "array" else _BUILDERS[kind](content)

    def _parts(self, value: Any) -> tuple[str, object]:
        """The kind of a value, and its content in simpler values."""
        own = type(value)
        for kind, (known, names) in _CLASSES.items():
            if own is known:
                return kind, [[name, getattr(value, name)] for name in names]
        if is_dataclass(value) or (isinstance(value, tuple) and hasattr(value, "_fields")):
            return self._record_parts(value)
        if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
            if value.dtype.hasobject:
                return "objects", [list(value.shape), value.ravel().tolist()]
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            return "sparse", [list(matrix.shape), matrix.data, matrix.indices, matrix.indptr]
        if own in (tuple, set):
            return own.__name__, list(value)
        if own is dict:
            return "dict", [list(item) for item in value.items()]
        if isinstance(value, pd.MultiIndex):
            return "multi-index", [value.tolist(), list(value.names)]
        if isinstance(value, pd.Index):
            name = value.name if isinstance(value.name, str | int) else None
            return "index", [value.to_numpy(), name]
        if isinstance(value, pd.Series):
            return "series", [value.to_numpy(), value.index, value.name]
        if isinstance(value, pd.DataFrame):
            return "table", [[c.to_numpy() for _, c in value.items()], value.index, value.columns]
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        if isinstance(value, pd.Interval):
            return "interval", [value.left, value.right, value.closed]
        if isinstance(value, datetime.datetime) and (zone := _zone_of(value)):
            return "zoned", [value.isoformat(), zone]
        for kind, (base, as_text, _) in _TEXTUAL.items():
            if isinstance(value, base):
                return kind, as_text(value)
        raise Unsavable(own)

    def _record_parts(self, value: Any) -> tuple[str, object]:
        """A record of any other class comes back with its fields alone."""
        own = type(value)
        names = [f.name for f in fields(value)] if is_dataclass(value) else list(value._fields)
        pairs = [[name, getattr(value, name)] for name in names]
        public = {name for name in dir(own) if not name.startswith("_")}
        if public - {*names, "count", "index"}:
            raise Unsavable(own)  # Its methods would be lost.
        return ("attributes", pairs) if is_dataclass(value) else ("fields", [names, list(value)])
