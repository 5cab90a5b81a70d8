"""The compiled time loop of both forms.

The derivative form equates the operator on y with the interpolation of f; the integral form equates the operator on f
with the interpolation of y less its free term. Either way, a step is y = base + gain * f(t, y).
"""

from typing import NamedTuple

import numpy as np

from ..._history.block import copy
from ..._support.callback import call_at, invoke
from ..._support.checks import Array
from ..._support.jit import kernel
from ..._support.native import fma
from ..corrections import add_rows
from ..interpolation import Interpolation, take
from ..operator import OperatorState, close_step, open_step
from ..settings import Grid
from ..stepper import STEP, STOP, record
from .newton import NOT_FINITE, SOLVED, NewtonState, solve


class Loop(NamedTuple):
    grid: Grid
    control: Array
    is_integral: bool
    g: int  # the free term's callback, or 0 for the Taylor polynomial
    taylor: Array
    weight: Array  # of the operator's known part in y
    forcing: Array
    trend: Array  # backward differences of y
    anchor: Array
    change: Array  # y less the anchor


@kernel(inline=True)
def _set_anchor(loop: Loop, operator: OperatorState, size: int, n: int, t: float) -> None:
    if not loop.is_integral:
        copy(loop.anchor, operator.table[0], size)
    elif loop.g:
        invoke(call_at(loop.g), t)
        copy(loop.anchor, call_at(loop.g).value, size)
    else:
        for i in range(size):
            total = 0.0
            for k in range(len(loop.taylor) - 1, -1, -1):
                total = fma(total, float(n), loop.taylor[k, i])
            loop.anchor[i] = total


@kernel(inline=True)
def _predict(trend: Array, size: int, guess: Array) -> None:
    """Extrapolate for as long as the differences shrink."""
    for i in range(size):
        total = trend[0, i] + trend[1, i]
        for k in range(2, len(trend)):
            if abs(trend[k, i]) > abs(trend[k - 1, i]):
                break
            total += trend[k, i]
        guess[i] = total


@kernel(inline=True)
def _steps(
    loop: Loop,
    operator: OperatorState,
    interpolation: Interpolation,
    newton: NewtonState,
    size: int,
    factors: Array,
    slots: Array,
    kept: Array,
) -> int:
    grid, trend, change, known = loop.grid, loop.trend, loop.change, operator.known
    unknown = operator.table[len(operator.table) - 1]
    for index in range(len(slots)):
        n = loop.control[STEP] + 1
        t = grid.end if n == grid.steps else grid.start + n * grid.h
        open_step(operator, size)
        add_rows(known, size, factors, index, loop.forcing)
        _set_anchor(loop, operator, size, n, t)
        for i in range(size):
            change[i] = loop.weight[i] * (
                known[i] - interpolation.pending[0, i] if len(interpolation.pending) else known[i]
            )
            newton.base[i] = loop.anchor[i] + change[i]
        _predict(trend, size, operator.spare)
        outcome = solve(newton, size, t, operator.spare, trend[0])
        if outcome != SOLVED:
            return outcome
        for i in range(size):
            change[i] = fma(newton.gain[i], newton.slope[i], change[i])
            difference = loop.anchor[i] + change[i]
            if difference - difference != 0:
                return NOT_FINITE
            for k in range(len(trend)):
                trend[k, i], difference = difference, difference - trend[k, i]
        operated, interpolated = (newton.slope, change) if loop.is_integral else (change, newton.slope)
        copy(unknown, operated, size)
        close_step(operator, size)
        take(interpolation, size, interpolated)
        record(kept, slots[index], trend[0], size)
        if kept.shape[1] > size:  # a refined start needs both sequences
            copy(kept[slots[index], size:], operated, size)
            copy(kept[slots[index], 2 * size :], interpolated, size)
        loop.control[STEP] = n
        if loop.control[STOP]:
            break
    return SOLVED


@kernel()
def scalar_steps(
    loop: Loop,
    operator: OperatorState,
    interpolation: Interpolation,
    newton: NewtonState,
    factors: Array,
    slots: Array,
    kept: Array,
) -> int:
    """The same loop with its size known to the compiler."""
    return _steps(loop, operator, interpolation, newton, np.int64(1), factors, slots, kept)


@kernel()
def system_steps(
    loop: Loop,
    operator: OperatorState,
    interpolation: Interpolation,
    newton: NewtonState,
    factors: Array,
    slots: Array,
    kept: Array,
) -> int:
    return _steps(loop, operator, interpolation, newton, len(loop.change), factors, slots, kept)
