"""Passes over a large matrix, whose pieces are shared among the threads that a fit may use."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import Any

from dar.solver.crew import Crew, Result

# A thread must read this many entries to repay its start.
_LEAST_SHARE = 2**19
# A thread that is held up leaves its later runs to the others.
_RUNS_PER_THREAD = 4

# Not an argument, because passes also start from plugins, through the properties of a `Design`.
_threads = ContextVar("threads", default=1)


@contextmanager
def passes_on(threads: int) -> Iterator[None]:
    """Let the passes that this thread starts use so many threads, itself included."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def map_pieces(
    function: Callable[[Any], Result], pieces: Iterable[Any], entries: int
) -> list[Result]:
    """`function` of each piece of a matrix with so many entries.

    The caller cuts the pieces, so no result depends on the number of threads.
    """
    pieces = list(pieces)
    count = min(_threads.get(), entries // _LEAST_SHARE, len(pieces))
    if count < 2:
        return list(map(function, pieces))
    length = -(-len(pieces) // (count * _RUNS_PER_THREAD))
    runs = (pieces[start : start + length] for start in range(0, len(pieces), length))

    def heedful(piece: Any) -> Result:
        crew.heed_dismissal()
        return function(piece)

    with Crew(count) as crew:
        return list(chain(*crew.map(lambda run: list(map(heedful, run)), runs)))
