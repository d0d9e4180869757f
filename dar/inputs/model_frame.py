"""From a formula, its candidate controls and a table to the arguments of a fit."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Labels
from dar.errors import InputError, listing
from dar.inputs.columns import as_list, holds_numbers
from dar.inputs.dataset import (
    Dataset,
    RawData,
    Schema,
    missing_values_error,
    read_dataset,
    settle_missing,
)
from dar.inputs.effects import combined_columns
from dar.inputs.formula_text import checked_terms, left_out_of_dot, read_terms, with_names_quoted
from dar.inputs.formulas import (
    Formula,
    evaluate,
    gaps_in,
    require_columns,
    variables_of,
    with_index_as_columns,
)
from dar.inputs.rows import RowReader
from dar.inputs.types import Names


class Specification(NamedTuple):
    """A model as the user wrote it."""

    outcomes: list[str]  # One expression, or those of Surv.
    terms: str
    select: str | Names | None
    context: Mapping[str, object]  # The caller's variables, for functions and constants.
    outcome_kind: str


class ModelFrame(NamedTuple):
    """X has every row of the table, with NaN in those that the fit is to drop."""

    raw: RawData
    formula: Formula
    reported: list[str]
    candidates: list[Hashable]
    has_intercept: bool
    slopes_only: list[Hashable]  # Columns that are in X for an effect's slope, and get no β.
    rows: pd.DataFrame  # The formula's variables in the fitted rows, as the user gave them.


def model_frame(
    model: Specification,
    raw: RawData,
    cluster_names: Sequence[str],
    cluster_labels: Sequence[Labels],
    *,
    drop: bool,
) -> ModelFrame:
    """`raw.X` is the user's table, and `raw.y` is still to be made."""
    table = raw.X
    outcomes = [
        f"`{each}`" if each in table.columns else with_names_quoted(each, table.columns)
        for each in model.outcomes
    ]
    outcome_text = " + ".join(f"I({each})" for each in outcomes)
    terms = checked_terms(model.terms, table.columns, "formula")
    roles, slopes = _named_by_options(raw)
    in_use = {*variables_of(f"{outcome_text} + {terms}", table), *roles, *cluster_names}
    candidate_terms, plain = _candidates(model.select, table, in_use, outcome_text)
    text = f"{terms} + ({candidate_terms})" if candidate_terms else terms
    _refuse_outside_columns(f"{outcome_text} + {text}", table, model.context)

    table = with_index_as_columns(table, variables_of(f"{outcome_text} + {text}", table))
    y = [evaluate(each, table, model.context) for each in outcomes]
    raw = raw._replace(X=table, y=y[0] if len(y) == 1 else pd.concat(y, axis=1))

    # The rows are found first, so that knots, centres and levels are those of the fitted ones.
    needed = [*variables_of(f"{outcome_text} + {text}", table), *plain, *roles, *slopes]
    kept = _rows_without_gaps(table[list(dict.fromkeys(needed))], cluster_labels, drop=drop)
    data, schema = _with_all_options(raw, kept, [*roles, *slopes], model.outcome_kind, drop=drop)
    kept, wanted = np.isin(np.arange(len(kept)), data.positions), read_terms(terms).labels
    learn = partial(
        Formula.learn, text, context=model.context, fixed=_fixed(data, schema), free=wanted
    )
    formula, columns, rows = _learned(learn, table[kept], data.weights)
    reported = _reported(formula, wanted, raw.y)

    if isinstance(raw.weights, str) and raw.weights in columns:  # It is a covariate as well.
        roles = [name for name in roles if name != raw.weights]
        raw = raw._replace(weights=table[raw.weights])
    if twice := [name for name in roles if name in columns]:
        raise InputError(
            f"{twice[0]!r} is a term, and an option names it too. Write the term as I({twice[0]})."
        )
    plain = [name for name in plain if name not in columns]
    slopes_only = [name for name in slopes if name not in (*columns, *plain, *roles)]
    values = np.full((len(table), columns.shape[1]), np.nan)
    values[kept] = columns
    parts = [
        pd.DataFrame(values, table.index, columns.columns),
        table[plain].where(np.repeat(kept[:, None], len(plain), axis=1)),
        table[roles + slopes_only],
    ]
    candidates = [name for name in (*columns, *plain) if name not in reported]
    raw, rows = raw._replace(X=pd.concat(parts, axis=1)), rows[list(formula.variables)]
    has_intercept = read_terms(terms).has_intercept
    return ModelFrame(raw, formula, reported, candidates, has_intercept, slopes_only, rows)


def _learned(
    learn: Callable[[pd.DataFrame], tuple[Formula, pd.DataFrame]],
    rows: pd.DataFrame,
    weights: Floats | None,
) -> tuple[Formula, pd.DataFrame, pd.DataFrame]:
    """A level with no weight is no level. Its rows count for nothing, so another can stand in."""
    formula, columns = learn(rows)
    if weights is None or weights.all() or not weights.any():
        return formula, columns, rows
    is_known = formula.has_level_of(rows, weights > 0)
    if is_known.all():
        return formula, columns, rows
    rows = rows.iloc[np.where(is_known, np.arange(len(rows)), weights.argmax())].set_axis(
        rows.index
    )
    return *learn(rows), rows


