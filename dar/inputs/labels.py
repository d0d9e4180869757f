"""Labels of clusters, levels and outcomes: which are the same, and which of two is the event."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd

from dar.arrays import Ints, Labels
from dar.errors import InputError, listing

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d{1,3})?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[-+:.\dZ]*)?")
# Any space but one between two digits, since "1 11" and "11 1" are plainly two labels.
_SPACE = re.compile(r"(?<!\d) | (?!\d)")
_NO_AND_YES = [(0, 1), (-1, 1), ("no", "yes"), ("n", "y"), ("false", "true")]
# Where one of these comes first, an alphabetical order of categories is also the intended one.
_REFERENCES = {"absent", "alive", "benign", "censored", "control", "healthy", "negative", "placebo"}


def as_labels(column: pd.Series, what: str) -> Labels:
    """Labels of any type as a NumPy array, with None or NaN where one is missing or blank."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return column.to_numpy(copy=True)
    codes, found = _factorized(column, what)
    spelled = one_spelling(
        list(found), what, is_declared=isinstance(column.dtype, pd.CategoricalDtype)
    )
    return _objects([*spelled, None])[codes]


def as_declared(labels: Labels) -> Labels | pd.Categorical:
    """Labels that have been read, in a form that a second reading leaves as it is."""
    if labels.dtype != object:
        return labels
    codes, found = pd.factorize(labels)
    return pd.Categorical.from_codes(codes, pd.Index(found, object, tupleize_cols=False))


def one_spelling(
    labels: Sequence[Hashable], what: str, *, is_declared: bool = False
) -> list[Hashable]:
    """For each distinct label the one that stands for it, or None if it is blank.

    Labels are one if they differ only in white space, invisible marks or Unicode form, or if one
    is the other as text. Others that may be slips of the pen are refused, unless declared.
    """
    looks = [visible(label) for label in labels]
    spellings: dict[Hashable, Hashable] = {}
    for label, own in zip(labels, looks, strict=True):
        spellings[own] = own if own in spellings else label
    spellings |= {"": None, b"": None}
    texts = [own for own in spellings if isinstance(own, str) and own]
    others = [own for own in spellings if not isinstance(own, str) and own != b""]
    if texts and others:
        for other, place in zip(others, _of_another_type(texts, others, what), strict=True):
            if place >= 0:
                spellings[texts[place]] = spellings[other]
    if not is_declared and (pair := next(_alike(texts, texts), None)):
        raise InputError(
            f"{what} has the labels {pair[0]!r} and {pair[1]!r}, which differ only in case, spaces "
            "or a closing mark. If they are one, spell them alike. If not, number the labels, or "
            'declare them with .astype("category").'
        )
    return [spellings[own] for own in looks]


def match_labels(known: Iterable[Hashable], labels: Labels | pd.Series, what: str) -> Ints:
    """Each label's position among the known ones, which are distinct, or −1 if new or missing.

    A label matches in spite of white space, invisible marks or another type, as "7" matches 7.
    One that could be a known label or a new one is refused.

    Examples
    --------
    >>> match_labels([7, 8], np.array(["8", " 7", "9"], object), "groups")
    array([ 1,  0, -1])
    """
    index = known if isinstance(known, pd.Index) else pd.Index(_objects(known), dtype=object)
    codes, found = _factorized(labels, what)
    places = index.astype(object).get_indexer(pd.Index(found, dtype=object))
    if (is_new := places < 0).any() and len(index):
        are_numbers = all(t.kind in "iu" or t == np.float64 for t in (index.dtype, labels.dtype))
        if not are_numbers:
            places[is_new] = _inexact(list(index.to_numpy()), list(found[is_new]), what)
    return np.append(places, -1)[codes]


def two_labels(column: pd.Series, what: str, role: str = "event") -> tuple[Hashable, Hashable]:
    """The two labels of a column, with the event or the treated arm second. None is guessed."""
    labels = [label for label in pd.unique(as_labels(column, what)).tolist() if not _is_gap(label)]
    if len(labels) != 2:
        count = "only one class" if len(labels) == 1 else f"{len(labels)} classes"
        raise InputError(f"{what} has {count} ({listing(labels)}), but it needs two.")
    words = [own.casefold() if isinstance(own := _reading(each), str) else own for each in labels]
    choices = {pair.index(words[1]) for pair in _NO_AND_YES if set(pair) == set(words)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = match_labels(labels, column.cat.categories.to_numpy(object), what)
        first = int(declared[declared >= 0][0])
        # pandas sorts the categories that it infers, so a sorted order alone says nothing.
        is_sorted = column.cat.categories.is_monotonic_increasing
        if column.cat.ordered or not is_sorted or words[first] in _REFERENCES:
            choices.add(1 - first)
    if len(choices) != 1:
        name = what if column.name is None else column.name
        one, other = sorted(labels, key=str)
        raise InputError(
            f"{what} holds {one!r} and {other!r}, and either could be the {role}. Say which by a "
            f"comparison: {name} == {one!r} or {name} == {other!r}."
        )
    chosen = choices.pop()
    return labels[1 - chosen], labels[chosen]


def is_blank(label: object) -> bool:
    return isinstance(label, str | bytes) and not visible(label)


def _is_gap(label: object) -> bool:
    return not isinstance(label, tuple) and bool(pd.isna(label))


def _objects(items: Iterable[object]) -> Labels:
    return np.fromiter(items, object)


def _factorized(labels: Labels | pd.Series, what: str) -> tuple[Ints, Labels]:
    try:
        codes, found = pd.factorize(labels)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{what} holds {next(iter(labels))!r}. Give one plain value per row."
        ) from None
    if found.dtype == np.float32:  # As it is written, so that 0.1 stays 0.1.
        found = np.asarray(found).astype(str).astype(float)
    return codes, pd.Index(found, dtype=found.dtype, tupleize_cols=False).to_numpy(object)


