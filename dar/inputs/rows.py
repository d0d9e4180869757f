"""Inputs with one entry per row of X, put in X's order."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.errors import InputError
from dar.inputs.columns import as_numbers, column_advice
from dar.inputs.labels import as_labels
from dar.inputs.tables import as_pandas_or_array, index_of


class RowReader:
    """Pairs inputs with X by pandas index where both have one, and else by position."""

    def __init__(self, table: Matrix) -> None:
        self.table, self.count = table, table.shape[0]
        self.index = index_of(table)
        self.taken: dict[str, Hashable] = {}  # The arguments that named a column of X.

    def aligned(self, value: Any, what: str) -> Matrix:
        value = as_pandas_or_array(value, what)
        if not value.ndim:
            raise InputError(
                f"{what} must have one entry per row of X, but it is {value.item()!r}."
            )
        if value.shape[0] != self.count:
            raise InputError(f"{what} has {value.shape[0]} rows, but X has {self.count}.")
        index = index_of(value)
        if self.index is None:
            self.index = index
            return value
        if index is None or index.equals(self.index):
            return value
        if index.is_unique and self.index.is_unique and index.nlevels == self.index.nlevels:
            order = index.get_indexer(self.index)
            if order.min() >= 0:
                return value.iloc[order]
        raise InputError(
            f"{what} has an index that cannot be matched with X's, row for row. Align them, or "
            f"pass {what}.to_numpy() if its rows are already in X's order."
        )

    def column(self, value: Any, what: str) -> pd.Series:
        value = self.aligned(value, what)
        if sparse.issparse(value) or value.ndim > 2 or value.shape[1:] not in ((), (1,)):
            raise InputError(f"{what} must be one dense column, but its shape is {value.shape}.")
        if isinstance(value, pd.DataFrame):
            return value.iloc[:, 0]
        return value if isinstance(value, pd.Series) else pd.Series(value.ravel())

    def numbers(self, value: Any, what: str) -> Floats | None:
        if value is None:
            return None
        if isinstance(value, Real):
            value = np.full(self.count, value)
        numbers = np.array(as_numbers(self.named_or_given(value, what), what))
        if np.isinf(numbers).any():
            raise InputError(
                f"{what} is infinite in row {np.isinf(numbers).argmax()}. Fix or drop it."
            )
        return numbers

    def labels(self, value: Any, what: str) -> Any:
        if value is None:
            return None
        if isinstance(value, list) and value and isinstance(value[0], tuple):
            value = pd.Index(value, tupleize_cols=False)
        return as_labels(self.named_or_given(value, what), what)

    @property
    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.count) if self.index is None else self.index

    def has_column(self, name: Hashable) -> bool:
        """An index level counts as one."""
        table = self.table
        return isinstance(table, pd.DataFrame) and (
            name in table.columns or name in table.index.names
        )

    def named(self, name: Hashable) -> pd.Series:
        if name in self.table.columns:
            return self.table[name]
        return pd.Series(self.table.index.get_level_values(name))

    def covariates(self) -> Matrix:
        """X without the columns that other arguments named."""
        names = [name for name in self.taken.values() if name in self.table.columns]
        return self.table.drop(columns=names) if names else self.table

    def named_or_given(self, value: Any, what: str) -> pd.Series:
        """A column that is named here is no longer a covariate."""
        if not isinstance(value, str | int | np.integer):
            return self.column(value, what)
        if not isinstance(self.table, pd.DataFrame):
            raise InputError(
                f"{what}={value!r} names a column, but X has no names. Pass the values."
            )
        if not self.has_column(value):
            raise InputError(
                f"{what}={value!r} is no column of X. {column_advice(value, self.table.columns)}"
            )
        self.taken[what] = value
        return self.named(value)
