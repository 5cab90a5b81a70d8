"""A start for steps that do not resolve the initial layer.

A finer run, itself started this way, covers the first steps. Its sequence is then carried to the coarse grid so that
every low moment is kept, which is all that the smooth weights of later steps can see. Unlike the first-steps
correction, this never evaluates f at a false state, so it serves nonlinear equations.
"""

import functools
import math

import numpy as np
from scipy.special import erfc

from ..._rules.rule import finite_order
from ..._run.integrator import StepError
from ..._run.options import ROUNDING
from ..._support.checks import Array
from .. import corrections
from ..corrections import Plan, Start
from ..outputs import lagrange_weights
from ..settings import REFINEMENT
from .start import solved_start
from .stepper import OdeStepper

_SPAN = 32
_BLEND_WIDTH = 3.0  # steps; the blend from moments to point values is then complete to 1e-13 at both ends
_FEWEST_LEVELS, _MOST_LEVELS = 3, 10


@functools.cache
def _restriction(order: int) -> Array:
    """From fine samples to coarse ones: the adjoint of interpolation at first, and plain sampling at last."""
    x = np.arange(_SPAN * REFINEMENT + 1) / REFINEMENT
    share, degree = 0.5 * erfc((x - _SPAN / 2) / _BLEND_WIDTH), (order + 2) | 1
    first = np.clip(x.astype(int) - degree // 2, 0, _SPAN - degree)
    matrix = np.zeros((_SPAN + 1, len(x)))
    for node, weights in enumerate(lagrange_weights(x - first, degree)):
        matrix[first + node, np.arange(len(x))] = weights * share / REFINEMENT
    matrix[:, ::REFINEMENT] += np.diag(1 - share[::REFINEMENT])
    return matrix


def _levels(stepper: OdeStepper) -> int:
    """So many that the finest run's first-order error is far below the scheme's own."""
    needed = math.log(100 * float(stepper.grid.steps) ** (finite_order(stepper.rule) - 1), REFINEMENT)
    return min(max(math.ceil(needed), _FEWEST_LEVELS), _MOST_LEVELS)


def _sequences(fine: OdeStepper) -> tuple[Array, Array, Array]:
    """Run to the end. Returns the signal, what is interpolated, and the states, for every step."""
    start, first = fine.start, fine.step + 1
    rows = np.empty((fine.grid.steps + 1, 3 * fine.width))
    states, unknowns, interpolated = np.split(rows, 3, axis=1)
    states[:first], interpolated[:first] = start.states, start.interpolated
    try:
        fine.advance(np.arange(first, len(rows), dtype=np.int64), rows)
    except StepError as error:
        error.states = states[: fine.step + 1]
        raise
    signal = unknowns[first:]
    for k in reversed(range(len(fine.operator.taylor))):  # the unknowns are differences
        signal = corrections.differenced(start.signal, k)[-1] + np.cumsum(signal, axis=0)
    return np.r_[start.signal, signal], interpolated, states


def refined_start(stepper: OdeStepper, levels: int | None = None) -> Start:
    levels = _levels(stepper) if levels is None else levels
    no_exponents = [()] * len(stepper.operator.terms)
    grid = stepper.grid.finer(min(_SPAN, stepper.grid.steps))
    if not levels or not grid.can_scale(stepper.equation.order) or grid.h < ROUNDING * abs(grid.start):
        return solved_start(stepper, Plan(corrections.NONE, no_exponents))
    fine = OdeStepper(stepper.problem, grid, "direct")
    try:
        fine.begin(refined_start(fine, levels - 1))
        signal, interpolated, states = _sequences(fine) if fine.step < grid.steps else fine.start[1:]
    except StepError as error:
        error.states = None if error.states is None else error.states[::REFINEMENT]
        raise
    coarse = _restriction(finite_order(stepper.rule)) @ signal if stepper.grid.steps > _SPAN else signal[::REFINEMENT]
    return Start(
        Plan(corrections.REFINED, no_exponents),
        *(np.array(rows, order="C") for rows in (coarse, interpolated[::REFINEMENT], states[::REFINEMENT])),
    )
