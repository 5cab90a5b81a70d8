"""Newton's method for y = base + gain * f(t, y).

The unknown is the slope f, not y: a tiny gain then loses none of its digits, and a huge one does not amplify the
rounding of y. A complex state is solved as its real and imaginary parts, so f need not be analytic.
"""

import numpy as np

from ..._equations.ordinary import jacobian as form
from ..._equations.ordinary.jacobian import Jacobian
from ..._jit.adapter import Call
from ..._jit.callback import invoke
from ..._jit.frame import Frame, Hook, run
from ..._jit.kernel import kernel
from ..._jit.native import fma, larger, smaller
from ..._jit.views import Floats, Integers, Table, with_columns
from ..._linear.interface import RealSystem
from ..._linear.pattern import Pattern
from ..._linear.system import ITERATED_GROWTH, WIDEST_BAND, new_system
from ..._support.checks import Array

SOLVED, NOT_FINITE, NOT_CONVERGED, WRONG_BRANCH = range(4)
NARROW = 4  # up to this size, loops are unrolled and the matrix is inverted
# The rows of `work`. NEXT is the slope after the update, and NOISE the rounding of f beside the largest component.
# DAMPING is about the factor by which the matrix shrinks a component's residual.
GAIN, INVERSE_GAIN, BASE, GUESS, Y, SLOPE, VALUE, UPDATE, NEXT, NOISE, DAMPING, _LAST_SLOPE, _LAST_UPDATE, INVERSE = (
    range(14)
)

SLOW_RATE = 0.3
_ROUNDING = 8 * float(np.finfo(float).eps)
_TINY = 1e-300
_LOUDEST_NOISE = 1e-7  # relative; an iteration that stalls above this has failed
_NOISE_MARGIN = 16
_DAMPING_FOR_NOISE = 0.2
_MOST_ITERATIONS, _MOST_USES = 200, 20
_DIFFERENCE_ERROR = 1e-4  # relative, at worst, in a Jacobian
_LEAST_DAMPING = 1e-9


class Newton(Frame):
    """Set `t` and the rows up to GUESS. `iterate` then leaves an `outcome`, and the solution's slope in NEXT."""

    t: float
    tol: float
    work: Table
    iterate: Hook
    outcome: int
    guards_branch: bool
    is_factored: bool
    is_folded: bool  # the determinant has turned negative
    may_outgrow: bool  # an even number of modes may have turned, which the determinant does not show
    most_uses: int  # of one matrix in one step
    renew: Hook
    factorise: Hook  # the matrix of the Jacobian's values
    call: Call
    counts: Integers
    jacobian: Jacobian
    system: RealSystem
    identity: Floats
    rows: Integers
    columns: Integers
    starts: Integers


@kernel(inline=True)
def largest_size(work: Table) -> float:
    scale = _TINY
    for i in range(len(work[Y])):
        scale = larger(scale, abs(work[Y, i]) + abs(work[BASE, i]))
    return scale


@kernel(compact=True)
def _invert(newton: Newton) -> None:
    work, system, size = newton.work, newton.system, len(newton.work[0])
    for j in range(size):
        diagonal = total = 0.0
        for entry in range(newton.starts[j], newton.starts[j + 1]):
            diagonal = fma(newton.identity[entry], system.values[entry], diagonal)
            total += system.values[entry]
        is_turned = diagonal < 0 or total < -_DIFFERENCE_ERROR * diagonal
        newton.may_outgrow = is_turned or (j > 0 and newton.may_outgrow)
    run(system.factor)
    newton.is_factored, newton.is_folded = True, system.is_negative
    for j in range(size if size <= NARROW else 0):
        for i in range(size):
            system.vector[i] = i == j
        run(system.solve)
        for i in range(size):
            work[INVERSE + j, i] = system.vector[i]


