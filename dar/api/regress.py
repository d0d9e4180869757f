"""`regress`: from a formula and a table to a report."""

import inspect
import sys
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dar.api.fit import fit
from dar.arrays import Labels
from dar.design.nuisance import read_h
from dar.errors import InputError, suggestion
from dar.families import BaseFamily
from dar.inference.estimates import Request
from dar.inference.report import Report, make_report
from dar.inference.subject import Subject
from dar.inputs.checks import check_choice
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData
from dar.inputs.formula_text import split_formula, terms_of
from dar.inputs.model_frame import ModelFrame, Specification, model_frame
from dar.inputs.rows import RowReader
from dar.inputs.tables import as_table
from dar.inputs.types import Clustering, Errors, FamilyLike, Missing, Names, Table
from dar.registry.losses import read_family
from dar.results.fit import with_formula
from dar.runtime import running

_ROW_OPTIONS = RawData._fields[2:]
# With any of these, the user has chosen to tune by cross-validation or not at all.
_TUNING_OPTIONS = {"lambda1", "lambda2", "lambda3", "cv", "rule", "iterate"}


def regress(
    formula: str,
    data: Table,
    *,
    select: str | Names | None = None,
    family: FamilyLike | None = None,
    missing: Missing = "raise",
    level: float = 0.95,
    cluster: Clustering | None = None,
    errors: Errors = "auto",
    draws: int = 200,
    **options: Any,
) -> Report:
    """Estimate the terms of a formula, with controls that are selected from some candidates.

    Parameters
    ----------
    formula : str
        Such as `"np.log(wage) ~ union + bs(age, df=4)"`, in the syntax of formulaic, or
        `"Surv(time, event) ~ arm"`. Its terms are reported, and never penalized.
    data : table
    select : str or list of names, optional
        The candidate controls: formula terms, column names, `"."` for all other columns, or
        `". - a - b"` for all but some.
    family : str or object, optional
        By default "cox" for a `Surv` outcome, and else "gaussian".
    missing : {"raise", "drop"}
        "drop" leaves out a row that lacks any input.
    level, cluster, errors, draws
        As in `dar.infer`. `cluster` can also name any column of `data`.
    **options
        Those of `dar.fit`, such as `groups`, `absorb` and `random`. Weights are sampling weights
        unless `weight_type` is given. With `select`, tuning is by the plug-in penalty, and with
        `groups` too and no `absorb`, `h` is "cluster_means".

    Returns
    -------
    Report
        Its `fit` predicts from tables like `data`.

    Examples
    --------
    >>> made = dar.simulate.clustered(m=100, p=50)
    >>> data = made.X.assign(y=made.y, site=made.groups)
    >>> report = dar.regress("y ~ x15 + x1", data, select=".", groups="site")
    >>> report.table["p_value"].lt(0.01).to_dict()
    {'x15': True, 'x1': False}
    """
    outcomes, terms = split_formula(formula)
    check_choice("missing", missing, ("raise", "drop"))
    _check_options(options)
    family = _read_family(family, is_survival=len(outcomes) > 1)
    raw = RawData(_read_data(data), **{name: options.pop(name, None) for name in _ROW_OPTIONS})
    if _absorbs(raw) or not family.has_intercept:
        terms += " + 1"  # The level is free anyway, so each categorical needs its reference.

    caller = sys._getframe(1)
    context = ChainMap(dict(caller.f_locals), caller.f_globals)
    cluster_names, clusters = _read_cluster(cluster, raw.X)
    model = Specification(outcomes, terms, select, context, family.outcome_kind)
    frame = model_frame(model, raw, cluster_names, clusters, drop=missing == "drop")

    options = _defaults(frame, terms, family, options) | options | _penalties(frame, options)
    fitted = fit(**frame.raw._asdict(), family=family, missing=missing, **options)
    with running():
        subject = Subject(with_formula(fitted, frame.formula), "regress", clusters or None)
        report = make_report(subject, frame.reported, Request(errors, level, draws))
    return replace(report, _outcome=_outcome_name(outcomes))


