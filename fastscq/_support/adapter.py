"""How kernels call a user's `numba.njit` function: by address, through one cached adapter for each signature.

So a new function costs only its own compilation, and a recompiled one is never mistaken for the old.
"""

import functools
import weakref
from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from .checks import Array
from .frame import Frame, FrameType, Hook, load_field
from .jit import kernel
from .native import address_of, emit_call
from .views import Floats, Integers, as_complex

_WRONG_SIZE = "a compiled f, jac or g returned the wrong number of values for the state"


class Call(Frame):
    """A user's function with its argument and its result. Complex entries take two floats."""

    t: float
    point: Floats
    lagged: Floats
    value: Floats
    evaluate: Hook
    shape: Integers  # of `lagged`, whose later axes are those of `point`
    function: int
    arguments: int  # where the tuple of extra arguments lies


class _AdapterType(FrameType):
    """A `Call` of a function of one signature, to which it passes t, then `states`, then the tuple `extra`."""

    def __init__(self, signature: Any, states: tuple[Any, ...], extra: Any, is_complex: bool) -> None:
        self.signature, self.states, self.extra, self.is_complex = signature, states, extra, is_complex
        super().__init__(f"Adapter({signature}, {states}, {extra}, {is_complex})", Call.numba_type.fields)


register_model(_AdapterType)(lambda manager, kind: models.PrimitiveModel(manager, kind, cgutils.intp_t))


def _store(target: Any, result: Any) -> None:
    raise NotImplementedError


@overload(_store, strict=False, jit_options={"forceinline": True})
def _store_by_type(target: Any, result: Any) -> Any:
    def number(target: Any, result: Any) -> None:
        if len(target) != 1:
            raise ValueError(_WRONG_SIZE)
        target[0] = result

    def items(target: Any, result: Any) -> None:
        if len(result) != len(target):
            raise ValueError(_WRONG_SIZE)
        index = 0
        for item in literal_unroll(result):
            target[index] = item
            index += 1  # noqa: SIM113

    def sequence(target: Any, result: Any) -> None:
        if len(result) != len(target):
            raise ValueError(_WRONG_SIZE)
        for index in range(len(target)):
            target[index] = result[index]

    def array(target: Any, result: Any) -> None:
        if result.size != len(target):
            raise ValueError(_WRONG_SIZE)
        for index, item in enumerate(result.flat):
            target[index] = item

    def rows(target: Any, result: Any) -> None:
        if not len(result) or len(target) % len(result):
            raise ValueError(_WRONG_SIZE)
        size = len(target) // len(result)
        for index in range(len(result)):
            _store(target[index * size : (index + 1) * size], result[index])

    if isinstance(result, types.Number | types.Boolean):
        return number
    if isinstance(result, types.Array):
        return sequence if result.ndim == 1 else array
    if isinstance(result, types.Tuple):
        return items
    return sequence if isinstance(getattr(result, "dtype", None), types.Number) else rows


def _slot(context: Any, builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, context.get_value_type(kind).as_pointer())


