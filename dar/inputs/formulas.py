"""The right side of a formula as columns, and what makes them again for new rows."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Labels
from dar.errors import InputError, listing
from dar.inputs.columns import (
    as_codes,
    as_numbers,
    column_advice,
    holds_numbers,
    levels_in_use,
    levels_of,
)
from dar.inputs.expressions import Expression
from dar.inputs.formula_columns import Coded, absorbed_margins, factor_value, model_columns
from dar.inputs.formula_text import Terms, read_terms
from dar.inputs.labels import is_blank, visible

Kind: TypeAlias = Literal["numbers", "flags", "labels"]
# Up to here a float holds every whole number.
_EXACT = 2**53


@dataclass(frozen=True)
class Formula:
    text: str
    variables: dict[Hashable, Kind]  # The columns of the table that it reads.
    owners: dict[str, str]  # The term of each column that it makes, in their order.
    transforms: dict[str, dict[str, object]]  # What they learned, such as a spline's knots.
    categories: dict[str, list[Hashable]]  # The levels of each categorical factor.
    context: Mapping[str, object] = field(default_factory=dict)  # The user's own names in it.
    unrepeatable: tuple[str, ...] = ()  # Terms that depend on the other rows, as x - x.mean() does.
    absorbed: tuple[tuple[str, ...], ...] = ()  # Margins of interactions, held by fixed effects.
    orders: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # As in grade > "low".

    @classmethod
    def learn(
        cls,
        text: str,
        table: pd.DataFrame,
        context: Mapping[str, object],
        *,
        fixed: Sequence[Labels] = (),
        free: Collection[str] = (),
    ) -> tuple["Formula", pd.DataFrame]:
        """Also returns its columns for these rows, which must be complete.

        `fixed` has the labels of the fixed effects, and `free` the terms that no penalty touches.
        """
        terms = read_terms(text)
        factors = terms.factors.values()
        bare = [factor.column for factor in factors if factor.column is not None]
        require_columns(bare, table, "formula")
        _refuse_twice((factor.label for factor in factors), "factors")
        variables = _kinds(terms, table)
        own = _own_names(terms, variables, context)
        flags = [name for name, kind in variables.items() if kind == "flags"]
        for factor in factors:
            factor.check(flags, [name for name, value in own.items() if callable(value)])
            if factor.column is not None and variables[factor.column] == "labels":
                levels_of(table[factor.column], f"The column {factor.column!r}")

        formula = cls(text, variables, {}, {}, {}, own, orders=_orders(terms, table))
        values = formula._values(terms, table, formula.transforms, may_learn=True)
        absorbed = absorbed_margins(terms, values, fixed, free)
        found = model_columns(terms, values, absorbed, table.index)
        _refuse_twice(found.names, "columns")
        coded = {terms.factors[s].label: v for s, v in values.items() if isinstance(v, Coded)}
        formula = replace(
            formula,
            owners=dict(zip(found.names, found.owners, strict=True)),
            categories={label: list(each.levels) for label, each in coded.items()},
            absorbed=absorbed,
        )
        formula = replace(formula, unrepeatable=formula._unrepeatable(table, found.values))
        return formula, pd.DataFrame(found.values, table.index, found.names)

    @property
    def terms(self) -> Terms:
        return read_terms(self.text, is_saved=True)

    @property
    def uses(self) -> dict[str, tuple[Hashable, ...]]:
        """The variables of each term."""
        return {
            term: tuple(dict.fromkeys(n for f in factors for n in f.values if n in self.variables))
            for term, factors in self._factors.items()
        }

    def levels_of(self, variable: Hashable) -> list[Hashable] | None:
        """Its levels, the reference first, if it is a categorical factor by itself or in `C()`."""
        for factor in self.terms.factors.values():
            if variable in (factor.column, factor.categorized) and factor.label in self.categories:
                levels = self.categories[factor.label]
                coded = self._columns_by_level(factor.label, self.owners, reduced_only=True)
                return sorted(levels, key=lambda level: bool(coded[level]))
        return None

    def by_level(self, term: str) -> dict[Hashable, str | None] | None:
        """For a term with a column for each level of a factor, these in the levels' order.

        The reference has None. A plot of an event study needs this.
        """
        names = [name for name, owner in self.owners.items() if owner == term]
        labels = [f.label for f in self._factors.get(term, ()) if f.label in self.categories]
        for label in sorted(labels, key=lambda label: -len(self.categories[label])):
            found = self._columns_by_level(label, names)
            counts = Counter(map(len, found.values()))
            if counts[1] == len(names) > 0 and counts[0] <= 1:
                return {level: next(iter(own), None) for level, own in found.items()}
        return None

    def expand(self, table: pd.DataFrame) -> pd.DataFrame:
        """New rows, with the formula's columns beside their own."""
        if not isinstance(table, pd.DataFrame):
            raise InputError("X must be a table with named columns, because the fit has a formula.")
        if self.unrepeatable:
            raise InputError(
                f"The formula's term {listing(self.unrepeatable)} depends on the other rows, so "
                "new rows would not be coded as the fitted ones were. Use center, scale or bs, "
                "which keep what they learn, or make it a column."
            )
        columns = pd.DataFrame(self._evaluate(table), table.index, list(self.owners))
        return pd.concat([table.drop(columns=columns.columns, errors="ignore"), columns], axis=1)

    def has_level_of(self, table: pd.DataFrame, among: Bools) -> Bools:
        """For each row, whether all its levels occur among some of the rows."""
        values = self._values(self.terms, table, deepcopy(self.transforms), may_learn=False)
        codes = [value.codes for value in values.values() if isinstance(value, Coded)]
        return np.all([np.ones(len(table), bool), *(np.isin(c, c[among]) for c in codes)], axis=0)

    def checked_for_saving(self) -> "Formula":
        """Terms are Python expressions, so a file may hold only those known to be safe."""
        if code := self._own_code():
            raise InputError(
                f"The formula's term {code[0].label!r} cannot be kept in a file, which holds no "
                "code. Use arithmetic, np's functions and formulaic's transforms, or make it a "
                "column."
            )
        return self

    @property
    def _factors(self) -> dict[str, list[Expression]]:
        terms = self.terms
        return {
            terms.label(term): [terms.factors[symbol] for symbol in terms.symbols(term)]
            for term in terms.terms
            if term.degree
        }

    def _columns_by_level(
        self, label: str, names: Collection[str], *, reduced_only: bool = False
    ) -> dict[Hashable, list[str]]:
        marks = ["T."] if reduced_only else ["T.", ""]
        return {
            level: [n for n in names if any(f":{label}[{m}{level}]:" in f":{n}:" for m in marks)]
            for level in self.categories[label]
        }

    def _own_code(self) -> list[Expression]:
        """The factors that use more than arithmetic, NumPy and formulaic's transforms."""
        code = {name for name, value in self.context.items() if _is_code(value)}
        code |= {"np", "contr"} & set(self.context)
        return [
            factor
            for factor in self.terms.factors.values()
            if not factor.is_plain(self.variables)
            or code & (factor.functions | (set(factor.values) - set(self.variables)))
        ]

    def _unrepeatable(self, table: pd.DataFrame, columns: Floats) -> tuple[str, ...]:
        """The user's own code is tried again, on the rows where it is least and greatest."""
        code, factors = {factor.label for factor in self._own_code()}, self._factors
        owners = list(self.owners.values())
        places = [j for j, term in enumerate(owners) if code & {f.label for f in factors[term]}]
        values = columns[:, places]
        for rows in (values.argmin(axis=0), values.argmax(axis=0)) if places else ():
            try:
                again = self._evaluate(table.iloc[rows])[:, places]
                differs = ~np.isclose(again, values[rows], 1e-9, 0, equal_nan=True).all(axis=0)
            except InputError:
                differs = np.ones(len(places), bool)
            if differs.any():
                return tuple(dict.fromkeys(owners[places[j]] for j in np.flatnonzero(differs)))
        return ()

    def _evaluate(self, table: pd.DataFrame) -> Floats:
        table = with_index_as_columns(table, self.variables)
        if absent := [name for name in self.variables if name not in table.columns]:
            raise InputError(f"X lacks the column {listing(absent)}, which the formula uses.")
        if len(gaps := (found := gaps_in(table[list(self.variables)])).columns[found.any()]):
            raise InputError(
                f"Values are missing in X's column {listing(gaps)}. Fill or drop them."
            )
        if not len(table):
            return np.empty((0, len(self.owners)))
        values = self._values(self.terms, table, deepcopy(self.transforms), may_learn=False)
        columns = model_columns(self.terms, values, self.absorbed, table.index)
        if len(columns.names) != len(self.owners):
            raise InputError(
                "X does not give the formula's columns. Its variables must have the types that "
                "they had in the fit."
            )
        return columns.values

    def _values(
        self,
        terms: Terms,
        table: pd.DataFrame,
        states: dict[str, dict[str, object]],
        *,
        may_learn: bool,
    ) -> dict[str, Any]:
        """Of each factor, by its symbol, with each variable read as it was in the fit."""
        written = {visible(t): t for factor in terms.factors.values() for t in factor.texts}
        columns, computed = {}, _computed_with(terms)
        for name, kind in self.variables.items():
            column, what = table[name].reset_index(drop=True), f"The column {name!r}"
            if kind != "labels":
                column = (_as_flags if kind == "flags" else _as_floats)(column, what)
            elif name in computed:
                column = _as_categories(column, what, self.orders.get(name), written)
            columns[name] = column
        values = {}
        for symbol, factor in terms.factors.items():
            value = factor.evaluate(columns, self.context, states, may_learn=may_learn)
            known = self.categories.get(factor.label)
            values[symbol] = factor_value(value, factor.label, known, table.index)
        return values


