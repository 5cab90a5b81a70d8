"""The Jacobian at every stage of a step. Newton's method forgives a rough one, but a gradient has its very digits."""

import functools

import numpy as np

from .._equations.ordinary.equation import OrdinaryEquation
from .._equations.ordinary.jacobian import STATE, Jacobian
from .._jit.adapter import Call
from .._jit.callback import invoke
from .._jit.frame import Frame, Hook
from .._jit.kernel import kernel
from .._jit.loops import copy
from .._jit.native import fma, larger, smaller
from .._jit.views import Floats, Integers, Table
from .._linear.pencil import Pencil, new_transposed_pencil
from .._support.checks import Array
from .mesh import rough_direction
from .record import TakenStep
from .sweep import Sweep

_DIFFERENCE = 6e-6  # relative: the cube root of the rounding suits a formula of second order
_LEAST_SIZE = 1e-2  # of its scale: a smaller component is moved as if it had this size
_CURVED, _STRAIGHT, _MOST_CUT = 1e-4, 1e-5, 1e-3  # a bend, over the rise, that cuts a length; to what; by how much
_WRONG, _ROUNDING = 1e-6, 1e-14  # of a rise, and of the terms of f
_CENTRE, _NEAR, _FAR, _LENGTHS = range(4)


class _Jacobians(Frame):
    f: Call
    times: Floats
    states: Table
    values: Table  # a row for each stage
    starts: Integers
    rows: Integers
    group_starts: Integers
    members: Integers
    least_sizes: Floats
    work: Table
    by_f: Table
    pulled: Table
    form: Hook
    direction: Floats
    check: Hook
    is_wrong: bool


@kernel(inner=True)
def _sample(frame: _Jacobians, k: int, group: Integers) -> None:
    """f one and two lengths away, in the group's columns. It has seen the stage's own state before."""
    f, state, lengths = frame.f, frame.states[k], frame.work[_LENGTHS]
    for row in range(_NEAR, _FAR + 1):
        for member in range(len(group)):
            f.point[group[member]] += lengths[group[member]]
        invoke(f, frame.times[k])
        copy(frame.work[row], f.value)
    for member in range(len(group)):
        f.point[group[member]] = state[group[member]]


@kernel(inline=True)
def _rise_and_bend(frame: _Jacobians, row: int) -> tuple[float, float]:
    near, far = frame.work[_NEAR, row] - frame.work[_CENTRE, row], frame.work[_FAR, row] - frame.work[_CENTRE, row]
    return 2 * near - 0.5 * far, abs(far - 2 * near)


@kernel(inner=True)
def _begin(frame: _Jacobians, k: int) -> None:
    """Lengths lead away from zero, and are exact in floats."""
    state, lengths = frame.states[k], frame.work[_LENGTHS]
    copy(frame.f.point, state)
    invoke(frame.f, frame.times[k])
    copy(frame.work[_CENTRE], frame.f.value)
    for j in range(len(state)):
        length = _DIFFERENCE * larger(abs(state[j]), frame.least_sizes[j])
        lengths[j] = (state[j] + (-length if state[j] < 0 else length)) - state[j]


@kernel(inner=True)
def _difference(frame: _Jacobians, k: int, group: Integers, is_last: bool) -> bool:
    """Returns whether any entry is left as NaN for another try, with a shorter length or on the other side."""
    values, state, lengths, is_left = frame.values[k], frame.states[k], frame.work[_LENGTHS], False
    _sample(frame, k, group)
    for member in range(len(group)):
        j, factor = group[member], 1.0
        for entry in range(frame.starts[j], frame.starts[j + 1]):
            if is_last and values[entry] == values[entry]:
                continue
            rise, bend = _rise_and_bend(frame, frame.rows[entry])
            values[entry] = rise / lengths[j]
            noise = _ROUNDING * abs(frame.work[_CENTRE, frame.rows[entry]])
            if not (is_last or bend <= _CURVED * abs(rise) + noise < np.inf):
                values[entry], is_left = np.nan, True
                factor = smaller(factor, larger(_STRAIGHT * abs(rise) / bend, _MOST_CUT) if bend < np.inf else -1.0)
        lengths[j] = (state[j] + factor * lengths[j]) - state[j]
    return is_left


@kernel(compact=True)
def _by_differences(frame: _Jacobians) -> None:
    for k in range(len(frame.times)):
        _begin(frame, k)
        for number in range(len(frame.group_starts) - 1):
            group = frame.members[frame.group_starts[number] : frame.group_starts[number + 1]]
            for attempt in range(2):
                if not _difference(frame, k, group, attempt == 1):
                    break


