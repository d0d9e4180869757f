"""From the values of a formula's factors to its columns, which formulaic codes and multiplies."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints, Labels
from dar.errors import InputError, listing
from dar.inputs.columns import as_codes, levels_in_use
from dar.inputs.expressions import Categories, blaming
from dar.inputs.formula_text import Terms, blaming_formula
from dar.inputs.labels import match_labels
from dar.memory import require_memory

if TYPE_CHECKING:
    from formulaic.parser.types import Term

_SYMBOL_OR_LEVEL = re.compile(r"(_dar_\d+_)(\d*)")


class Coded(NamedTuple):
    """A categorical factor."""

    codes: Ints
    levels: Sequence[Hashable]
    contrasts: Any
    spans_intercept: bool


class Columns(NamedTuple):
    values: Floats
    names: list[str]
    owners: list[str]  # The term of each.


def factor_value(value: Any, label: str, known: Sequence[Hashable] | None, index: pd.Index) -> Any:
    """Numbers as they are, and categories as `Coded`, by the `known` levels if there are any."""
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    if not isinstance(value, Categories) and known is None and kind not in "OUS":
        if kind in "mM":
            raise InputError(f"formula's {label!r} gives times. Make it a column of numbers.")
        if np.isscalar(value):
            raise InputError(f"formula's {label!r} is one value, and not one for each row.")
        return value
    given = value if isinstance(value, Categories) else Categories(value)
    what = f"The formula's {label!r}"
    with blaming(label):
        column = pd.Series(getattr(given.data, "__wrapped__", given.data))
        if len(column) != len(index):
            raise ValueError("it must have one value for each row.")
        levels = _levels(column, given, what) if known is None else known
    codes = as_codes(column, levels, what)
    _refuse_undefined(codes < 0, label, index)
    return Coded(codes, levels, given.contrasts, given.spans_intercept)


def absorbed_margins(
    terms: Terms, values: Mapping[str, Any], fixed: Sequence[Labels], free: Collection[str]
) -> tuple[tuple[str, ...], ...]:
    """The margins of interactions that the fixed effects hold, each as its factors' labels.

    Beside effects of the units, the `treated` in `C(year):treated` is in the model though it is no
    term, so one year must be the reference. The dummies of a term in `free` are such effects too.
    """
    written = {frozenset(terms.symbols(term)) for term in terms.terms}
    margins: dict[frozenset[str], tuple[str, ...]] = {}
    for symbols in map(terms.symbols, terms.terms):
        categorical = [symbol for symbol in symbols if isinstance(values[symbol], Coded)]
        for count in range(1, min(len(categorical) + 1, len(symbols))):
            for without in combinations(categorical, count):
                margin = tuple(symbol for symbol in symbols if symbol not in without)
                if frozenset(margin) not in written:
                    margins.setdefault(frozenset(margin), margin)
    if not margins:
        return ()
    dummies = [
        v.codes
        for s, v in values.items()
        if isinstance(v, Coded) and terms.factors[s].label in free
    ]
    constant = []
    for codes in [pd.factorize(labels)[0] for labels in (*fixed, *dummies)]:
        _, first, places = np.unique(codes, return_index=True, return_inverse=True)
        arrays = ((symbol, _as_array(values[symbol])) for symbol in frozenset().union(*margins))
        constant.append({s for s, each in arrays if np.array_equal(each, each[first[places]])})
    return tuple(
        tuple(terms.factors[symbol].label for symbol in margin)
        for key, margin in margins.items()
        if any(key <= symbols for symbols in constant)
    )


def model_columns(
    terms: Terms, values: Mapping[str, Any], absorbed: Sequence[Sequence[str]], index: pd.Index
) -> Columns:
    """Without the intercept and the absorbed margins. A value that is not finite is refused."""
    from formulaic import Formula, model_matrix
    from formulaic.parser.types import Factor, Term

    def spelled(text: str) -> str:
        """In one pass, so that no level or name is ever rewritten."""
        return _SYMBOL_OR_LEVEL.sub(
            lambda m: str(values[m[1]].levels[int(m[2])] if m[2] else terms.factors[m[1]].label),
            text,
        )

    if not terms.labels:
        return Columns(np.empty((len(index), 0)), [], [])
    symbols = {factor.label: symbol for symbol, factor in terms.factors.items()}
    hidden = [Term(Factor(symbols[n], eval_method="lookup") for n in each) for each in absorbed]
    width = sum(_least_width(terms, term, values) for term in terms.terms)
    fix = "Absorb a factor with many levels, in place of its dummies."
    require_memory("The formula's columns", len(index), width, fix)
    with blaming_formula(spelled), np.errstate(all="ignore"):
        matrix = model_matrix(
            Formula([*terms.terms, *hidden]),
            pd.DataFrame(index=range(len(index))),
            context={s: _for_formulaic(s, v, terms.factors[s].label) for s, v in values.items()},
            na_action="ignore",
            output="numpy",
        )
        spec = matrix.model_spec
        owners = {
            place: terms.label(term)
            for term, places in spec.term_indices.items()
            if term.degree and term not in hidden
            for place in places
        }
        found = np.asarray(matrix)[:, list(owners)].astype(float, copy=False)
    if (undefined := ~np.isfinite(found)).any():
        place = int(undefined.any(axis=0).argmax())
        _refuse_undefined(undefined[:, place], list(owners.values())[place], index)
    names = spec.column_names
    return Columns(found, [spelled(names[place]) for place in owners], list(owners.values()))


def _levels(column: pd.Series, given: Categories, what: str) -> list[Hashable]:
    """Those with rows. The number 2.0 is the level 2, so that a name does not depend on a type."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    if given.levels is None:
        levels = list(levels_in_use(column, what))
    else:
        levels = list(given.levels)
        codes = match_labels(levels, column, what)
        if len(others := column[codes < 0].dropna().unique()):
            raise InputError(f"{what} leaves {listing(others)} out of its levels. Add it.")
        if given.contrasts is None or isinstance(given.contrasts, TreatmentContrasts):
            levels = [levels[code] for code in np.unique(codes[codes >= 0])]
    plain = [each.item() if isinstance(each, np.number | np.bool_) else each for each in levels]
    return [
        int(e) if isinstance(e, float) and e.is_integer() and abs(e) < 1e15 else e for e in plain
    ]


