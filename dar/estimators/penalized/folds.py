"""The `cv` argument, as training and test rows."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from dar.arrays import Floats, Ints, Labels
from dar.design.model import Model
from dar.design.options import ModelOptions, TuningOptions
from dar.design.samples import Fold
from dar.errors import InputError, warn
from dar.families.base import BaseFamily, Outcome
from dar.inputs.checks import check_count
from dar.inputs.rows import RowReader

# A lone validation sample is scored in this many parts, which give its standard error.
_VALIDATION_PARTS = 10
ONE_CLUSTER = "There is only one cluster, so the folds are drawn by row."


def make_folds(cv: Any, model: Model, index: pd.Index | None) -> tuple[list[Fold], Any]:
    """The folds, and how to report them: an id per row if they partition the rows, else pairs.

    `index` holds the labels of all the rows that the user gave.
    """
    outcome, labels = model.problem.rows.outcome, model.sample
    units = None if labels.units is None else pd.factorize(labels.units)[0]
    kind = model.problem.family.outcome_kind
    events = {"binary": outcome.y, "survival": outcome.y.T[-1]}.get(kind)
    seed = model.recipe.random_state
    if isinstance(cv, Integral):
        pairs = _pairs(_drawn_ids(cv, units, outcome.weights, events, seed))
    elif hasattr(cv, "split") and not isinstance(cv, str):
        y = events if events is not None else labels.y
        pairs = _from_splitter(cv, labels.used, y, labels.units)
    elif not is_list_like(cv):
        raise InputError(
            f"cv must be a count, a fold id per row, a splitter or (train, test) pairs, not {cv!r}."
        )
    else:
        cv = cv if hasattr(cv, "__len__") else list(cv)
        if isinstance(cv, list | tuple) and cv and is_list_like(cv[0]):
            pairs = _given_pairs(cv, labels.given, labels.positions)
        else:
            pairs = _pairs(_given_ids(cv, labels.given, labels.positions, index))
    folds = _scorable(pairs, outcome.weights)
    _check_fittable(folds, outcome, model.problem.family)
    if len(folds) == 1:
        train, (test,) = folds[0]
        own_units = np.arange(len(test)) if units is None else units[test]
        ids = deal(own_units, _VALIDATION_PARTS, outcome.weights[test], None, seed)
        folds = [Fold(train, tuple(test[ids == part] for part in np.unique(ids)))]
    return folds, _report(pairs, labels.positions)


def expected_folds(options: TuningOptions, model: ModelOptions) -> int:
    """About how many folds there will be, which the plan must know before they are drawn."""
    if not options.is_cross_validated(model):
        return 0
    return max(int(options.cv), 0) if isinstance(options.cv, Integral) else 10


def fold_count(cv: int, units: int, noun: str) -> int:
    if units < check_count("cv", cv, least=2):
        warn(f"cv asks for {cv} folds, but there are only {units} {noun}, so {units} are used.")
    return min(cv, units)


def deal(units: Ints, count: int, weights: Floats, events: Floats | None, seed: int) -> Ints:
    """A fold for each row. Whole units are shuffled, ranked by their share of events, and dealt.

    Units are numbered as they first appear, so their labels do not matter, and nor do rows of
    zero weight.
    """
    used = weights > 0
    codes, distinct = pd.factorize(units[used])
    order = np.random.default_rng(seed).permutation(len(distinct))
    if events is not None:
        shares = np.bincount(codes, (weights * events)[used]) / np.bincount(codes, weights[used])
        order = order[np.argsort(-shares[order], kind="stable")]
    ids = np.zeros(units.max() + 1, np.int64)
    ids[distinct[order]] = np.arange(len(order)) % count
    return ids[units]


def _drawn_ids(
    cv: Any, units: Ints | None, weights: Floats, events: Floats | None, seed: int
) -> Ints:
    noun = "clusters"
    if units is not None and len(np.unique(units[weights > 0])) == 1:
        warn(ONE_CLUSTER)
        units = None
    if units is None:
        units, noun = np.arange(len(weights)), "rows"
    count = fold_count(cv, len(pd.unique(units[weights > 0])), noun)
    return deal(units, count, weights, events, seed)


def _given_ids(cv: Any, given: int, positions: Ints, index: pd.Index | None) -> Ints:
    if len(cv) == len(positions) != given and not isinstance(cv, pd.Series):
        ids = np.asarray(cv)  # Such as an earlier fit's folds, which skip the dropped rows.
    else:
        reader = RowReader(np.empty((given, 0)))
        reader.index = index
        ids = reader.labels(cv, "cv")[positions]
    if pd.isna(ids).any():
        raise InputError("cv has missing fold ids. Give every row one.")
    codes = pd.factorize(ids, sort=ids.dtype != object)[0]
    if codes.max() < 1:
        raise InputError("cv puts every row in one fold. Give at least two ids.")
    return codes


def _pairs(ids: Ints) -> list[tuple[Ints, Ints]]:
    return [
        ((ids != fold).nonzero()[0], (ids == fold).nonzero()[0]) for fold in range(ids.max() + 1)
    ]


def _from_splitter(
    cv: Any, count: int, y: Floats | None, units: Labels | None
) -> list[tuple[Ints, Ints]]:
    try:
        # A splitter that asks for no groups would warn that it ignores them.
        routing = getattr(cv, "get_metadata_routing", None)
        is_grouped = routing is None or routing().consumes("split", ["groups"])
        pairs = list(cv.split(np.zeros((count, 1)), y, units if is_grouped else None))
    except ValueError as error:
        raise InputError(f"cv could not split the rows: {error}") from error
    return _given_pairs(pairs, count, np.arange(count))


def _given_pairs(cv: Any, given: int, positions: Ints) -> list[tuple[Ints, Ints]]:
    """Pairs count rows as the user gave them, and come back counting the fitted rows."""
    is_one_pair = len(cv) == 2 and not any(is_list_like(item) for item in list(cv[0])[:1])
    fitted_position = np.full(given, -1)
    fitted_position[positions] = np.arange(len(positions))
    pairs = []
    for pair in [cv] if is_one_pair else cv:
        sides = [np.asarray(side) for side in pair] if len(pair) == 2 else []
        sides = [s.nonzero()[0] if s.dtype == bool and s.shape == (given,) else s for s in sides]
        if not sides or not all(
            s.ndim == 1 and s.dtype.kind in "iu" and len(s) and 0 <= s.min() <= s.max() < given
            for s in sides
        ):
            raise InputError(
                f"cv's pairs must be (train, test), each some positions below {given}."
            )
        train, test = (np.sort(fitted_position[side]) for side in sides)
        if len(np.intersect1d(sides[0], sides[1])):
            raise InputError("cv has a row on both sides of a (train, test) pair. Keep them apart.")
        pairs.append((train[train >= 0], test[test >= 0]))
    return pairs


def _scorable(pairs: Iterable[tuple[Ints, Ints]], weights: Floats) -> list[Fold]:
    folds = [Fold(train, (test,)) for train, test in pairs if weights[test].any()]
    if not folds or not all(weights[fold.train].any() for fold in folds):
        raise InputError("cv leaves a fold with no usable training rows, or none with test rows.")
    return folds


def _check_fittable(folds: list[Fold], outcome: Outcome, family: BaseFamily) -> None:
    for train, _ in folds:
        try:
            family.check_outcome(outcome.y[train[outcome.weights[train] > 0]])
        except InputError as error:
            raise InputError(
                f"cv cannot be used, since in the training rows of a fold {error} "
                'Give lambda1, or use tune="bic".'
            ) from None


def _report(pairs: list[tuple[Ints, Ints]], positions: Ints) -> Any:
    ids = np.full(len(positions), -1)
    for fold, (_, test) in enumerate(pairs):
        ids[test] = fold
    is_partition = ids.min() >= 0 and sum(len(test) for _, test in pairs) == len(ids)
    if is_partition and all(len(train) + len(test) == len(ids) for train, test in pairs):
        ids.flags.writeable = False
        return ids
    return tuple((positions[train], positions[test]) for train, test in pairs)
