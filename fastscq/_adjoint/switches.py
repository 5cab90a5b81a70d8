"""A jump of f with the state, whose time a gradient would have to move."""

from collections.abc import Sequence

import numpy as np

from .._equations.ordinary.equation import OrdinaryEquation
from .._support.checks import Array
from .record import TakenStep

_SHORTENED = 0.25  # of an earlier step: error control crosses a jump in a far shorter one
_HALVINGS = 20
_NOISE = 1e3  # roundings of the largest slope


def _shortened(steps: Sequence[TakenStep]) -> list[TakenStep]:
    """But for those on the way up from a breakpoint."""
    lengths = np.array([step.end - step.start for step in steps])
    is_rising = np.diff(lengths, prepend=0, append=np.inf) > 0
    is_short = lengths < _SHORTENED * np.maximum.accumulate(lengths)
    return [steps[k] for k in np.flatnonzero(is_short & ~(is_rising[:-1] & is_rising[1:])).tolist()]


def _jumps_in(equation: OrdinaryEquation, step: TakenStep, floors: Array) -> bool:
    """With time frozen, whether most of a component's rise stays in one piece, however often that is halved."""
    t, states = step.times[-1], [step.values[0], step.states[-1]]
    slopes = [equation.f(t, state) for state in states]
    least = np.maximum(0.75 * np.abs(slopes[1] - slopes[0]), floors)
    for _ in range(_HALVINGS):
        middle = (states[0] + states[1]) / 2
        slope = equation.f(t, middle)
        shares = [np.max(np.abs(slope - end) / least) for end in slopes]
        if not max(shares) > 1:
            return False
        dropped = int(shares[1] < shares[0])
        states[dropped], slopes[dropped] = middle, slope
    return True


def first_switch(equation: OrdinaryEquation, steps: Sequence[TakenStep], rtol: float, slopes: Array) -> float | None:
    """Its time. `slopes` are samples of f along the run."""
    floors = max(rtol, _NOISE * equation.rounding) * np.abs(slopes).max(axis=0) + np.finfo(float).tiny
    return next((step.absolute_end for step in _shortened(steps) if _jumps_in(equation, step, floors)), None)
