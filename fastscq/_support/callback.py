"""A user's function as kernels see it: a record with its argument, its result and where to call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from . import checks
from .checks import Array
from .jit import kernel
from .native import address_of, call_kernel, call_python, record_reader

_INTEGER_FIELDS = (
    "entry",  # a compiled adapter, or 0
    "python",
    "arguments",  # the extra arguments, for the adapter
    "point",
    "size",
    "value",
    "value_size",
)
_RECORD = np.dtype([*((name, np.int64) for name in _INTEGER_FIELDS), ("t", np.float64)])
callback_at = record_reader(_RECORD)


@kernel(inline=True)
def invoke(address: int, t: float) -> None:
    callback = callback_at(address)
    callback.t = t
    if callback.entry:
        call_kernel(callback.entry, (address,))
    else:
        call_python(callback.python)


@kernel()
def _invoke(address: int, t: float) -> None:
    invoke(address, t)


def checked_result(name: str, result: Any, shape: tuple[int, ...]) -> Array:
    """`result` in `shape`, from which it may differ only by axes of length 1."""
    values = checks.numeric(f"the result of {name}", result.toarray() if hasattr(result, "toarray") else result)
    if values.squeeze().shape != tuple(length for length in shape if length != 1):
        wanted = f"shape {shape}" if shape else "a number"
        raise ValueError(f"{name} must return {wanted} to match the state, got shape {values.shape}")
    return values.reshape(shape)


class Callback:
    """function(t, y, *args), or function(t) if `state_shape` is None."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        state_shape: tuple[int, ...] | None,
        shape: tuple[int, ...],
        dtype: Any,
    ) -> None:
        point, value = (
            np.zeros(1 if state_shape is None else math.prod(state_shape), dtype),
            np.zeros(math.prod(shape), dtype),
        )
        self.point, self.value = checks.as_floats(point), checks.as_floats(value)
        self._kept_alive = record = np.zeros(1, _RECORD)
        self.address, self.is_complex = address_of(record), value.dtype == complex
        time, is_number = record["t"], len(value) == 1

        def call() -> None:
            if state_shape is None:
                result = function(time[0])
            else:
                result = function(time[0], point.copy() if state_shape else point[0], *args)
            if is_number and isinstance(result, float):
                value[0] = result
            elif type(result) is np.ndarray and result.shape == value.shape == shape and result.dtype == value.dtype:
                value[:] = result
            else:
                values = checked_result(name, result, shape)
                if values.dtype.kind == "c" and value.dtype.kind != "c":
                    raise TypeError(
                        f"{name} returned a complex value at t = {time[0]}, but the state is real; give a complex y0"
                    )
                value[:] = values.ravel()

        self._call, self._adapter = call, None
        if is_jitted(function):
            from .adapter import Adapter

            self._adapter = Adapter.of(
                function, args, None if state_shape is None else len(state_shape), self.is_complex
            )
        entry, arguments = (self._adapter.entry, self._adapter.arguments) if self._adapter else (0, 0)
        record[0] = (entry, id(call), arguments, address_of(point), len(point), address_of(value), len(value), 0.0)

    def __call__(self, t: float, state: Any = 0.0) -> Array:
        self.point[:] = state
        _invoke(self.address, float(t))
        return self.value.copy()
