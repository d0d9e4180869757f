"""What can be fitted from sums alone. The rest is refused before any data is read."""

from numbers import Integral
from typing import Any

import numpy as np

from dar.arrays import Bools, Floats, Matrix
from dar.contract import Design, FeatureMap, LowRank
from dar.design.nuisance import Block, read_h
from dar.design.options import ModelOptions, TuningOptions
from dar.design.quadratic import build_k
from dar.distributed.summaries import ClusterSummary
from dar.errors import InputError
from dar.families.base import is_least_squares
from dar.inputs.dataset import RawData
from dar.registry.checks import call_summarize, call_transform
from dar.registry.lookup import Configured

_FROM_COVARIANCE = ("cov", "identity", "weak_directions")
_ONLY_MEANS = 'h must be "cluster_means", with no slopes, or None'


def check_scope(
    raw: RawData, model: ModelOptions, tuning: TuningOptions, k: Any
) -> FeatureMap | None:
    """Returns the cluster means, if they are asked for."""
    parts = read_h(model.h)
    means = parts[0] if len(parts) == 1 and isinstance(parts[0], FeatureMap) else None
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
    elif parts and (
        means is None or not means.averages or means.uses_outcome or means.penalty == "ridge"
    ):
        fault = _ONLY_MEANS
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
        raise _out_of_scope(fault)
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


def cluster_means(
    part: FeatureMap, summary: ClusterSummary, columns: Any, count: float, free: Bools
) -> tuple[Block, Floats]:
    """The map, and its features by cluster, from made-up rows with the real means and spreads.

    Each cluster has one row. The heaviest has two, which carry all the variation within clusters.
    """
    host, totals = int(summary.totals.argmax()), summary.totals
    codes = np.append(np.arange(len(totals)), host)
    rows, weights = summary.means[codes, :-1], totals[codes] * count / totals.sum()
    rows[[host, -1]] += np.outer([1, -1], np.sqrt(summary.within[:-1] / totals[host]))
    weights[[host, -1]] /= 2
    labels = summary.labels.to_numpy()[codes]
    design = Design(rows, columns=columns, groups=labels, weights=weights, free=free)
    found = call_summarize(part, design)
    features = call_transform(part, design, found)
    block = Block(part, found, features.names)
    if set(block.names) - set(block.averaged()):
        raise _out_of_scope(_ONLY_MEANS)
    return block, features.dense()[:-1]


def _out_of_scope(fault: str) -> InputError:
    return InputError(
        f"With Dask input, {fault}. If the data fit in memory, call .compute() on them first."
    )


def _is_pooled(k: Any) -> bool:
    return isinstance(k, Configured) and k.name == "pooled_cov" and not k.options.get("count")
