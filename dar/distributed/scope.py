"""What can be fitted from sums alone. The rest is refused before any data is read."""

from numbers import Integral
from typing import Any

import numpy as np

from dar.arrays import Floats, Matrix
from dar.contract import Design, FeatureMap, LowRank
from dar.design.nuisance import read_h
from dar.design.options import ModelOptions, TuningOptions
from dar.design.quadratic import build_k
from dar.distributed.summaries import ClusterSummary
from dar.errors import InputError
from dar.families.base import is_least_squares
from dar.feature_maps import cluster_means
from dar.inputs.dataset import RawData
from dar.registry.lookup import Configured

_FROM_COVARIANCE = ("cov", "identity", "weak_directions")


def check_scope(
    raw: RawData, model: ModelOptions, tuning: TuningOptions, k: Any
) -> FeatureMap | None:
    """Returns the cluster means, if they are asked for."""
    parts = read_h(model.h)
    means = _as_plain_means(parts[0]) if len(parts) == 1 else None
    fault, is_sampled = None, raw.weights is not None and model.weight_type != "frequency"
    if not is_least_squares(model.family):
        fault = f'family must be "gaussian", not {model.family.name}'
    elif raw.strata is not None:
        fault = "strata cannot be used"
    elif model.blocks is not None or tuning.tune == "plugin":
        fault = 'blocks and tune="plugin" cannot be used'
    elif tuning.tune not in ("cv", None) and (raw.groups is not None or is_sampled):
        fault = "an information criterion cannot allow for groups or sampling weights"
    elif any(each is not None and not isinstance(each, bool) for each in (raw.absorb, raw.random)):
        fault = "absorb and random can only be True, for an effect of each of the groups"
    elif (raw.absorb or raw.random) and (raw.groups is None or (raw.absorb and raw.random)):
        fault = "one of absorb and random can be used, and it needs groups"
    elif parts and means is None:
        fault = 'h must be "cluster_means", with no slopes, or None'
    elif means and raw.groups is None:
        fault = "cluster means need groups"
    elif isinstance(k, Configured) and not (
        k.source == "dar"
        and (k.name in _FROM_COVARIANCE or (_is_pooled(k) and raw.groups is not None))
    ):
        fault = f"k must be a ready matrix, {', '.join(_FROM_COVARIANCE)}, or pooled_cov by groups"
    elif tuning.tune == "cv" and not isinstance(tuning.cv, Integral):
        fault = "cv must be a count"
    if fault:
        raise InputError(
            f"With Dask input, {fault}. If the data fit in memory, call .compute() on them first."
        )
    return means


def k_from_covariance(
    k: Any, covariance: Floats, summary: ClusterSummary, columns: Any, scale: Floats
) -> Matrix | LowRank:
    """K is built on a few made-up rows that have the covariance of all the real ones."""
    if _is_pooled(k):
        means, shares = summary.means[:, :-1], summary.totals / summary.totals.sum()
        centred = means - shares @ means
        covariance = covariance - centred.T @ (centred * shares[:, None])
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    inverse = 1 / np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None])
    half = (vectors * np.sqrt(len(values) * np.maximum(values, 0))).T * spread
    rows = np.vstack([half, -half])
    return build_k(k, Design(rows, columns=columns, scale=scale, groups=np.zeros(len(rows))))


def _as_plain_means(part: object) -> FeatureMap | None:
    """The map, if it is that of the cluster means and has no slopes."""
    if not isinstance(part, FeatureMap) or part.transform is not cluster_means.transform:
        return None
    return None if np.size(getattr(part.summarize, "options", {}).get("slopes", ())) else part


def _is_pooled(k: Any) -> bool:
    return isinstance(k, Configured) and k.name == "pooled_cov" and not k.options.get("count")
