"""The compiled time loop of both forms.

The derivative form equates the operator on y with the interpolation of f; the integral form equates the operator on f
with the interpolation of y less its free term. Either way, a step is y = base + gain * f(t, y).
"""

from typing import Any

import numpy as np

from ..._history.block import copy, past_narrow, push_narrow
from ..._jit.adapter import Call
from ..._jit.callback import invoke
from ..._jit.frame import Frame, Hook, is_set, run
from ..._jit.kernel import kernel
from ..._jit.native import fma, larger
from ..._jit.views import Floats, Integers, Table, with_columns
from ..interpolation import Interpolation, take
from ..operator import ENGINE, OperatorState, close_step, complete_table, move_table, open_step
from ..stepper import STEP, STOP
from . import newton as nt
from . import review as rv
from .newton import BASE, GAIN, GUESS, NEXT, SLOPE, SOLVED, VALUE, Y, correct, evaluate, narrow_update
from .review import AHEAD, STATE, TREND, Review

# The rows of `rows`: the weight of the operator's known part in y, what y is measured from, y less that, and y less
# its prediction.
WEIGHT, ANCHOR, CHANGE, MISS = range(4)
_LAGGING_DEGREE = 3  # a higher one is needed where the misses are not far below tol


class Loop(Frame):
    start: float
    earliest: float  # the first time after the start, at which f need not exist
    end: float
    h: float
    steps: int
    control: Integers
    is_integral: bool
    has_g: bool
    g: Call
    taylor: Table
    rows: Table
    operator: OperatorState
    open: Hook  # unless there is one term on a narrow state
    close: Hook
    interpolation: Interpolation
    take: Hook  # with a shift
    taken: Floats
    review: Review
    check: Hook
    forcing: Table
    factors: Table  # of the forcing's rows, for each step of the chunk
    slots: Integers
    kept: Table
    trace: Table  # if not empty, a row for each step: its unknown, and with a shift what is interpolated


@kernel(compact=True)
def open_terms(state: OperatorState) -> None:
    open_step(state, len(state.known))


@kernel(compact=True)
def close_terms(state: OperatorState) -> None:
    close_step(state, len(state.known))


@kernel(compact=True)
def interpolate(loop: Loop) -> None:
    size, trace = len(loop.taken), loop.trace
    take(loop.interpolation, size, loop.taken)
    if len(trace):
        copy(trace[loop.control[STEP] + 1][size:], loop.taken, size)


