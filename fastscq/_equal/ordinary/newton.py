"""Newton's method for y = base + gain * f(t, y).

The unknown is the slope f, not y: a tiny gain then loses none of its digits, and a huge one does not amplify the
rounding of y. A complex state is solved as its real and imaginary parts, so f need not be analytic.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._history.block import copy
from ..._support.callback import Callback, call_at, invoke
from ..._support.checks import Array
from ..._support.jit import kernel
from ..._support.memory import require_memory
from ..._support.native import call_python, fma
from . import dense

SOLVED, NOT_FINITE, NOT_CONVERGED, WRONG_BRANCH = range(4)
# The entries of `memory`. From NOISE on, each component has one, relative to the largest component.
FACTORED, FOLDED, NOISE = range(3)

_ROUNDING = 8 * float(np.finfo(float).eps)
_TINY = 1e-300
_LOUDEST_NOISE = 1e-7  # relative; an iteration that stalls above this has failed
_NOISE_MARGIN, _NOISE_FADING = 16, 0.999
_DAMPING_FOR_NOISE = 0.2
_DIFFERENCE = 1.5e-8
_SLOW_RATE = 0.3
_MOST_ITERATIONS = 200
_LEAST_DAMPING = 1e-9


class NewtonState(NamedTuple):
    f: int
    jac: int  # 0 for differences
    lapack: int  # a Python function that factorises, or 0
    tol: float
    guards_branch: bool
    gain: Array
    base: Array
    y: Array
    slope: Array
    residual: Array
    update: Array
    last: Array  # the slope and the update of the last good iterate
    jacobian: Array  # row j holds the derivatives by y[j]
    factors: Array
    pivots: Array
    memory: Array  # what one step leaves to the next
    counts: Array


@kernel(inline=True)
def _call_f(newton: NewtonState, t: float) -> None:
    newton.counts[0] += 1
    invoke(call_at(newton.f), t)


@kernel(inline=True)
def evaluate(newton: NewtonState, size: int, t: float) -> None:
    callback = call_at(newton.f)
    copy(callback.point, newton.y, size)
    _call_f(newton, t)
    value = callback.value
    for i in range(size):
        newton.residual[i] = value[i] - newton.slope[i]


@kernel(inline=True)
def _given_jacobian(newton: NewtonState, t: float) -> None:
    size, callback, jacobian = len(newton.y), call_at(newton.jac), newton.jacobian
    copy(callback.point, newton.y, size)
    invoke(callback, t)
    value = callback.value
    parts = size * size // len(value)
    for i in range(0, size, parts):
        for j in range(0, size, parts):
            entry = i * size // parts + j
            jacobian[j, i] = value[entry]
            if parts == 2:
                jacobian[j + 1, i + 1], jacobian[j, i + 1], jacobian[j + 1, i] = (
                    value[entry],
                    value[entry + 1],
                    -value[entry + 1],
                )


@kernel(inner=True)
def _difference_column(newton: NewtonState, t: float, j: int, length: float, column: Array) -> None:
    """The derivatives by y[j], from a step of this length. `update` holds f at y."""
    size, y, callback = len(newton.y), newton.y, call_at(newton.f)
    point, value = callback.point, callback.value
    outward = -length if y[j] < 0 else length
    for step in (outward, -outward):  # the second is for the edge of f's domain
        copy(point, y, size)
        point[j] += step
        inverse, finite = 1 / (point[j] - y[j]), True
        _call_f(newton, t)
        for i in range(size):
            column[i] = (value[i] - newton.update[i]) * inverse
            finite &= value[i] - value[i] == 0
        if finite:
            return


@kernel(inline=True)
def _difference_jacobian(newton: NewtonState, t: float) -> None:
    size, y, centre, halved = len(newton.y), newton.y, newton.update, newton.last[1]
    copy(centre, call_at(newton.f).value, size)
    least = 0.0  # keeps the rounding of f out of the quotient where y[j] is small
    for i in range(size):
        least = max(least, 1e-3 * _DIFFERENCE * abs(y[i]), 1e-12 * abs(newton.gain[i] * centre[i]))
    for j in range(size):
        own, column = _DIFFERENCE * abs(y[j]), newton.jacobian[j]
        length = max(own, least if least > _TINY else _DIFFERENCE)
        _difference_column(newton, t, j, length, column)
        if own > _TINY and length > 1e-3 * abs(y[j]):
            # y[j] is nearly zero, or lives on a far smaller scale; then f is not linear over so long a step.
            _difference_column(newton, t, j, length / 2, halved)
            is_linear = True
            for i in range(size):
                is_linear &= abs(column[i] - halved[i]) <= 0.01 * abs(column[i])
            if not is_linear:
                _difference_column(newton, t, j, own, column)


@kernel(inner=True)
def _form_jacobian(newton: NewtonState, t: float) -> None:
    """At y, where f was the last thing evaluated."""
    newton.counts[1] += 1
    if newton.jac:
        _given_jacobian(newton, t)
    else:
        _difference_jacobian(newton, t)


@kernel(inline=True)
def _refresh(newton: NewtonState, t: float) -> None:
    _form_jacobian(newton, t)
    size = len(newton.y)
    for j in range(size):
        for i in range(size):
            entry = newton.jacobian[j, i] * newton.gain[j]
            newton.factors[j, i] = (i == j) - (entry if entry - entry == 0 else 0.0)
    if newton.lapack:
        call_python(newton.lapack)
    else:
        dense.factorise(newton.factors, newton.pivots)
    newton.memory[FOLDED] = dense.invert_diagonal(newton.factors, newton.pivots) and newton.guards_branch
    newton.memory[FACTORED] = 1


@kernel(inline=True)
def _scale(newton: NewtonState, size: int) -> float:
    scale = _TINY
    for i in range(size):
        scale = max(scale, abs(newton.y[i]) + abs(newton.base[i]))
    return scale


@kernel(inline=True)
def _correct(newton: NewtonState, size: int) -> tuple[float, bool]:
    """Find the update. Returns the largest move of a component that is not yet within tol, and whether 0 is sure.

    An old Jacobian that is far too large shrinks any update, so one is sure only if the plain residual is small too.
    """
    update, gain, y = newton.update, newton.gain, newton.y
    if size == 1:
        update[0] = newton.residual[0] * newton.factors[0, 0]
    else:
        copy(update, newton.residual, size)
        dense.substitute(newton.factors, newton.pivots, update)
    scale = _scale(newton, size)
    change, finite, sure = 0.0, scale < np.inf, True
    for i in range(size):
        floor = _ROUNDING * (abs(y[i]) + abs(newton.base[i])) + fma(newton.memory[NOISE + i], scale, _TINY)
        moved, bound = abs(gain[i] * update[i]), fma(newton.tol, abs(y[i]), floor)
        change = max(change, moved if moved > bound else 0.0)
        finite &= moved < np.inf
        sure &= (abs(gain[i] * newton.residual[i]) <= bound) | (moved <= floor)
    return change if finite else np.inf, sure


@kernel(inline=True)
def _accept(newton: NewtonState, size: int) -> int:
    for i in range(size):
        newton.slope[i] += newton.update[i]
        noise = newton.memory[NOISE + i]
        newton.memory[NOISE + i] = noise * _NOISE_FADING if noise > _TINY else 0.0
    return WRONG_BRANCH if newton.memory[FOLDED] else SOLVED


@kernel(inline=True)
def _has_halved(newton: NewtonState, size: int) -> bool:
    """Whether the update is at most half the last, which shows that the Jacobian serves."""
    new = old = 0.0
    for i in range(size):
        new, old = max(new, abs(newton.gain[i] * newton.update[i])), max(old, abs(newton.gain[i] * newton.last[1, i]))
    return new <= 0.5 * old


@kernel(inner=True)
def _iterate(newton: NewtonState, t: float) -> int:
    """From an evaluated guess. The Jacobian is renewed when it stops serving; then steps are halved until they help."""
    size, memory, last = len(newton.y), newton.memory, newton.last
    previous, damping, uses, was_fresh = np.inf, 1.0, 0, False
    for _ in range(_MOST_ITERATIONS):
        finite = True
        for i in range(size):
            finite &= newton.residual[i] - newton.residual[i] == 0
        is_fresh = finite and memory[FACTORED] == 0
        if is_fresh:
            _refresh(newton, t)
            previous, uses = np.inf, 0
        change, sure = _correct(newton, size)
        if change == 0 and (sure or is_fresh or (previous < np.inf and _has_halved(newton, size))):
            return _accept(newton, size)
        if change < previous:  # a doubtful 0 takes one more round, whose progress settles it
            if change > _SLOW_RATE * previous or uses >= min(3 + size, 20):
                memory[FACTORED] = 0
                continue
            copy(last[0], newton.slope, size)
            copy(last[1], newton.update, size)
            previous, damping, was_fresh, uses = change, 1.0, is_fresh, uses + 1
        elif previous == np.inf:
            return NOT_CONVERGED if finite else NOT_FINITE
        elif not was_fresh:
            damping, memory[FACTORED] = 0.0, 0
        elif damping < _DAMPING_FOR_NOISE and change <= _LOUDEST_NOISE * _scale(newton, size):
            scale = _scale(newton, size)
            for i in range(size):  # the rounding of f itself; later steps need not find it again
                moved = abs(newton.gain[i]) * max(abs(newton.update[i]), abs(last[1, i]))
                memory[NOISE + i] = max(memory[NOISE + i], _NOISE_MARGIN * moved / scale)
            return _accept(newton, size)
        else:
            damping *= 0.5
            if damping < _LEAST_DAMPING:
                return NOT_CONVERGED if finite else NOT_FINITE
        for i in range(size):
            newton.slope[i] = fma(damping, last[1, i], last[0, i])
            newton.y[i] = fma(newton.gain[i], newton.slope[i], newton.base[i])
        evaluate(newton, size, t)
    return NOT_CONVERGED


@kernel(inline=True)
def _start_from(newton: NewtonState, size: int, t: float, guess: Array) -> None:
    for i in range(size):
        gain, base = newton.gain[i], newton.base[i]
        newton.y[i] = guess[i] if gain else base
        newton.slope[i] = (guess[i] - base) * (1 / gain) if gain else 0.0
    evaluate(newton, size, t)


@kernel()
def solve_afresh(newton: NewtonState, t: float, guess: Array) -> int:
    newton.memory[FACTORED] = 0
    _start_from(newton, len(guess), t, guess)
    return _iterate(newton, t)


@kernel(inline=True)
def solve(newton: NewtonState, size: int, t: float, guess: Array, fallback: Array) -> int:
    """Leave the solution's slope in `newton.slope`. A good guess costs one evaluation."""
    _start_from(newton, size, t, guess)
    change, sure = _correct(newton, size)
    outcome = _accept(newton, size) if change == 0 and sure and newton.memory[FACTORED] else _iterate(newton, t)
    return SOLVED if outcome == SOLVED else solve_afresh(newton, t, fallback)