def variables_of(text: str, table: pd.DataFrame) -> tuple[Hashable, ...]:
    """The columns and index levels that the terms name."""
    names = read_terms(text).names
    return tuple(name for name in names if name in table.columns or name in table.index.names)


def require_columns(names: Iterable[Hashable], table: pd.DataFrame, argument: str) -> None:
    for name in names:
        if name not in table.columns:
            raise InputError(
                f"{argument} names {name!r}, which is no column of data. "
                + column_advice(name, table.columns)
            )


def evaluate(expression: str, table: pd.DataFrame, context: Mapping[str, object]) -> pd.Series:
    """A column as it is, or the numbers that an expression of columns gives."""
    if (outcome := Expression.parse(expression)).column is not None:
        require_columns([outcome.column], table, "formula")
        return table[outcome.column]
    text = f"0 + I({expression})"
    is_complete = ~gaps_in(table[list(variables_of(text, table))]).any(axis=1).to_numpy()
    values = np.full(len(table), np.nan)
    if is_complete.any():
        columns = Formula.learn(text, table[is_complete], context)[1]
        if columns.shape[1] != 1:
            raise InputError(f"formula's outcome {expression!r} must be one column of numbers.")
        values[is_complete] = columns.iloc[:, 0]
    return pd.Series(values, table.index, name=expression.replace("`", ""))