def visible(label: Hashable) -> Hashable:
    """With single spaces between words, and without the marks that do not show."""
    if isinstance(label, str):
        if not (label.isascii() and label.isprintable()):
            shown = (c for c in label if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
            label = unicodedata.normalize("NFC", "".join(shown))
        return " ".join(label.split())
    if isinstance(label, bytes):
        return b" ".join(label.replace(b"\0", b"").split())
    return tuple(map(visible, label)) if isinstance(label, tuple) else label


def _reading(label: Hashable) -> Hashable:
    """What a label says, whatever its type: a number, a time, text, or a tuple of these."""
    if isinstance(label, tuple):
        return tuple(map(_reading, label))
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    if isinstance(label, Integral | np.bool_):
        return int(label)
    text = visible(label.decode(errors="replace") if isinstance(label, bytes) else str(label))
    assert isinstance(text, str)
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return {"True": 1, "False": 0}.get(text, text)


def _kind(label: Hashable) -> str:
    if isinstance(label, pd.Timestamp):
        return "times with no zone" if label.tz is None else "times with a zone"
    if isinstance(label, tuple):
        return f"tuples of {len(label)}"
    return "numbers" if isinstance(label, Real | Decimal) else "text"


def _inexact(known: list[Hashable], labels: list[Hashable], what: str) -> list[int]:
    """The positions of labels that equal no known one."""
    known, labels = [visible(each) for each in known], [visible(each) for each in labels]
    by_look = _positions(known, lambda label: label)
    by_type = _of_another_type(known, labels, what)
    places = [
        _only(by_look[label], known, label, what) if label in by_look else place
        for label, place in zip(labels, by_type, strict=True)
    ]
    pairs = zip(labels, places, strict=True)
    new = [label for label, place in pairs if place < 0 and not is_blank(label)]
    if pair := next(_alike(known, new), None):
        raise InputError(
            f"{what} holds {pair[1]!r}, where the fit has {pair[0]!r}. If they are one, spell them "
            "alike. If not, give the new one a clearly different label."
        )
    if all(isinstance(label, str) for label in (*known, *new)):
        return places
    kinds, has_text = {_kind(_reading(e)) for e in known}, any(isinstance(e, str) for e in known)
    others = (label for label in new if not (has_text and isinstance(label, str)))
    strange = [label for label in others if _kind(_reading(label)) not in kinds]
    # One word, or "new 1" and "new 2", is the usual way to ask about clusters that were not fitted.
    words = [each.casefold() for each in map(_reading, strange) if isinstance(each, str)]
    are_placeholders = len(words) == 1 or all("new" in each for each in words)
    if len(words) < len(strange) or not are_placeholders:
        raise InputError(
            f"{what} holds {listing(strange, 3)}, but the fitted labels are "
            f"{' or '.join(sorted(kinds))}, such as {listing(known[:1])}. Label the new rows as "
            'the fitted ones were, and call unseen clusters "new 1", "new 2" and so on.'
        )
    return places


def _of_another_type(known: Sequence[Hashable], labels: Sequence[Hashable], what: str) -> list[int]:
    """Two texts are never compared by what they say, since "01" and "1" may be two labels."""

    def differ(one: Hashable, other: Hashable) -> bool:
        if isinstance(one, tuple) and isinstance(other, tuple):
            return any(map(differ, one, other))
        return isinstance(one, str) and isinstance(other, str) and one != other

    if all(isinstance(label, str) for label in (*known, *labels)):
        return [-1] * len(labels)
    by_reading, places = _positions(known, _reading), []
    for label in labels:
        found = [at for at in by_reading.get(_reading(label), ()) if not differ(known[at], label)]
        places.append(_only(found, known, label, what) if found else -1)
    return places


def _positions(
    labels: Iterable[Hashable], key: Callable[[Hashable], Hashable]
) -> dict[Hashable, list[int]]:
    found: dict[Hashable, list[int]] = {}
    for place, label in enumerate(labels):
        found.setdefault(key(label), []).append(place)
    return found


def _only(places: list[int], known: Sequence[Hashable], label: Hashable, what: str) -> int:
    if len(places) > 1:
        raise InputError(
            f"{what} holds {label!r}, which could stand for any of "
            f"{listing(known[place] for place in places)}. Write the labels in one way."
        )
    return places[0]


def _alike(known: Iterable[Hashable], labels: Iterable[Hashable]) -> Iterator[tuple[str, str]]:
    """Pairs of texts that differ as slips of the pen do. Codes such as "aB3x" are no such words."""

    def plain(text: str) -> str:
        text = text if text.isascii() else unicodedata.normalize("NFKC", text)
        return (_SPACE.sub("", text) if " " in text else text).rstrip(".,;") or text

    def is_word(text: str) -> bool:
        return text in (text.lower(), text.upper(), text.title(), text.capitalize())

    first = {plain(text).casefold(): text for text in known if isinstance(text, str)}
    for text in (label for label in labels if isinstance(label, str)):
        other = first.get(plain(text).casefold(), text)
        if other != text and (plain(other) == plain(text) or (is_word(other) and is_word(text))):
            yield other, text
