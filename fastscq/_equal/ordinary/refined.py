"""A start that needs no knowledge of the solution: tiny steps at first, which double again and again.

At each doubling the sequence so far is restricted to the longer step. Unlike the first-steps correction, this never
evaluates f at a false state. And twice the steps refine the whole mesh, so that no part of a run gets less accurate.
"""

import math

import numpy as np

from ..._rules.rule import finite_order
from ..._run.integrator import StepError
from ..._support.checks import Array
from ..._support.ram import require_memory
from .. import corrections
from ..corrections import Plan, Start
from ..operator import Operator
from ..restriction import LONGEST_SPAN, restriction, span_for
from ..settings import Grid
from .depth import finest_level
from .start import frozen_start
from .stepper import OdeStepper

_EVEN_STEPS = np.where(np.arange(2 * LONGEST_SPAN + 1) % 2, -1, np.arange(2 * LONGEST_SPAN + 1) // 2)


def _finer(grid: Grid, level: int, span: int) -> Grid:
    h, steps = math.ldexp(grid.h, -level), min(2 * span, grid.steps << level)
    return Grid(grid.start, grid.end if steps == grid.steps << level else grid.start + steps * h, h, steps)


class _Level:
    """The steps on one grid. Its tables serve all levels in turn."""

    def __init__(self, stepper: OdeStepper, scratch: Operator, span: int) -> None:
        width = stepper.width
        require_memory(
            8 * width * span * (9 + 2 * stepper.is_shifted),
            f"the finer first steps of {width} unknowns",
            "use correction='first-steps', or leave steps out for error control",
        )
        self._stepper, self._width = stepper, width
        self.plan = Plan(corrections.REFINED, [()] * len(scratch.terms))
        self._trace = np.zeros((2 * span + 1, width * (1 + stepper.is_shifted)))
        self._unknowns, self._interpolated = self._trace[:, :width], self._trace[::2, width:]
        self._restriction = restriction(finite_order(stepper.rule), span, len(scratch.taylor))
        self.states = np.zeros((span + 1, width))  # at every second step
        self._zeros = np.zeros((span + 1, width))

    def run(self, start: Start) -> None:
        stepper, first = self._stepper, len(start.states)
        stepper.begin(start)
        if start.unknowns is None:
            self._unknowns[:first] = corrections.differenced(start.signal, len(stepper.operator.taylor))
        else:
            self._unknowns[:first] = start.unknowns
        self.states[: (first + 1) // 2] = start.states[::2]
        if stepper.is_shifted:
            self._trace[:first, self._width :] = start.interpolated
        stepper.advance(_EVEN_STEPS[first : stepper.grid.steps + 1], self.states, self._trace)

    def whole_steps(self, level: int) -> Array:
        """The states reached at the run's own steps."""
        stride = min(1 << (level - 1), len(self.states))
        return self.states[: self._stepper.step // 2 + 1 : stride].copy()

    def next_start(self) -> Start:
        """For twice the step."""
        interpolated = self._interpolated.copy() if self._stepper.is_shifted else self._zeros
        unknowns = self._restriction @ self._unknowns
        return Start(self.plan, self._zeros, interpolated, self.states, unknowns)


def refined_start(stepper: OdeStepper, scratch: Operator) -> Start:
    """The first steps, or all of a few. The stepper is left on its own grid."""
    grid, operator = stepper.grid, stepper.operator
    levels, slope = finest_level(stepper)
    span = span_for(grid.steps, len(operator.taylor))
    tables, start = _Level(stepper, scratch, span), None
    try:
        for level in range(levels, 0, -1):
            fine = _finer(grid, level, span)
            scratch.clear()
            stepper.move_to(fine, scratch, watched_from=span + span // 4)  # the restriction disturbs the first steps
            start = start or frozen_start(stepper, tables.plan, slope)
            tables.run(start)
            if fine.steps == grid.steps << level:
                states = tables.whole_steps(level)
                return Start(tables.plan, np.zeros_like(states), np.zeros_like(states), states)
            start = tables.next_start()
    except StepError as error:
        error.states = tables.whole_steps(level)
        raise
    finally:
        stepper.move_to(grid, operator)
    assert start is not None
    return start
