"""The text of a formula: its sides, its terms, and the usual slips.

Formulaic expands the operators, and sees each factor only by a number.
"""

import re
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from dar.errors import InputError
from dar.inputs.expressions import QUOTED, Expression, is_python_name

if TYPE_CHECKING:
    from formulaic.parser.types import Operator, Term

_MOST_FACTORS, _MOST_TERMS, _MOST_PRODUCTS, _HIGHEST_ORDER = 5_000, 10_000, 50_000, 8
# Saved formulas can be older than these limits.
_ALLOWANCE_FOR_SAVED = 20
_SYMBOL = re.compile(r"_dar_(\d+)_")


class Terms(NamedTuple):
    """The right side of a formula, expanded."""

    factors: dict[str, Expression]  # By the symbol that formulaic knows them under.
    terms: tuple["Term", ...]  # With the intercept, "1".
    ignored: tuple[tuple[str, str], ...]  # Each operator that had no effect, and its phrase.

    @property
    def has_intercept(self) -> bool:
        return any(not term.degree for term in self.terms)

    @property
    def labels(self) -> list[str]:
        """Of the terms, without the intercept."""
        return [self.label(term) for term in self.terms if term.degree]

    @property
    def names(self) -> list[str]:
        """Of the columns and constants."""
        return list(dict.fromkeys(name for each in self.factors.values() for name in each.values))

    def label(self, term: "Term") -> str:
        return _spelled(str(term), self.factors)

    def symbols(self, term: "Term") -> list[str]:
        return [factor.expr for factor in term.factors if factor.expr in self.factors]


def split_formula(formula: object) -> tuple[list[str], str]:
    """The outcome's expressions, of which survival has several, and the right side."""
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        given = repr(formula) if isinstance(formula, str) else f"a {type(formula).__name__}"
        raise InputError(f'formula must have the form "y ~ a + b", not {given}.')
    left, right = sides
    if not (survival := re.fullmatch(r"Surv\((.*)\)", left, re.DOTALL)):
        return [left], right
    parts = _split(survival[1], ",")
    if len(parts) not in (2, 3) or any(re.match(r"\w+\s*=(?!=)", part) for part in parts):
        raise InputError(
            f"Surv takes (time, event) or (start, stop, event), by position, not {left!r}."
        )
    return parts, right


def checked_terms(text: str, columns: Collection[Hashable], argument: str) -> str:
    """The text with awkward columns quoted. The usual slips from other packages are refused."""
    outside = _outside_calls(text := with_names_quoted(text, columns))
    if "~" in outside:
        raise InputError(f'{argument} has a ~. Give its terms alone, as in "a + C(b)".')
    if "|" in outside:
        raise InputError(
            f'{argument} has a |. Give fixed effects as absorb=["state", "year"], random ones '
            'as random="subject" or random=dar.Effect("subject", slopes=["day"]), and instruments '
            'as instruments={"d": "z1 + z2"}.'
        )
    if re.search(r"(?<![\w.)])\.(?![\w.])", outside):
        raise InputError(
            f'{argument} has a dot. To offer all other columns as controls, use select="." or '
            'select=". - a - b".'
        )
    for symbol, phrase in read_terms(text).ignored:
        if symbol != "-" or argument == "formula":
            meaning = "removes terms" if symbol == "-" else "makes interactions"
            raise InputError(
                f"{argument} has {phrase}, where {symbol} {meaning} and so does nothing. "
                f"For arithmetic, write I({phrase.replace('^', '**').replace(':', ' * ')})."
            )
    return text


def left_out_of_dot(select: str) -> list[str] | None:
    """The names in `". - a - b"`, or None if the text does not have that form."""
    first, *names = _split(select, "-")
    return [name.strip("`") for name in names] if first == "." else None


def with_names_quoted(text: str, columns: Collection[Hashable]) -> str:
    """Backticks for the columns that Python would misread, such as `ph.ecog` and `yield`."""

    def quoted(found: re.Match[str]) -> str:
        word = found[2] or ""
        is_awkward = not is_python_name(word) and not re.fullmatch(r"[\d.]*", word)
        return f"`{word}`" if is_awkward and word in columns else found[0]

    return re.sub(rf"{QUOTED}|([\w.]+)", quoted, text)


@lru_cache(maxsize=16)  # One call asks about the same few texts many times.
def read_terms(text: str, *, is_saved: bool = False) -> Terms:
    from formulaic import Formula
    from formulaic.formula import SimpleFormula
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    allowance = _ALLOWANCE_FOR_SAVED if is_saved else 1
    algebra, factors = _with_symbols(text, _MOST_FACTORS * allowance)
    guard = _Guard(factors, allowance)

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list["Operator"]:
            return [guard.guarded(operator) for operator in super().operators]

    advice = " Arithmetic and comparisons go inside I(), as in I(a / 100) and I(a > 5)."
    with blaming_formula(partial(_spelled, factors=factors), advice):
        parsed = Formula(algebra, _parser=DefaultFormulaParser(Resolver()))
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"formula must have one ~ and no |, unlike {text!r}.")
    used = {factor.expr: factors.get(factor.expr) for term in parsed for factor in term.factors}
    return Terms({s: each for s, each in used.items() if each}, tuple(parsed), tuple(guard.ignored))


