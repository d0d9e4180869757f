"""The text of a formula: its sides, its terms, the names in it, and the usual slips."""

import ast
import builtins
import keyword
import re
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dar.errors import InputError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

# A string, or a name in backticks, which is the first group.
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`"""

# The functions of one column of numbers, from formulaic or from NumPy.
_NUMERIC = {"bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"}
_NUMERIC |= {"log", "log1p", "log2", "log10", "exp", "exp2", "exp10", "abs", "sqrt"}
# What a plain term may call besides NumPy's ufuncs. None of it can run other code.
_TRANSFORMS = _NUMERIC - {"log1p", "sqrt"} | {"C", "I", "Q"}
_TRANSFORMS |= {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
_MEMBERS = {
    "np": {"where", "clip", "round", "isin"},
    "contr": {"treatment", "sum", "poly", "helmert", "diff", "SAS"},
}
_SYNTAX = (ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)

_MAKE_A_LAG = (
    "It would run across clusters and past dropped rows. Make it a column first, as with "
    'data.groupby("id")["x"].shift().'
)
# Functions that R's formulas have, and what to write for each.
_FROM_R = {
    "cbind": 'Write "successes / trials ~ ...", with weights="trials".',
    "cluster": "Give it as the option cluster=.",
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


def split_formula(formula: object) -> tuple[list[str], str]:
    """The outcome's expressions, of which survival has several, and the right side."""
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        given = repr(formula) if isinstance(formula, str) else f"a {type(formula).__name__}"
        raise InputError(f'formula must have the form "y ~ a + b", not {given}.')
    left, right = sides
    check_terms(right, "formula")
    if not (survival := re.fullmatch(r"Surv\((.*)\)", left, re.DOTALL)):
        return [left], right
    parts = _split(survival[1], ",")
    if len(parts) not in (2, 3) or any(re.match(r"\w+\s*=(?!=)", part) for part in parts):
        raise InputError(
            f"Surv takes (time, event) or (start, stop, event), by position, not {left!r}."
        )
    return parts, right


def check_terms(text: str, argument: str) -> None:
    """Refuse the parts of other packages' formulas that are options here."""
    outside = _outside_calls(text)
    if "~" in outside:
        raise InputError(f'{argument} has a ~. Give its terms alone, as in "a + C(b)".')
    if "|" in outside:
        raise InputError(
            f'{argument} has a |. Give fixed effects as absorb=["state", "year"], and random ones '
            'as random="subject" or random=dar.Effect("subject", slopes=["day"]). '
            "There are no instrumental variables."
        )
    if re.search(r"(?<![\w.)])\.(?![\w.])", outside):
        raise InputError(
            f'{argument} has a dot. To offer all other columns as controls, use select="." or '
            'select=". - a - b".'
        )


def left_out_of_dot(select: str) -> list[str] | None:
    """The names in `". - a - b"`, or None if the text does not have that form."""
    first, *names = _split(select, "-")
    return [name.strip("`") for name in names] if first == "." else None


def with_names_quoted(text: str, columns: Collection[Hashable]) -> str:
    """Quotes for the columns that Python would misread, such as `ph.ecog` and `yield`."""

    def quoted(found: re.Match[str]) -> str:
        word = found[1] or found[2]
        if word not in columns:
            return found[0]
        if keyword.iskeyword(word):  # Within a call, formulaic's backticks do not hide these.
            return f"Q({word!r})"
        return f"`{word}`" if "." in word else found[0]

    return re.sub(rf"{_QUOTED}|(?<![\w.])([^\W\d][\w.]*)", quoted, text)


def tidy_name(name: object) -> str:
    """Without quotes, and with the level 2.0 as 2, so that a name does not depend on a type."""
    unquoted = re.sub(r"\bQ\('(\w+)'\)", r"\1", str(name).replace("`", ""))
    return re.sub(r"(\[(?:[A-Z]\.)?-?\d+)\.0\]", r"\1]", unquoted)


@lru_cache(maxsize=16)  # One call asks about the same few texts many times.
def terms_of(text: str) -> tuple["Term", ...]:
    from formulaic import Formula
    from formulaic.formula import SimpleFormula

    with blaming_formula():
        parsed = Formula(text)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"formula must have one ~ and no |, unlike {text!r}.")
    return tuple(parsed)


def bare_names(text: str) -> list[str]:
    """The names that stand in the terms outside any function."""
    return [factor.expr for factor in _factors(text) if factor.eval_method.value == "lookup"]


def names_in(text: str) -> list[str]:
    """The names of columns and constants. A column called C has nothing to do with C(x)."""
    names = bare_names(text)
    for _, tree in expressions(text):
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        found = (_name_of(node) for node in ast.walk(tree) if node not in called)
        names += [name for name in found if name is not None]
    return list(dict.fromkeys(names))