@kernel(compact=True)
def _renew(newton: Newton) -> None:
    """The matrix at Y, where f is VALUE.

    A component that is nearly zero because its neighbours cancel, as at a node, is known only to their rounding.
    """
    work, jacobian, values = newton.work, newton.jacobian, newton.system.values
    inflow, damping, scale, reach = work[UPDATE], work[DAMPING], largest_size(work), 0.0
    for i in range(len(inflow)):
        jacobian.work[form.STATE, i], jacobian.work[form.SLOPE, i], inflow[i] = work[Y, i], work[VALUE, i], 0.0
        reach = larger(reach, abs(work[GAIN, i] * work[VALUE, i]))
    jacobian.t, jacobian.reach = newton.t, reach
    run(jacobian.form)
    for entry in range(len(values)):
        i, j = newton.rows[entry], newton.columns[entry]
        derivative = jacobian.values[entry] if abs(jacobian.values[entry] * work[GAIN, j]) < np.inf else 0.0
        values[entry] = newton.identity[entry] - derivative * work[GAIN, j]
        if i == j:
            damping[i] = 1 + abs(derivative * work[GAIN, i])
        else:
            inflow[i] += abs(work[GAIN, i] * derivative * work[Y, j])
    for i in range(len(inflow)):
        work[NOISE, i] = larger(work[NOISE, i], _ROUNDING * smaller(inflow[i] / damping[i] / scale, 1.0))
    run(newton.factorise)


@kernel(inline=True)
def evaluate(newton: Newton, size: int) -> None:
    """VALUE = f(t, Y)."""
    work, call = with_columns(newton.work, size), newton.call
    point, value = call.point, call.value
    for i in range(size):
        point[i] = work[Y, i]
    newton.counts[0] += 1
    invoke(call, newton.t)
    for i in range(size):
        work[VALUE, i] = value[i]


@kernel(inline=True)
def narrow_update(work: Table, size: int, i: int) -> float:
    """One row of the inverse matrix times the residual."""
    update = work[INVERSE, i] * (work[VALUE, 0] - work[SLOPE, 0])
    for j in range(1, size):
        update = fma(work[INVERSE + j, i], work[VALUE, j] - work[SLOPE, j], update)
    return update


@kernel(inline=True)
def correct(newton: Newton, size: int) -> tuple[float, float, bool]:
    """Find the update. Returns the largest move that is not yet within tol, the largest of all, and whether 0 is sure.

    An old Jacobian that is far too large shrinks any update, so one is sure only if the plain residual is small too.
    """
    work, vector, tol, scale = with_columns(newton.work, size), newton.system.vector, newton.tol, _TINY
    if size > NARROW:
        for i in range(size):
            vector[i] = work[VALUE, i] - work[SLOPE, i]
        run(newton.system.solve)
    for i in range(size):
        scale = larger(scale, abs(work[Y, i]) + abs(work[BASE, i]))
    change, longest, finite, sure = 0.0, 0.0, scale < np.inf, True
    for i in range(size):
        update = vector[i] if size > NARROW else narrow_update(work, size, i)
        y, gain, value, slope = abs(work[Y, i]), work[GAIN, i], work[VALUE, i], work[SLOPE, i]
        residual = value - slope
        # Under a tiny gain, the rounding of a guess is a huge slope, in whose sum with the update f would be lost.
        work[NEXT, i] = value + (update - residual) if abs(update) > 0.5 * abs(residual) else slope + update
        work[UPDATE, i] = update
        floor = _ROUNDING * (y + abs(work[BASE, i])) + fma(work[NOISE, i], scale, _TINY)
        moved, bound = abs(gain * update), fma(tol, y, floor)
        change, longest = larger(change, moved if moved > bound else 0.0), larger(longest, moved)
        finite &= moved < np.inf
        sure &= (abs(gain * residual) <= bound) | (moved <= floor)
    return change if finite else np.inf, longest, sure