@kernel(compact=True)
def _check(frame: _Jacobians) -> None:
    """At the middle stage, whether the Jacobian misses what f does along a rough direction."""
    k, lengths = len(frame.times) // 2, frame.work[_LENGTHS]
    _begin(frame, k)
    for j in range(len(lengths)):
        lengths[j] = (frame.states[k, j] + frame.direction[j] * lengths[j]) - frame.states[k, j]
    _sample(frame, k, frame.members)
    rises, sizes = frame.pulled[0], frame.pulled[1]  # which are free until the step is solved
    for i in range(len(lengths)):
        rises[i], bend = _rise_and_bend(frame, i)
        sizes[i] = (bend + _ROUNDING * abs(frame.work[_CENTRE, i])) / _WRONG
    for j in range(len(lengths)):
        for entry in range(frame.starts[j], frame.starts[j + 1]):
            rises[frame.rows[entry]] -= frame.values[k, entry] * lengths[j]
            sizes[frame.rows[entry]] += abs(frame.values[k, entry] * lengths[j])
    frame.is_wrong = False
    for i in range(len(lengths)):
        frame.is_wrong |= abs(rises[i]) > _WRONG * sizes[i]


@kernel(compact=True)
def _pull(frame: _Jacobians) -> None:
    for k in range(len(frame.values)):
        values, by_f, pulled = frame.values[k], frame.by_f[k], frame.pulled[k]
        for j in range(len(frame.starts) - 1):
            total = 0.0
            for entry in range(frame.starts[j], frame.starts[j + 1]):
                total = fma(values[entry], by_f[frame.rows[entry]], total)
            pulled[j] = total


class Pullback:
    """What a sweep needs of f. Its `pencil` may have any Jacobian near the stages' own."""

    pencil: Pencil

    def attach(self, sweep: Sweep) -> None:
        """Set its `pull`."""
        raise NotImplementedError

    def move_to(self, step: TakenStep) -> None:
        raise NotImplementedError

    def leave(self, by_f: Array) -> None:
        """The step is solved."""


class StageJacobians(Pullback):
    def __init__(self, equation: OrdinaryEquation, stages: int, scales: Array) -> None:
        self._linearisation, pattern = equation.linearisation, equation.linearisation.pattern
        masses = pattern.identity if equation.mass is None else pattern.values(equation.mass)
        self.pencil, self._sources = new_transposed_pencil(pattern, masses, stages // 2)
        self._frame = frame = _Jacobians(
            f=equation.f.frame,
            times=(stages,),
            states=(stages, pattern.size),
            values=(stages, len(pattern.rows)),
            starts=pattern.starts,
            rows=pattern.rows,
            least_sizes=_LEAST_SIZE * scales,
            work=(4, pattern.size),
        )
        frame.group_starts, frame.members = pattern.groups
        if self._linearisation.is_given or not pattern.is_dense:
            frame.direction, frame.check = rough_direction(pattern.size), Hook(_check)
        if not self._linearisation.is_given:
            frame.form = Hook(_by_differences)
        self._is_formed = False

    def attach(self, sweep: Sweep) -> None:
        self._frame.by_f, self._frame.pulled, sweep.pull = sweep.by_f, sweep.pulled, Hook(_pull, self._frame)

    @functools.cached_property
    def _given(self) -> Jacobian:
        return self._linearisation.frame(np.zeros(2, np.int64))

    def _form(self) -> None:
        frame = self._frame
        if not self._linearisation.is_given:
            frame.run("form")
        elif not (self._is_formed and self._linearisation.is_constant):
            for t, state, values in zip(frame.times, frame.states, frame.values, strict=True):
                self._given.t, self._given.work[STATE] = t, state
                self._given.run("form")
                values[:] = self._given.values
        self._is_formed = True

    def move_to(self, step: TakenStep) -> None:
        frame = self._frame
        frame.times[:], frame.states[:] = step.times, step.states
        self._form()
        frame.run("check")
        if frame.is_wrong:
            fault = "jac is not the Jacobian of f" if self._linearisation.is_given else "jac_sparsity lacks entries"
            raise ValueError(
                f"{fault} at t = {step.times[len(step.times) // 2]:.6g}. That only slows a solve, but a gradient would "
                "be wrong; correct it, or leave it out"
            )
        frame.values[len(frame.values) // 2].take(self._sources, out=self.pencil.jacobian)
