"""The parts of Numba that this package uses and that Numba does not promise to keep. No other package touches them."""

import pkgutil

import numba

_NEEDED = {
    "numba.core.caching": ["FunctionCache.save_overload", "FunctionCache.cache_path"],
    "numba.core.callconv": [
        "CPUCallConv.call_function", "CPUCallConv.get_function_type", "CPUCallConv.return_exc",
        "CPUCallConv.return_status_propagate", "CPUCallConv.return_user_exc",
    ],
    "numba.core.cgutils": [
        "alloca_once", "create_struct_proxy", "for_range", "get_or_insert_function", "if_unlikely", "is_null",
        "is_not_null", "make_anonymous_struct", "pack_array", "raw_memcpy", "unpack_tuple",
    ],
    "numba.core.codegen": [
        "JITCodeLibrary.get_pointer_to_function", "JITCPUCodegen.magic_tuple",
        "JITCodeLibrary._optimize_functions", "JITCodeLibrary._optimize_final_module",
        "JITCodeLibrary._finalize_final_module", "JITCodeLibrary._finalize_dynamic_globals",
    ],
    "numba.core.compiler": ["Compiler"],
    "numba.core.compiler_lock": ["global_compiler_lock"],
    "numba.core.config": ["BOUNDSCHECK", "DISABLE_JIT", "OPT"],
    "numba.core.cpu": ["CPUContext.call_conv", "CPUContext.nrt", "CPUContext.populate_array", "CPUTargetOptions._nrt"],
    "numba.core.errors": ["NumbaError", "TypingError"],
    "numba.core.event": ["Listener", "register"],
    "numba.core.funcdesc": ["FunctionDescriptor.llvm_func_name"],
    "numba.core.pythonapi": ["PythonAPI.nrt_meminfo_new_from_pyobject"],
    "numba.core.registry": ["CPUDispatcher.compile", "CPUDispatcher.get_call_template", "cpu_target"],
    "numba.core.runtime.context": ["NRTContext.meminfo_alloc", "NRTContext.meminfo_alloc_dtor"],
    "numba.core.serialize": ["dumps"],
    "numba.core.typing.templates": ["AbstractTemplate", "AttributeTemplate", "infer_getattr", "infer_global"],
}  # fmt: skip


def _unsupported(name: str) -> ImportError:
    return ImportError(
        f"fastscq cannot run on Numba {numba.__version__}, which lacks {name}; "
        "upgrade fastscq, or install a Numba that it was tested with: pip install 'numba>=0.61,<0.69'"
    )


def require_attribute(value: object, name: str) -> None:
    """For an attribute that is about to be replaced, where a new name would go unnoticed."""
    if not hasattr(value, name):
        raise _unsupported(f"{type(value).__name__}.{name}")


def require_all() -> None:
    for module, names in _NEEDED.items():
        for name in names:
            try:
                pkgutil.resolve_name(f"{module}:{name}")
            except (ImportError, AttributeError) as error:
                raise _unsupported(f"{module}.{name}") from error
