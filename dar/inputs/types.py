"""What the public functions accept, for type checkers and editors. Values are checked when read."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.families import BaseFamily
from dar.penalties import Penalty

if TYPE_CHECKING:
    from dar.contract import Design, FeatureMap, LowRank
    from dar.design.options import Iterate, Ratio
    from dar.inputs.effects import Effect


class Shaped(Protocol):
    """A table, array or sparse matrix of pandas, Polars, PyArrow, NumPy, SciPy or Dask."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


class SupportsArray(Protocol):
    def __array__(self) -> Floats: ...


class Splitter(Protocol):
    """One of scikit-learn's, or the like."""

    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[Ints, Ints]]: ...


Table: TypeAlias = Shaped | Sequence[Sequence[object]]
Column: TypeAlias = Shaped | SupportsArray | Sequence[object]
ColumnOrName: TypeAlias = Column | str | int
Names: TypeAlias = Hashable | Iterable[Hashable]
Factors: TypeAlias = Column | Mapping[Any, float]
Blocks: TypeAlias = Literal["terms"] | Column | Mapping[Any, Names]
Folds: TypeAlias = int | Column | Splitter | Iterable[tuple[Column, Column]]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

Rule: TypeAlias = Literal["min", "1se", "paired"]
RuleLike: TypeAlias = Rule | Callable[[pd.DataFrame], Hashable | pd.Series]
Criterion: TypeAlias = Literal["cv", "aic", "bic", "ebic", "plugin"]
WeightType: TypeAlias = Literal["frequency", "sampling"]
# Trials count in the likelihood as frequencies do, but they do not share their row's residual.
WeightKind: TypeAlias = WeightType | Literal["trials"]
Errors: TypeAlias = Literal["auto", "cr1", "cr2", "jackknife", "wild", "model"]
Clustering: TypeAlias = bool | str | Column | Sequence[str | Column]
Missing: TypeAlias = Literal["raise", "drop"]
Progress: TypeAlias = bool | Literal["auto"]

FamilyLike: TypeAlias = str | BaseFamily
PenaltyLike: TypeAlias = str | Penalty
Features: TypeAlias = Union[str, "FeatureMap", Table, Sequence[Union[str, "FeatureMap", Table]]]
Quadratic: TypeAlias = Union[str, Table, "LowRank", Callable[["Design"], Union[Table, "LowRank"]]]
Effects: TypeAlias = Union[bool, ColumnOrName, "Effect", Sequence[Union[ColumnOrName, "Effect"]]]
Grid: TypeAlias = float | Sequence[float] | Floats
TiedGrid: TypeAlias = Union[float, "Ratio", Sequence[Union[float, "Ratio"]], Floats]
Iteration: TypeAlias = Union[Rule, "Iterate"]
