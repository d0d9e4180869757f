"""Large arrays: refusing those that cannot fit in memory, and placing the others well."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from dar.arrays import Floats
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


def aligned(shape: tuple[int, int], dtype: type = np.float64) -> Floats:
    """An empty array that starts a cache line, so that no vector load straddles two."""
    size, width = shape[0] * shape[1], np.dtype(dtype).itemsize
    spacious: Floats = np.empty(size + 64 // width, dtype)
    start = -spacious.ctypes.data % 64 // width
    return spacious[start : start + size].reshape(shape)
