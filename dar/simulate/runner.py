"""Simulation studies: every method on every replication, scored against the truth."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dar.api.fit import fit
from dar.design.options import RULES
from dar.errors import InputError
from dar.families.base import is_least_squares
from dar.inputs.checks import check_choice, check_count, read_seed
from dar.inputs.columns import as_list
from dar.inputs.types import Rule
from dar.progress import is_shown, progress_bar
from dar.results.fit import Fit, tuning_of
from dar.simulate.data import Data

Generator = Callable[..., Data]


def study(
    settings: Generator | Mapping[Any, Generator],
    methods: Mapping[Any, Any],
    *,
    replications: int | Iterable[int] = 100,
    rules: Rule | Iterable[Rule] | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Compare methods on simulated data.

    Parameters
    ----------
    settings : callable, or dict of them by name
        Each is called with `random_state=` alone and returns a `Data`.
    methods : dict by name
        Each is a dict of arguments to `dar.fit`, to which the data's family, groups and
        unpenalized treatment are added, and `missing="drop"`. Or it is a function of the `Data`
        that returns a `Fit`, a `Selection`, a treatment effect, a dict of your own figures, or a
        list of these.
    replications : int or sequence of int, default 100
        A count, or the seeds themselves, so that a study can be extended or run in parts.
    rules : sequence of "min" and "1se", optional
        Score each cross-validated fit under these rules. By default, under its own.
    n_jobs : int, optional
        Workers for the replications, on joblib's active backend. By default there is one.
    progress : bool or "auto"

    Returns
    -------
    DataFrame
        A row for each `setting`, `replication` and `method`, with its `seconds`. A fit adds
        `rule`, `true_positives`, `false_positives`, `l1_error` and, for the Gaussian family, the
        in-sample `rmse`. With a treatment there is its estimate's `error`, and `covered` where
        there is an interval. A `Selection`'s positives are its sets, which are true if they hold a
        signal, and it adds their mean `set_size`. `dar.simulate.summary` averages the table.

    Examples
    --------
    >>> from functools import partial
    >>> small = partial(dar.simulate.clustered, m=100, p=40)
    >>> methods = {"lasso": {}, "means": {"h": "cluster_means", "relax": True}}
    >>> table = dar.simulate.study(small, methods, replications=2)
    >>> table.groupby("method")["true_positives"].mean().to_dict()
    {'lasso': 6.0, 'means': 6.0}
    """
    named = dict(settings) if isinstance(settings, Mapping) else {"data": settings}
    if not named or not all(map(callable, named.values())):
        raise InputError(
            "settings must be a function that makes a Data, or a dict of such functions. "
            "Fix a generator's options with functools.partial."
        )
    listed = list(methods.values()) if isinstance(methods, Mapping) else []
    if not listed or not all(callable(each) or isinstance(each, Mapping) for each in listed):
        raise InputError(
            'methods must be a dict by name, such as {"means": {"h": "cluster_means"}}.'
        )
    rules = [] if rules is None else as_list(rules)
    for rule in rules:
        check_choice("rules", rule, RULES)
    check_choice("progress", progress, ("auto", True, False))
    if isinstance(replications, Integral):
        replications = range(check_count("replications", replications))
    import joblib

    tasks = [
        joblib.delayed(_replicate)(name, generate, read_seed(seed), methods, rules)
        for seed in as_list(replications)
        for name, generate in named.items()
    ]
    rows = []
    # Not every backend can hand back results as they come, so a bar advances by batches.
    size = 4 * joblib.effective_n_jobs(n_jobs) - 3 if is_shown(progress) else len(tasks) or 1
    with (
        progress_bar(progress, len(tasks), "study") as advance,
        joblib.Parallel(n_jobs) as parallel,
    ):
        for start in range(0, len(tasks), size):
            for part in parallel(tasks[start : start + size]):
                rows += part
                advance(1)
    return pd.DataFrame(rows)


def _replicate(
    setting: Any, generate: Generator, seed: int, methods: Mapping[Any, Any], rules: list[Rule]
) -> list[dict[str, Any]]:
    data, rows = generate(random_state=seed), []
    if not isinstance(data, Data):
        raise InputError(f"settings must return a dar.simulate.Data, not {type(data).__name__}.")
    for name, method in methods.items():
        start = time.perf_counter()
        result = method(data) if callable(method) else _fit(data, seed, method)
        labels = {"setting": setting, "replication": seed, "method": name}
        seconds = {"seconds": time.perf_counter() - start}
        rows += [labels | figures | seconds for figures in _scores(data, result, rules)]
    return rows


def _fit(data: Data, seed: int, options: Mapping[str, Any]) -> Fit:
    defaults = {
        "family": data.family,
        "groups": data.groups,
        "unpenalized": data.treatment,
        "missing": "drop",
        "random_state": seed,
        "progress": False,
    }
    return fit(data.X, data.y, **(defaults | dict(options)))


def _scores(data: Data, result: Any, rules: list[Rule]) -> Iterator[dict[str, Any]]:
    if isinstance(result, list):
        for part in result:
            yield from _scores(data, part, rules)
    elif isinstance(result, Mapping):
        yield dict(result)
    elif isinstance(result, Fit):
        is_validated = result.folds is not None
        for each in [result.at(rule) for rule in rules] if rules and is_validated else [result]:
            yield _fit_scores(data, each)
    elif hasattr(result, "sets"):
        yield _selection_scores(data, result)
    elif hasattr(result, "estimate") and data.treatment is not None:
        truth = data.coef[data.treatment]
        figures = {"error": result.estimate - truth}
        if result.lower is not None:
            figures["covered"] = result.lower <= truth <= result.upper
        yield figures
    else:
        raise InputError(
            f"methods must return a Fit, a Selection, a treatment effect or a dict, "
            f"not {type(result).__name__}."
        )


def _fit_scores(data: Data, fitted: Fit) -> dict[str, Any]:
    truth = data.coef.reindex(fitted.coef.index, fill_value=0.0)
    scores = {
        "rule": tuning_of(fitted).rule if fitted.folds is not None else None,
        "true_positives": int(((fitted.coef != 0) & (truth != 0)).sum()),
        "false_positives": int(((fitted.coef != 0) & (truth == 0)).sum()),
        "l1_error": (fitted.coef - truth).abs().sum(),
    }
    if is_least_squares(fitted.family):
        scores["rmse"] = np.sqrt((fitted.residuals**2).mean())
    if data.treatment in fitted.coef.index:
        scores["error"] = fitted.coef[data.treatment] - truth[data.treatment]
    return scores


def _selection_scores(data: Data, found: Any) -> dict[str, Any]:
    members, signals = found.sets["members"], set(data.support)
    true = sum(not signals.isdisjoint(each) for each in members)
    return {
        "true_positives": true,
        "false_positives": len(members) - true,
        "l1_error": (found.coef - data.coef.reindex(found.coef.index, fill_value=0.0)).abs().sum(),
        "set_size": members.map(len).mean(),
    }
