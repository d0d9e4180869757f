"""Numba's disk cache, used so that it can neither change an answer nor stop a fit.

Numba numbers a function's signatures as they arrive, so two processes can file different code
under one number. It also misses an edit to a callee, and trusts whatever it reads. Here each
signature has its own files, named after all that shapes the code, and a checksum guards them.
"""

import hashlib
import types
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from dar.runtime import notify

_COMPILING = "compiling the solver for this kind of fit; later runs reuse it."
_NOT_CACHED = "compiled code cannot be kept. Set NUMBA_CACHE_DIR to a writable folder with room."


def compile_cached(
    function: Callable[..., Any], signature: tuple[Any, ...], options: Mapping[str, Any]
) -> Callable[..., Any]:
    """The function for exactly these argument types, from the cache if that is sound."""
    key = _digest(_environment(), function.__qualname__.encode(), repr(signature).encode())
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__qualname__}_{key}"
    try:
        dispatcher = numba.njit(cache=True, **options)(copy)
    except (RuntimeError, OSError):  # Numba found no folder.
        dispatcher = None
    if dispatcher is None or not _load_or_store(dispatcher, signature, key):
        notify(_COMPILING)
        notify(_NOT_CACHED)
    if dispatcher is None or not dispatcher.signatures:
        return numba.njit([signature], **options)(copy)
    dispatcher.disable_compile()
    return dispatcher


def _load_or_store(dispatcher: Any, signature: tuple[Any, ...], key: str) -> bool:
    """Whether the cache served. If not, the dispatcher may hold the code all the same."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            notify(_COMPILING)

        def on_end(self, _: object) -> None:
            pass

    folder = Path(dispatcher.stats.cache_path)
    seal = folder / f"{key}.sha256"

    def files() -> list[Path]:
        return sorted(folder.glob(f"*_{key}-*.nb[ic]"))

    def checksum() -> bytes:
        return _digest(key.encode(), *(file.read_bytes() for file in files())).encode()

    try:
        if not seal.is_file() or seal.read_bytes() != checksum():
            for file in files():
                file.unlink(missing_ok=True)
        with event.install_listener("numba:compile", Announcer()):
            dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            seal.write_bytes(checksum())
    except FileNotFoundError:  # Another process is replacing these files, or the folder is gone.
        return folder.is_dir() and bool(dispatcher.signatures)
    except Exception:  # A fault of the kernel itself shows again in the plain compilation.
        with suppress(OSError):
            seal.unlink()
        return False
    return True


@cache
def _environment() -> bytes:
    sources = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    settings = [numba.__version__, np.__version__, llvmlite.binding.get_host_cpu_name()]
    settings += [
        getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK")
    ]
    with suppress(RuntimeError):  # LLVM cannot list them on every platform.
        settings.append(llvmlite.binding.get_host_cpu_features().flatten())
    code = (file.read_bytes() for file in sources if file.name.endswith(".py"))
    return _digest(repr(settings).encode(), *code).encode()


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:20]
