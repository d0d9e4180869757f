"""The right side of a formula as columns, by formulaic, and what makes them again for new rows."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from dar.errors import InputError, listing, suggestion
from dar.inputs.columns import as_codes, as_numbers, holds_numbers, levels_of
from dar.inputs.formula_text import (
    bare_names,
    blaming_formula,
    check_expressions,
    expressions,
    is_plain,
    names_in,
    operands,
    python_names,
    tidy_name,
)
from dar.inputs.labels import as_labels

if TYPE_CHECKING:
    from formulaic import ModelMatrix

Kind: TypeAlias = Literal["numbers", "flags", "labels"]
# Up to here a float holds every whole number.
_EXACT = 2**53


@dataclass(frozen=True)
class Formula:
    text: str
    variables: dict[Hashable, Kind]  # The columns of the table that it reads.
    owners: dict[str, str]  # The term of each column that it makes.
    transforms: dict[str, dict[str, object]]  # What they learned, such as a spline's knots.
    categories: dict[str, list[Hashable]]
    context: Mapping[str, object] = field(default_factory=dict)  # The user's own names in it.
    unrepeatable: tuple[str, ...] = ()  # Terms that depend on the other rows, as x - x.mean() does.

    @classmethod
    def learn(
        cls, text: str, table: pd.DataFrame, context: Mapping[str, object]
    ) -> tuple["Formula", pd.DataFrame]:
        """Also returns its columns for these rows, which must be complete."""
        from formulaic import model_matrix

        variables = _kinds(text, table)
        bare = bare_names(text)
        require_columns(bare, table, "formula")
        own = _own_names(text, variables, context)
        flags = [name for name, kind in variables.items() if kind == "flags"]
        check_expressions(text, flags, [name for name, value in own.items() if callable(value)])
        data = _readable(table, variables, checked=bare)
        with blaming_formula(), np.errstate(all="ignore"):
            matrix = model_matrix(text, data, context=own, na_action="ignore")
        spec = matrix.model_spec
        owners = {
            tidy_name(matrix.columns[place]): tidy_name(term)
            for term, places in spec.term_indices.items()
            for place in places
            if str(term) != "1"
        }
        states = {name: state for name, (_, state) in spec.encoder_state.items()}
        categories = {n: list(s["categories"]) for n, s in states.items() if "categories" in s}
        formula = cls(text, variables, owners, dict(spec.transform_state), categories, own)
        columns = formula._columns(matrix, table.index)
        return replace(formula, unrepeatable=formula._unrepeatable(table, columns)), columns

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
        columns = self._evaluate(table)
        return pd.concat([table.drop(columns=columns.columns, errors="ignore"), columns], axis=1)

    def checked_for_saving(self) -> "Formula":
        """Terms are Python expressions, so a file may hold only those known to be safe."""
        if code := self._own_code():
            raise InputError(
                f"The formula's term {code[0]!r} cannot be kept in a file, which holds no code. "
                "Use arithmetic, np's functions and formulaic's transforms, or make it a column."
            )
        return replace(self, context={n: v for n, v in self.context.items() if not _is_code(v)})

    def _own_code(self) -> list[str]:
        """The expressions that use more than arithmetic, NumPy and formulaic's transforms."""
        functions = {name for name, value in self.context.items() if _is_code(value)}
        return [
            expression
            for expression, tree in expressions(self.text)
            if not is_plain(tree, self.variables)
            or functions & python_names(tree)
            # Where quotes and backticks mix, formulaic might split the text in another way.
            or ("`" in expression and re.search(r"#|\\|'''|\"\"\"|`.*['\"].*`", expression))
        ]

    def _unrepeatable(self, table: pd.DataFrame, columns: pd.DataFrame) -> tuple[str, ...]:
        """The user's own code is tried again, on the rows where it is least and greatest."""
        code = [tidy_name(expression) for expression in self._own_code()]
        names = [name for name, term in self.owners.items() if any(c in term for c in code)]
        values = columns[names].to_numpy()
        for rows in (values.argmin(axis=0), values.argmax(axis=0)) if names else ():
            try:
                again = self._evaluate(table.iloc[rows])[names].to_numpy()
                differs = ~np.isclose(again, values[rows], 1e-9, 0, equal_nan=True).all(axis=0)
            except InputError:
                differs = np.ones(len(names), bool)
            if differs.any():
                return tuple(dict.fromkeys(self.owners[names[j]] for j in np.flatnonzero(differs)))
        return ()

    def _evaluate(self, table: pd.DataFrame) -> pd.DataFrame:
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        table = with_index_as_columns(table, self.variables)
        if absent := [name for name in self.variables if name not in table.columns]:
            raise InputError(f"X lacks the column {listing(absent)}, which the formula uses.")
        if len(gaps := (found := gaps_in(table[list(self.variables)])).columns[found.any()]):
            raise InputError(
                f"Values are missing in X's column {listing(gaps)}. Fill or drop them."
            )
        data = _readable(table, self.variables, checked=())
        encoders = {
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in self.categories.items()
        }
        with blaming_formula(), np.errstate(all="ignore"):
            spec = ModelSpec.from_spec(
                self.text,
                na_action="ignore",
                transform_state=self.transforms,
                encoder_state=encoders,
            )
            matrix = spec.get_model_matrix(data, self.context)
        return self._columns(matrix, table.index)

    def _columns(self, matrix: "ModelMatrix", index: pd.Index) -> pd.DataFrame:
        """With tidy names and no intercept. A value that is not finite is refused."""
        names, found = list(self.owners), pd.DataFrame(matrix).rename(columns=tidy_name)
        if absent := [name for name in names if name not in found.columns]:
            raise InputError(
                f"X does not give the formula's column {absent[0]!r}. Its variables must have the "
                "types that they had in the fit."
            )
        if len(twice := found.columns[found.columns.duplicated()]):
            raise InputError(f"formula makes two columns named {twice[0]!r}. Rename one.")
        with blaming_formula():
            values = found[names].to_numpy(float)
        if (undefined := ~np.isfinite(values)).any():
            place = undefined.any(axis=0).argmax()
            rows = index[undefined[:, place]]
            raise InputError(
                f"The formula's {self.owners[names[place]]!r} is infinite or undefined in "
                f"{len(rows):,} of {len(index):,} rows, such as row {listing(rows[:1])}. "
                "Fix or drop those rows, or use another transform."
            )
        return pd.DataFrame(values, index, names)


