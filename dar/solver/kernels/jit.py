"""The decorators that compile and cache a kernel."""

import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import lower_builtin, type_callable

# The shortcuts are tested with these. Under any other, the kernels compile in Numba's own way.
_TESTED_NUMBAS = [(0, minor) for minor in range(61, 69)]

njit: Callable[..., Any] = numba.njit
if numba.version_info.short in _TESTED_NUMBAS:
    from dar.solver.kernels import shortcuts

    njit = shortcuts.njit

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums vectorize. The other fastmath flags would assume away NaN and inf.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "nogil": True,
}

# Numba's cache misses an edit to a callee in another file, so every kernel's cache entry is
# named after the source of them all.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:10]


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` on its first call, and cache it wherever a folder is writable."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return cast(Function, njit(function, cache=True, **_OPTIONS | options))
    except RuntimeError:  # A read-only installation with no home folder.
        return cast(Function, njit(function, cache=False, **_OPTIONS | options))


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because it is over sooner than a thread can win it back."""
    return kernel(function, nogil=False)


def subroutine(function: Function) -> Function:
    """A kernel that only kernels call, and so needs no wrapper. From Python it would crash."""
    return kernel(function, no_cpython_wrapper=True)


def formula(function: Function) -> Function:
    """A subroutine of a few operations, which LLVM writes into the loops that call it."""
    return kernel(function, no_cpython_wrapper=True, forceinline=True)


def inlined(function: Function) -> Function:
    """A kernel that is compiled as part of its caller, which is quicker if it has only one."""
    return kernel(function, inline="always")


def optimize_for_size() -> None:
    """Called in a kernel, it has LLVM unroll, vectorize and inline less there.

    Where those gain little, this saves compile time.
    """


@type_callable(optimize_for_size)
def _type_of_marker(context: Any) -> Callable[[], Any]:
    return lambda: numba.none


@lower_builtin(optimize_for_size)
def _mark_function(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


class _Compilation(event.Listener):
    """Explains the pause, once in a process, when a kernel is not in the cache.

    It also holds off the garbage collector, which would add a tenth to the pause.
    """

    announced = False
    paused_by: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith(__package__):
            return
        if not self.announced:
            self.announced = True
            print("dar: compiling the solver; later runs reuse it.", file=sys.stderr, flush=True)
        if gc.isenabled():
            self.paused_by = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.paused_by:
            self.paused_by = None
            gc.enable()


event.register("numba:compile", _Compilation())
