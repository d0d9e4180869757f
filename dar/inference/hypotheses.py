"""Hypotheses such as "a + b = 0", read as linear restrictions on a report's terms."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise, permutations

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError, listing
from dar.inputs.columns import as_list

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(r"\w+|\S")


def read_restrictions(
    hypothesis: str | Sequence[str],
    terms: Sequence[Hashable],
    blocks: Mapping[Hashable, Sequence[Hashable]],
) -> tuple[Floats, Floats]:
    """The matrix and the values of matrix @ β = values. `blocks` has each block's terms."""
    places = {str(block): [terms.index(term) for term in own] for block, own in blocks.items()}
    places |= {str(term): [place] for place, term in enumerate(terms)}
    # Each name is a matrix: a row for each of its terms, whose last entry is the constant.
    forms = {name: np.eye(len(terms) + 1)[own] for name, own in places.items()}
    rows: list[Floats] = []
    for text in as_list(hypothesis):
        if not isinstance(text, str):
            raise InputError(f'hypothesis must be text, such as "a + b = 0", not {text!r}.')
        try:
            rows += _read_one(text, forms, len(terms))
        except (SyntaxError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"hypothesis {text!r} is no linear equation in the report's terms, which are "
                f"{listing(terms, 10)}. {error if isinstance(error, ValueError) else ''}".strip()
            ) from None
    if not rows:
        raise InputError('hypothesis is empty. Give an equation, such as "a + b = 0".')
    found = np.concatenate(rows)
    return found[:, :-1], -found[:, -1]


def _read_one(text: str, forms: Mapping[str, Floats], count: int) -> list[Floats]:
    """With its names replaced, a hypothesis is Python's arithmetic. It is parsed, and never run."""
    names = sorted(forms, key=len, reverse=True)
    choices = [f"(?P<_term{k}>{_spellings(name)})" for k, name in enumerate(names)]
    pattern = rf"(?<![\w.])(?:{'|'.join(choices) or '$^'})(?![\w.\[(:])"
    code = re.sub(pattern, lambda found: f" {found.lastgroup} ", text)
    known = {f"_term{k}": forms[name] for k, name in enumerate(names)}
    tree = ast.parse(re.sub("=+", "==", code.replace("−", "-")).strip(), mode="eval").body
    found = []
    for equation in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
        sides = [equation, ast.Constant(0)]
        if isinstance(equation, ast.Compare):
            if not all(isinstance(sign, ast.Eq) for sign in equation.ops):
                raise ValueError("Only equalities can be tested.")
            sides = [equation.left, *equation.comparators]
        found += [a - b for a, b in pairwise(_linear(side, known, count) for side in sides)]
    if not all(np.isfinite(rows).all() and rows[:, :-1].any(axis=1).all() for rows in found):
        raise ValueError("Each equation needs a term, and finite numbers.")
    return found


def _spellings(name: str) -> str:
    """A pattern for a name with any spaces, quotes or backticks, and its factors in any order."""
    if re.fullmatch(_NUMBER, name):
        return f"`{re.escape(name)}`"
    factors = re.split(r":(?![^\[(]*[\])])", name)
    orders = permutations(factors) if len(factors) <= 4 else [tuple(factors)]
    tokens = (_TOKEN.findall(":".join(order).replace("`", "")) for order in orders)
    spelled = (
        r"[\s`]*".join("['\"]" if t in "'\"" else re.escape(t) for t in own) for own in tokens
    )
    return f"`?(?:{'|'.join(spelled)})`?"


def _linear(node: ast.expr, known: Mapping[str, Floats], count: int) -> Floats:
    match node:
        case ast.Name(name) if name in known:
            return known[name]
        case ast.Constant(float() | int() as number):
            return np.append(np.zeros(count), float(number))[None]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, known, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div() as sign, right):
            a, b = _linear(left, known, count), _linear(right, known, count)
            if len(a) != len(b):
                raise ValueError("A name that stands for several terms must stand alone.")
            if isinstance(sign, ast.Add | ast.Sub):
                return a + b if isinstance(sign, ast.Add) else a - b
            if not b[:, :-1].any():
                return a * (b.item(-1) if isinstance(sign, ast.Mult) else 1 / b.item(-1))
            if isinstance(sign, ast.Mult) and not a[:, :-1].any():
                return a.item(-1) * b
            raise ValueError("Terms can be multiplied only by numbers.")
    raise ValueError(f"{ast.unparse(node)!r} is unknown." if isinstance(node, ast.Name) else "")