def expressions(text: str) -> Iterator[tuple[str, ast.expr]]:
    """The factors that are Python expressions, and their trees. A quoted name is a call of Q."""
    for factor in _factors(text):
        if factor.eval_method.value == "python":
            # Strings are matched too, so that a backtick inside one cannot hide code.
            code = re.sub(_QUOTED, lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", factor.expr)
            with blaming_formula():
                tree = ast.parse(code, mode="eval").body
            yield factor.expr, tree


def operands(text: str) -> set[str]:
    """The names that are multiplied, raised, logged or the like, and so must be numbers."""
    found: list[ast.expr] = []
    for node in (node for _, tree in expressions(text) for node in ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div | ast.Pow):
            found += [node.left, node.right]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in _NUMERIC:
            found += node.args[:1]
    return {name for node in found if (name := _name_of(node)) is not None}


def python_names(tree: ast.expr) -> set[str]:
    """All that Python would look up, functions included."""
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def check_expressions(text: str, flags: Collection[Hashable], own: Collection[str]) -> None:
    """Refuse what Python would compute without complaint, but not as a statistician means it.

    `flags` are the boolean columns, and `own` the names that the user has defined.
    """

    def is_boolean(node: ast.expr) -> bool:
        return isinstance(node, ast.Compare) or _name_of(node) in flags

    def advice_on(node: ast.AST) -> str | None:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            return "In Python ^ is no power. Write **."
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            are_flags = is_boolean(node.left) and is_boolean(node.right)
            return 'Booleans add as "or". To count them, write 1 * a + b.' if are_flags else None
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return None if node.func.id in own else _FROM_R.get(node.func.id)
        if isinstance(node, ast.Attribute) and node.attr in ("shift", "diff", "pct_change"):
            return None if _name_of(node.value) == "contr" else _MAKE_A_LAG
        return None

    for expression, tree in expressions(text):
        if advice := next(filter(None, map(advice_on, ast.walk(tree))), None):
            raise InputError(f"formula cannot have {tidy_name(expression)!r}. {advice}")


def is_plain(node: ast.AST, variables: Collection[Hashable]) -> bool:
    """Whether an expression is made of arithmetic, NumPy's functions and formulaic's transforms."""
    if isinstance(node, ast.Attribute):
        owner = getattr(node.value, "id", "")
        is_ufunc = owner == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
        return is_ufunc or node.attr in _MEMBERS.get(owner, ())
    if isinstance(node, ast.Call):
        function = node.func
        is_known = isinstance(function, ast.Attribute) or getattr(function, "id", "") in _TRANSFORMS
        parts = [function, *node.args, *(each.value for each in node.keywords)]
        return is_known and all(is_plain(part, variables) for part in parts)
    if isinstance(node, ast.Name):  # No built-in function may be handed to a transform.
        return node.id in _TRANSFORMS or node.id in variables or not hasattr(builtins, node.id)
    children = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
    return isinstance(node, _SYNTAX) and all(is_plain(each, variables) for each in children)


@contextmanager
def blaming_formula() -> Iterator[None]:
    """Whatever formulaic finds wrong becomes an InputError."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            yield
    except DataMismatchWarning as warning:
        levels = re.sub(
            r"np\.\w+\((.*?)\)", r"\1", str(warning).partition("{")[2].partition("}")[0]
        )
        raise InputError(
            f"X holds the category {levels}, which the formula never saw. "
            "Recode those rows to a known level, or leave them out."
        ) from None
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"formula cannot be used: {reason}") from None


def _factors(text: str) -> list["Factor"]:
    return [factor for term in terms_of(text) for factor in term.factors]


def _name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return node.id if isinstance(node, ast.Name) else None


def _split(text: str, sign: str) -> list[str]:
    """At each sign that is outside calls and quotes."""
    cuts = [place for place, each in enumerate(_outside_calls(text)) if each == sign]
    return [text[start + 1 : end].strip() for start, end in pairwise([-1, *cuts, len(text)])]


def _outside_calls(text: str) -> str:
    """The text with `_` for each character within quotes, braces or a call's brackets."""
    characters = list(re.sub(_QUOTED, lambda found: "_" * len(found[0]), text))
    depth = 0
    for place, each in enumerate(characters):
        follows_name = place > 0 and re.match(r"\w", characters[place - 1])
        if each in "[{" or (each == "(" and (depth or follows_name)):
            depth += 1
        if depth:
            depth -= each in ")]}"
            characters[place] = "_"
    return "".join(characters)
