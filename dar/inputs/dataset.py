"""All the row-wise inputs of a fit, aligned and checked, with missing values settled."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Labels, Matrix
from dar.errors import InputError
from dar.inputs.effects import Factor, FactorSchema, read_factors, read_new_factors
from dar.inputs.formulas import Formula
from dar.inputs.outcomes import read_outcome
from dar.inputs.rows import RowReader
from dar.inputs.tables import Coding, as_table
from dar.inputs.types import WeightKind

_FILL_OR_DROP = 'Fill them, or pass missing="drop" to leave those rows out.'
_NONE_COMPLETE = "No row is complete, so fill them, or drop the columns that have most."


class RawData(NamedTuple):
    """The row-wise arguments as the user gave them."""

    X: Any
    y: Any = None
    groups: Any = None
    weights: Any = None
    offset: Any = None
    strata: Any = None
    absorb: Any = None
    random: Any = None


@dataclass(frozen=True)
class Schema:
    """What is needed to read new rows as the fitted ones were read."""

    coding: Coding
    given: tuple[Hashable, ...]  # X's columns, with those that other arguments named.
    taken: Mapping[str, Hashable]
    ready: tuple[Coding, ...]
    classes: tuple[Any, Any] | None = None
    factors: tuple[FactorSchema, ...] = ()
    outcome: Hashable | None = None  # y's name, if it has one.
    formula: Formula | None = None


@dataclass(frozen=True)
class Dataset:
    """Every field has one entry per row. `ready` holds the matrices that were given as `h`."""

    X: Matrix
    index: pd.Index
    positions: Ints  # Where each row stood in the user's X.
    ready: tuple[Matrix, ...] = ()
    y: Floats | None = None
    groups: Any = None
    weights: Floats | None = None
    offset: Floats | None = None
    strata: Any = None
    weight_type: WeightKind | None = None
    factors: tuple[Factor, ...] = ()  # Those of `absorb`, then those of `random`.

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, keep: Bools) -> "Dataset":
        if keep.all():
            return self
        changes: dict[str, Any] = {
            "ready": tuple(matrix[keep] for matrix in self.ready),
            "factors": tuple(Factor(labels[keep], slopes[keep]) for labels, slopes in self.factors),
        }
        for name in {field.name for field in fields(self)} - {*changes, "weight_type"}:
            if (value := getattr(self, name)) is not None:
                changes[name] = value[keep]
        return replace(self, **changes)

    @property
    def counts(self) -> Floats:
        """As counts of rows: sampling weights with mean one, and others as they are."""
        if self.weights is None:
            return np.ones(len(self))
        if self.weight_type in (None, "sampling"):
            return self.weights / self.weights[self.weights > 0].mean()
        return self.weights


def read_dataset(raw: RawData, kind: str, ready: Sequence[Any]) -> tuple[Dataset, Schema]:
    """Read the rows to fit. Missing values are still in them."""
    reader = RowReader(as_table(raw.X, "X"))
    if not reader.count:
        raise InputError("X has no rows.")
    y, classes = read_outcome(raw.y, kind, reader)
    tables = _ready_tables(reader, ready)
    vectors = _read_vectors(reader, raw)
    factors = read_factors(reader, raw.absorb, raw.random, vectors["groups"])
    vectors["factors"] = tuple(factor for _, factor in factors)
    covariates = reader.covariates()
    coding = Coding.learn(covariates, "X")
    schema = Schema(
        coding,
        given=tuple(reader.table.columns) if coding.named else coding.sources,
        taken=reader.taken,
        ready=tuple(Coding.learn(table, "h") for table in tables),
        classes=classes,
        factors=tuple(each for each, _ in factors),
        outcome=raw.y.name if isinstance(raw.y, pd.Series) else reader.taken.get("y"),
    )
    return _coded(reader, covariates, tables, schema, y=y, **vectors), schema


def read_new_rows(
    raw: RawData, ready: Sequence[Any], schema: Schema, factors: Sequence[FactorSchema] = ()
) -> Dataset:
    """Read rows to predict. An argument that named a column when fitting names it again."""
    table = as_table(raw.X, "X")
    reader = RowReader(table if schema.formula is None else schema.formula.expand(table))
    if isinstance(reader.table, pd.DataFrame):
        present = {*reader.table.columns, *reader.table.index.names}
        for what in ("groups", "offset", "strata"):
            if getattr(raw, what) is None and schema.taken.get(what) in present - {None}:
                raw = raw._replace(**{what: schema.taken[what]})
    vectors = _read_vectors(reader, raw)
    tables = _ready_tables(reader, ready)
    if factors:
        vectors["factors"] = tuple(
            read_new_factors(reader, factors, raw.absorb, raw.random, vectors["groups"])
        )
    return _coded(reader, reader.covariates(), tables, schema, **vectors)


def settle_missing(
    data: Dataset,
    schema: Schema,
    *,
    drop: bool,
    spare: Sequence[str] = (),
    fix: str = _FILL_OR_DROP,
    must_remain: bool = False,
) -> Dataset:
    """Drop or refuse the rows with a missing value in any input but those to spare.

    With `must_remain` some row has to be complete, as in a whole table but not in a partition.
    """
    inputs = [("X", data.X, schema.coding)]
    inputs += [
        ("h", matrix, coding) for matrix, coding in zip(data.ready, schema.ready, strict=False)
    ]
    incomplete, reports = np.zeros(len(data), bool), []
    for what, matrix, coding in inputs:
        rows, columns = _gaps(matrix, coding, what)
        if what not in spare and len(rows):
            incomplete[rows] = True
            counts = {coding.source_of(j): np.sum(columns == j) for j in np.unique(columns)[:50]}
            reports += [f"{what}'s column {name!r} ({count})" for name, count in counts.items()]
    for what in ("y", "groups", "weights", "offset", "strata"):
        if (values := getattr(data, what)) is not None and what not in spare:
            gaps = _has_gap(values)
            incomplete |= gaps
            reports += [f"{what} ({gaps.sum()})"] if gaps.any() else []
    for factor in data.factors:
        gaps = pd.isna(factor.labels) | np.isnan(factor.slopes).any(axis=1)
        incomplete |= gaps
        reports += [f"a factor or slope of absorb or random ({gaps.sum()})"] if gaps.any() else []
    is_any_complete = not (must_remain and incomplete.all())
    if reports and not (drop and is_any_complete):
        raise missing_values_error(reports, is_any_complete=is_any_complete, fix=fix)
    return data.subset(~incomplete)


def without_empty_levels(
    data: Dataset, schema: Schema, counts: Mapping[Hashable, Ints] | None = None
) -> tuple[Dataset, Schema]:
    """A level whose rows were all dropped, or have no weight, is one that the fit never saw.

    `counts` are those of `rows_by_level` over all the rows, if these are only a part.
    """
    coding, stays = schema.coding.without_empty_levels(counts or rows_by_level(data, schema))
    X = data.X if stays.all() else np.asfortranarray(data.X[:, stays])
    for source in (source for source, own in coding.levels.items() if len(own) == 1):
        X[:, coding.names.index(coding.names_of(source)[0])] *= 0  # Its missing values stay.
    return replace(data, X=X), replace(schema, coding=coding)


def rows_by_level(data: Dataset, schema: Schema) -> dict[Hashable, Ints]:
    used = np.ones(len(data), bool) if data.weights is None else data.weights > 0
    return schema.coding.rows_by_level(data.X, used)


def missing_values_error(
    reports: Sequence[str], *, is_any_complete: bool, fix: str = _FILL_OR_DROP
) -> InputError:
    """Each report names an input and counts its missing values."""
    where = ", ".join(reports[:8]) + (", and more" if len(reports) > 8 else "")
    return InputError(
        f"Values are missing in {where}. {fix if is_any_complete else _NONE_COMPLETE}"
    )


def _has_gap(values: Floats | Labels) -> Bools:
    gaps = pd.isna(values)
    return gaps if gaps.ndim == 1 else gaps.any(axis=1)


def _gaps(matrix: Matrix, coding: Coding, what: str) -> tuple[Ints, Ints]:
    """The rows and columns of missing entries. Infinite ones are refused."""
    values = matrix.data if sparse.issparse(matrix) else matrix
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return np.empty(0, int), np.empty(0, int)
    if sparse.issparse(matrix):
        entries = matrix.tocoo()
        bad = ~np.isfinite(entries.data)
        rows, columns, found = entries.row[bad], entries.col[bad], entries.data[bad]
    else:
        rows, columns = (~np.isfinite(matrix)).nonzero()
        found = matrix[rows, columns]
    if np.isinf(found).any():
        name = coding.source_of(columns[np.isinf(found).argmax()])
        raise InputError(f"{what}'s column {name!r} holds an infinite value. Fix or drop that row.")
    return rows, columns


def _read_vectors(reader: RowReader, raw: RawData) -> dict[str, Any]:
    weights = reader.numbers(raw.weights, "weights")
    if weights is not None and (weights < 0).any():
        raise InputError(f"weights holds {np.nanmin(weights):g}, but none may be negative.")
    return {
        "groups": reader.labels(raw.groups, "groups"),
        "strata": reader.labels(raw.strata, "strata"),
        "weights": weights,
        "offset": reader.numbers(raw.offset, "offset"),
    }


def _ready_tables(reader: RowReader, ready: Sequence[Any]) -> list[Matrix]:
    tables = [reader.aligned(matrix, "h") for matrix in ready]
    flat = [isinstance(table, np.ndarray) and table.ndim == 1 for table in tables]
    return [as_table(t[:, None] if one else t, "h") for t, one in zip(tables, flat, strict=True)]


def _coded(
    reader: RowReader, covariates: Matrix, tables: Sequence[Matrix], schema: Schema, **vectors: Any
) -> Dataset:
    return Dataset(
        X=schema.coding.apply(covariates, "X"),
        index=reader.row_labels,
        positions=np.arange(reader.count),
        ready=tuple(coding.apply(t, "h") for coding, t in zip(schema.ready, tables, strict=False)),
        **vectors,
    )
