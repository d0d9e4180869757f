"""Numba's compiler, without the passes that kernels do not need."""

from functools import cache
from typing import Any

from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from dar.solver.kernels.shortcuts.borrowing import Borrowing
from dar.solver.kernels.shortcuts.indexing import DirectIndexing
from dar.solver.kernels.shortcuts.linking import LateLinking

# Kernels have no `with`, `raise`, comprehension, inner function, `literal_unroll` or array algebra.
_UNNEEDED = {
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
}


class Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _RememberedTyping(self.state.typingctx)
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in _UNNEEDED
        ]
        pipeline.finalize()
        return [pipeline]


class _RememberedTyping:
    """A typing context that resolves a call once, though each round of inference asks again."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Any, Any] = {}
        self.resolve_setitem = cache(context.resolve_setitem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        call = function, tuple(arguments), tuple(dict(keywords).items())
        if call not in self._calls:
            self._calls[call] = self._context.resolve_function_type(function, arguments, keywords)
        return self._calls[call]


class _Emitter(Borrowing, DirectIndexing):
    """Writes a kernel's LLVM instructions."""


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "dar_lowering"
    lowering_class = _Emitter

    def run_pass(self, state: Any) -> Any:
        state.library = LateLinking(state)
        return super().run_pass(state)
