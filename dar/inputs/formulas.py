"""The right side of a formula as columns, by formulaic, and what makes them again for new rows."""

import ast
import builtins
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dar.errors import InputError, listing, suggestion
from dar.inputs.columns import as_labels, as_numbers, holds_numbers, levels_of

if TYPE_CHECKING:
    from formulaic import ModelMatrix
    from formulaic.parser.types import Factor, Term

# What a saved formula may call besides NumPy's ufuncs. None of it can run other code.
_TRANSFORMS = {"C", "I", "Q", "bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"}
_TRANSFORMS |= {"log", "log2", "log10", "exp", "exp2", "exp10", "lag", "abs"}
_TRANSFORMS |= {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
_MEMBERS = {
    "np": {"where", "clip", "round", "isin"},
    "contr": {"treatment", "sum", "poly", "helmert", "diff", "SAS"},
}
_SYNTAX = (ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)


@dataclass(frozen=True)
class Formula:
    text: str
    variables: tuple[Hashable, ...]  # The columns of the table that it reads.
    owners: dict[str, str]  # The term of each column that it makes.
    transforms: dict[str, dict[str, object]]  # What they learned, such as a spline's knots.
    categories: dict[str, list[Hashable]]
    context: Mapping[str, object] = field(default_factory=dict)  # The user's own names in it.

    @classmethod
    def learn(
        cls, text: str, table: pd.DataFrame, context: Mapping[str, object]
    ) -> tuple["Formula", pd.DataFrame]:
        """Also returns its columns for these rows, which must be complete."""
        from formulaic import model_matrix

        names, variables = _names(text), variables_of(text, table)
        own = {name: context[name] for name in names if name in context and name not in variables}
        bare = {factor.expr for factor in _factors(text) if factor.eval_method.value == "lookup"}
        if absent := sorted(bare - {*variables, *own}):
            raise InputError(
                f"formula names {absent[0]!r}, which is no column of data. "
                + suggestion(absent[0], table.columns)
            )
        data = _readable(table, variables, checked=bare)
        with _blaming_formula():
            matrix = model_matrix(text, data, context=own, na_action="ignore")
        spec = matrix.model_spec
        owners = {
            matrix.columns[j]: str(term)
            for term, places in spec.term_indices.items()
            for j in places
            if str(term) != "1"
        }
        states = {name: state for name, (_, state) in spec.encoder_state.items()}
        categories = {n: list(s["categories"]) for n, s in states.items() if "categories" in s}
        formula = cls(text, variables, owners, dict(spec.transform_state), categories, own)
        return formula, formula._columns(matrix, table.index)

    def expand(self, table: pd.DataFrame) -> pd.DataFrame:
        """New rows, with the formula's columns beside their own."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        if not isinstance(table, pd.DataFrame):
            raise InputError("X must be a table with named columns, because the fit has a formula.")
        readable = with_index_as_columns(table, self.variables)
        if absent := [name for name in self.variables if name not in readable.columns]:
            raise InputError(f"X lacks the column {listing(absent)}, which the formula uses.")
        data = _readable(readable, self.variables, checked=set())
        if len(gaps := data.columns[data.isna().any()]):
            raise InputError(
                f"Values are missing in X's column {listing(gaps)}. Fill or drop them."
            )
        encoders = {
            n: (Factor.Kind.CATEGORICAL, {"categories": c}) for n, c in self.categories.items()
        }
        with _blaming_formula():
            spec = ModelSpec.from_spec(
                self.text,
                na_action="ignore",
                transform_state=self.transforms,
                encoder_state=encoders,
            )
            columns = self._columns(spec.get_model_matrix(data, self.context), table.index)
        return pd.concat([table.drop(columns=columns.columns, errors="ignore"), columns], axis=1)

    def checked_for_saving(self) -> "Formula":
        """Terms are Python expressions, so a file may hold only those known to be safe."""
        constants = {
            name: value
            for name, value in self.context.items()
            if not callable(value) and not isinstance(value, ModuleType)
        }
        lost = {
            n for n, v in self.context.items() if n not in constants and (n != "np" or v is not np)
        }
        for factor in _factors(self.text):
            tree = _tree(factor)
            # Where quotes and backticks mix, formulaic might split the text in another way.
            is_ambiguous = "`" in factor.expr and re.search(
                r"#|\\|'''|\"\"\"|`.*['\"].*`", factor.expr
            )
            if tree and (
                is_ambiguous or not _is_safe(tree, self.variables) or lost & set(_names_in(tree))
            ):
                raise InputError(
                    f"The formula's term {factor.expr!r} cannot be kept in a file, "
                    "which holds no code. "
                    "Use arithmetic, np's functions and formulaic's transforms, "
                    "or make it a column."
                )
        return replace(self, context=constants)

    def _columns(self, matrix: "ModelMatrix", index: pd.Index) -> pd.DataFrame:
        if absent := [name for name in self.owners if name not in matrix.columns]:
            raise InputError(
                f"X does not give the formula's column {absent[0]!r}. Its variables must have the "
                "types that they had in the fit."
            )
        return pd.DataFrame(matrix[list(self.owners)].to_numpy(float), index, list(self.owners))


def terms_of(text: str) -> list["Term"]:
    from formulaic import Formula as Parsed
    from formulaic.formula import SimpleFormula

    with _blaming_formula():
        parsed = Parsed(text)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"formula must have one ~ and no |, unlike {text!r}.")
    return list(parsed)


def variables_of(text: str, table: pd.DataFrame) -> tuple[Hashable, ...]:
    return tuple(
        name for name in _names(text) if name in table.columns or name in table.index.names
    )


def evaluate(expression: str, table: pd.DataFrame, context: Mapping[str, object]) -> pd.Series:
    """A column as it is, or the numbers that an expression of columns gives."""
    if (name := expression.strip().strip("`")) in table.columns:
        return table[name]
    if name.isidentifier():
        raise InputError(
            f"formula names {name!r}, which is no column of data. {suggestion(name, table.columns)}"
        )
    text = f"0 + I({expression})"
    is_complete = table[list(variables_of(text, table))].notna().all(axis=1).to_numpy()
    columns = Formula.learn(text, table[is_complete], context)[1]
    if columns.shape[1] != 1:
        raise InputError(f"formula's outcome {expression!r} must be one column of numbers.")
    values = np.full(len(table), np.nan)
    values[is_complete] = columns.iloc[:, 0]
    return pd.Series(values, table.index, name=expression.strip())


def with_index_as_columns(table: pd.DataFrame, names: tuple[Hashable, ...]) -> pd.DataFrame:
    levels = [name for name in names if name not in table.columns and name in table.index.names]
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def _readable(
    table: pd.DataFrame, variables: tuple[Hashable, ...], *, checked: set[str]
) -> pd.DataFrame:
    """Plain numbers and categories. The `checked` columns get the checks that X's would."""
    columns = {}
    for name in variables:
        column, what = table[name].reset_index(drop=True), f"The column {name!r}"
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbM":
            columns[name] = (
                column
                if column.dtype.kind != "M" or name not in checked
                else as_numbers(column, what)
            )
        elif holds_numbers(column, what):
            is_whole = pd.api.types.infer_dtype(column) == "integer" and not column.hasnans
            columns[name] = column.astype("int64") if is_whole else as_numbers(column, what)
        elif name in checked:
            columns[name] = pd.Categorical(column, levels_of(column, what)[0])
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.remove_unused_categories()
        else:
            columns[name] = pd.Series(as_labels(column, what), dtype=object)
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))


