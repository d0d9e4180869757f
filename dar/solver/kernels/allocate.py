"""`np.empty` and `np.zeros` for kernels, written straight into the caller's code.

Numba compiles its own anew for each shape, dtype and set of options, which adds a second to the
first fit. These take a length or a tuple of several, and do not check that none is negative.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

_ALIGNMENT = 32  # As Numba's own arrays have.


def empty(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Any:
    return np.empty(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Any:
    return np.zeros(shape, dtype)


@type_callable(empty)
@type_callable(zeros)
def _type_of_array(context: Any) -> Callable[..., Any]:
    def typer(shape: Any, dtype: Any = None) -> Any:
        entry = types.float64 if dtype is None else dtype.dtype
        return types.Array(entry, getattr(shape, "count", 1), "C")

    return typer


@lower_builtin(empty, types.VarArg(types.Any))
def _emit_empty(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    shape = cgutils.unpack_tuple(builder, arguments[0]) if kind.ndim > 1 else [arguments[0]]
    spans = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        spans.insert(0, builder.mul(spans[0], length))
    size, *strides = spans
    memory = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)  # Or a MemoryError.
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=memory
    )
    return array._getvalue()


@lower_builtin(zeros, types.VarArg(types.Any))
def _emit_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _emit_empty(context, builder, signature, arguments)
    array = context.make_array(signature.return_type)(context, builder, value)
    cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)
    return value
