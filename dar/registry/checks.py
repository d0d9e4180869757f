"""Calls into plugins, and the checks of what comes back."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Floats, Ints, Matrix
from dar.contract import ByGroup, Design, FeatureMap, LowRank
from dar.errors import InputError, PluginError, listing, prefaced
from dar.inputs.tables import as_table, index_of
from dar.moments import dense
from dar.runtime import current_call

# How far below zero an eigenvalue may round, once K is scaled to a unit diagonal.
_ROUNDING = 1e-7
_LARGEST_FACTORED, _LARGEST_FORMED = 3000, 200


class CheckedFeatures(NamedTuple):
    """A checked block of H. With `rows`, it is `values[rows]`."""

    values: Matrix
    rows: Ints | None
    names: tuple[Hashable, ...]

    def dense(self) -> Floats:
        values = dense(self.values)
        return values if self.rows is None else values[self.rows]

    def times(self, coef: Floats) -> Floats:
        product = self.values @ coef
        return product if self.rows is None else product[self.rows]


class Unusable(Exception):
    """What is wrong with a matrix. The caller knows whose fault that is."""


@contextmanager
def blaming(kind: str, function: Any) -> Iterator[None]:
    """Name the plugin in whatever goes wrong. An InputError stays the user's."""
    label = f"{kind}={function.name!r}"
    if function.source:
        label += f" (from {function.source})"
    # A fit silences NumPy's warnings, but a plugin's author needs to see them.
    errstate = {} if function.source == "dar" else current_call().user_errstate
    try:
        with prefaced(f"{kind}={function.name!r}: "), np.errstate(**errstate):
            yield
    except Warning:  # One that the user's filters made an error.
        raise
    except InputError as error:
        raise InputError(f"{kind}={function.name!r}: {error}") from None
    except Unusable as fault:
        raise PluginError(f"The result of {label} {fault}") from None
    except Exception as error:
        raise PluginError(f"{label} failed with {type(error).__name__}: {error}") from error


def call_summarize(feature_map: FeatureMap, design: Design) -> Any:
    with blaming("h", feature_map.summarize):
        return feature_map.summarize(_as_seen_by(feature_map, design))


def call_transform(
    feature_map: FeatureMap, design: Design, summary: Any, names: Sequence[Hashable] | None = None
) -> CheckedFeatures:
    """H for these rows. With `names`, it must have the columns that it had when fitted."""
    with blaming("h", feature_map.summarize):
        result = feature_map.transform(_as_seen_by(feature_map, design), summary)
        features = _checked_features(result, design.X.shape[0], feature_map.name)
        if names is not None and features.names != tuple(names):
            raise Unusable(
                f"has other columns for new rows ({listing(features.names)}) than for the fitted "
                f"ones ({listing(names)}). Choose columns in summarize, not in transform."
            )
        return features


def _as_seen_by(feature_map: FeatureMap, design: Design) -> Design:
    if not feature_map.ignores:
        return design
    seen = np.ones(len(design.columns))
    seen[design.positions(feature_map.ignores)] = 0
    return replace(design, X=design.X * seen)


def call_k(function: Callable[[Design], Any], design: Design) -> Matrix | LowRank:
    with blaming("k", function):
        return checked_k(function(design), design.columns)


def checked_k(k: Any, columns: Sequence[Hashable]) -> Matrix | LowRank:
    """K as floats. A DataFrame with the covariates' names is put in their order."""
    size = len(columns)
    if isinstance(k, LowRank):
        return _checked_low_rank(k, size)
    if hasattr(k, "columns") and not isinstance(k, pd.DataFrame):
        k = as_table(k, "k")  # It has no index, so its rows are in the order of its columns.
        k = k.set_axis(k.columns) if index_of(k) is None and len(k) == k.shape[1] else k
    if isinstance(k, pd.DataFrame) and not isinstance(k.columns, pd.RangeIndex):
        if set(k.columns) == set(k.index) == set(columns):
            k = k.loc[list(columns), list(columns)]
        elif k.shape == (size, size) and list(columns) != [f"x{j}" for j in range(size)]:
            raise Unusable("has labels that are not the covariates' names. Pass .to_numpy().")
    k = _finite_floats(k)
    k = k.reshape(1, 1) if k.shape == () else k  # np.cov of one column.
    if k.shape != (size, size):
        raise Unusable(f"has the shape {k.shape}, but {size} covariates need {(size, size)}.")
    unit = _scaled(k, _inverse_roots(k.diagonal()))
    if abs(unit - unit.T).max() > 1e-6:
        raise Unusable("is not symmetric. Use (K + K.T) / 2.")
    # By Gershgorin's theorem, a dominant diagonal needs no further check.
    if (abs(unit).sum(axis=0) > 2 * unit.diagonal() + _ROUNDING).any():
        _require_semidefinite(size, lambda vectors: unit @ vectors, unit)
    return (k + k.T) / 2


