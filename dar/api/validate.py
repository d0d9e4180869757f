"""`dar.validate`: an outer cross-validation of a whole procedure."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Ints, Labels, Matrix
from dar.errors import InputError, prefaced
from dar.estimators.penalized.folds import deal, fold_count
from dar.inputs.checks import check_choice, read_seed
from dar.inputs.outcomes import read_outcome
from dar.inputs.rows import RowReader
from dar.inputs.tables import as_table
from dar.inputs.types import Column, ColumnOrName, Seed, Table
from dar.progress import progress_bar
from dar.results.fit import Fit, new_cluster_predictions, solved
from dar.results.validation import Validation, measures

if TYPE_CHECKING:
    from sklearn.model_selection import BaseCrossValidator


def validate(
    procedure: Callable[[Any, Any, Any], object],
    X: Table,
    y: ColumnOrName | Table,
    *,
    groups: ColumnOrName | None = None,
    cv: "int | Column | BaseCrossValidator" = 5,
    random_state: Seed = 0,
    progress: bool | str = "auto",
) -> Validation:
    """Score a whole procedure, its tuning and selection included, on rows that it never saw.

    With `groups`, whole clusters are held out, so the scores are those of new clusters.

    Parameters
    ----------
    procedure : function
        `procedure(X, y, groups)` returns a `Fit`, a `Selection` or a `Report`. It gets the training
        rows of each argument, or the argument itself if that names a column. Any offset, strata or
        other factor must be a named column of X.
    X, y, groups
        As for `dar.fit`. The predictions are scored against this y, each row counting once.
    cv : int, fold ids or splitter, default 5
    random_state : int, default 0
        Seeds the folds.
    progress : bool or "auto"

    Returns
    -------
    Validation

    Examples
    --------
    >>> data = dar.simulate.clustered(m=60, p=20, p0=5)
    >>> def procedure(X, y, groups):
    ...     return dar.fit(X, y, h="cluster_means", groups=groups)
    >>> found = dar.validate(procedure, data.X, data.y, groups=data.groups)
    >>> float(found.frequency["x15"])
    1.0
    """
    if not callable(procedure):
        raise InputError(
            "procedure must be a function of (X, y, groups) that fits the model and returns it."
        )
    check_choice("progress", progress, ("auto", True, False))
    table = as_table(X, "X")
    reader = RowReader(sparse.csr_array(table) if sparse.issparse(table) else table)
    labels = reader.labels(groups, "groups")
    if labels is not None and pd.isna(labels).any():
        raise InputError("groups has missing labels. Fill or drop those rows.")
    given = reader.table, _by_row(y, reader, "y"), _by_row(groups, reader, "groups")
    splits = list(_splits(cv, reader, labels, read_seed(random_state)))
    predictions, folds = np.full(reader.count, np.nan), np.full(reader.count, -1)
    scores, selected = [], []
    with progress_bar(progress, len(splits), "validate") as advance:
        for fold, (train, test) in enumerate(splits):
            with prefaced(f"In fold {fold} of the validation: "):
                result = procedure(*(_taken(each, train) for each in given))
                fit = _fit_of(result, has_groups=groups is not None)
                outcome, strata = _outcome(fit, y, reader)
                rows, _, own = (_taken(each, test) for each in given)
                predictions[test], link = new_cluster_predictions(fit, rows, own)
            is_known = ~np.isnan(outcome[test].reshape(len(test), -1)).any(axis=1)
            known, folds[test] = test[is_known], fold
            scores.append(
                measures(
                    fit.family, outcome[known], predictions[known], link[is_known], strata[known]
                )
            )
            chooser: Any = result if hasattr(result, "selected") else fit
            names = chooser.coef.index
            selected.append(pd.Series(names.isin(chooser.selected), names, float))
            advance(1)
    return Validation(
        pd.DataFrame(scores).rename_axis("fold"),
        pd.Series(predictions, reader.row_labels, name="prediction").rename_axis(_names(reader)),
        pd.concat(selected, axis=1, sort=False).fillna(0).mean(axis=1).rename("frequency"),
        pd.Series(folds, reader.row_labels, name="fold").rename_axis(_names(reader)),
        "rows" if labels is None else "whole clusters",
    )


def _names(reader: RowReader) -> list[object]:
    return [name if isinstance(name, str | int) else None for name in reader.row_labels.names]


def _by_row(value: Any, reader: RowReader, what: str) -> Any:
    """In the order of X's rows, unless it names columns."""
    is_names = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    if value is None or np.isscalar(value) or (is_names and len(value) != reader.count):
        return value
    if what == "groups" and isinstance(value, list):
        return reader.labels(value, what)
    return reader.aligned(value, what)


def _taken(value: Any, rows: Ints) -> Matrix:
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.iloc[rows]
    return value[rows] if isinstance(value, np.ndarray) or sparse.issparse(value) else value


def _splits(
    cv: Any, reader: RowReader, labels: Labels | None, seed: int
) -> Iterator[tuple[Ints, Ints]]:
    units = np.arange(reader.count) if labels is None else pd.factorize(labels)[0]
    if isinstance(cv, Integral):
        count = fold_count(int(cv), units.max() + 1, "rows" if labels is None else "clusters")
        cv = deal(units, count, np.ones(len(units)), None, seed)
    if hasattr(cv, "split") and not isinstance(cv, str):
        pairs = cv.split(np.zeros((len(units), 1)), groups=None if labels is None else units)
    else:
        ids = pd.factorize(reader.labels(cv, "cv"), sort=True)[0]
        pairs = ((np.flatnonzero(ids != k), np.flatnonzero(ids == k)) for k in range(ids.max() + 1))
    for train, test in pairs:
        if not len(train):
            raise InputError(
                "cv leaves no row to train on. It needs two folds, and so two clusters."
            )
        if np.isin(units[test], units[train]).any():
            raise InputError(
                "cv puts a cluster, or a row, on both sides of a split. Keep each whole."
            )
        yield train, test


def _fit_of(result: object, *, has_groups: bool) -> Fit:
    fit = getattr(result, "fit", result)
    if not isinstance(fit, Fit):
        raise InputError(
            f"procedure must return a Fit, a Selection or a Report, not {type(result).__name__}."
        )
    if not has_groups and (clusters := solved(fit).model.recipe.clusters).are_units:
        raise InputError(
            f"The procedure's fit has clusters ({clusters.description}), which folds by row would "
            "split. Pass them to validate as groups."
        )
    return fit


def _outcome(fit: Fit, y: Any, reader: RowReader) -> tuple[Any, Ints]:
    """Every row's, coded as the fit's family reads it, and the codes of its strata."""
    outcome = read_outcome(y, fit.family.outcome_kind, reader)[0]
    name = solved(fit).model.recipe.schema.taken.get("strata")
    if name is None:
        return outcome, np.zeros(reader.count, int)
    return outcome, pd.factorize(reader.labels(name, "strata"))[0]
