"""Leaving out the counting of references where it can have no effect."""

from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower


class Borrowing(Lower):
    def extract_function_arguments(self) -> Any:
        """The caller keeps its arrays alive. Unless one is returned, no view can outlast them."""
        self.fnargs = super().extract_function_arguments()
        if not self._is_counted(self.fndesc.restype):
            self.fnargs = list(map(self._borrowed, self.fndesc.argtypes, self.fnargs))
        return self.fnargs

    def delvar(self, name: str) -> None:
        if self._is_counted(self.typeof(name)):
            super().delvar(name)

    def _is_counted(self, kind: Any) -> Any:
        return self.context.data_model_manager[kind].contains_nrt_meminfo()

    def _borrowed(self, kind: Any, value: Any) -> Any:
        """The value with no owner for its arrays, so that LLVM drops the counting for them."""
        if isinstance(kind, types.Array):
            model = self.context.data_model_manager[kind]
            return model.set(self.builder, value, cgutils.voidptr_t(None), "meminfo")
        if isinstance(kind, types.BaseTuple):
            parts = map(self._borrowed, cast(Any, kind), cgutils.unpack_tuple(self.builder, value))
            return self.context.make_tuple(self.builder, kind, list(parts))
        return value
