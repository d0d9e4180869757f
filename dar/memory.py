"""Refusal of a request that cannot fit in memory, before anything is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

from dar.errors import InputError

# An array is held as it was made, standardized for the solver, and in single precision.
_COPIES = 2.5


def memory_limit() -> float:
    """The machine's memory in bytes, or its container's if that is less."""
    limit = math.inf
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit if limit < math.inf else 2.0**40


def require_memory(what: str, rows: int, columns: int, fix: str) -> None:
    needed, limit = 8 * _COPIES * rows * columns, memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would be {rows:,} × {columns:,}, which needs about {needed / 1e9:,.0f} GB "
            f"to fit, and this machine has {limit / 1e9:,.0f} GB. {fix}"
        )
