"""Checks that a plugin's author calls from pytest, and registration for the length of a test."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import dar
from dar.arrays import Floats
from dar.moments import dense
from dar.registry.checks import CheckedFeatures, call_k, call_summarize, call_transform
from dar.registry.contract import Design, FeatureMap, hookimpl

__all__ = ["check_feature_map", "check_k_matrix", "registered"]


class _Failed(dar.PluginError, AssertionError):
    """A failed check."""


def check_feature_map(
    feature_map: str | FeatureMap, design: Design | None = None, **options: Any
) -> None:
    """Check that a map keeps the contract, and raise `dar.PluginError` if it does not.

    H must be finite and of the right shape, the same for the same seed, and the same from a
    pickled summary. A fitted row must get the same features again, in any order and company, and
    new rows the same columns. Then the map must work in `dar.fit`.

    Parameters
    ----------
    feature_map : str or FeatureMap
    design : Design, optional
        By default 240 rows in 60 clusters, with the columns x0 to x19, and survival times as y.
    **options
        The map's options.

    Examples
    --------
    >>> dar.testing.check_feature_map("splines", columns=["x0", "x1"])
    """
    part = dar.feature_map(feature_map, **options)
    design = design or _example_design()
    y, count = design.y, design.X.shape[0]
    design = design if part.uses_outcome else replace(design, y=None)

    def features(design: Design, summary: Any, names: Any = None) -> Floats:
        return _as_array(call_transform(part, design, summary, names))

    with _failing():
        summary = call_summarize(part, design)
        names = call_transform(part, design, summary).names
        H = features(design, summary)
        _require_close(
            H,
            features(design, call_summarize(part, design), names),
            part.name,
            "differs between two runs. Seed it with design.random_state",
        )
        try:
            copy = pickle.loads(pickle.dumps(summary))
        except Exception as error:
            raise _Failed(f"The summary of {part.name!r} cannot be pickled: {error}") from error
        for rows in (np.arange(count)[::-3], np.array([0])):
            some = replace(
                design,
                X=design.X[rows],
                weights=design.weights[rows],
                y=None,
                observed=None,
                missing=None,
                index=None if design.index is None else design.index[rows],
                groups=None if design.groups is None else design.groups[rows],
            )
            _require_close(
                H[rows],
                features(some, copy, names),
                part.name,
                "changes with the other rows in the batch. Learn from the rows in summarize alone",
            )
        if design.groups is not None:
            strangers = np.array([f"new {label}" for label in design.groups], dtype=object)
            features(replace(design, groups=strangers, y=None), copy, names)
        _fit(design, y if part.uses_outcome else None, h=part)


def check_k_matrix(
    k: str | Callable[..., Any], design: Design | None = None, **options: Any
) -> None:
    """Check that a K function keeps the contract, and raise `dar.PluginError` if it does not.

    K must be finite, p × p, symmetric, positive semidefinite, the same for the same seed, and
    work in `dar.fit`.

    Parameters
    ----------
    k : str or callable
    design : Design, optional
        By default 240 rows in 60 clusters, with the columns x0 to x19.
    **options
        The function's options.

    Examples
    --------
    >>> dar.testing.check_k_matrix(lambda design: np.diag(design.scale**2))
    """
    function: Any = dar.k_matrix(k, **options)
    design = replace(design or _example_design(), y=None)
    with _failing():
        first, second = (np.asarray(dense(call_k(function, design))) for _ in range(2))
        _require_close(
            first,
            second,
            function.name,
            "differs between two runs. Seed it with design.random_state",
        )
        _fit(design, None, k=function, lambda2=0.1)


@contextmanager
def registered(
    plugin: Any = None,
    *,
    h: dict[str, FeatureMap] | None = None,
    k: dict[str, Callable[..., Any]] | None = None,
    name: str = "temporary",
) -> Iterator[None]:
    """Register a plugin, or some maps and K functions by name, inside a `with` block.

    Parameters
    ----------
    plugin : module or object, optional
        As for `dar.register`.
    h, k : dict, optional
        Feature maps and K functions by name, in place of a plugin.
    name : str
        Their source in `dar.available()`.

    Examples
    --------
    >>> with dar.testing.registered(k={"ones": lambda design: np.eye(len(design.columns))}):
    ...     "ones" in set(dar.available()["name"])
    True
    """
    if plugin is not None and (h or k):
        raise dar.InputError("Give either plugin, or h and k.")
    while name in set(dar.available()["source"]):  # Blocks may be nested.
        name += "+"
    dar.register(_Offer(h or {}, k or {}) if plugin is None else plugin, name=name)
    try:
        yield
    finally:
        dar.unregister(name)


@dataclass(eq=False)
class _Offer:
    maps: dict[str, FeatureMap]
    matrices: dict[str, Callable[..., Any]]

    @hookimpl
    def dar_feature_maps(self) -> dict[str, FeatureMap]:
        return self.maps

    @hookimpl
    def dar_k_matrices(self) -> dict[str, Callable[..., Any]]:
        return self.matrices


@contextmanager
def _failing() -> Iterator[None]:
    try:
        yield
    except dar.PluginError as error:
        raise _Failed(str(error)) from error


def _example_design() -> Design:
    data = dar.simulate.clustered(m=60, p=20, p0=10, family="cox")
    y = np.column_stack([np.full(len(data.y), -np.inf), data.y])
    observed = data.X["x0"] > np.random.default_rng(0).logistic(-1, size=len(y))
    return Design(data.X.to_numpy(), groups=data.groups, y=y, observed=observed)


def _fit(design: Design, y: Floats | None, **arguments: Any) -> None:
    X = pd.DataFrame(dense(design.X), columns=list(design.columns))
    y = np.random.default_rng(0).normal(size=len(X)) if y is None else y
    family = "cox" if y.ndim == 2 else "gaussian"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dar.DarWarning)  # They are about this made-up outcome.
        fit = dar.fit(X, y, family=family, groups=design.groups, lambda1=0.05, **arguments)
    fit.predict(X, groups=design.groups)


def _as_array(features: CheckedFeatures) -> Floats:
    values = dense(features.values)
    return values if features.rows is None else values[features.rows]


def _require_close(expected: Floats, found: Floats, name: str, fault: str) -> None:
    if not np.allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max(initial=0)):
        raise _Failed(f"The result of {name!r} {fault}.")
