"""Which terms of several results belong together, for tables and plots."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import pandas as pd

from dar.errors import InputError, suggestion
from dar.inputs.columns import as_list
from dar.inputs.types import Names

Item = TypeVar("Item")


def by_heading(results: Item | Sequence[Item] | Mapping[str, Item]) -> dict[str, Item]:
    """Those that come without headings are numbered."""
    if isinstance(results, Mapping):
        named = {str(heading): each for heading, each in results.items()}
    else:
        is_several = isinstance(results, Iterable) and not isinstance(results, str | pd.DataFrame)
        listed = results if is_several else [results]
        named = {f"({k + 1})": each for k, each in enumerate(listed)}  # type: ignore[arg-type]
    if not named:
        raise InputError("There are no reports to show. Give at least one.")
    return named


def with_common_names(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """An interaction is spelled as in the first table that has it, whatever its factors' order."""
    spellings: dict[Hashable, Hashable] = {}
    found = []
    for table in tables:
        keys = [
            tuple(sorted(_factors(n))) if isinstance(n, str) else (n, None) for n in table.index
        ]
        # Columns that are merely named "a:b" and "b:a" stay apart.
        is_twin = pd.Index(keys, tupleize_cols=False).duplicated(keep=False)
        pairs = zip(table.index, keys, is_twin, strict=True)
        names = {n: spellings.setdefault(key, n) for n, key, twin in pairs if not twin}
        found.append(table.rename(index=names))
    return found


def labelled_terms(
    terms: Names | Mapping[Hashable, str] | None, every: Iterable[Hashable]
) -> dict[Hashable, str]:
    """The chosen columns with their labels. A categorical or a spline stands for all its own."""
    names = list(dict.fromkeys(every))
    if terms is None:
        return {name: str(name) for name in names}
    labels = terms if isinstance(terms, Mapping) else {}
    found: dict[Hashable, str] = {}
    for term in as_list(terms):
        levels = {name: own for name in names if (own := _levels(name, term)) is not None}
        if not levels:
            raise InputError(
                f"terms names {term!r}, which no report has. {suggestion(term, names)}"
            )
        for name, own in levels.items():
            # A column's own label prevails over its categorical's.
            if term in labels and (not own or name not in found):
                found[name] = f"{labels[term]}{own}"
            found.setdefault(name, str(name))
    return found


def _levels(name: Hashable, term: Hashable) -> str | None:
    """What a column's name adds to its term's, such as "[T.b]", or None if it is another's."""
    if name == term:
        return ""
    left, added = _factors(str(name)), []
    for factor in _factors(str(term)):
        if (own := next((f for f in left if f"{f}[".startswith(f"{factor}[")), None)) is None:
            return None
        left.remove(own)
        added.append(own.removeprefix(factor))
    return None if left else "".join(added)


def _factors(name: str) -> list[str]:
    """Split at each colon that stands outside brackets."""
    found = [""]
    for piece in name.split(":"):
        if len(re.findall(r"[(\[]", found[-1])) > len(re.findall(r"[)\]]", found[-1])):
            found[-1] += f":{piece}"
        else:
            found.append(piece)
    return found[1:]
