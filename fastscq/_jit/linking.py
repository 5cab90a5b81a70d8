"""A compiler that optimises each kernel once.

Numba optimises a function and makes its machine code, and then does both again in every caller, and in their callers.
An inner kernel is only ever called by others, so here it stays as it was lowered until the outermost takes it in.
"""

from typing import Any

from llvmlite import binding
from numba import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_ENVIRONMENT = "_ZN08NumbaEnv"


class _LeanLibrary(JITCodeLibrary):
    """With no reference counts to prune, one run of the optimiser does all."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _CompactLibrary(_LeanLibrary):
    def _optimize_final_module(self) -> None:
        if not hasattr(self._codegen, "_pass_builder"):  # an older Numba, whose optimiser has no such options
            super()._optimize_final_module()
            return
        options = binding.create_pipeline_tuning_options()
        options.speed_level, options.loop_vectorization = int(config.OPT), True
        options.loop_unrolling = options.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _InnerLibrary(_LeanLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba writes to each function's environment, so those alone are given memory."""
        names = [value.name for value in self._final_module.global_variables if value.name.startswith(_ENVIRONMENT)]
        stand_in = binding.parse_assembly("\n".join(f'@"{name}" = common global i64 0' for name in names))
        self._finalize_dynamic_globals()
        self._codegen._engine.add_module(stand_in)
        self._finalized = True


class LeanCompiler(Compiler):
    """For kernels that make no arrays."""

    _library = _LeanLibrary

    def __init__(self, typing_context: Any, target_context: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing_context, target_context, library, *rest)
        is_inner = self.state.flags.no_cpython_wrapper
        self.state.library = (_InnerLibrary if is_inner else self._library)(target_context.codegen(), "kernel")
        self.state.library.enable_object_caching()


class CompactCompiler(LeanCompiler):
    _library = _CompactLibrary
