"""The one decorator that compiles and caches a kernel."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums vectorize. The other fastmath flags would assume away NaN and inf.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Numba's cache misses an edit to a callee in another file, so every kernel's cache entry is
# named after the source of them all.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """Compile `function` on its first call, and cache it wherever a folder is writable."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:  # A read-only installation with no home folder.
        return cast(Function, numba.njit(nogil=nogil, **_OPTIONS)(function))


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because it is over sooner than a thread can win it back."""
    return kernel(function, nogil=False)


def inlined(function: Function) -> Function:
    """A part of one kernel. As a kernel of its own, it would be compiled again in each caller."""
    return cast(Function, numba.njit(inline="always")(function))


class _CompilationNotice(event.Listener):
    """Explains the pause, once in a process, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__):
            self.given = True
            print("dar: compiling the solver; later runs reuse it.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