def gaps_in(table: pd.DataFrame) -> pd.DataFrame:
    """Where values are missing. Blank text counts."""
    gaps = table.isna()
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        with suppress(TypeError):  # Lists and the like are refused when they are read.
            blanks = [value for value in column.dropna().unique() if is_blank(value)]
            if blanks:
                gaps[name] |= column.isin(blanks).to_numpy()
    return gaps


def with_index_as_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    levels = [name for name in names if name not in table.columns and name in table.index.names]
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def _refuse_twice(names: Iterable[str], what: str) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"formula has two {what} named {twice[0]!r}. Rename a column.")


def _own_names(
    terms: Terms, variables: Collection[Hashable], context: Mapping[str, object]
) -> dict[str, object]:
    """The user's constants and functions in the terms. A number called C does not hide C(x)."""
    from formulaic.transforms import TRANSFORMS

    called = {name for factor in terms.factors.values() for name in factor.functions}
    names = {name for name in terms.names if name in context and name not in variables}
    names |= {name for name in called if name in context and _is_code(context[name])}
    return {n: context[n] for n in sorted(names) if context[n] is not TRANSFORMS.get(n, names)}


def _is_code(value: object) -> bool:
    return callable(value) or isinstance(value, ModuleType)


def _kinds(terms: Terms, table: pd.DataFrame) -> dict[Hashable, Kind]:
    kinds: dict[Hashable, Kind] = {}
    numeric = {name for factor in terms.factors.values() for name in factor.operands}
    for name in (name for name in terms.names if name in table.columns):
        if holds_numbers(table[name], f"The column {name!r}"):
            is_boolean = pd.api.types.infer_dtype(table[name]) == "boolean"
            kinds[name] = "flags" if is_boolean else "numbers"
        else:  # Reading text as numbers fails with a message that says what is wrong with it.
            kinds[name] = "numbers" if name in numeric else "labels"
    return kinds


def _computed_with(terms: Terms) -> list[str]:
    """The names that are more than a factor by themselves or in `C()`."""
    factors = (f for f in terms.factors.values() if f.column is None and f.categorized is None)
    return [name for factor in factors for name in factor.values]


def _orders(terms: Terms, table: pd.DataFrame) -> dict[Hashable, list[Hashable]]:
    dtypes = {name: table[name].dtype for name in _computed_with(terms) if name in table.columns}
    return {n: list(d.categories) for n, d in dtypes.items() if getattr(d, "ordered", False)}


def _as_floats(column: pd.Series, what: str) -> pd.Series:
    """Powers and products of whole numbers would overflow in silence. Long ids stay whole."""
    numbers = as_numbers(column, what)
    is_long = np.abs(numbers).max(initial=0) >= _EXACT
    is_identifier = is_long and pd.api.types.infer_dtype(column) == "integer"
    return pd.Series(column.tolist() if is_identifier else numbers)


def _as_flags(column: pd.Series, what: str) -> pd.Series:
    if not np.isin(numbers := as_numbers(column, what), (0, 1)).all():
        raise InputError(f"{what} must hold True or False, as it did in the fit.")
    return pd.Series(numbers == 1)


def _as_categories(
    column: pd.Series, what: str, order: list[Hashable] | None, written: Mapping[Hashable, str]
) -> pd.Series:
    """A label that the formula names, as in `arm == "drug"`, is spelled as it is written there."""
    if column.dtype.kind in "mM":
        return column
    levels = levels_in_use(column, what) if order is None else order
    spelled = pd.Index([written.get(visible(e), e) for e in levels], object, tupleize_cols=False)
    is_ordered = order is not None or getattr(column.dtype, "ordered", False)
    found = pd.Series(
        pd.Categorical.from_codes(as_codes(column, levels, what), spelled, is_ordered)
    )
    is_declared = is_ordered or isinstance(column.dtype, pd.CategoricalDtype)
    return found if is_declared else found.astype(object)
