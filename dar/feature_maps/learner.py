"""A learned nuisance: any regression of the cluster effect on a summary of the cluster's design."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import dar
from dar import Design, FeatureMap, InputError
from dar.toolkit import (
    ClusterTable,
    Floats,
    Ints,
    Matrix,
    Names,
    check_count,
    chosen_columns,
    dense,
    first_stage,
    group_means,
)

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

NAME = "learned"
_LEAST_CLUSTERS = 15


class Learned(NamedTuple):
    means: Any  # The summary of the map of cluster means.
    positions: Ints
    summary: Callable[[Floats], Floats] | None
    learner: "BaseEstimator"
    clusters: ClusterTable


def summarize(
    design: Design,
    *,
    learner: "BaseEstimator | None" = None,
    columns: Names | None = None,
    summary: Callable[[Floats], Floats] | None = None,
    rounds: int = 2,
) -> Learned:
    """The cluster means, and what a learner finds beyond them in each cluster's design.

    `learner` is a scikit-learn regressor, by default a random forest. It sees the means and the
    standard deviations of `columns`, or `summary(rows)` of each cluster's rows of them. By default
    they are all that vary within clusters, since a learner that saw a row's own X would take Xβ.
    It is fitted to the residuals of a lasso, in turns with that lasso for so many `rounds`.
    """
    from sklearn.utils.validation import has_fit_parameter

    if design.y is None or design.y.ndim != 1:
        raise InputError("it needs an outcome of one column, and so cannot take survival times.")
    codes, labels = pd.factorize(design.groups)
    totals = np.bincount(codes, design.weights)
    if np.count_nonzero(totals) < _LEAST_CLUSTERS:
        raise InputError(
            "it learns from one row for each cluster, so it needs groups, with 20 clusters or more."
        )
    model, means = _seeded(learner, design.random_state), _means().summarize(design)
    positions = chosen_columns(design, columns)
    if columns is None:
        positions = _means(screen=None).summarize(design).kept
    if not len(positions):
        raise InputError("no covariate varies within clusters. Name the learner's columns.")
    inputs, used = _inputs(design.take(positions), codes, design.weights, summary), totals > 0
    weights = {"sample_weight": totals[used]} if has_fit_parameter(model, "sample_weight") else {}
    linear, learned = _means().transform(design, means), np.zeros(len(totals))
    for _ in range(check_count("rounds", rounds)):
        options = {"h": np.asarray(linear)} if means.names else {}
        fit = first_stage(
            design, design.X, design.y - learned[codes], relax=True, random=False, cv=5, **options
        )
        residuals = np.nan_to_num(fit.residuals.to_numpy()) + learned[codes]
        effects = np.bincount(codes, design.weights * residuals)[used] / totals[used]
        learned = np.ravel(model.fit(inputs[used], effects, **weights).predict(inputs))
    clusters = ClusterTable(pd.Index(labels, tupleize_cols=False), learned[:, None])
    return Learned(means, positions, summary, model, clusters)


def transform(design: Design, summary: Learned) -> pd.DataFrame:
    def predicted(X: Matrix, codes: Ints, weights: Floats) -> Floats:
        inputs = _inputs(dense(X[:, summary.positions]), codes, weights, summary.summary)
        return np.reshape(summary.learner.predict(inputs), (-1, 1))

    table, rows = summary.clusters.extended(design, predicted)
    linear, learned = np.asarray(_means().transform(design, summary.means)), table[rows]
    return pd.DataFrame(np.column_stack([linear, learned]), columns=[*summary.means.names, NAME])


def averages(summary: Learned) -> dict[Hashable, Hashable]:
    return dict(zip(summary.means.names, summary.means.columns, strict=True))


def frees(summary: Learned) -> list[Hashable]:
    return summary.means.free


def _means(**options: object) -> FeatureMap:
    return dar.feature_map("dar:cluster_means", **options)


def _seeded(learner: "BaseEstimator | None", seed: int) -> "BaseEstimator":
    from sklearn.base import clone, is_regressor
    from sklearn.ensemble import RandomForestRegressor

    if learner is None:
        return RandomForestRegressor(100, min_samples_leaf=3, max_features=0.5, random_state=seed)
    if isinstance(learner, type) or not (hasattr(learner, "get_params") and is_regressor(learner)):
        raise InputError(f"learner must be a scikit-learn regressor, not {learner!r}.")
    seeds = {
        name: seed
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    }
    return clone(learner).set_params(**seeds)


def _inputs(
    values: Floats, codes: Ints, weights: Floats, summary: Callable[[Floats], Floats] | None
) -> Floats:
    """A row for each cluster."""
    if summary is not None:
        clusters = np.split(values[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum())
        return np.array([np.ravel(summary(rows)) for rows in clusters[:-1]], float)
    means = dense(group_means(values, codes, weights)[0])
    variances = dense(group_means((values - means[codes]) ** 2, codes, weights)[0])
    return np.hstack([means, np.sqrt(variances)])


MAP = FeatureMap(
    summarize, transform, needs_groups=True, uses_outcome=True, averages=averages, frees=frees
)
