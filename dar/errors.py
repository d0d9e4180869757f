"""The errors and warnings that users see."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_preface = ContextVar("preface", default="")
_is_silenced = ContextVar("is_silenced", default=False)


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the fix."""


class PluginError(RuntimeError):
    """A plugin failed, or returned something unusable. The message names the plugin."""


class DarWarning(UserWarning):
    """The base of every warning that dar gives."""


class ConvergenceWarning(DarWarning):
    """A fit diverged, or stopped short of its tolerance."""


def warn(message: str, category: type[DarWarning] = DarWarning) -> None:
    """Give a `dar.DarWarning`, at the first line outside this package however deep the call is.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as said:
    ...     dar.toolkit.warn("Few clusters.")
    >>> said[0].category.__name__
    'DarWarning'
    """
    if _is_silenced.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(_preface.get() + message, category, stacklevel=level)


@contextmanager
def prefaced(text: str) -> Iterator[None]:
    """Says where the warnings of an inner fit come from, or they would seem to be the outer's."""
    token = _preface.set(_preface.get() + text)
    try:
        yield
    finally:
        _preface.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Holds back dar's warnings in this thread, for work on made-up data."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word, or lists them."""
    words = [str(each) for each in known]
    folded = {each.casefold(): each for each in words}
    if nearest := difflib.get_close_matches(str(word).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(words, most=20)}." if words else "There are none to choose from."


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    shown = [repr(getattr(item, "item", lambda item=item: item)()) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
