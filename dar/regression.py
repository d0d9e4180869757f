"""`regress`: from a formula and a table to a report."""

import inspect
import re
import warnings
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dar.api import fit
from dar.arrays import Bools
from dar.errors import DarWarning, InputError, listing, suggestion
from dar.inference.clusters import with_clusters_named
from dar.inference.estimates import Request
from dar.inference.report import Report, make_report
from dar.inference.subject import Subject
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData, read_dataset, settle_missing
from dar.inputs.formulas import Formula, evaluate, terms_of, variables_of, with_index_as_columns
from dar.inputs.options import check_choice
from dar.inputs.tables import as_table
from dar.inputs.types import Clustering, Errors, FamilyLike, Missing, Names, Table
from dar.registry.losses import read_family
from dar.results.fit import with_formula
from dar.runtime import running

_ROW_OPTIONS = RawData._fields[2:]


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
        The candidate controls: formula terms, column names, or `"."` for all other columns.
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
    check_choice("missing", missing, ("raise", "drop"))
    if unknown := set(options) - set(known := list(inspect.signature(fit).parameters)[2:]):
        raise InputError(
            f"regress has no option {min(unknown)!r}. {suggestion(min(unknown), known)}"
        )
    frame = inspect.currentframe()
    caller = frame and frame.f_back
    context = ChainMap(dict(caller.f_locals), caller.f_globals) if caller else ChainMap()
    if not isinstance(table := as_table(data, "data"), pd.DataFrame):
        raise InputError("data must be a table with named columns, such as a DataFrame.")
    outcomes, right = _sides(formula)
    family = read_family(family or ("cox" if len(outcomes) > 1 else "gaussian"))
    if (family.outcome_kind == "survival") != (len(outcomes) > 1):
        raise InputError('family="cox" goes with an outcome Surv(time, event), and no other does.')
    main = [str(term) for term in terms_of(right)]
    text = f"{right} + {select}" if isinstance(select, str) and select.strip() != "." else right
    if isinstance(select, str) and select in table.columns:
        text, select = right, [select]
    of_outcome = [n for each in outcomes for n in variables_of(f"I({each})", table)]
    variables = variables_of(text, table)
    if text != right and (own := set(variables_of(str(select), table)) & set(of_outcome)):
        raise InputError(
            f"select names {listing(own)}, which is part of the outcome. Leave it out."
        )
    table = with_index_as_columns(table, (*of_outcome, *variables))
    y = [evaluate(each, table, context) for each in outcomes]
    raw = RawData(
        table,
        y[0] if len(y) == 1 else pd.concat(y, axis=1),
        **{n: options.pop(n, None) for n in _ROW_OPTIONS},
    )
    names, cluster = _text_in(cluster), with_clusters_named(raw, cluster)[1]
    roles, slopes = _named_columns(raw, table)
    plain = _plain_candidates(
        select, table, {*of_outcome, *variables_of(right, table), *roles, *names}, of_outcome
    )

    kept = _complete_rows(
        raw,
        [*variables, *plain],
        [*roles, *slopes],
        cluster,
        family.outcome_kind,
        drop=missing == "drop",
    )
    with np.errstate(all="ignore"):  # What a transform makes of a bad value is reported by column.
        learned, columns = Formula.learn(text, table[kept], context)
    reported = [name for name, term in learned.owners.items() if term in main]
    if not reported:
        raise InputError(f"formula has no term to report. Put one after the ~ of {formula!r}.")
    if twice := [name for name in roles if name in columns]:
        raise InputError(
            f"formula has {twice[0]!r}, which an option names too. Write I({twice[0]})."
        )
    plain = [name for name in plain if name not in columns]
    values = np.full((len(table), columns.shape[1]), np.nan)
    values[kept] = columns
    # A slope that is no term must be in X for its effect, and gets no coefficient.
    unused = [name for name in slopes if name not in (*columns, *plain, *roles)]
    X = pd.concat(
        [
            pd.DataFrame(values, table.index, columns.columns),
            table[plain].where(np.repeat(kept[:, None], len(plain), 1)),
            table[roles + unused],
        ],
        axis=1,
    )
    if unused:
        options["penalty_factor"] = dict.fromkeys(unused, np.inf) | dict(
            options.get("penalty_factor") or {}
        )
    free = [*reported, *as_list(options.pop("unpenalized", ()))]
    is_selected = len(columns.columns) + len(plain) > len(reported)
    options = (
        _defaults(
            raw,
            options,
            is_selected=is_selected,
            has_intercept="1" in main,
            is_binary=family.outcome_kind == "binary",
        )
        | options
    )
    if isinstance(options.get("blocks"), str) and options["blocks"] == "terms":
        groups = pd.Series(learned.owners).groupby(learned.owners).groups
        options["blocks"] = {term: list(own) for term, own in groups.items()} | {
            n: n for n in plain
        }
    fitted = fit(
        **raw._replace(X=X)._asdict(), family=family, missing=missing, unpenalized=free, **options
    )
    with running():
        subject = Subject(with_formula(fitted, learned), "regress", cluster)
        report = make_report(subject, reported, Request(errors, level, draws))
    return replace(report, _outcome=formula.partition("~")[0].strip())


