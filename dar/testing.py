"""Checks that a plugin's author calls from pytest, and registration for the length of a test."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import dar
from dar.arrays import Floats, Ints, Labels
from dar.contract import Design, FeatureMap, hookimpl
from dar.design.features import Sources
from dar.errors import silenced, warn
from dar.families import Outcome
from dar.inputs.types import FamilyLike, PenaltyLike
from dar.moments import dense
from dar.penalties import Penalty
from dar.registry.checks import call_k, call_summarize, call_transform
from dar.registry.discovery import entries
from dar.registry.losses import penalty_fault, read_family, read_penalty
from dar.solver.loss import hessian_times

__all__ = ["check_family", "check_feature_map", "check_k_matrix", "check_penalty", "registered"]

_UNSEEDED = "differs between two runs. Seed it with design.random_state"
_CONDENSED = "changes when it is condensed. Both summaries must give the same H @ coef"
_LEAKY = "changes with the other rows in the batch. Learn from the rows in summarize alone"


class _Failed(dar.PluginError, AssertionError):
    """A failed check."""


def check_feature_map(
    feature_map: str | FeatureMap, design: Design | None = None, **options: Any
) -> None:
    """Check that a map keeps the contract, and raise `dar.PluginError` if it does not.

    H must be finite and of the right shape, the same for the same seed, and the same from a
    pickled summary. A fitted row must get the same features again, in any order and company, and
    new rows the same columns. Then the map must work in `dar.fit`. There is a `dar.DarWarning` if
    the fitted rows' features predict an outcome of pure noise, or if the map fails on sparse X.

    Parameters
    ----------
    feature_map : str or FeatureMap
    design : Design, optional
        By default 240 rows in 60 clusters, with the columns x0 to x19. Its y is numbers, or
        survival times for a map that refuses numbers.
    **options
        The map's options.

    Examples
    --------
    >>> dar.testing.check_feature_map("splines", columns=["x0", "x1"])
    """
    part = dar.feature_map(feature_map, **options)
    design = design or _example_design(part)
    y, count = design.y, design.X.shape[0]
    design = design if part.uses_outcome else replace(design, y=None)

    def features(design: Design, summary: Any, names: Any = None) -> Floats:
        return call_transform(part, design, summary, names).dense()

    seen = design if part.is_refitted else replace(design, y=None)
    with _failing():
        summary = call_summarize(part, design)
        names = call_transform(part, seen, summary).names
        H = features(seen, summary)
        _require_close(H, features(seen, call_summarize(part, design), names), part.name, _UNSEEDED)
        if part.condense:
            coef = np.random.default_rng(0).normal(size=len(names))
            smaller, own = part.condense(summary, coef)
            _require_close(H @ coef, features(seen, smaller) @ own, part.name, _CONDENSED)
        try:
            copy = pickle.loads(pickle.dumps(summary))
        except Exception as error:
            raise _Failed(f"The summary of {part.name!r} cannot be pickled: {error}") from error
        for rows in (np.arange(count)[::-3], np.array([0])):
            _require_close(
                H[rows], features(_new_rows(design, rows), copy, names), part.name, _LEAKY
            )
        if design.groups is not None:
            strangers = _new_labels(design.groups)
            features(replace(design, groups=strangers, y=None), copy, names)
        _fit(design, y if part.uses_outcome else None, h=part)
        if part.uses_outcome and y is not None:
            _warn_of_leak(part, design, y)
    _warn_unless_sparse_works(part, design)


def _warn_of_leak(part: FeatureMap, design: Design, y: Floats) -> None:
    """By an F test of the features that a fit would use, against outcomes that were shuffled."""
    from scipy.special import fdtrc

    y, count = np.random.default_rng(0).permutation(y), len(y)
    design = replace(design, y=None, observed=None)
    sources = Sources(design, y, np.ones(count, bool), design, design.groups)
    with silenced():
        H = np.column_stack([np.ones(count), sources.fit(part).features.dense()])
    for values in y.T[1:] if y.ndim == 2 else [y]:
        ranks = pd.Series(values).rank().to_numpy() - (count + 1) / 2
        coef, _, rank, _ = np.linalg.lstsq(H, ranks, rcond=None)
        share = min(np.sum((H @ coef) ** 2) / (ranks @ ranks or np.inf), 1 - 1e-12)
        if not 1 < rank < count:
            return
        if fdtrc(rank - 1, count - rank, share / (1 - share) * (count - rank) / (rank - 1)) < 1e-5:
            warn(
                f"The map {part.name!r} leaks y: its features explain {share:.0%} of an outcome of "
                "pure noise, and so will take true effects too. Let it be cross-fitted, with "
                "cross_fit=True, and read y from design.y in summarize alone."
            )
            return


def _warn_unless_sparse_works(part: FeatureMap, design: Design) -> None:
    design = replace(design, X=sparse.csc_array(design.X))
    try:
        with silenced():
            summary = call_summarize(part, design)
            seen = design if part.is_refitted else replace(design, y=None)
            call_transform(part, seen, summary)
    except (dar.PluginError, dar.InputError) as error:
        warn(
            f"The map {part.name!r} fails on a sparse X. {str(error).rstrip('.')}. "
            "design.take gives dense columns either way."
        )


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
        _require_close(first, second, function.name, _UNSEEDED)
        _fit(design, None, k=function, lambda2=0.1)


def check_family(family: FamilyLike, y: Floats | None = None) -> None:
    """Check a family's derivatives numerically, and raise `dar.PluginError` if one is wrong.

    The loss must be convex, the gradient and the Hessian must be its derivatives, a row of weight
    zero must not count, and the family must work in `dar.fit`.

    Parameters
    ----------
    family : str or object
    y : array, optional
        Outcomes that the family accepts. By default they are positive whole numbers, two classes
        or survival times, by its `outcome_kind`.

    Examples
    --------
    >>> dar.testing.check_family("probit")
    """
    family, rng = read_family(family), np.random.default_rng(0)
    if y is None:
        times = np.column_stack([np.zeros(80), rng.exponential(size=80), rng.random(80) < 0.7])
        by_kind = {"binary": 1.0 * (rng.random(80) < 0.5), "survival": times}
        y = by_kind.get(family.outcome_kind, 1.0 + rng.poisson(1.0, 80))
    y, count = np.asarray(y, float), len(y)
    outcome = Outcome(y, np.append(0.0, rng.uniform(0.5, 1.5, count - 1)), np.zeros(count, int))
    known = family.with_parameters(outcome, None)[0] if family.has_unknown_parameters else family
    loss, step = known.make_loss(outcome), 1e-6
    for eta, direction in rng.normal(size=(5, 2, count)):
        gradient, ends = loss.gradient(eta), (eta + step * direction, eta - step * direction)
        curved = hessian_times(loss.hessian(eta), direction[None])[0]
        slope = (loss.value(ends[0]) - loss.value(ends[1])) / (2 * step)
        bend = np.subtract(*map(loss.gradient, ends)) / (2 * step)
        faults = {
            "a gradient that is not the derivative of its loss": not (
                abs(slope - gradient @ direction) <= 1e-4 * np.abs(gradient).sum()
            ),
            "a loss that is not convex": not bend @ direction >= -1e-8,
            "a curvature that is not the derivative of its gradient": not (
                np.abs(bend - curved).sum() <= 1e-3 * np.abs(bend).sum() + 1e-9
            ),
            "a gradient in a row of weight zero": gradient[0] != 0,
        }
        if fault := next((text for text, is_found in faults.items() if is_found), None):
            raise _Failed(f"The family {family.name!r} has {fault}.")
    _fit(Design(rng.normal(size=(count, 5))), y, family=family)


def check_penalty(penalty: PenaltyLike) -> None:
    """Check a penalty's derivative numerically, and raise `dar.PluginError` if it is wrong.

    The penalty must also keep the contract of `dar.penalties.Penalty`, and work in `dar.fit`.

    Parameters
    ----------
    penalty : str or object

    Examples
    --------
    >>> dar.testing.check_penalty(dar.penalties.MCP(gamma=2))
    """
    penalty = penalty if isinstance(penalty, Penalty) else read_penalty("penalty", penalty)
    if fault := penalty_fault(penalty):
        raise _Failed(f"The penalty {type(penalty).__name__} breaks the contract: {fault}")
    _fit(_example_design(), None, penalty=penalty)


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
    while name in {entry.source for entry in entries()}:  # Blocks may be nested.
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


def _example_design(part: FeatureMap | None = None) -> Design:
    data = dar.simulate.clustered(m=60, p=20, p0=10)
    observed = data.X["x0"] > np.random.default_rng(0).logistic(-1, size=len(data.y))
    design = Design(data.X.to_numpy(), groups=data.groups, y=data.y, observed=observed)
    if part is None or not part.uses_outcome or _takes(part, design):
        return design
    times = dar.simulate.clustered(m=60, p=20, p0=10, family="cox").y
    survival = replace(design, y=np.column_stack([np.full(len(times), -np.inf), times]))
    return survival if _takes(part, survival) else design


def _takes(part: FeatureMap, design: Design) -> bool:
    try:
        call_summarize(part, design)
    except (dar.PluginError, dar.InputError):
        return False
    return True


def _new_labels(labels: Labels) -> Labels:
    if labels.dtype.kind in "iuf":
        return labels.max() + 1 + pd.factorize(labels)[0]
    return np.array([f"new {label}" for label in labels], dtype=object)


def _new_rows(design: Design, rows: Ints) -> Design:
    """Some of the rows, as a map would see them in a prediction."""
    return replace(
        design,
        X=design.X[rows],
        weights=design.weights[rows],
        y=None,
        observed=None,
        missing=None,
        index=None if design.index is None else design.index[rows],
        groups=None if design.groups is None else design.groups[rows],
    )


def _fit(design: Design, y: Floats | None, **arguments: Any) -> None:
    X = pd.DataFrame(dense(design.X), columns=list(design.columns))
    y = np.random.default_rng(0).normal(size=len(X)) if y is None else y
    arguments.setdefault("family", "cox" if y.ndim == 2 else "gaussian")
    with silenced():  # Any warning would be about this made-up outcome.
        fit = dar.fit(X, y, groups=design.groups, lambda1=0.05, **arguments)
    fit.predict(X, groups=design.groups)


def _require_close(expected: Floats, found: Floats, name: str, fault: str) -> None:
    if not np.allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max(initial=0)):
        raise _Failed(f"The result of {name!r} {fault}.")
