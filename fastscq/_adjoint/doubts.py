"""What makes a gradient wrong where its solution is right: a switch with the state, or noise in f."""

from collections.abc import Sequence

import numpy as np

from .._equations.ordinary.equation import OrdinaryEquation
from .._support.checks import Array
from .mesh import rough_direction
from .record import TakenStep

_SHORTENED = 0.25  # of an earlier step: error control crosses a jump in a far shorter one
_HALVINGS = 20
_NOISE = 1e3  # roundings of the largest slope
_PUSH = 1e-4  # of the scales: it moves a switch out of a bracket that has been halved so often
_SAMPLES, _SPACING = 16, 1e-6  # on a line through a state; relative, about as in the Jacobian's differences
_ROUGH, _ROUNDING = 1e-3, 1e-12  # fourth differences, over first ones and over f


def _shortened(steps: Sequence[TakenStep]) -> list[TakenStep]:
    """But for those on the way up from a breakpoint."""
    lengths = np.array([step.end - step.start for step in steps])
    is_rising = np.diff(lengths, prepend=0, append=np.inf) > 0
    is_short = lengths < _SHORTENED * np.maximum.accumulate(lengths)
    return [steps[k] for k in np.flatnonzero(is_short & ~(is_rising[:-1] & is_rising[1:])).tolist()]


def _switches_in(equation: OrdinaryEquation, step: TakenStep, floors: Array, push: Array) -> bool:
    """Whether most of a rise of f stays in one piece, however often that is halved, and moves with the state."""
    start = step.times[-1] - (step.end - step.start)
    points = [np.r_[start, step.values[0]], np.r_[step.times[-1], step.end_state]]  # each a time and a state
    slopes = [equation.f(point[0], point[1:]) for point in points]
    least = np.maximum(0.75 * np.abs(slopes[1] - slopes[0]), floors)
    for _ in range(_HALVINGS):
        middle = (points[0] + points[1]) / 2
        slope = equation.f(middle[0], middle[1:])
        shares = [np.max(np.abs(slope - end) / least) for end in slopes]
        if not max(shares) > 1:
            return False
        dropped = int(shares[1] < shares[0])
        points[dropped], slopes[dropped] = middle, slope
    before, after = (equation.f(point[0], point[1:] + np.copysign(push, points[0][1:])) for point in points)
    return bool(np.max(np.abs(after - before) / least) < 0.5)


def first_switch(
    equation: OrdinaryEquation, steps: Sequence[TakenStep], rtol: float, slopes: Array, scales: Array
) -> float | None:
    """Its time. `slopes` are values of f along the run."""
    floors = max(rtol, _NOISE * equation.rounding) * np.abs(slopes).max(axis=0) + np.finfo(float).tiny
    push = _PUSH * scales * rough_direction(len(scales))
    return next((step.absolute_end for step in _shortened(steps) if _switches_in(equation, step, floors, push)), None)


def _rough_components(equation: OrdinaryEquation, step: TakenStep) -> Array:
    state = step.end_state
    change = _SPACING * state * rough_direction(len(state))
    slopes = np.array([equation.f(step.times[-1], state + k * change) for k in range(_SAMPLES)])
    noise, rise = (np.median(np.abs(np.diff(slopes, order, axis=0)), axis=0) for order in (4, 1))
    return noise > _ROUGH * rise + _ROUNDING * np.abs(slopes[0])


def is_too_noisy_for_differences(equation: OrdinaryEquation, steps: Sequence[TakenStep]) -> bool:
    """At two states, since a rise may vanish by chance at one."""
    last = _rough_components(equation, steps[-1])
    return bool(last.any() and (last & _rough_components(equation, steps[len(steps) // 2])).any())