def _check_options(options: Mapping[str, Any]) -> None:
    known = list(inspect.signature(fit).parameters)[2:]
    for name in options:
        if name not in known:
            advice = "Use cluster and errors." if name == "vcov" else suggestion(name, known)
            raise InputError(f"regress has no option {name!r}. {advice}")
    if any(getattr(part, "handles_missing", False) for part in read_h(options.get("h"))):
        raise InputError(
            "h models the missing values, and a formula needs complete rows. "
            "Call dar.fit with that h, and then dar.report."
        )


def _read_family(family: FamilyLike | None, *, is_survival: bool) -> BaseFamily:
    found = read_family(family or ("cox" if is_survival else "gaussian"))
    if (found.outcome_kind == "survival") != is_survival:
        raise InputError('family="cox" goes with an outcome Surv(time, event), and no other does.')
    return found


def _read_data(data: Table) -> pd.DataFrame:
    if not isinstance(table := as_table(data, "data"), pd.DataFrame):
        raise InputError("data must be a table with named columns, such as a DataFrame.")
    if not len(table):
        raise InputError("data has no rows.")
    return table


def _read_cluster(
    cluster: Clustering | None, table: pd.DataFrame
) -> tuple[list[str], list[Labels]]:
    """The columns that `cluster` names, and the labels of each clustering in the table's order."""
    reader = RowReader(table)
    parts: list[Any] = [] if cluster is None else [cluster]
    if isinstance(cluster, list | tuple) and len(cluster) != len(table):
        parts = list(cluster)
    elif len(getattr(cluster, "shape", ())) == 2:
        parts = [c.to_numpy() for _, c in pd.DataFrame(reader.aligned(cluster, "cluster")).items()]
    if cluster is not None and len(parts) not in (1, 2):
        raise InputError(
            f"cluster must be one or two sets of {len(table):,} labels, not a list of {len(parts)}."
        )
    names = [part for part in parts if isinstance(part, str)]
    return names, [reader.labels(part, "cluster") for part in parts]


def _absorbs(raw: RawData) -> bool:
    return raw.absorb is not None and raw.absorb is not False


def _defaults(
    frame: ModelFrame, terms: str, family: BaseFamily, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options of `fit` whose defaults differ here."""
    raw = frame.raw
    found: dict[str, Any] = {"intercept": "1" in map(str, terms_of(terms))}
    # The weights of a proportion count its trials.
    is_proportion = (
        family.outcome_kind == "binary" and raw.y.dtype.kind == "f" and (raw.y % 1 > 0).any()
    )
    if raw.weights is not None and not is_proportion:
        found["weight_type"] = "sampling"
    if frame.candidates and raw.groups is not None and not _absorbs(raw):
        found["h"] = "cluster_means"
    if not frame.candidates and options.get("h") is None and options.get("k") is None:
        found["lambda1"] = 0.0
    elif not _TUNING_OPTIONS & set(options):
        found["tune"] = "plugin"
    return found


def _penalties(frame: ModelFrame, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that say how each column is penalized, with the user's own merged in."""
    own = options.get("unpenalized")
    free = [c for name in as_list(() if own is None else own) for c in _columns_of(name, frame)]
    found: dict[str, Any] = {"unpenalized": [*frame.reported, *free]}
    factors = options.get("penalty_factor")
    if factors is not None and not isinstance(factors, Mapping | pd.Series):
        raise InputError("penalty_factor must be a dict by name here, since X is made for you.")
    if frame.slopes_only:
        removed = dict.fromkeys(frame.slopes_only, np.inf)
        found["penalty_factor"] = removed | ({} if factors is None else dict(factors))
    if isinstance(blocks := options.get("blocks"), str) and blocks == "terms":
        owners = frame.formula.owners
        terms = [*owners.values(), *(name for name in frame.candidates if name not in owners)]
        found["blocks"] = {term: _columns_of(term, frame) for term in dict.fromkeys(terms)}
    return found


def _columns_of(term: Hashable, frame: ModelFrame) -> list[Hashable]:
    """Those of a formula's term. Any other name is left for `fit` to look up."""
    return [name for name, owner in frame.formula.owners.items() if owner == term] or [term]


def _outcome_name(outcomes: list[str]) -> str:
    return outcomes[0] if len(outcomes) == 1 else f"Surv({', '.join(outcomes)})"
