"""The types that pass between dar and its plugins."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pluggy
from scipy import sparse

from dar.arrays import Bools, Floats, Ints, Matrix
from dar.errors import InputError
from dar.families import BaseFamily
from dar.inputs.columns import positions_of
from dar.moments import dense, mean_and_spread
from dar.penalties import Penalty

hookspec = pluggy.HookspecMarker("dar")
hookimpl = pluggy.HookimplMarker("dar")


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates as a plugin sees them. Everything in it is read-only.

    Attributes
    ----------
    X : (n, p) float array, or a SciPy sparse array if the user gave one
        Categories are already dummies, and nothing is missing.
    columns : tuple
        The names of X's columns.
    groups : (n,) array or None
        Cluster labels, of any type.
    weights : (n,) array
        Counts of rows: whole numbers as the user gave them, or else scaled to mean one.
    scale : (p,) array
        The scale on which β is penalized: standard deviations, or ones without `standardize`.
    random_state : int
        The seed for anything random.
    y : array or None
        Only for a map with `uses_outcome`, and never for held-out or new rows.
        A binary y is 0 or 1, and a
        survival y has the columns start, stop and event.
    observed : (n,) bool array or None
        Only in the summary of a map with `handles_missing`: which rows have an outcome.
    missing : (n, p) sparse bool array or None
        The entries of X that were missing and now hold their column's mean, if any.
    free : (p,) bool array
        Which covariates are unpenalized.
    index : pandas Index or None
        The rows' labels in the user's table.

    Examples
    --------
    >>> design = dar.Design(np.array([[0.0, 1.0], [2.0, 5.0]]), columns=("age", "dose"))
    >>> design.scale
    array([1., 2.])
    >>> design.positions(["dose"])
    array([1])
    """

    X: Matrix
    _: KW_ONLY
    columns: tuple[Hashable, ...] = ()
    groups: Any = None
    weights: Floats = None  # type: ignore[assignment]
    scale: Floats = None  # type: ignore[assignment]
    random_state: int = 0
    y: Floats | None = None
    observed: Bools | None = None
    missing: Matrix | None = None
    free: Bools = None  # type: ignore[assignment]
    index: pd.Index | None = None

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, _read_only(value))

        keep("X", self.X if sparse.issparse(self.X) else np.asarray(self.X, dtype=float))
        rows, width = self.X.shape
        keep("columns", tuple(self.columns) or tuple(f"x{j}" for j in range(width)))
        keep("weights", np.ones(rows) if self.weights is None else np.asarray(self.weights, float))
        keep("scale", self.spread if self.scale is None else self.scale)
        is_given = self.free is not None and len(self.free) == width
        keep("free", np.asarray(self.free, bool) if is_given else np.zeros(width, bool))
        for name in ("groups", "y", "observed"):
            keep(name, None if getattr(self, name) is None else np.asarray(getattr(self, name)))

    @property
    def mean(self) -> Floats:
        """The weighted mean of each column."""
        return self._moments[0]

    @property
    def spread(self) -> Floats:
        """The weighted standard deviation of each column (divisor n), exactly 0 for a constant."""
        return self._moments[1]

    def positions(self, columns: Any) -> Ints:
        """Where these columns are, by name or position. A categorical gives all its dummies."""
        return positions_of(self.columns, columns, "The option")

    def take(self, positions: Any) -> Floats:
        """A dense copy of these columns of X."""
        return dense(self.X[:, np.asarray(positions, dtype=int)])

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, spread = mean_and_spread(self.X, self.weights)
        return _read_only(mean), _read_only(spread)


def _read_only(value: Any) -> Any:
    if sparse.issparse(value):
        matrix = sparse.csc_array(value, dtype=float)
        matrix.data = _read_only(matrix.data)
        return matrix
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


