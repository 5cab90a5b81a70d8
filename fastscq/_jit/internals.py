"""The parts of Numba that this package uses and that Numba does not promise to keep. No other package touches them.

Only those without which no kernel can run stop the import. What merely saves time is dropped when it fails.
"""

import pkgutil
from typing import Any

import numba

MOVED = (AttributeError, ImportError, TypeError)  # what the use of a renamed or changed interface raises

_ESSENTIAL = {
    "numba.core.callconv": [
        "CPUCallConv.call_function", "CPUCallConv.get_function_type", "CPUCallConv.return_exc",
        "CPUCallConv.return_status_propagate", "CPUCallConv.return_user_exc",
    ],
    "numba.core.cgutils": [
        "alloca_once", "create_struct_proxy", "for_range", "get_or_insert_function", "if_unlikely", "is_null",
        "is_not_null", "make_anonymous_struct", "pack_array", "raw_memcpy", "unpack_tuple",
    ],
    "numba.core.codegen": ["JITCodeLibrary.get_pointer_to_function", "JITCPUCodegen.magic_tuple"],
    "numba.core.compiler_lock": ["global_compiler_lock"],
    "numba.core.config": ["BOUNDSCHECK", "DISABLE_JIT"],
    "numba.core.cpu": ["CPUContext.call_conv", "CPUContext.nrt", "CPUContext.populate_array", "CPUTargetOptions._nrt"],
    "numba.core.errors": ["NumbaError", "TypingError"],
    "numba.core.funcdesc": ["FunctionDescriptor.llvm_func_name"],
    "numba.core.pythonapi": ["PythonAPI.nrt_meminfo_new_from_pyobject"],
    "numba.core.registry": ["CPUDispatcher.compile", "CPUDispatcher.get_call_template", "cpu_target"],
    "numba.core.runtime.context": ["NRTContext.meminfo_alloc", "NRTContext.meminfo_alloc_dtor"],
    "numba.core.typing.templates": ["AbstractTemplate", "AttributeTemplate", "infer_getattr", "infer_global"],
}  # fmt: skip


def unsupported(name: str, purpose: str) -> ImportError:
    return ImportError(
        f"fastscq cannot {purpose} on Numba {numba.__version__}, which lacks {name}; "
        "upgrade fastscq, or install a Numba that it was tested with: pip install 'numba>=0.61,<0.69'"
    )


def require_essentials() -> None:
    for module, names in _ESSENTIAL.items():
        for name in names:
            try:
                pkgutil.resolve_name(f"{module}:{name}")
            except MOVED as error:
                raise unsupported(f"{module}.{name}", "run") from error


class Missing:
    """Stands in for a class or a function that Numba no longer has. It can be subclassed, but not called."""

    def __init__(self, *arguments: Any) -> None:
        raise ImportError("this part of Numba has moved")


def optional(module: str, name: str) -> Any:
    """A class or a function that kernels can do without, or else `Missing`."""
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except MOVED:
        return Missing
