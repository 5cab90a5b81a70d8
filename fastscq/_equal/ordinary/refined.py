"""A start that needs no knowledge of the solution: tiny steps at first, which double again and again.

At each doubling the sequence so far is restricted to the longer step. Unlike the first-steps correction, this never
evaluates f at a false state. It covers a fixed share of the run, so twice the steps halve every step of the mesh, and
the error falls at the order of the scheme.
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
from ..restriction import restriction
from ..settings import Grid
from .depth import finest_level
from .start import frozen_start
from .stepper import OdeStepper

_SHARE = 8  # the start covers one in so many steps
_LEAST_LENGTH = 24  # the restriction then errs by about 1e-8
# From this length on it errs by under 1e-10, so a short run gives a larger share of its steps to come near.
_CLEAN_LENGTH, _SHARE_IF_SHORT = 56, 4
_FEW_DIFFERENCES, _LENGTH_PER_DIFFERENCE = 3, 16  # it needs more room if it acts on higher differences than these
_AMPLE_LENGTH = 128  # the steps then err by less than interpolating between early ones does
_GREATEST_LENGTH = 1024  # so that memory stays flat, and the start is a small part of a long run
_MOST_VALUES = 2**20  # length times width, which takes about 75 MB; but any system may have an ample length
_TABLES, _TABLES_IF_SHIFTED = 9, 11  # of length rows each, with the history and the copies on the way
_WIDE = 16  # unknowns; for fewer, a direct history is about the fastest over any length


def _start_length(steps: int, width: int, differences: int) -> int:
    """How many of the run's steps the start covers. Each finer level takes as many."""
    wanted = max(steps // _SHARE, min(steps // _SHARE_IF_SHORT, _CLEAN_LENGTH), _LEAST_LENGTH)
    if differences > _FEW_DIFFERENCES:
        wanted = max(wanted, min(_LENGTH_PER_DIFFERENCE * differences, _AMPLE_LENGTH))
    affordable = max(_MOST_VALUES // width, _AMPLE_LENGTH)
    return min(wanted, affordable, _GREATEST_LENGTH)


def _level_grid(grid: Grid, level: int, length: int) -> Grid:
    h, whole_run = math.ldexp(grid.h, -level), grid.steps << level
    if whole_run <= 2 * length:
        return Grid(grid.start, grid.end, h, whole_run)
    return Grid(grid.start, grid.start + 2 * length * h, h, 2 * length)


class _Level:
    """The steps on one grid. Its tables serve all levels in turn."""

    def __init__(self, stepper: OdeStepper, scratch: Operator, length: int) -> None:
        width = stepper.width
        require_memory(
            8 * width * length * (_TABLES_IF_SHIFTED if stepper.is_shifted else _TABLES),
            f"the finer first steps of {width} unknowns",
            "use correction='first-steps', or leave steps out for error control",
        )
        self._stepper, self._width = stepper, width
        self.plan = Plan(corrections.REFINED, [()] * len(scratch.terms))
        self._trace = np.zeros((2 * length + 1, 2 * width if stepper.is_shifted else width))
        self._unknowns = self._trace[:, :width]
        self._interpolated = self._trace[::2, width:]
        self._restriction = restriction(finite_order(stepper.rule), length, len(scratch.taylor))
        self.states = np.zeros((length + 1, width))  # at every second step
        self._slots = np.full(2 * length + 1, -1)
        self._slots[::2] = np.arange(length + 1)
        self._zeros = np.zeros((length + 1, width))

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
        stepper.advance(self._slots[first : stepper.grid.steps + 1], self.states, self._trace)

    def whole_steps(self, level: int) -> Array:
        """The states reached at the run's own steps."""
        stride = min(1 << (level - 1), len(self.states))
        return self.states[: self._stepper.step // 2 + 1 : stride].copy()

    def next_start(self) -> Start:
        """For twice the step."""
        interpolated = self._interpolated.copy() if self._stepper.is_shifted else self._zeros
        unknowns = self._restriction @ self._unknowns
        return Start(self.plan, self._zeros, interpolated, self.states, unknowns)


def refined_start(stepper: OdeStepper) -> Start:
    """The first steps, or all of a few. The stepper is left on its own grid."""
    grid, operator = stepper.grid, stepper.operator
    # The short run for early outputs must be about as accurate as the run that it serves.
    steps = max(grid.steps, min(stepper.problem.settings.grid.steps, _SHARE * _AMPLE_LENGTH))
    levels, slope = finest_level(stepper, steps)
    length = _start_length(steps, stepper.width, len(operator.taylor))
    history = stepper.problem.settings.history if stepper.width >= _WIDE else "direct"
    scratch = stepper.problem.new_operator(grid._replace(steps=2 * length), history)
    tables = _Level(stepper, scratch, length)
    start = None
    try:
        for level in range(levels, 0, -1):
            fine = _level_grid(grid, level, length)
            scratch.clear()
            # The restriction disturbs the first steps, which would look like an instability.
            stepper.move_to(fine, scratch, judged_from=length + length // 4)
            if start is None:
                start = frozen_start(stepper, tables.plan, slope)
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