def _named_by_options(raw: RawData) -> tuple[list[Hashable], list[Hashable]]:
    """The columns that options name, and those that are slopes of effects."""
    table = raw.X
    roles: list[Hashable] = []
    slopes: list[Hashable] = []
    for option, item in _option_items(raw):
        by = getattr(item, "by", item)
        own_slopes = getattr(item, "slopes", ())
        own_slopes = own_slopes if isinstance(own_slopes, list | tuple) else [own_slopes]
        is_factor = isinstance(by, str) and option in ("absorb", "random")
        factors = combined_columns(by, RowReader(table)) if is_factor else [by]
        for names, name in [*product([roles], factors), *product([slopes], own_slopes)]:
            if isinstance(name, str) and (name in table.columns or name not in table.index.names):
                _require_named_column(name, table, option)
                names.append(name)
    return list(dict.fromkeys(roles)), list(dict.fromkeys(slopes))


def _option_items(raw: RawData) -> Iterator[tuple[str, object]]:
    """Each row-wise option, or its items if it lists several factors."""
    for option in RawData._fields[2:]:
        value = getattr(raw, option)
        lists_factors = isinstance(value, list | tuple) and len(value) != len(raw.X)
        yield from ((option, item) for item in (value if lists_factors else [value]))


def _require_named_column(name: str, table: pd.DataFrame, option: str) -> None:
    if name not in table.columns and re.search(r"[(+*/:^]", name):
        advice = (
            'Pass the values, as in np.log(data["x"]).'
            if option in ("weights", "offset")
            else 'Give several factors as a list. In absorb and random, "a:b" combines two.'
        )
        raise InputError(f"{option} takes no formula, such as {name!r}. {advice}")
    require_columns([name], table, option)


def _candidates(
    select: str | Names | None, table: pd.DataFrame, in_use: set[Hashable], outcome_text: str
) -> tuple[str, list[Hashable]]:
    """The terms of `select`, and the columns that need no formula and so are read as fast as X."""
    terms, names = "", []
    if not isinstance(select, str) or select in table.columns:
        names = [] if select is None else list(dict.fromkeys(as_list(select)))
        require_columns(names, table, "select")
    elif (left_out := left_out_of_dot(select)) is not None:
        require_columns(left_out, table, "select")
        names = [name for name in table.columns if name not in in_use and name not in left_out]
        _refuse_identifiers(table, names)
        return "", names
    else:
        terms = checked_terms(select.strip(), table.columns, "select")
    named = {*names, *variables_of(terms, table)}
    if own := [name for name in variables_of(outcome_text, table) if name in named]:
        raise InputError(
            f"select names {listing(own)}, which is part of the outcome. Leave it out."
        )
    return terms, [name for name in names if name not in in_use]


def _refuse_identifiers(table: pd.DataFrame, names: list[Hashable]) -> None:
    """Nobody asked for the dummies of a column that a dot swept up, so many levels are a slip."""
    for name, column in table[names].select_dtypes(exclude=["number", "bool"]).items():
        if not holds_numbers(column, f"The column {name!r}"):
            count = column.nunique()
            if count > min(max(50, len(table) / 10), 500):
                raise InputError(
                    f'select="." takes in {name!r}, which has {count:,} levels in {len(table):,} '
                    f'rows and so looks like an identifier. Leave it out with select=". - {name}", '
                    "pass it as groups or absorb, or list it in select if you want its dummies."
                )


def _refuse_outside_columns(text: str, table: pd.DataFrame, context: Mapping[str, object]) -> None:
    """A variable of the caller's with a value for each row could not follow the rows of data."""
    variables = variables_of(text, table)
    for name in read_terms(text).names:
        value = None if name in variables else context.get(name)
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        has_rows = isinstance(shape, tuple) and shape[:1] == (len(table),)
        if has_rows or isinstance(value, pd.Series | pd.DataFrame):
            raise InputError(
                f"formula uses the variable {name!r}, which is no column of data, so its rows "
                "cannot be matched. Make it a column. Give constants, such as knots, as a list."
            )


def _rows_without_gaps(table: pd.DataFrame, clusters: Sequence[Labels], *, drop: bool) -> Bools:
    gaps = gaps_in(table)
    reports = [f"{name!r} ({count})" for name, count in gaps.sum().items() if count]
    is_missing = gaps.any(axis=1).to_numpy()
    for labels in clusters:
        if (own := np.asarray(pd.isna(labels))).any():
            is_missing = is_missing | own
            reports.append(f"cluster ({own.sum()})")
    if is_missing.all() or (reports and not drop):
        raise missing_values_error(reports, is_any_complete=not is_missing.all())
    return ~is_missing


def _with_all_options(
    raw: RawData, kept: Bools, named: list[Hashable], outcome_kind: str, *, drop: bool
) -> tuple[Dataset, Schema]:
    """Options may be given as values, which are matched with the rows as the fit will do it."""
    stand_in = raw.X[list(dict.fromkeys(named))].assign(**{"(terms)": np.where(kept, 0, np.nan)})
    data, schema = read_dataset(raw._replace(X=stand_in), outcome_kind, [])
    return settle_missing(data, schema, drop=drop, must_remain=True), schema


def _fixed(data: Dataset, schema: Schema) -> list[Labels]:
    """The labels of the fixed effects, and of the strata, which absorb as much."""
    factors = zip(schema.factors, data.factors, strict=True)
    absorbed = [factor.labels for each, factor in factors if each.option == "absorb"]
    return absorbed if data.strata is None else [*absorbed, data.strata]


def _reported(formula: Formula, wanted: list[str], y: pd.Series | pd.DataFrame) -> list[str]:
    """The columns of the terms that stand in the formula itself."""
    if isinstance(y, pd.Series) and y.name in wanted:
        raise InputError(f"formula has its outcome {y.name!r} on both sides. Leave it out.")
    if empty := [term for term in wanted if term not in formula.owners.values()]:
        raise InputError(
            f"formula's term {empty[0]!r} has no column: it has one level in the fitted rows, or "
            "the other terms span it. Leave it out."
        )
    return [name for name, term in formula.owners.items() if term in wanted]
