"""A progress bar for long work, in a terminal or a notebook and never in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def is_shown(progress: bool | str) -> bool:
    if progress == "auto":
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return bool(progress)


@contextmanager
def progress_bar(progress: bool | str, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Gives a function that advances the bar. An automatic bar waits a second before it shows."""
    if not is_shown(progress):
        yield lambda steps: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, leave=False, delay=1 if progress == "auto" else 0) as bar:
        yield bar.update
