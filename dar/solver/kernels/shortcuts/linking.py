"""Optimizing each function once. Numba would do so again in its callers, at every level."""

from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary


class LateLinking(JITCodeLibrary):
    """A kernel's code, which its callees join after it is optimized, unless they are formulas."""

    def __init__(self, state: Any) -> None:
        super().__init__(state.targetctx.codegen(), state.func_id.func_qualname)
        self.enable_object_caching()
        self._linked_late: list[Any] = []
        self._finished = {
            version.library
            for kind in state.typemap.values()
            if isinstance(kind, types.Dispatcher)
            if not kind.dispatcher.targetoptions.get("forceinline")
            for version in kind.dispatcher.overloads.values()
        }

    def add_linking_library(self, library: Any) -> None:
        if library not in self._finished:
            super().add_linking_library(library)
        elif library not in self._linked_late:
            self._linked_late.append(library)

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module repeat those over each function."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for callee in self._linked_late:
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)
