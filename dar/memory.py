"""Large arrays: refusing those that cannot fit in memory, and placing the others well."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError

# An array is held as it was made, standardized for the solver, and in single precision.
_COPIES = 2.5
_ALWAYS_FITS = 2**26  # In bytes. Below it the limit is not looked up.


def memory_limit() -> float:
    """The bytes that this process may use, by the machine, its cgroups and its ulimit."""
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits(Path("/"))]
    with suppress(ImportError):  # Windows has no such module.
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return float(min(limit for limit in limits if limit > 0))


def require_memory(what: str, rows: int, columns: int, fix: str) -> None:
    """Raise `dar.InputError`, ending with `fix`, if a fit could not hold so large a dense matrix.

    Examples
    --------
    >>> dar.toolkit.require_memory("H", 100, 10, "Name fewer columns.")
    """
    needed = 8 * _COPIES * rows * columns
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise InputError(
            f"{what} would be {rows:,} × {columns:,}, which needs about {_gigabytes(needed)} "
            f"to fit, and this process may use {_gigabytes(limit)}. {fix}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{int(size < 1e10)}f} GB"


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of the process's control groups and of all their parents, in either version."""
    folders = {("", "memory.max", "/"), ("memory", "memory.limit_in_bytes", "/")}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                folders.add(("", "memory.max", group))
            elif "memory" in controllers.split(","):
                folders.add(("memory", "memory.limit_in_bytes", group))
    for mount, name, group in folders:
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def aligned(shape: tuple[int, int], dtype: type = np.float64) -> Floats:
    """An empty array that starts a cache line, so that no vector load straddles two."""
    size, width = shape[0] * shape[1], np.dtype(dtype).itemsize
    spacious: Floats = np.empty(size + 64 // width, dtype)
    start = -spacious.ctypes.data % 64 // width
    return spacious[start : start + size].reshape(shape)
