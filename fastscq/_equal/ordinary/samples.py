"""A user's function at many times and states, in one call from Python."""

import numpy as np

from ..._jit.adapter import Call
from ..._jit.callback import Callback, invoke
from ..._jit.frame import Frame
from ..._jit.kernel import kernel
from ..._jit.views import Table
from ..._support.checks import Array


class _Samples(Frame):
    call: Call
    rows: Table  # a time, then a state that the result replaces


@kernel(compact=True)
def _evaluate(samples: _Samples) -> None:
    call, rows = samples.call, samples.rows
    for k in range(len(rows)):
        for i in range(len(call.point)):
            call.point[i] = rows[k, i + 1]
        invoke(call, rows[k, 0])
        for i in range(len(call.value)):
            rows[k, i + 1] = call.value[i]


def values_at(function: Callback, times: Array, states: Array | float = 0.0) -> Array:
    """Rows of f(t, state) or of g(t)."""
    rows = np.empty((len(times), 1 + len(function.value)))
    rows[:, 0], rows[:, 1:] = times, states
    _evaluate(_Samples(call=function.frame, rows=rows))
    return rows[:, 1:]