@dataclass(frozen=True)
class FeatureMap:
    """A recipe for nuisance features: a summary S of the covariates, then H(X; S).

    Parameters
    ----------
    summarize : callable
        `summarize(design, **options)` returns any picklable summary. The first line of its
        docstring describes the map in `dar.available()`.
    transform : callable
        `transform(design, summary)` returns H for the fitted rows or for new ones: an (n, q)
        DataFrame, array, sparse matrix or `dar.ByGroup`.
    needs_groups : bool, default False
        Makes sure that `design.groups` is set, from a MultiIndex or k-means if need be.
    uses_outcome : bool, default False
        Sets `design.y` for `summarize`. The map is then cross-fitted: the fitted rows get their
        features from summaries of the other clusters, in five folds.
    cross_fit : bool, default True
        False declares that the summary is too coarse to leak y. The fitted rows then use the one
        summary of them all, which is made again from the training rows of each tuning fold.
    handles_missing : bool, default False
        Lets the fit accept missing outcomes and covariates, and summarizes the map on all rows.
    takes : callable, optional
        `takes(summary)` returns the names of columns to take out of X, so that they get no β.
    penalty : {"free", "ridge"}, optional
        By default the features get `nuisance_penalty`. "free" leaves them unpenalized. "ridge"
        makes their coefficients random, each with the variance `variance` × σ². They are then
        eliminated as a block, and are not standardized.
    variance : float, optional
        For "ridge". By default it is estimated, as a variance component.
    frees : callable, optional
        `frees(summary)` returns the names of those features that are unpenalized, unless `penalty`
        is given.
    averages : callable, optional
        `averages(summary)` returns a dict from features to the columns of X whose cluster means
        they are. Inference then puts each covariate's mean beside it (Mundlak, 1978).
    condense : callable, optional
        `condense(summary, coef)` returns a smaller summary and its coefficients, which give the
        same H @ coef. `Fit.save` keeps those, so that a file reveals less.
    to_state, from_state : callable, optional
        For `Fit.save`, if the summary is not made of arrays and plain values. The first turns it
        into such values, and the second turns those back.
    ignores : tuple, optional
        Names of columns of X that the map sees as zero in every row.
    name : str, optional
        How results and errors call the map. Registration sets it.

    Examples
    --------
    >>> def centre(design):
    ...     return design.mean
    >>> def squares(design, mean):
    ...     return (design.X - mean) ** 2
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> len(dar.fit(data.X, data.y, h=dar.FeatureMap(centre, squares)).nuisance_coef)
    20
    """

    summarize: Callable[..., Any]
    transform: Callable[[Design, Any], Any]
    _: KW_ONLY
    needs_groups: bool = False
    uses_outcome: bool = False
    cross_fit: bool = True
    handles_missing: bool = False
    takes: Callable[[Any], Sequence[Hashable]] | None = None
    penalty: Literal["free", "ridge"] | None = None
    variance: float | None = None
    frees: Callable[[Any], Sequence[Hashable]] | None = None
    averages: Callable[[Any], Mapping[Hashable, Hashable]] | None = None
    condense: Callable[[Any, Floats], tuple[Any, Floats]] | None = None
    to_state: Callable[[Any], Any] | None = None
    from_state: Callable[[Any], Any] | None = None
    ignores: tuple[Hashable, ...] = ()
    name: str = ""

    @property
    def is_cross_fitted(self) -> bool:
        """Whether the fitted rows get out-of-fold features."""
        return self.uses_outcome and self.cross_fit

    @property
    def is_refitted(self) -> bool:
        """Whether each tuning fold needs its own features."""
        return self.uses_outcome and not self.cross_fit

    def __post_init__(self) -> None:
        if not (callable(self.summarize) and callable(self.transform)):
            raise InputError("FeatureMap takes two functions: summarize and transform.")
        for name in ("takes", "frees", "averages", "condense", "to_state", "from_state"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(f"FeatureMap's {name} must be a function of the summary.")
        if self.averages and not self.needs_groups:
            raise InputError("A FeatureMap with averages must also have needs_groups=True.")
        if (self.to_state is None) != (self.from_state is None):
            raise InputError("FeatureMap needs both to_state and from_state, or neither.")
        if self.penalty not in (None, "free", "ridge"):
            raise InputError(
                f'FeatureMap\'s penalty must be "free", "ridge" or None, not {self.penalty!r}.'
            )
        if self.penalty == "ridge" and self.is_refitted:
            raise InputError('A FeatureMap with penalty="ridge" cannot have cross_fit=False.')
        is_ridge = self.penalty == "ridge"
        if self.variance is not None and not (is_ridge and 0 < self.variance < np.inf):
            raise InputError(
                'FeatureMap\'s variance must be a positive number, with penalty="ridge".'
            )


@dataclass(frozen=True, eq=False)
class ByGroup:
    """Features that are constant within groups, stored once for each: H = table[rows].

    Parameters
    ----------
    table : (m, q) array or sparse matrix
    rows : (n,) int array
        Each row's place in the table.
    columns : sequence of q names

    Examples
    --------
    >>> np.asarray(dar.ByGroup(np.array([[1.0], [2.0]]), np.array([0, 0, 1]), ["level"])).ravel()
    array([1., 1., 2.])
    """

    table: Matrix
    rows: Ints
    columns: Sequence[Hashable]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.asarray(dense(self.table)[self.rows], dtype=dtype)


@dataclass(frozen=True, eq=False)
class LowRank:
    """K = diag(diagonal) + factor @ factor.T − minus @ minus.T, never formed.

    Parameters
    ----------
    diagonal : float or (p,) array
    factor : (p, r) array or sparse matrix
    minus : (p, s) array or sparse matrix, optional
        A part to take away, such as the means that would make a sparse factor dense.

    Examples
    --------
    >>> np.asarray(dar.LowRank(1.0, np.ones((2, 1))))
    array([[2., 1.],
           [1., 2.]])
    """

    diagonal: Any
    factor: Matrix
    _: KW_ONLY
    minus: Matrix | None = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        matrix = dense(self.factor @ self.factor.T) + self.diagonal * np.eye(self.factor.shape[0])
        if self.minus is not None:
            matrix -= dense(self.minus @ self.minus.T)
        return np.asarray(matrix, dtype=dtype)


@hookspec
def dar_feature_maps() -> dict[str, FeatureMap]:  # type: ignore[empty-body]
    """The plugin's feature maps, by name."""


@hookspec
def dar_k_matrices() -> dict[str, Callable[..., Any]]:  # type: ignore[empty-body]
    """The plugin's functions `(design, **options) -> K`, by name."""


@hookspec
def dar_families() -> dict[str, BaseFamily | Callable[[], BaseFamily]]:  # type: ignore[empty-body]
    """The plugin's families, or classes that need no arguments, by name."""


@hookspec
def dar_penalties() -> dict[str, Penalty | Callable[[], Penalty]]:  # type: ignore[empty-body]
    """The plugin's penalties, or classes that need no arguments, by name."""