def _for_formulaic(symbol: str, value: Any, label: str) -> Any:
    """Levels go by their numbers too, since formulaic drops one whose name starts with __."""
    from formulaic.transforms import C
    from formulaic.transforms.contrasts import TreatmentContrasts

    if not isinstance(value, Coded):
        return value
    contrasts, names = value.contrasts, [f"{symbol}{j}" for j in range(len(value.levels))]
    if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not type(contrasts)().base:
        place = match_labels(value.levels, pd.Series([contrasts.base]), f"The base of {label!r}")[0]
        if place < 0:
            raise InputError(
                f"The base of {label!r} is not among the provided levels, which are "
                f"{listing(value.levels, 10)}."
            )
        contrasts = replace(contrasts, base=names[place])
    data = pd.Series(pd.Categorical.from_codes(value.codes, names))
    return C(data, contrasts, spans_intercept=value.spans_intercept)


def _as_array(value: Any) -> Floats | Ints:
    if isinstance(value, Coded):
        return value.codes
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _least_width(terms: Terms, term: "Term", values: Mapping[str, Any]) -> int:
    def width(value: Any) -> int:
        if isinstance(value, Coded):
            return len(value.levels) - 1
        return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

    return math.prod(width(values[symbol]) for symbol in terms.symbols(term))


def _refuse_undefined(is_undefined: Bools, label: str, index: pd.Index) -> None:
    if len(rows := index[is_undefined]):
        raise InputError(
            f"The formula's {label!r} is infinite or undefined in {len(rows):,} of "
            f"{len(index):,} rows, such as row {listing(rows[:1])}. "
            "Fix or drop those rows, or use another transform."
        )