def _sides(formula: object) -> tuple[list[str], str]:
    """The outcome's expressions, of which survival has several, and the right side."""
    if (
        not isinstance(formula, str)
        or formula.count("~") != 1
        or not all(map(str.strip, formula.split("~")))
    ):
        raise InputError(f'formula must have the form "y ~ a + b", not {formula!r}.')
    left, right = map(str.strip, formula.split("~"))
    outside_calls = re.sub(r"`[^`]*`|\{[^}]*\}|\w\((?:[^()]|\([^()]*\))*\)", "", right)
    if "|" in outside_calls:
        raise InputError(
            'formula has a |. Give fixed effects as absorb=["state", "year"], and random ones as '
            'random="subject" or random=dar.Effect("subject", slopes=["day"]).'
        )
    if found := re.search(r"\b(offset|strata|cluster|frailty)\(", right):
        option = "random" if found[1] == "frailty" else found[1]
        raise InputError(f"formula has {found[1]}(). Give it as the option {option}=.")
    if re.search(r"(^|[\s+])\.($|[\s+-])", outside_calls):
        raise InputError(
            'formula has a dot. To offer all other columns as controls, use select=".".'
        )
    if not (survival := re.fullmatch(r"Surv\((.*)\)", left)):
        return [left], right
    parts = [part.strip() for part in re.split(r",(?![^(]*\))", survival[1])]
    if len(parts) not in (2, 3):
        raise InputError(f"Surv takes (time, event) or (start, stop, event), not {left!r}.")
    return parts, right


def _text_in(value: object) -> list[str]:
    """The names in an option, which is a name or a short list that may hold some."""
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, str)]


def _named_columns(raw: RawData, table: pd.DataFrame) -> tuple[list[Hashable], list[Hashable]]:
    """The columns that options name, and those that are slopes of effects."""
    roles, slopes = [], []
    for value in raw[2:]:
        for item in (
            value if isinstance(value, list | tuple) and len(value) != len(table) else [value]
        ):
            roles += [by] if isinstance(by := getattr(item, "by", item), str) else []
            slopes += _text_in(getattr(item, "slopes", ()))
    if absent := [
        n for n in roles + slopes if n not in table.columns and n not in table.index.names
    ]:
        raise InputError(
            f"An option names {absent[0]!r}, which is no column of data. "
            f"{suggestion(absent[0], table.columns)}"
        )
    roles, slopes = (
        [n for n in dict.fromkeys(own) if n in table.columns] for own in (roles, slopes)
    )
    return list(roles), list(slopes)


def _plain_candidates(
    select: str | Names | None, table: pd.DataFrame, used: set[Hashable], of_outcome: list[Hashable]
) -> list[Hashable]:
    """Those that need no formula, and so are read as fast as any X."""
    if select is None or isinstance(select, str):
        return [name for name in table.columns if name not in used] * (str(select).strip() == ".")
    names = list(dict.fromkeys(as_list(select)))
    if absent := [name for name in names if name not in table.columns]:
        raise InputError(
            f"select names {absent[0]!r}, which is no column of data. "
            f"{suggestion(absent[0], table.columns)}"
        )
    if own := [name for name in names if name in of_outcome]:
        raise InputError(
            f"select names {listing(own)}, which is part of the outcome. Leave it out."
        )
    return [name for name in names if name not in used]


def _complete_rows(
    raw: RawData,
    variables: list[Hashable],
    named: list[Hashable],
    cluster: Clustering | None,
    kind: str,
    *,
    drop: bool,
) -> Bools:
    """They are found first, so that knots, centres and levels are those of the fitted rows."""
    table = raw.X
    gaps = table[list(dict.fromkeys(variables))].isna()
    for name, column in table[gaps.columns].select_dtypes(exclude=["number", "bool"]).items():
        gaps[name] |= column.astype(str).str.strip().eq("").to_numpy()
    if not drop and gaps.any(axis=None):
        where = ", ".join(
            f"{name!r} ({count})" for name, count in gaps.sum()[gaps.any()][:8].items()
        )
        raise InputError(
            f"Values are missing in {where}. Fill them, "
            'or pass missing="drop" to leave those rows out.'
        )
    is_missing = gaps.any(axis=1).to_numpy()
    for labels in cluster if drop and isinstance(cluster, list) else ():
        if np.shape(labels) == is_missing.shape:
            is_missing = is_missing | np.asarray(pd.isna(labels))
    stand_in = table[list(dict.fromkeys(named))].assign(
        **{"the formula": np.where(is_missing, np.nan, 0)}
    )
    with warnings.catch_warnings(action="ignore", category=DarWarning):  # The fit will give them.
        data, schema = read_dataset(raw._replace(X=stand_in), kind, [])
    return np.isin(
        np.arange(len(table)), settle_missing(data, schema, drop=drop, must_remain=True).positions
    )


def _defaults(
    raw: RawData,
    options: Mapping[str, Any],
    *,
    is_selected: bool,
    has_intercept: bool,
    is_binary: bool,
) -> dict[str, Any]:
    found: dict[str, Any] = {"intercept": has_intercept}
    has_trials = is_binary and raw.y.dtype.kind == "f" and (raw.y % 1 > 0).any()
    if raw.weights is not None and not has_trials:
        found["weight_type"] = "sampling"
    if is_selected and raw.groups is not None and raw.absorb is None:
        found["h"] = "cluster_means"
    if not is_selected and options.get("h") is None and options.get("k") is None:
        found["lambda1"] = 0.0
    elif not {"lambda1", "lambda2", "lambda3", "cv", "rule", "iterate"} & set(options):
        found["tune"] = "plugin"
    return found