@contextmanager
def blaming_formula(spelled: Callable[[str], str], advice: str = "") -> Iterator[None]:
    """Whatever formulaic finds wrong becomes an InputError, with its symbols spelled out."""
    from formulaic.errors import FormulaicError

    try:
        yield
    except InputError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError, RecursionError) as error:
        reason = spelled(str(error).partition("\n")[0].partition(" (tip")[0])
        raise InputError(f"formula cannot be used: {reason}{advice}") from None


class _Guard:
    """Stands before formulaic's operators, to limit their work and note those that do nothing."""

    def __init__(self, factors: dict[str, Expression], allowance: int) -> None:
        self.factors, self.allowance, self.products = factors, allowance, 0.0
        self.ignored: list[tuple[str, str]] = []

    def guarded(self, operator: "Operator") -> "Operator":
        from formulaic.parser.types import Operator

        if operator.arity != 2 or operator.structural:
            return operator
        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=lambda left, right: self._apply(operator, left, right),
        )

    def _apply(
        self, operator: "Operator", left: Collection["Term"], right: Collection["Term"]
    ) -> Collection["Term"]:
        symbol, is_power = operator.symbol, operator.symbol in ("**", "^")
        if not (left and right) and symbol not in "+-":
            raise ValueError(f"{symbol} needs a term on each side.")
        first, second = (next(iter(side), "") for side in (left, right))
        if is_power and len(left) == 1:
            self._note(symbol, f"{first}{symbol}{second}")
            return left
        if symbol in ("*", ":") and len(left) == len(right) == 1 and first == second:
            self._note(symbol, f"{first}{symbol}{second}")
        if symbol == "-" and len(right) == 1 and _SYMBOL.search(f"{second}") and second not in left:
            last = [*(term for term in left if term.degree)][-1:]
            self._note(symbol, f"{last[0]} - {second}" if last else f"-{second}")
        if is_power:
            self.products += len(left) ** min(int(f"{second}") if f"{second}".isdigit() else 0, 30)
        elif symbol not in "+-":
            self.products += len(left) * len(right)
        _limit(self.products, _MOST_PRODUCTS * self.allowance, "products before repeats merge")
        terms: Collection[Term] = operator.to_terms(left, right)
        _limit(len(terms), _MOST_TERMS * self.allowance, "terms")
        if symbol not in "+-":
            order = max(term.degree for term in terms)
            _limit(order, _HIGHEST_ORDER + self.allowance - 1, "factors in one interaction")
        return terms

    def _note(self, symbol: str, phrase: str) -> None:
        self.ignored.append((symbol, _spelled(phrase, self.factors)))


def _limit(count: float, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"formula is too large: it may have {most:,} {what}. Use a lower power or fewer "
            "factors. For many controls, give select a list of columns."
        )


def _with_symbols(text: str, most: int) -> tuple[str, dict[str, Expression]]:
    """The text with a symbol in place of each factor."""
    symbols: dict[str, str] = {}
    factors, pieces, end = {}, [], 0
    for found in re.finditer(r"%in%|[\w.]+", _outside_calls(text)):
        if not re.fullmatch(r"%in%|[\d.]+", written := text[found.start() : found.end()]):
            is_braced = written.startswith("{") and written.endswith("}")
            factor = Expression.parse(written[1:-1].strip() if is_braced else written)
            symbol = symbols.setdefault(factor.key, f"_dar_{len(symbols)}_")
            _limit(len(symbols), most, "factors")
            factors[symbol] = factor
            pieces += [text[end : found.start()], symbol]
            end = found.end()
    return "".join([*pieces, text[end:]]), factors


def _spelled(text: str, factors: dict[str, Expression]) -> str:
    return _SYMBOL.sub(lambda found: factors[found[0]].label, text)


def _split(text: str, sign: str) -> list[str]:
    """At each sign that is outside calls and quotes."""
    cuts = [place for place, each in enumerate(_outside_calls(text)) if each == sign]
    return [text[start + 1 : end].strip() for start, end in pairwise([-1, *cuts, len(text)])]


def _outside_calls(text: str) -> str:
    """The text with `_` for each character within quotes, braces or the brackets after a name."""
    characters = list(re.sub(QUOTED, lambda found: "_" * len(found[0]), text))
    depth, previous = 0, " "
    for place, each in enumerate(characters):
        if each == "{" or (each in "([" and (depth or previous.isalnum() or previous == "_")):
            depth += 1
        if depth:
            depth -= each in ")]}"
            characters[place] = "_"
        previous = characters[place]
    return "".join(characters)
