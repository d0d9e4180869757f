"""The built-in K matrices. They go through the same hook as any plugin's."""

from collections.abc import Callable
from typing import Any

from dar.contract import hookimpl
from dar.k_matrices import covariance, ridge


@hookimpl
def dar_k_matrices() -> dict[str, Callable[..., Any]]:
    return {
        "cov": covariance.cov,
        "identity": ridge.identity,
        "pooled_cov": covariance.pooled_cov,
        "shrunk_cov": covariance.shrunk_cov,
        "subgroup_cov": covariance.subgroup_cov,
        "weak_directions": ridge.weak_directions,
    }