def _advance(loop: Loop, narrow: tuple[int, ...]) -> int:
    """Take a step for each slot. `narrow` is empty, or as long as the state, whose size the compiler then knows."""
    # `larger` makes the constant a plain integer, so that the kernels below are compiled once for all sizes.
    size = larger(len(narrow), 0) if len(narrow) else len(loop.rows[0])
    operator, review, newton = loop.operator, loop.review, loop.review.newton
    own, rows, work = with_columns(loop.rows, size), with_columns(review.rows, size), with_columns(newton.work, size)
    table, known, taylor = with_columns(operator.table, size), operator.known, loop.taylor
    is_integral, has_hooks, is_shifted = loop.is_integral, is_set(loop.open), is_set(loop.take)
    unknown, engine, scale = table[len(table) - 1], operator.terms[0, ENGINE], operator.scales[0, 0]
    slots, control, forcing, factors = loop.slots, loop.control, loop.forcing, loop.factors
    is_explicit = work[GAIN, 0] == 0
    for index in range(len(slots)):
        n = control[STEP] + 1
        newton.t = t = loop.end if n == loop.steps else larger(loop.start + n * loop.h, loop.earliest)
        degree, is_plain = review.degree, n % rv.ROUTINE != 0 and n > review.alert
        for i in range(size):
            guess = rows[AHEAD, i]
            safe_reach = fma(rv.KNOWN_REACH, rows[rv.ABOVE + (guess < 0), i], rows[rv.FLOOR, i])
            if guess * rows[STATE, i] < 0 and abs(guess) > safe_reach:
                guess, is_plain = rv.NEAR_ZERO * rows[STATE, i], False  # f may end at zero, or have a pole beyond
            work[GUESS, i] = work[Y, i] = guess
        is_evaluated = newton.is_factored and not is_explicit
        if is_evaluated:  # first, so that the processor can do it beside the end of the last step
            evaluate(newton, size)

        for k in range(TREND + degree - 1, TREND - 1, -1):
            for i in range(size):
                rows[k, i] += rows[k + 1, i]
        if has_hooks:
            run(loop.open)
        else:
            move_table(table, size)
            past_narrow(engine, known, scale, size)
        if loop.has_g:
            invoke(loop.g, t)
        for i in range(size):
            total = -loop.interpolation.pending[0, i] if is_shifted else 0.0
            for k in range(len(forcing)):
                total = fma(factors[k, index], forcing[k, i], total)
            if not is_integral:
                anchor = table[0, i]
            elif loop.has_g:
                anchor = loop.g.value[i]
            else:
                anchor = taylor[len(taylor) - 1, i]
                for k in range(len(taylor) - 2, -1, -1):
                    anchor = fma(anchor, n, taylor[k, i])
            own[ANCHOR, i] = anchor
            own[CHANGE, i] = change = own[WEIGHT, i] * (known[i] + total)
            work[BASE, i] = base = anchor + change
            work[SLOPE, i] = (work[GUESS, i] - base) * work[nt.INVERSE_GAIN, i]

        # Most steps of a long run end here: the guess is right to tol, and one update makes it far better.
        is_solved = is_evaluated and size <= nt.NARROW
        for i in range(size if size <= nt.NARROW else 0):
            residual, update = work[VALUE, i] - work[SLOPE, i], narrow_update(work, size, i)
            work[NEXT, i] = work[VALUE, i] + (update - residual)
            bound = newton.tol * abs(work[GUESS, i] * work[nt.INVERSE_GAIN, i])
            is_solved &= larger(abs(update), abs(residual)) <= bound

        # The matrix of earlier steps serves for as long as it brings quick progress.
        previous, previous_longest = np.inf, -1.0
        for _ in range(newton.most_uses if newton.is_factored and not is_solved else 0):
            if is_explicit:
                copy(work[Y], work[BASE], size)
            if previous_longest >= 0 or is_explicit:
                evaluate(newton, size)
            change, longest, sure = correct(newton, size)
            is_solved = change == 0 and (sure or longest <= 0.5 * previous_longest)
            if is_solved or not change < nt.SLOW_RATE * previous:
                break
            has_contracted = previous < np.inf
            previous, previous_longest, is_plain = change, longest, False
            for i in range(size):
                work[SLOPE, i] = work[NEXT, i]
                if has_contracted:  # a new Jacobian need not start from the beginning
                    work[GUESS, i] = work[Y, i]
                work[Y, i] = fma(work[GAIN, i], work[NEXT, i], work[BASE, i])
        if not (is_solved and is_plain):
            newton.outcome, review.step = SOLVED if is_solved else nt.NOT_CONVERGED, n
            run(loop.check)
            if newton.outcome != SOLVED:
                return newton.outcome
            degree = review.degree

        finite = True
        for i in range(size):
            own[CHANGE, i] = change = fma(work[GAIN, i], work[NEXT, i], own[CHANGE, i])
            unknown[i] = work[NEXT, i] if is_integral else change
            y = own[ANCHOR, i] + change
            own[MISS, i] = y - rows[TREND, i]
            rows[AHEAD, i], rows[TREND, i] = rows[TREND, i], y
            finite &= y - y == 0
        if not finite:
            return nt.NOT_FINITE
        for i in range(size):
            rows[STATE, i] = rows[TREND, i]
        for k in range(TREND + 1, TREND + degree + 1):
            for i in range(size):
                rows[AHEAD, i] += rows[k, i]
                rows[k, i] += own[MISS, i]
        # A miss within tol is left out of the next guess. The processor can then begin that step before this one ends.
        for i in range(0 if is_solved and is_plain and degree <= _LAGGING_DEGREE else size):
            rows[AHEAD, i] += (degree + 1) * own[MISS, i]
        if slots[index] >= 0:
            copy(loop.kept[slots[index]], rows[STATE], size)
        if len(loop.trace):
            copy(loop.trace[n], unknown, size)
        if has_hooks:
            run(loop.close)
        else:
            complete_table(table, size)
            push_narrow(engine, unknown, size)
        run(loop.take)
        control[STEP] = n
        if control[STOP]:
            break
    return SOLVED


_compact, _unrolled = kernel(compact=True)(_advance), kernel()(_advance)


def kernel_for(size: int) -> tuple[Any, tuple[int, ...]]:
    """The loop for states of this size, and its second argument."""
    if size > nt.NARROW:
        return _compact, ()
    return _compact if size <= 2 else _unrolled, (0,) * size
