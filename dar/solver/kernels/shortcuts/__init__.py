"""Work that Numba can skip when it compiles dar's kernels, or loads them from its cache.

Nothing here changes what a kernel means, or how Numba treats other code. It extends Numba's
private classes, so `jit` imports it only under the releases of Numba that it was tested with.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from dar.solver.kernels.shortcuts.pipeline import Compiler


def njit(function: Callable[..., Any], *, cache: bool, **options: Any) -> Any:
    """`numba.njit`, with the shortcuts."""
    dispatcher: Any = numba.njit(pipeline_class=Compiler, **options)(function)
    if cache:
        dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first sets up the whole compiler, of which only the allocator is needed."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
