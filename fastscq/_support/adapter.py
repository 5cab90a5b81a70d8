"""The few compiled lines through which the cached time loop reaches a user's `numba.njit` function."""

import functools
import weakref
from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import intrinsic, overload

from .callback import callback_at
from .jit import kernel_address
from .native import address_of, complexes_at, floats_at

_WRONG_SIZE = "a compiled f, jac or g returned the wrong number of values for the state"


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
        size = len(result)
        if size * size != len(target):
            raise ValueError(_WRONG_SIZE)
        for index in range(size):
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


@functools.lru_cache(maxsize=64)
def _argument_access(kind: Any) -> tuple[Any, Any, Any]:
    """To put a tuple of type `kind` at an address and keep it alive, to let it go, and to read it."""

    def access(change: str, result: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            slot = _slot(context, builder, arguments[0], kind)
            if arguments[1:]:
                builder.store(arguments[1], slot)
            value = builder.load(slot)
            getattr(context.nrt, change)(builder, kind, value)
            return value if result is kind else context.get_dummy_value()

        return generate

    hold = intrinsic(lambda _, address, values: (types.none(types.int64, kind), access("incref", None)))
    release = intrinsic(lambda _, address: (types.none(types.int64), access("decref", None)))
    read = intrinsic(lambda _, address: (kind(types.int64), access("incref", kind)))
    return numba.njit(lambda address, values: hold(address, values)), numba.njit(lambda address: release(address)), read


@functools.lru_cache(maxsize=256)
def _compiled(function: Any, kind: Any, state_dimensions: int | None, is_complex: bool) -> tuple[Any, int]:
    values_at, read = complexes_at if is_complex else floats_at, _argument_access(kind)[2]

    def of_time(address: int) -> None:
        callback = callback_at(address)
        _store(values_at(callback.value, callback.value_size), function(callback.t))

    def of_number(address: int) -> None:
        callback = callback_at(address)
        result = function(callback.t, values_at(callback.point, 1)[0], *read(callback.arguments))
        _store(values_at(callback.value, callback.value_size), result)

    def of_vector(address: int) -> None:
        callback = callback_at(address)
        result = function(callback.t, values_at(callback.point, callback.size), *read(callback.arguments))
        _store(values_at(callback.value, callback.value_size), result)

    chosen = of_time if state_dimensions is None else of_vector if state_dimensions else of_number
    adapter = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(chosen)
    return adapter, kernel_address(adapter, types.int64)


class Adapter:
    """`entry` takes a callback's address. The extra arguments lie at `arguments` for as long as this object lives."""

    def __init__(self, function: Any, args: tuple[Any, ...], state_dimensions: int | None, is_complex: bool) -> None:
        kind, context = numba.typeof(args), cpu_target.target_context
        self._compiled, self.entry = _compiled(function, kind, state_dimensions, is_complex)
        memory = np.zeros(2 + context.get_abi_sizeof(context.get_value_type(kind)) // 8)
        self.arguments = address = address_of(memory)
        self._kept_alive = memory
        if args:
            hold, release, _ = _argument_access(kind)
            hold(address, args)
            weakref.finalize(self, lambda: release(address_of(memory))).atexit = False

    @classmethod
    def of(
        cls, function: Any, args: tuple[Any, ...], state_dimensions: int | None, is_complex: bool
    ) -> "Adapter | None":
        """None if Numba cannot type the call, which then goes through Python."""
        try:
            return cls(function, args, state_dimensions, is_complex)
        except (NumbaError, ValueError, TypeError):
            return None
