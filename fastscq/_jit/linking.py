"""A compiler that optimises each kernel once.

Numba optimises a function and makes its machine code, and then does both again in every caller, and in their callers.
An inner kernel is only ever called by others, so here it stays as it was lowered until the outermost takes it in.
All this only saves time: Numba's own libraries give the same digits, and take over if these fail.
"""

from typing import Any

from llvmlite import binding
from numba import config
from numba.core.codegen import JITCodeLibrary

from .internals import Missing, optional

_Compiler = optional("numba.core.compiler", "Compiler")
CAN_BE_LEAN = _Compiler is not Missing

_ENVIRONMENT = "_ZN08NumbaEnv"  # how the name of a function's environment starts


class LeanLibrary(JITCodeLibrary):
    """With no reference counts to prune, one run of the optimiser does all."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class CompactLibrary(LeanLibrary):
    """Vectorises loops, but does not unroll them."""

    def _optimize_final_module(self) -> None:
        if not hasattr(self._codegen, "_pass_builder"):  # an older Numba, whose optimiser has no such options
            super()._optimize_final_module()
            return
        options = binding.create_pipeline_tuning_options()
        options.speed_level, options.loop_vectorization = int(config.OPT), True
        options.loop_unrolling = options.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class InnerLibrary(LeanLibrary):
    """Is not optimised, and makes no machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba writes to each function's environment, so those alone are given memory."""
        names = [value.name for value in self._final_module.global_variables if value.name.startswith(_ENVIRONMENT)]
        stand_in = binding.parse_assembly("\n".join(f'@"{name}" = common global i64 0' for name in names))
        self._finalize_dynamic_globals()
        self._codegen._engine.add_module(stand_in)
        self._finalized = True


class LeanCompiler:
    """Makes Numba's compiler, with all its passes, put a kernel into a `library` of this class. None means its own."""

    def __init__(self, library: type[LeanLibrary] | None) -> None:
        self.library = library

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self.library is None:
            return _Compiler(*arguments, **keywords)
        typing_context, target_context, _, *rest = arguments
        library = self.library(target_context.codegen(), "kernel")
        library.enable_object_caching()
        return _Compiler(typing_context, target_context, library, *rest, **keywords)