def _checked_features(result: Any, count: int, name: str) -> CheckedFeatures:
    rows, names = None, None
    if isinstance(result, pd.Series):
        result = result.to_frame(result.name or name)
    if isinstance(result, ByGroup):
        result, rows, names = result.table, np.asarray(result.rows), tuple(result.columns)
    elif isinstance(result, pd.DataFrame) and not isinstance(result.columns, pd.RangeIndex):
        names = tuple(result.columns)
    values = _finite_floats(result)
    if values.ndim != 2 or (values.shape[:1] if rows is None else rows.shape) != (count,):
        raise Unusable(f"has the shape {values.shape}, but H must be ({count}, q) for these rows.")
    if rows is not None and (
        rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= values.shape[0]
    ):
        raise Unusable("has rows that are not positions in its table.")
    if names is None:
        names = tuple(f"{name}{j}" for j in range(values.shape[1]))
    if not len(names) == len(set(names)) == values.shape[1]:
        raise Unusable("must have one distinct name for each column.")
    return CheckedFeatures(values, None if rows is None else rows.astype(np.int64), names)


def _finite_floats(matrix: Any) -> Matrix:
    try:
        if matrix is None or np.iscomplexobj(matrix):
            raise TypeError
        if sparse.issparse(matrix):
            matrix = sparse.csc_array(matrix, dtype=float)
        else:
            matrix = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise Unusable(f"is a {type(matrix).__name__} that is no matrix of real numbers.") from None
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise Unusable("holds NaN or infinite values.")
    return matrix


def _checked_low_rank(k: LowRank, size: int) -> LowRank:
    diagonal, factor = _finite_floats(k.diagonal), _finite_floats(k.factor)
    minus = None if k.minus is None else _finite_floats(k.minus)
    for part in (factor, factor if minus is None else minus):
        if part.ndim != 2 or part.shape[0] != size:
            raise Unusable(f"has a factor of shape {part.shape}, but it must be ({size}, r).")
    if diagonal.shape not in ((), (size,)):
        raise Unusable(f"has a diagonal of shape {diagonal.shape}, but it must be ({size},).")
    diagonal = np.broadcast_to(diagonal, size)
    if diagonal.min() < 0:
        raise Unusable("is not positive semidefinite: its diagonal has a negative entry.")
    if minus is not None:
        roots = _inverse_roots(diagonal + (factor * factor).sum(axis=1))[:, None]

        def product(vectors: Floats) -> Floats:
            vectors = roots * vectors.reshape(size, -1)
            low_rank = factor @ (factor.T @ vectors) - minus @ (minus.T @ vectors)
            return roots * (diagonal[:, None] * vectors + low_rank)

        _require_semidefinite(size, product)
    return LowRank(diagonal, factor, minus=minus)


def _inverse_roots(diagonal: Floats) -> Floats:
    size = np.abs(diagonal)
    return np.where(size > 0, size, size.max(initial=0) or 1.0) ** -0.5


def _scaled(k: Matrix, by: Floats) -> Matrix:
    return k * by * by[:, None]


def _require_semidefinite(
    size: int, product: Callable[[Floats], Floats], matrix: Matrix | None = None
) -> None:
    """Exact where K is stored whole or is small. Otherwise Lanczos steps look for a fault."""
    if matrix is not None and (size <= _LARGEST_FACTORED or not sparse.issparse(matrix)):
        projected = dense(matrix)
    elif size <= _LARGEST_FORMED:
        projected = product(np.eye(size))
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        # The tolerance is relative, and so needs the least eigenvalue to be away from zero.
        raised = LinearOperator((size, size), lambda v: product(v).ravel() + v.ravel(), dtype=float)
        start = np.random.default_rng(0).normal(size=size)
        projected = eigsh(raised, 1, which="SA", v0=start, tol=1e-2)[0][None] - 1
    try:
        np.linalg.cholesky(projected + _ROUNDING * np.eye(len(projected)))
    except np.linalg.LinAlgError:
        raise Unusable(
            "is not positive semidefinite, so the fit would have no minimum. Clip its negative "
            "eigenvalues, or add to its diagonal."
        ) from None
