"""The decorators that compile a function with Numba."""

import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, typeof_impl

from dar.kernels.cache import compile_cached

Function = TypeVar("Function", bound=Callable[..., Any])

# These flags let sums vectorize. The other fastmath flags would assume away NaN and inf.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_lock = threading.RLock()


class _Subroutine:
    """Compiled code sees a dispatcher with no entry from Python, which is quicker to compile.

    Python never reaches that dispatcher, and runs the function itself.
    """

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        update_wrapper(self, function)
        self.function = function
        self.callee = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS | options)  # type: ignore[call-overload]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class _Kernel(_Subroutine):
    def __init__(self, function: Callable[..., Any], *, nogil: bool) -> None:
        super().__init__(function)
        self.options = _OPTIONS | {"nogil": nogil}
        self.versions: dict[tuple[object, ...], Callable[..., Any]] = {}
        self.latest = function if numba.config.DISABLE_JIT else None  # type: ignore[attr-defined]

    def __call__(self, *arguments: Any) -> Any:
        if self.latest is not None:
            try:
                return self.latest(*arguments)
            except TypeError:  # It was compiled for other types.
                pass
        signature = tuple(map(numba.typeof, arguments))
        if signature not in self.versions:
            with _lock, _without_garbage_collection():
                if signature not in self.versions:
                    self.versions[signature] = compile_cached(
                        self.function, signature, self.options
                    )
        self.latest = self.versions[signature]
        return self.versions[signature](*arguments)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """It would add a tenth to the time of compiling."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@typeof_impl.register(_Subroutine)
def _typeof_subroutine(value: _Subroutine, context: object) -> object:
    return numba.typeof(value.callee)


def kernel(function: Function) -> Function:
    """A function that Python calls. It is compiled, or loaded, when it first meets its types.

    A change of types costs a failed dispatch, so callers keep to one dtype and to C order.
    """
    return cast(Function, _Kernel(function, nogil=True))


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because it is over sooner than a thread can win it back."""
    return cast(Function, _Kernel(function, nogil=False))


def subroutine(function: Function) -> Function:
    """A function that is compiled for kernels to call. Called from Python, it stays Python."""
    return cast(Function, _Subroutine(function))


def formula(function: Function) -> Function:
    """A subroutine of a few operations, which LLVM writes into the loops that call it."""
    return cast(Function, _Subroutine(function, forceinline=True))


def by_storage(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    """One name for two subroutines, of which the type of the first argument picks one."""

    def either(*arguments: Any) -> Any:
        return (sparse if isinstance(arguments[0], tuple) else dense)(*arguments)

    @overload(either, jit_options=_OPTIONS, strict=False)  # type: ignore[arg-type]
    def _(*types: Any) -> Callable[..., Any]:
        return inspect.unwrap(dense if isinstance(types[0], numba.types.Array) else sparse)

    return either


def inlined(function: Function) -> Function:
    """A subroutine that is compiled as part of its caller, and so optimized once and not twice."""
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))