def variables_of(text: str, table: pd.DataFrame) -> tuple[Hashable, ...]:
    """The columns and index levels that the terms name."""
    known = {*table.columns, *table.index.names}
    return tuple(name for name in names_in(text) if name in known)


def require_columns(names: Iterable[Hashable], table: pd.DataFrame, argument: str) -> None:
    for name in names:
        if name not in table.columns:
            raise InputError(
                f"{argument} names {name!r}, which is no column of data. "
                + suggestion(name, table.columns)
            )


def evaluate(expression: str, table: pd.DataFrame, context: Mapping[str, object]) -> pd.Series:
    """A column as it is, or the numbers that an expression of columns gives."""
    if (name := tidy_name(expression)) in table.columns or re.fullmatch(r"[\w.]+", name):
        require_columns([name], table, "formula")
        return table[name]
    text = f"0 + I({expression})"
    is_complete = ~gaps_in(table[list(variables_of(text, table))]).any(axis=1).to_numpy()
    values = np.full(len(table), np.nan)
    if is_complete.any():
        columns = Formula.learn(text, table[is_complete], context)[1]
        if columns.shape[1] != 1:
            raise InputError(f"formula's outcome {expression!r} must be one column of numbers.")
        values[is_complete] = columns.iloc[:, 0]
    return pd.Series(values, table.index, name=tidy_name(expression))


def gaps_in(table: pd.DataFrame) -> pd.DataFrame:
    """Where values are missing. Blank text counts."""
    gaps = table.isna()
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        gaps[name] |= column.astype(str).str.strip().eq("").to_numpy()
    return gaps


def with_index_as_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    levels = [name for name in names if name not in table.columns and name in table.index.names]
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def _own_names(
    text: str, variables: Collection[Hashable], context: Mapping[str, object]
) -> dict[str, object]:
    """The user's constants and functions in the terms. A number called C does not hide C(x)."""
    values = names_in(text)
    names = sorted({*values, *(n for _, tree in expressions(text) for n in python_names(tree))})
    return {
        name: context[name]
        for name in names
        if name in context
        and name not in variables
        and (name in values or callable(context[name]))
        and not (
            name == "np" and context[name] is np
        )  # Formulaic has it, and it cannot be pickled.
    }


def _is_code(value: object) -> bool:
    return callable(value) or isinstance(value, ModuleType)


def _kinds(text: str, table: pd.DataFrame) -> dict[Hashable, Kind]:
    kinds: dict[Hashable, Kind] = {}
    numeric = operands(text)
    for name in variables_of(text, table):
        if holds_numbers(table[name], f"The column {name!r}"):
            is_boolean = pd.api.types.infer_dtype(table[name]) == "boolean"
            kinds[name] = "flags" if is_boolean else "numbers"
        else:  # Reading text as numbers fails with a message that says what is wrong with it.
            kinds[name] = "numbers" if name in numeric else "labels"
    return kinds


def _readable(
    table: pd.DataFrame, variables: Mapping[Hashable, Kind], *, checked: Collection[Hashable]
) -> pd.DataFrame:
    """Each column as its kind was in the fit. The `checked` ones get the checks that X's would."""
    columns = {}
    for name, kind in variables.items():
        column, what = table[name].reset_index(drop=True), f"The column {name!r}"
        if kind == "labels":
            columns[name] = _as_categories(column, what, is_checked=name in checked)
        else:
            columns[name] = (_as_flags if kind == "flags" else _as_floats)(column, what)
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))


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


def _as_categories(column: pd.Series, what: str, *, is_checked: bool) -> pd.Series:
    if is_checked:
        levels = levels_of(column, what)
        return pd.Series(pd.Categorical.from_codes(as_codes(column, levels, what), levels))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column if column.dtype.kind == "M" else pd.Series(as_labels(column, what), dtype=object)
