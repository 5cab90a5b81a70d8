"""How short the first steps of a refined start must be."""

import math

import numpy as np

from ..._rules.rule import finite_order
from ..._support.checks import Array
from ..._support.errors import AccuracyWarning, warn
from .start import slope_at_start
from .stepper import OdeStepper

_SHARE_OF_ERROR, _LEAST_SHARE = 0.04, 1e-14  # the time that may be lost, beside the span: the first times steps^-order
_FEWEST_LEVELS, _FEWEST_STEPS = 7, 64
_RUNG = 3  # levels between probes
_SPIKE, _SAFE_STEPS = 4.3, 100.0
_LOST_MASS = 1e-6


def _slope_after(stepper: OdeStepper, steps: float, change: Array | float = 0.0) -> tuple[float, Array]:
    """The nearest length of time that can be represented, and f after it, with the state changed by so much."""
    grid, equation = stepper.grid, stepper.equation
    t = max(grid.start + steps * grid.h, math.nextafter(grid.start, math.inf))
    free = equation.g(t) if equation.g else equation.derivatives[0]
    return t - grid.start, equation.slope(t, free + change)


def _levels_for_spike(stepper: OdeStepper, usual: int, most: int) -> int:
    """Enough that the first steps hold a tiny share of a source that is huge or infinite at t0."""
    needed, last_length = usual, math.inf
    largest = masses = np.zeros(stepper.width)
    for level in range(0, most + 1, _RUNG):
        try:
            length, slope = _slope_after(stepper, 2.0**-level)
        except ArithmeticError:
            break
        if length == last_length or not np.isfinite(slope).all():
            break
        last_length, masses = length, length * np.abs(slope)
        largest = np.maximum(largest, masses)
        if (masses > 2.0**-usual * largest).any():
            needed = max(needed, level + _RUNG)
    is_singular = not np.isfinite(slope_at_start(stepper)).all()
    if is_singular and (masses > _LOST_MASS * stepper.grid.steps * largest).any():
        warn(
            "f is so singular at t0 that a part of its integral lies before the first time that can be represented; "
            "give the powers of t in the solution as correction",
            AccuracyWarning,
        )
    return min(needed, most)


def _steady_slope(stepper: OdeStepper, level: int, allowed: float, later: Array) -> Array | None:
    """f at this level's first step, if it changes there by no more than the `allowed` share."""
    gain = stepper.gain * 2.0 ** ((1 - level) * stepper.problem.orders)  # of two such steps
    if not stepper.problem.fastest_rate * np.abs(gain).max() <= allowed:
        return None
    slope = _slope_after(stepper, 2.0**-level)[1]
    initial = stepper.equation.derivatives[0]
    if (initial * (initial + _SAFE_STEPS * gain * slope) < 0).any():  # only whole steps are guarded at zero
        return None
    moved = _slope_after(stepper, 2.0 ** (1 - level), gain * slope)[1]
    sizes = np.abs(slope) + later + stepper.problem.sensitivity(stepper.gain * slope)
    return slope if (np.abs(moved - slope) <= allowed * sizes).all() else None


def finest_level(stepper: OdeStepper) -> tuple[int, Array]:
    """How often the step is halved, and the value that f is taken to have in the very first steps.

    Zero always serves, if those steps are so short that losing them costs far less than the scheme's own error. Where
    f hardly changes in them, its own value serves for longer steps.
    """
    grid, order = stepper.grid, finite_order(stepper.rule)
    lost_steps = grid.steps * max(_SHARE_OF_ERROR * float(max(grid.steps, _FEWEST_STEPS)) ** -order, _LEAST_SHARE)
    most = max(grid.most_halvings(stepper.equation.order), 1)
    usual = min(max(math.ceil(-math.log2(lost_steps)), _FEWEST_LEVELS), most)
    later = np.abs(_slope_after(stepper, 1.0)[1])
    at_once = np.maximum(np.abs(slope_at_start(stepper)), np.abs(_slope_after(stepper, 2.0**-usual)[1]))
    if not (at_once <= _SPIKE * later).all():
        return _levels_for_spike(stepper, usual, most), np.zeros(stepper.width)
    is_one_term = len(stepper.operator.terms) == len(stepper.equation.blocks)  # f alone shows every time scale
    for level in range(_FEWEST_LEVELS, usual if is_one_term else 0, _RUNG):
        slope = _steady_slope(stepper, level, min(lost_steps * 2.0**level, 0.1), later)
        if slope is not None:
            return level, slope
    return usual, np.zeros(stepper.width)