@kernel()
def _linearise(newton: NewtonState, t: float) -> None:
    evaluate(newton, len(newton.y), t)
    _form_jacobian(newton, t)


class Newton:
    """Owns a `NewtonState` and what it points to."""

    def __init__(
        self, f: Callback, jac: Callback | None, gain: Array, tol: float, counts: Array, guards_branch: bool
    ) -> None:
        size = len(gain)
        require_memory(
            40 * size**2,
            f"the dense Jacobian of {size} unknowns",
            "for a large sparse system, use solve_diffusion with Matrices",
        )
        factors, pivots = np.zeros((size, size)), np.arange(size, dtype=np.int64)
        self._kept_alive = f, jac, (lapack := functools.partial(dense.factorise_by_lapack, factors, pivots))
        self.state = NewtonState(
            f.address,
            jac.address if jac else 0,
            id(lapack) if size >= dense.LAPACK_FROM else 0,
            tol,
            guards_branch,
            gain,
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.zeros((2, size)),
            np.zeros((size, size)),
            factors,
            pivots,
            np.zeros(NOISE + size),
            counts,
        )

    def jacobian(self, t: float, y: Array) -> Array:
        """The real matrix of derivatives at (t, y). Later steps are not affected."""
        self.state.y[:] = y
        _linearise(self.state, float(t))
        return self.state.jacobian.T.copy()
