"""The compiled time loop of a diffusion problem.

With the step's unknown d, the operator is known + lead d and the state at the shifted time is mean + weight d, so
(lead mass + weight stiffness) d = load - mass known - stiffness mean. A nonlinear term is subtracted from `known`.
"""

from typing import NamedTuple

import numpy as np

from ..._support.checks import Array
from ..._support.jit import kernel
from ..._support.native import call_python, fma
from ..corrections import add_rows
from ..interpolation import Interpolation, take
from ..operator import OperatorState, close_step, open_step
from ..stepper import STEP, STOP, record
from .system import SystemState, solve

SOLVED, NOT_FINITE, NOT_CONVERGED, ITERATING = range(4)
_MOST_ITERATIONS = 500
_LOUDEST_NOISE = 1e-9  # relative; an iteration that stalls above this has failed
_DIVERGED = 1e3


class Loop(NamedTuple):
    control: Array
    source: int  # Python functions by id, or 0
    nonlinear: int
    tol: float
    fixed: Array  # the columns with prescribed values
    known_rows: Array
    mean_rows: Array
    load_rows: Array
    argument: Array  # of the nonlinear term
    previous: Array


class Tables(NamedTuple):
    """For each step of a chunk (columns), the factors of the loop's rows, and the prescribed values."""

    known: Array
    mean: Array
    load: Array
    fixed: Array


@kernel()
def judge(new: Array, old: Array, state: Array, least: float, iteration: int, tol: float) -> tuple[int, float]:
    """How a fixed-point iteration stands after a change from `old` to `new`, and the least change so far."""
    change, scale, finite = 0.0, 0.0, True
    for i in range(len(new)):
        change, scale = max(change, abs(new[i] - old[i])), max(scale, abs(state[i]), abs(new[i]))
        finite &= new[i] - new[i] == 0
    if not finite:
        return NOT_CONVERGED if iteration else NOT_FINITE, least
    is_exact = change <= 1e-16 * scale
    # What an iteration leaves adds up over the steps, so one that is not slow goes on below tol.
    is_converged = iteration > 0 and change <= tol * scale and change <= 1e-3 * least
    is_noise = least <= change <= _LOUDEST_NOISE * scale
    if is_exact or is_converged or is_noise:
        return SOLVED, change
    has_failed = change > _DIVERGED * least or iteration >= _MOST_ITERATIONS
    return NOT_CONVERGED if has_failed else ITERATING, min(least, change)


@kernel(inline=True)
def _iterate(loop: Loop, system: SystemState, weight: float) -> int:
    """From the last step's unknown. The matrix stays the same, so each round costs one solve."""
    least, iteration, outcome = np.inf, np.int64(0), ITERATING
    while outcome == ITERATING:
        for i in range(len(system.out)):
            loop.previous[i] = system.out[i]
            loop.argument[i] = fma(weight, system.out[i], system.b[i])
        call_python(loop.nonlinear)
        solve(system)
        outcome, least = judge(system.out, loop.previous, loop.argument, least, iteration, loop.tol)
        iteration += 1
    return outcome


@kernel()
def steps(
    loop: Loop,
    operator: OperatorState,
    interpolation: Interpolation,
    system: SystemState,
    tables: Tables,
    slots: Array,
    kept: Array,
) -> int:
    state, mean, load, weight = operator.table[0], system.b, system.load, interpolation.weights[0]
    width = len(state)
    for index in range(len(slots)):
        open_step(operator, width)
        add_rows(operator.known, width, tables.known, index, loop.known_rows)
        if len(interpolation.pending):
            pending = interpolation.pending[0]
            for i in range(width):
                mean[i] = fma(weight, state[i], pending[i])
            add_rows(mean, width, tables.mean, index, loop.mean_rows)
        if loop.source:
            call_python(loop.source)
        elif len(loop.load_rows):
            for i in range(width):
                load[i] = 0.0
        add_rows(load, width, tables.load, index, loop.load_rows)
        for k in range(len(loop.fixed)):
            load[loop.fixed[k]] = tables.fixed[k, index] - state[loop.fixed[k]]
        if loop.nonlinear:
            outcome = _iterate(loop, system, weight)
            if outcome != SOLVED:
                return outcome
        else:
            solve(system)
        if not close_step(operator, width):
            return NOT_FINITE
        for k in range(len(loop.fixed)):
            state[loop.fixed[k]] = tables.fixed[k, index]
        take(interpolation, width, state)
        record(kept, slots[index], state, width)
        loop.control[STEP] += 1
        if loop.control[STOP]:
            break
    return SOLVED