@kernel(compact=True)
def _iterate(newton: Newton) -> None:
    """With a new Jacobian, which is renewed when it stops serving. Then steps are halved until they help."""
    work, size = newton.work, len(newton.work[0])
    for i in range(size):
        work[Y, i] = work[GUESS, i] if work[GAIN, i] else work[BASE, i]
        work[SLOPE, i] = (work[GUESS, i] - work[BASE, i]) * work[INVERSE_GAIN, i]
    previous, previous_longest, damping, uses, was_fresh = np.inf, 0.0, 1.0, 0, False
    newton.is_factored, is_evaluated = False, False
    for _ in range(_MOST_ITERATIONS):
        if not is_evaluated:
            evaluate(newton, size)
        finite, scale, is_evaluated = True, largest_size(work), False
        for i in range(size):
            finite &= abs(work[VALUE, i] - work[SLOPE, i]) < np.inf
        newton.outcome = NOT_CONVERGED if finite else NOT_FINITE
        is_fresh = finite and not newton.is_factored
        if is_fresh:
            run(newton.renew)
            previous, uses = np.inf, 0
        if not newton.is_factored:
            return
        change, longest, sure = correct(newton, size)
        # A doubtful 0 takes one more round, whose progress settles it.
        if change == 0 and (sure or is_fresh or longest <= 0.5 * previous_longest):
            break
        if change < previous:
            if change > SLOW_RATE * previous or uses >= newton.most_uses:
                newton.is_factored, is_evaluated = False, True
                continue
            for i in range(size):
                work[_LAST_SLOPE, i], work[_LAST_UPDATE, i] = work[SLOPE, i], work[UPDATE, i]
            previous, previous_longest, damping, was_fresh, uses = change, longest, 1.0, is_fresh, uses + 1
        elif previous == np.inf:
            return
        elif not was_fresh:
            damping, newton.is_factored = 0.0, False
        elif damping < _DAMPING_FOR_NOISE and change <= _LOUDEST_NOISE * scale:
            for i in range(size):  # the rounding of f itself; later steps need not find it again
                moved = abs(work[GAIN, i]) * larger(abs(work[UPDATE, i]), abs(work[_LAST_UPDATE, i]))
                work[NOISE, i] = larger(work[NOISE, i], _NOISE_MARGIN * moved / scale)
            break
        else:
            damping *= 0.5
            if damping < _LEAST_DAMPING:
                return
        for i in range(size):
            work[SLOPE, i] = (
                work[NEXT, i] if damping == 1 else fma(damping, work[_LAST_UPDATE, i], work[_LAST_SLOPE, i])
            )
            work[Y, i] = fma(work[GAIN, i], work[SLOPE, i], work[BASE, i])
    else:
        return
    newton.outcome = WRONG_BRANCH if newton.is_folded and newton.guards_branch else SOLVED


def new_newton(call: Call, jacobian: Jacobian, pattern: Pattern, tol: float, counts: Array) -> Newton:
    cost = pattern.size if pattern.half > WIDEST_BAND else min(pattern.size, 2 * pattern.half + 1)
    return Newton(
        tol=tol,
        work=np.zeros((INVERSE + NARROW, pattern.size)),
        iterate=Hook(_iterate),
        most_uses=min(3 + cost, _MOST_USES),
        renew=Hook(_renew),
        factorise=Hook(_invert),
        call=call,
        counts=counts,
        jacobian=jacobian,
        system=new_system(pattern, float, 1, ITERATED_GROWTH, tracks_sign=True),
        identity=pattern.identity,
        rows=pattern.rows,
        columns=pattern.columns,
        starts=pattern.starts,
    )


def solved(newton: Newton, guess: Array) -> Array | None:
    """The state that solves the step, from this guess."""
    work = newton.work
    work[GUESS] = guess
    newton.run("iterate")
    return work[BASE] + work[GAIN] * work[NEXT] if newton.outcome == SOLVED else None
