"""The kernels behind `History`, and its life inside a user's `numba.njit` function."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import (
    NativeValue,
    box,
    make_attribute_wrapper,
    models,
    overload_attribute,
    overload_method,
    register_model,
    unbox,
)
from numba.np.unsafe.ndarray import to_fixed_tuple

from .._support.cache import source_digest
from .._support.jit import kernel
from .._support.native import complexes_at, floats_at, integers_at
from .block import header_at, make_room, past_number, past_vector, push_number, push_vector


@kernel()
def past_real(address: int) -> float:
    return past_number(address)


@kernel()
def push_real(address: int, value: float) -> None:
    if value - value != 0:
        raise ValueError("u must be finite; nothing was pushed")
    push_number(address, value)


@kernel()
def past_to_spare(address: int) -> None:
    """Leave the history sum at the start of the header's spare memory."""
    header = header_at(address)
    total = floats_at(header.spare, header.width)
    past_vector(address, total, 1.0)
    if header.twin:
        other = floats_at(header.spare + 8 * header.width, header.width)
        past_vector(header.twin, other, 1.0)
        for i in range(0, header.width, 2):
            total[i] -= other[i + 1]
            total[i + 1] += other[i]


@kernel()
def push_from_spare(address: int) -> None:
    header = header_at(address)
    values = floats_at(header.spare, header.width)
    finite = True
    for i in range(header.width):
        finite &= values[i] - values[i] == 0
    if not finite:
        raise ValueError("u must be finite; nothing was pushed")
    if header.twin:
        make_room(address)  # if either engine cannot grow, neither has taken the value
        push_vector(header.twin, values)
    push_vector(address, values)


class HistoryType(types.Type):
    def __init__(self, ndim: int, complex_values: bool, complex_weights: bool) -> None:
        self.dimensions, self.complex_values, self.complex_weights = ndim, complex_values, complex_weights
        # The digest keeps a user's cached function from running the kernels of another version.
        kind = "complex" if complex_values else "real"
        super().__init__(f"History({ndim}d, {kind}, {complex_weights}, {source_digest(__file__)})")


@register_model(HistoryType)
class _HistoryModel(models.StructModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        members = [("address", types.int64), ("parent", types.pyobject), ("owner", types.MemInfoPointer(types.voidptr))]
        super().__init__(manager, front_type, members)


make_attribute_wrapper(HistoryType, "address", "_address")


@unbox(HistoryType)
def _unbox(history_type: Any, value: Any, c: Any) -> Any:
    native = cgutils.create_struct_proxy(history_type)(c.context, c.builder)
    address = c.pyapi.object_getattr_string(value, "_address")
    native.address, native.parent = c.pyapi.long_as_longlong(address), value
    native.owner = c.pyapi.nrt_meminfo_new_from_pyobject(cgutils.get_null_value(cgutils.voidptr_t), value)
    c.pyapi.decref(address)
    return NativeValue(native._getvalue(), is_error=c.pyapi.c_api_error())


@box(HistoryType)
def _box(history_type: Any, value: Any, c: Any) -> Any:
    parent = cgutils.create_struct_proxy(history_type)(c.context, c.builder, value=value).parent
    c.pyapi.incref(parent)
    c.context.nrt.decref(c.builder, history_type, value)
    return parent


_INLINED = {"strict": False, "jit_options": {"forceinline": True}}
_LEAN = {"strict": False, "jit_options": {"forceinline": True, "_nrt": False}}


@overload_attribute(HistoryType, "count", **_LEAN)
def _count(history: Any) -> Any:
    return lambda history: header_at(history._address).count


@overload_attribute(HistoryType, "w0", **_LEAN)
def _w0(history: Any) -> Any:
    if history.complex_weights:
        return lambda history: complex(header_at(history._address).w0, header_at(header_at(history._address).twin).w0)
    return lambda history: header_at(history._address).w0


def _accessors(history: Any) -> tuple[Any, Any]:
    """Kernels address -> the spare memory as values, and address -> the shape, which is stored after it."""
    values_at, per_value = (complexes_at, 2) if history.complex_values else (floats_at, 1)
    ndim = history.dimensions

    @kernel(inline=True, allocates=True)
    def spare(address: int) -> Any:
        return values_at(header_at(address).spare, header_at(address).width // per_value)

    @kernel(inline=True)
    def shape(address: int) -> Any:
        return to_fixed_tuple(integers_at(header_at(address).spare + 16 * header_at(address).width, ndim), ndim)

    return spare, shape


def _require_array(name: str, value: Any, history: Any) -> None:
    if not isinstance(value, types.Array) or value.ndim != history.dimensions:
        raise TypingError(f"{name} must be an array of this history's shape, got {value}")


@overload_method(HistoryType, "past", **_INLINED)
def _past(history: Any, out: Any = None) -> Any:
    spare, shape = _accessors(history)
    dtype = types.complex128 if history.complex_values else types.float64

    def into_array(history: Any, out: Any = None) -> Any:
        if out.shape != shape(history._address):
            raise ValueError("out must have this history's shape")
        past_to_spare(history._address)
        values, target = spare(history._address), out.flat
        for i in range(len(values)):
            target[i] = values[i]
        return out

    def new_array(history: Any, out: Any = None) -> Any:
        past_to_spare(history._address)
        return spare(history._address).copy().reshape(shape(history._address))

    def complex_number(history: Any, out: Any = None) -> Any:
        past_to_spare(history._address)
        return spare(history._address)[0]

    if out is not None and not isinstance(out, types.NoneType | types.Omitted):
        _require_array("out", out, history)
        if out.dtype != dtype:
            raise TypingError(f"out must have dtype {dtype}, got {out.dtype}")
        return into_array
    if history.dimensions:
        return new_array
    return complex_number if history.complex_values else lambda history, out=None: past_number(history._address)


@overload_method(HistoryType, "push", **_LEAN)
def _push(history: Any, u: Any) -> Any:
    spare, shape = _accessors(history)
    if isinstance(getattr(u, "dtype", u), types.Complex) and not history.complex_values:
        raise TypingError("u is complex, but this history is real; make it with dtype=complex")

    def array(history: Any, u: Any) -> None:
        if u.shape != shape(history._address):
            raise ValueError("u must have this history's shape")
        values, source = spare(history._address), u.flat
        for i in range(len(values)):
            values[i] = source[i]
        push_from_spare(history._address)

    def complex_number(history: Any, u: Any) -> None:
        spare(history._address)[0] = u
        push_from_spare(history._address)

    def real_number(history: Any, u: Any) -> None:
        if u - u != 0:
            raise ValueError("u must be finite; nothing was pushed")
        push_number(history._address, np.float64(u))

    if history.dimensions or not isinstance(u, types.Number):
        _require_array("u", u, history)
        return array
    return complex_number if history.complex_values else real_number
