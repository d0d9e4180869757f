"""The factors of a formula, which are Python expressions: their names, checks and values.

A name that Python would misread stands in the syntax tree under an alias made from its bytes. So
no name can break the syntax or be taken for another. The tree that is checked is the one that runs.
"""

import ast
import builtins
import inspect
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dar.errors import InputError

# A string, or a name in backticks, which is the first group.
QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`"""
_ALIAS = re.compile(r"_dar_column_((?:[0-9a-f]{2})*)_")
_MOST = {"degree": 30, "df": 1000}

# The functions of one column of numbers, from formulaic or from NumPy.
_NUMERIC = {"bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"}
_NUMERIC |= {"log", "log1p", "log2", "log10", "exp", "exp2", "exp10", "abs", "sqrt"}
# What a plain expression may call besides NumPy's ufuncs. None of it can run other code.
_TRANSFORMS = _NUMERIC - {"log1p", "sqrt"} | {"C", "I"}
_TRANSFORMS |= {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
_MEMBERS = {
    "np": {"where", "clip", "round", "isin", "pi", "e", "inf", "nan"},
    "contr": {"treatment", "sum", "poly", "helmert", "diff", "SAS"},
}
_SYNTAX = (ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)

_MAKE_A_LAG = (
    "It would run across clusters and past dropped rows. Make it a column first, as with "
    'data.groupby("id")["x"].shift().'
)
# Functions of R's formulas, or that do not do what their name says, and what to write for each.
_INSTEAD = {
    "cbind": 'Write "successes / trials ~ ...", with weights="trials".',
    "cluster": "Give it as the option cluster=.",
    "exp10": "Write I(10**x).",
    "factor": "Write C(x).",
    "frailty": "Give it as the option random=.",
    "i": "Write C(x), or C(x, contr.treatment(base=...)) to choose the reference.",
    "ifelse": "Write np.where(condition, a, b).",
    "lag": _MAKE_A_LAG,
    "ns": 'Write cr(x, df=4, constraints="center").',
    "offset": "Give it as the option offset=.",
    "relevel": "Write C(x, contr.treatment(base=...)).",
    "sqrt": "Write np.sqrt(x).",
    "strata": "Give it as the option strata=.",
}


class Categories(NamedTuple):
    """What `C(...)` gives: its arguments, so that levels are matched before they are coded."""

    data: Any
    contrasts: Any = None
    levels: Collection[Hashable] | None = None
    spans_intercept: bool = True


@dataclass(frozen=True, eq=False)
class Expression:
    label: str  # As reports show it.
    tree: ast.expr
    column: str | None = None  # If it is a column's name and no more.

    @classmethod
    def parse(cls, text: str) -> "Expression":
        if bare := re.fullmatch(r"""`([^`]*)`|([\w.]+)|Q\(['"](\w+)['"]\)""", text):
            name = next(group for group in bare.groups() if group is not None)
            return cls(name, ast.Name(_alias(name), ast.Load()), name)
        # Strings are matched too, so that a backtick inside one stays text.
        code = re.sub(QUOTED, lambda m: m[0] if m[1] is None else f" {_alias(m[1])} ", text)
        with blaming(text):
            tree = ast.parse(f"({code}\n)", mode="eval").body
            label = re.sub(r"\bQ\('(\w+)'\)", r"\1", ast.unparse(tree))
            return cls(unaliased(label), _WithoutQ().visit(tree))

    @cached_property
    def key(self) -> str:
        """The same for two expressions only if they mean the same."""
        return ast.unparse(self.tree)

    @cached_property
    def values(self) -> tuple[str, ...]:
        """The names of columns and constants. A column called C has nothing to do with C(x)."""
        fixed = set(self._functions)
        names = (n for n in ast.walk(self.tree) if isinstance(n, ast.Name) and n not in fixed)
        return tuple(dict.fromkeys(unaliased(node.id) for node in names))

    @property
    def functions(self) -> set[str]:
        """The names that are called, with `np` and `contr`."""
        return {node.id for node in self._functions}

    @cached_property
    def _functions(self) -> list[ast.Name]:
        return [found for node in ast.walk(self.tree) if (found := _function_of(node))]

    @property
    def calls(self) -> list[str]:
        """The keys under which transforms keep what they learn."""
        return [ast.unparse(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @property
    def texts(self) -> list[str]:
        nodes = (node for node in ast.walk(self.tree) if isinstance(node, ast.Constant))
        return [node.value for node in nodes if isinstance(node.value, str)]

    @property
    def operands(self) -> set[str]:
        """The names that are multiplied, raised, logged or the like, and so must be numbers."""
        found: list[ast.expr] = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div | ast.Pow):
                found += [node.left, node.right]
            elif isinstance(node, ast.Call):
                is_numeric = ast.unparse(node.func).removeprefix("np.") in _NUMERIC
                found += node.args[:is_numeric]
        return {name for node in found if (name := _name_of(node)) is not None}

    @property
    def categorized(self) -> str | None:
        """The x of `C(x, ...)`."""
        match self.tree:
            case ast.Call(ast.Name("C"), [first, *_]):
                return _name_of(first)
        return None

    def check(self, flags: Collection[Hashable], own: Collection[str]) -> None:
        """Refuse what Python would compute without complaint, but not as a statistician means it.

        `flags` are the boolean columns, and `own` the functions that the user has defined.
        """

        def is_boolean(node: ast.expr) -> bool:
            return isinstance(node, ast.Compare) or _name_of(node) in flags

        def advice_on(node: ast.AST) -> str | None:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                return "In Python ^ is no power. Write **."
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
                are_flags = is_boolean(node.left) and is_boolean(node.right)
                return (
                    'Booleans add as "or". To count them, write 1 * a + b.' if are_flags else None
                )
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                return None if node.func.id in own else _INSTEAD.get(node.func.id)
            if isinstance(node, ast.Attribute) and node.attr in ("shift", "diff", "pct_change"):
                return None if _name_of(node.value) == "contr" else _MAKE_A_LAG
            return None

        if advice := next(filter(None, map(advice_on, ast.walk(self.tree))), None):
            raise InputError(f"formula cannot have {self.label!r}. {advice}")

    def is_plain(self, variables: Collection[Hashable]) -> bool:
        """Whether it is made of arithmetic, NumPy's functions and formulaic's transforms alone."""

        def is_allowed(node: ast.AST) -> bool:
            if isinstance(node, ast.Attribute):
                owner = getattr(node.value, "id", "")
                is_ufunc = owner == "np" and isinstance(vars(np).get(node.attr), np.ufunc)
                return is_ufunc or node.attr in _MEMBERS.get(owner, ())
            if isinstance(node, ast.Call):
                name = getattr(node.func, "id", "")
                is_known = isinstance(node.func, ast.Attribute) or name in _TRANSFORMS
                return is_known and all(each.arg and each.arg[0] != "_" for each in node.keywords)
            if isinstance(node, ast.Name):  # No built-in function may be handed to a transform.
                is_hidden = hasattr(builtins, node.id) or node.id.startswith(("_dar_", "__"))
                name = unaliased(node.id)
                return name in _TRANSFORMS or name in variables or not is_hidden
            return isinstance(node, _SYNTAX) or not isinstance(node, ast.expr)

        return all(map(is_allowed, ast.walk(self.tree)))

    def evaluate(
        self,
        columns: Mapping[Hashable, pd.Series],
        context: Mapping[str, object],
        states: MutableMapping[str, dict[str, object]],
        *,
        may_learn: bool,
    ) -> Any:
        """A transform learns its state once, however often it stands in the formula."""
        from formulaic.transforms import TRANSFORMS

        if self.column is not None:
            return columns[self.column]

        def call(key: str, function: Callable[..., object], /, *args: Any, **options: Any) -> Any:
            if function is TRANSFORMS["C"]:
                if not set(options) <= set(Categories._fields):
                    raise ValueError("for a reference, write C(x, contr.treatment(base=...)).")
                return Categories(*args, **options)
            if not getattr(function, "__is_stateful_transform__", False):
                return function(*args, **options)
            _check_sizes(inspect.signature(function).bind(*args, **options).arguments)
            if key not in states and not may_learn:
                raise ValueError("what it learned from the fitted rows is lost. Fit it again.")
            return function(*args, **options, _state=states.setdefault(key, {}), _context=scope)

        scope = {**TRANSFORMS, **context, "_dar_call": call, "_dar_power": _power}
        hidden = {name for name in self.functions if name in self.values and name in columns}
        scope |= {f"_dar_{name}": scope.get(name, vars(builtins).get(name)) for name in hidden}
        scope |= {_alias(name): columns[name] for name in self.values if name in columns}
        with blaming(self.label), np.errstate(all="ignore"):
            tree = ast.Expression(_Runnable(hidden).visit(deepcopy(self.tree)))
            return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)


def is_python_name(name: str) -> bool:
    """Python also rewrites some letters in a name, such as the µ of µg."""
    is_stable = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return is_stable and not keyword.iskeyword(name) and not name.startswith("_dar_")


def unaliased(text: str) -> str:
    return _ALIAS.sub(lambda found: bytes.fromhex(found[1]).decode(errors="replace"), text)


def renamed_aliases(text: str, rename: Callable[[str], str]) -> str:
    return _ALIAS.sub(lambda found: rename(unaliased(found[0])), text)


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Whatever goes wrong in an expression becomes an InputError that names it."""
    shown = label if len(label) < 80 else f"{label[:70]}..."
    try:
        yield
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError(f"formula's {shown!r} is too large. Make it a column.") from None
    except Exception as error:
        reason = unaliased(str(getattr(error, "msg", error)).partition("\n")[0])
        raise InputError(f"formula cannot be used, because of {shown!r}: {reason}") from error


def _alias(name: str) -> str:
    return name if is_python_name(name) else f"_dar_column_{name.encode().hex()}_"


def _name_of(node: ast.AST) -> str | None:
    return unaliased(node.id) if isinstance(node, ast.Name) else None


def _function_of(node: ast.AST) -> ast.Name | None:
    """The name in this node that cannot be a column's."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return node.value if node.value.id in _MEMBERS else None
    return None


def _check_sizes(arguments: Mapping[str, object]) -> None:
    for name, most in _MOST.items():
        if isinstance(size := arguments.get(name), int | float) and size > most:
            raise ValueError(f"{name} may be {most:,} at most.")


def _power(base: Any, exponent: Any) -> Any:
    """Python would compute a power of whole numbers to any length."""
    if isinstance(base, int) and isinstance(exponent, int) and base.bit_length() * exponent > 2048:
        raise ValueError("a power of constants is too large for a float.")
    return base**exponent


class _WithoutQ(ast.NodeTransformer):
    """Q("a b") is another way to quote a column."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(_alias(name), ast.Load())
        return self.generic_visit(node)


class _Runnable(ast.NodeTransformer):
    """Sends calls and powers through their guards, and renames the functions that columns hide."""

    def __init__(self, hidden: Collection[str]) -> None:
        self.hidden = hidden

    def visit(self, node: ast.AST) -> Any:
        key = ast.unparse(node) if isinstance(node, ast.Call) else ""
        if (function := _function_of(node)) and function.id in self.hidden:
            function.id = f"_dar_{function.id}"
        self.generic_visit(node)
        if isinstance(node, ast.Call):
            arguments = [ast.Constant(key), node.func, *node.args]
            return ast.Call(ast.Name("_dar_call", ast.Load()), arguments, node.keywords)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("_dar_power", ast.Load()), [node.left, node.right], [])
        return node
