"""The steps of the adjoint.

A gradient is as right as a small change of the solution would be on those steps. Usually the run's own will do. But a
state near rest asks nothing of them, so they are cut wherever such a change would have needed more.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._adaptive.settings import Control
from .._adaptive.step import EPSILON
from .._adaptive.tableau import Tableau
from .._equations.ordinary.equation import OrdinaryEquation
from .._linear.pattern import rough_vector
from .._run.options import RunOptions
from .._support.checks import Array
from .record import RecordingIntegrator, TakenStep, stage_shares

_DISTURBANCE = 1e-2  # of each component's scale
_STILL = 1e-3  # a move, over its scale, or a slope, over the largest, that counts as rest
_MOST_TRIES, _TRIES_PER_STEP = 5000, 10  # of the disturbed run: so many, and so many more for each step of the first
_NEAR_AN_OUTPUT = 3.0  # lengths
_SLACK = 2.0  # a step is cut only if it is so much too long


def rough_direction(size: int) -> Array:
    """Near 1 in every component, and with a share of every mode."""
    return 1 + rough_vector(size) / 2


def _ends_of(steps: Sequence[TakenStep]) -> Array:
    return np.array([step.end_state for step in steps])


def scales_of(steps: Sequence[TakenStep], floors: Array) -> Array:
    """Of each component."""
    scales = np.abs(_ends_of(steps)).max(axis=0) + floors
    scales[scales == 0] = scales.max() or 1.0
    return scales


def is_near_rest(
    equation: OrdinaryEquation, steps: Sequence[TakenStep], t0: float, scales: Array, slopes: Array
) -> bool:
    """Whether a component never moved, or the run began in balance, as one with a smooth solution does."""
    moves = np.abs(_ends_of(steps) - steps[0].values[0]).max(axis=0)
    if (moves < _STILL * scales).any():
        return True
    try:
        first = equation.f(math.nextafter(t0, math.inf), steps[0].values[0])
    except (ArithmeticError, ValueError):  # f may be singular there
        return False
    return bool(np.max(np.abs(first) / scales) <= _STILL * np.max(np.abs(slopes) / scales))


def disturbed_ends(equation: OrdinaryEquation, control: Control, run: RunOptions, scales: Array, count: int) -> Array:
    """Of the steps from a slightly different y0, as far as they get. It is moved away from zero."""
    change = _DISTURBANCE * scales * rough_direction(len(scales))
    integrator = RecordingIntegrator(equation.disturbed(np.copysign(change, equation.derivatives[0])), control, run)
    with contextlib.suppress(ArithmeticError, ValueError):  # f need not exist there
        integrator.begin()
        integrator.advance(_MOST_TRIES + _TRIES_PER_STEP * count)
    return np.array([step.end for step in integrator.taken])


def _growth_for(ratio: float) -> float:
    """The length, over its distance from a singular point, of a step whose series falls by this ratio a term."""
    return _SLACK * 4 * ratio / (ratio - 1) ** 2


def _graded_cuts(step: TakenStep, output: float, within: float, at_end: float) -> list[float]:
    """A change is singular at t0 and at each stop, and its error at the next output must be small."""
    length, age = step.end - step.start, step.start - step.origin
    growth = within if output < step.end else at_end
    if output > step.end + _NEAR_AN_OUTPUT * length or not 0 < growth * age < length:
        return []
    pieces = math.ceil(math.log1p(length / age) / math.log1p(growth / _SLACK))
    return (step.origin + age * (1 + length / age) ** (np.arange(1, pieces) / pieces)).tolist()


def _pieces(step: TakenStep, cuts: Sequence[float], tableau: Tableau, t0: float) -> list[TakenStep]:
    """On the step's own polynomial."""
    pieces, edges = [], sorted({step.start, step.end, *(cut for cut in cuts if step.start < cut < step.end)})
    for start, end in itertools.pairwise(edges):
        elapsed = start + (end - start) * np.r_[0, tableau.nodes]
        rises = stage_shares(tableau, (elapsed - step.start) / (step.end - step.start)) @ step.increments
        latest = step.times[-1] if end == step.end else t0 + end - 2 * EPSILON * abs(t0 + end)  # before any jump there
        times = np.minimum(t0 + elapsed[1:], latest)
        values, increments = step.values + rises[:, 0], rises[:, 1:] - rises[:, :1]
        pieces.append(TakenStep(start, end, step.origin, t0 + end, times, values, increments))
    return pieces


def refined(
    steps: Sequence[TakenStep], outputs: Array, other_ends: Array, tableau: Tableau, rtol: float, t0: float
) -> list[TakenStep]:
    """A step that holds several `other_ends` is cut at them."""
    ratio = rtol ** (-1 / tableau.stages)
    within, at_end = _growth_for(ratio), _growth_for(math.sqrt(ratio))  # the error at a step's end is the square
    edges = np.array([0.0, *(step.end for step in steps)])
    next_outputs = np.r_[outputs, np.inf][outputs.searchsorted(edges[:-1], "right")].tolist()
    firsts, lasts = other_ends.searchsorted(edges[:-1], "right").tolist(), other_ends.searchsorted(edges[1:]).tolist()
    result = []
    for step, output, first, last in zip(steps, next_outputs, firsts, lasts, strict=True):
        cuts = _graded_cuts(step, output, within, at_end)
        if last - first >= _SLACK:
            cuts += other_ends[first:last].tolist()
        result += _pieces(step, cuts, tableau, t0) if cuts else [step]
    return result