def _own_copy(context: Any, builder: Any, kind: Any, floats: Any, shape: Any) -> Any:
    """The function may change or keep an array that it is given, so each call gets a new one."""
    address, count = cgutils.unpack_tuple(builder, floats, 2)
    if not isinstance(kind, types.Array):
        return builder.load(_slot(context, builder, address, kind))
    shape_at, axes = cgutils.unpack_tuple(builder, shape, 2)
    last_lengths = builder.gep(_slot(context, builder, shape_at, types.int64), [axes])
    lengths = [builder.load(builder.gep(last_lengths, [axes.type(axis)])) for axis in range(-kind.ndim, 0)]
    strides = [count.type(kind.dtype.bitwidth // 8)]
    for length in lengths[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    memory = context.nrt.meminfo_alloc(builder, builder.mul(count, count.type(8)))
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), context.get_data_type(kind.dtype).as_pointer())
    cgutils.raw_memcpy(builder, data, builder.inttoptr(address, data.type), count, 8)
    copy = context.make_array(kind)(context, builder)
    context.populate_array(copy, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=memory)
    return copy._getvalue()


def _bound(context: Any, builder: Any, parameters: Any, given: list[tuple[Any, Any]]) -> list[Any]:
    """The (value, type) pairs as the function's own parameters, which may have defaults or end in *args."""
    values = []
    for place, parameter in enumerate(parameters):
        if isinstance(parameter, types.Omitted):
            values.append(context.get_constant_null(parameter))
        elif isinstance(parameter, types.StarArgTuple | types.StarArgUniTuple):
            values.append(context.make_tuple(builder, parameter, [value for value, _ in given[place:]]))
        else:
            values.append(context.cast(builder, *given[place], parameter))
    return values


@intrinsic
def _result(typing_context: Any, call: _AdapterType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        field = functools.partial(load_field, context, builder, call, arguments[0])
        states = [
            (_own_copy(context, builder, kind, field(name), field("shape")), kind)
            for name, kind in zip(("point", "lagged"), call.states, strict=False)
        ]
        extra = builder.load(_slot(context, builder, field("arguments"), call.extra))
        given = [(field("t"), types.float64), *states]
        given += zip(cgutils.unpack_tuple(builder, extra, len(call.extra)), call.extra, strict=True)
        values = _bound(context, builder, call.signature.args, given)
        result = emit_call(context, builder, field("function"), call.signature, values)
        for value, kind in states:
            context.nrt.decref(builder, kind, value)
        return result

    return call.signature.return_type(call), generate


@kernel(allocates=True)
def _adapt_real(call: Call) -> None:
    _store(call.value, _result(call))


@kernel(allocates=True)
def _adapt_complex(call: Call) -> None:
    _store(as_complex(call.value), _result(call))


@intrinsic
def _keep(typing_context: Any, address: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _slot(context, builder, arguments[0], values))
        context.nrt.incref(builder, values, arguments[1])
        return context.get_dummy_value()

    return types.none(types.int64, values), generate


@intrinsic
def _let_go(typing_context: Any, address: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.decref(builder, values, builder.load(_slot(context, builder, arguments[0], values)))
        return context.get_dummy_value()

    return types.none(types.int64, values), generate


@kernel(allocates=True)
def _hold(address: int, args: tuple[Any, ...], holding: bool) -> None:
    """Put `args` at an address as compiled code sees them, or release what was put there."""
    if holding:
        _keep(address, args)
    else:
        _let_go(address, args)


def _held(args: tuple[Any, ...], kind: Any) -> Array:
    """Memory that holds `args` for as long as it lives."""
    if not args:
        return np.zeros(1)
    context = cpu_target.target_context
    memory = np.zeros(2 + context.get_abi_sizeof(context.get_value_type(kind)) // 8)
    _hold(address_of(memory), args, True)
    owner = memory[:]
    weakref.finalize(owner, lambda: _hold(address_of(memory), args, False)).atexit = False
    return owner


@functools.lru_cache(maxsize=256)
def _adapter_type(function: Any, dimensions: tuple[int, ...], extra: Any, is_complex: bool, compiled: int) -> Any:
    """`compiled` tells a recompiled function from the old one."""
    number = types.complex128 if is_complex else types.float64
    states = tuple(types.Array(number, count, "C") if count else number for count in dimensions)
    _, _, arguments, _ = function.get_call_template((types.float64, *states, *extra), {})
    signature = function.typingctx.resolve_overload(function, function.nopython_signatures, arguments, {})
    if signature is None:
        raise TypeError("none of the function's signatures fits")
    signature = signature.return_type(*signature.args)
    return _AdapterType(signature, states, extra, is_complex)


def attach(call: Call, function: Any, args: tuple[Any, ...], dimensions: tuple[int, ...], is_complex: bool) -> Any:
    """Make `call` reach a compiled function, which takes states of these `dimensions`.

    Returns what must live as long as the call does, or None if Numba cannot type the call.
    """
    try:
        extra = numba.typeof(args) if args else types.Tuple(())
        versions = hash(tuple(compiled.entry_point for compiled in function.overloads.values()))
        kind = _adapter_type(function, dimensions, extra, is_complex, versions)
        compiled = function.overloads[kind.signature.args]
        call.evaluate = Hook(_adapt_complex if is_complex else _adapt_real, signature=kind)
        memory = _held(args, extra)
    except (NumbaError, ValueError, TypeError, KeyError):
        return None
    call.function = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    call.arguments = address_of(memory)
    return compiled, memory
