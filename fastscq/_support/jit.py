"""The one way a kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

from .cache import enable_cache


def kernel(*, inner: bool = False, inline: bool = False, allocates: bool = False) -> Callable[[Any], Any]:
    """Compile a function on first use, without the GIL and without fast-math.

    Without fast-math, NaN checks hold and a result does not depend on how a loop was vectorised or cut into chunks.

    Parameters
    ----------
    inner
        Only other kernels call it, so it needs no Python wrapper and no cache entry.
    inline
        An inner kernel that is merged into its callers.
    allocates
        It creates or returns arrays. All others run without reference counting, which would dominate a scalar step.
    """

    def decorate(function: Any) -> Any:
        hidden = inner or inline
        dispatcher = numba.njit(
            nogil=True,
            error_model="numpy",
            forceinline=inline,
            no_cpython_wrapper=hidden,
            no_cfunc_wrapper=True,
            _nrt=allocates,
        )(function)
        if not hidden:
            enable_cache(dispatcher)
        return dispatcher

    return decorate


def kernel_address(dispatcher: Any, *argument_types: Any) -> int:
    """Compile `dispatcher` and return the address at which `native.call_kernel` reaches it."""
    dispatcher.compile(argument_types)
    compiled = dispatcher.overloads[argument_types]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