@contextmanager
def _blaming_formula() -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            yield
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise InputError(
            f"X holds the category {levels[0] if levels else ''}, which the formula never saw. "
            "Recode those rows to a known level, or leave them out."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"formula cannot be used: {str(error).splitlines()[0]}") from None


def _factors(text: str) -> list["Factor"]:
    return [factor for term in terms_of(text) for factor in term.factors]


def _tree(factor: "Factor") -> ast.expr | None:
    """Of a Python expression, with each quoted name as a call of Q."""
    if factor.eval_method.value != "python":
        return None
    # Strings are matched too, so that a backtick inside one cannot hide code from the check.
    pieces = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`"""
    code = re.sub(pieces, lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", factor.expr)
    with _blaming_formula():
        return ast.parse(code, mode="eval").body


def _names(text: str) -> list[str]:
    names = []
    for factor in _factors(text):
        names += [factor.expr] * (factor.eval_method.value == "lookup")
        names += _names_in(tree) if (tree := _tree(factor)) else []
    return list(dict.fromkeys(names))


def _names_in(tree: ast.expr) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            yield from (str(each.value) for each in node.args if isinstance(each, ast.Constant))


def _is_safe(node: ast.AST, variables: tuple[Hashable, ...]) -> bool:
    if isinstance(node, ast.Attribute):
        owner = getattr(node.value, "id", "")
        is_ufunc = owner == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
        return is_ufunc or node.attr in _MEMBERS.get(owner, ())
    if isinstance(node, ast.Call):
        is_known = getattr(node.func, "id", "") in _TRANSFORMS or isinstance(
            node.func, ast.Attribute
        )
        return is_known and all(
            _is_safe(each, variables)
            for each in [node.func, *node.args, *(k.value for k in node.keywords)]
        )
    if isinstance(node, ast.Name):  # No built-in function may be handed to a transform.
        return node.id in _TRANSFORMS or node.id in variables or not hasattr(builtins, node.id)
    children = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
    return isinstance(node, _SYNTAX) and all(_is_safe(each, variables) for each in children)
