"""The `k` argument, as a matrix that the solver can read."""

from typing import Any

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.contract import Design, LowRank
from dar.errors import InputError
from dar.linalg.columns import DenseColumns, SparseColumns
from dar.linalg.symmetric import Explicit, Factored, Sum, Symmetric
from dar.registry.checks import Unusable, call_k, checked_k
from dar.registry.lookup import Configured, k_matrix


def read_k(k: Any) -> Any:
    """None, a function of the design, or a ready matrix as it was given."""
    return k_matrix(k) if isinstance(k, str) or callable(k) else k


def describe_k(k: Any) -> str | None:
    return k.name if isinstance(k, Configured) else None if k is None else "matrix"


def build_k(k: Any, design: Design) -> Matrix | LowRank:
    if isinstance(k, Configured):
        return call_k(k, design)
    try:
        return checked_k(k, design.columns)
    except Unusable as fault:
        raise InputError(f"k {fault}") from None


def standardized_k(k: Matrix | LowRank, scale: Floats) -> Symmetric:
    """K for the coefficients of columns that were divided by `scale`."""
    if not isinstance(k, LowRank):
        scaled = k * (1 / scale) * (1 / scale)[:, None]
        return Explicit(scaled if sparse.issparse(k) else np.ascontiguousarray(scaled))
    terms: list[tuple[float, Symmetric]] = [(1.0, _outer_square(k.factor, scale))]
    if k.diagonal.any():
        terms.append((1.0, Explicit(sparse.diags_array(k.diagonal / scale**2))))
    if k.minus is not None:
        terms.append((-1.0, _outer_square(k.minus, scale)))
    return Sum(*terms)


def _outer_square(factor: Matrix, scale: Floats) -> Symmetric:
    if sparse.issparse(factor) or not factor.shape[1]:
        return Factored(SparseColumns((sparse.diags_array(1 / scale) @ factor).T))
    return Factored(DenseColumns(np.divide(factor, scale[:, None], order="C")))
