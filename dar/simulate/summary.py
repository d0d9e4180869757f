"""A study's table, summarized by method."""

import numpy as np
import pandas as pd

from dar.errors import InputError


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each figure's mean over the replications, with its Monte Carlo standard error.

    A treatment's `error` becomes its `bias` and its `root_mse`, whose Monte Carlo error is by the
    delta method.

    Parameters
    ----------
    table : DataFrame
        A result of `dar.simulate.study`, or several joined by `pd.concat`.

    Returns
    -------
    DataFrame
        A row for each `setting` and `method`, and for each `rule` if a method has several. Each
        figure has the two columns `(figure, "mean")` and `(figure, "mc_error")`.

    Examples
    --------
    >>> from functools import partial
    >>> small = partial(dar.simulate.clustered, m=50, p=20, p0=5)
    >>> table = dar.simulate.study(small, {"lasso": {}}, replications=2)
    >>> dar.simulate.summary(table)["true_positives"].columns.tolist()
    ['mean', 'mc_error']
    """
    keys = ["setting", "method"]
    if not isinstance(table, pd.DataFrame) or not {*keys, "replication"} <= set(table.columns):
        raise InputError("table must be a result of dar.simulate.study.")
    if "rule" in table and table.groupby(keys, sort=False)["rule"].nunique().max() > 1:
        keys.append("rule")
    table = table.reset_index(drop=True)
    figures = table.drop(columns=[*keys, "replication"]).convert_dtypes()
    figures = figures.select_dtypes(["number", "boolean"]).astype(float)
    if has_errors := "error" in figures:
        figures = figures.assign(root_mse=figures["error"] ** 2).rename(columns={"error": "bias"})
    groups = figures.groupby([table[key] for key in keys], sort=False, dropna=False)
    means, errors = groups.mean(), groups.sem()
    if has_errors:
        means["root_mse"] = np.sqrt(means["root_mse"])
        errors["root_mse"] /= 2 * means["root_mse"]
    both = pd.concat({"mean": means, "mc_error": errors}, axis=1)
    return both.swaplevel(axis=1)[figures.columns]
