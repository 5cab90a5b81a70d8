"""The error-controlled integrator as a run sees it: the compiled loop, and what Python does where that stops."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._equations.equation import Equation
from .._run.integrator import Integrator, StepError
from .._run.options import RunOptions
from .._run.solution import Solution, Stats
from .._support import files
from .._support.checks import Array
from .._support.errors import AccuracyWarning, StepFault, warn
from .._support.frame import Hook
from . import loop, stored
from .build import new_step
from .delays import Delays
from .events import Events
from .layout import Layout
from .reports import Reports
from .settings import Control, absolute_tolerances
from .step import COLLAPSED, EPSILON, FULL, GOING, NOT_CONVERGED, NOT_FINITE, STOPPED, WRONG_ROOT
from .tableau import radau, stage_count

_FIRST_CHUNK_VALUES = 2**9
# Of the span, the longest first step after t0 and after a breakpoint: short, so as to see a fast transient there.
_FIRST_SHARE, _FRESH_SHARE = 1e-10, 1e-6
_PROGRESS_UNITS = 1000
_STALL_TRIES = 20_000
# So many tries have stalled if they gain less than both these shares: of the time ahead, and of the time behind.
_STALLS = ((1e-6, 0.02), (1e-9, 0.6))
_IF_BLOW_UP = "if the solution blows up there, shorten t_span; otherwise check that "
_FAILURES = {
    NOT_FINITE: ("the solution or the right-hand side is not finite", _IF_BLOW_UP + "every function is defined there"),
    NOT_CONVERGED: (
        "Newton's method found no solution, however short the step",
        _IF_BLOW_UP + "the right-hand side is continuous in the state, and any jac right",
    ),
    COLLAPSED: (
        "the steps shrink without end",
        _IF_BLOW_UP + "the right-hand side is continuous in the state, atol above its noise, and any jac right",
    ),
    WRONG_ROOT: ("the solution jumps across zero, where f holds it back", "give an atol below the scale of f's change"),
}


class AdaptiveIntegrator(Integrator):
    def __init__(self, equation: Equation, control: Control, run: RunOptions) -> None:
        self.equation, self._control, self._run, tableau = equation, control, run, radau(stage_count(control.rtol))
        self._layout = Layout(equation, tableau, control.rtol)
        self._step = step = new_step(equation, control, run, tableau, self._layout)
        self._reports = Reports(step, equation, run, control.dense_output)
        self._delays = Delays(step, equation, control.delays, control.past) if len(control.delays) else None
        self._events = None if control.events is None else Events(step, equation, control.events)
        self._local_breakpoints = control.breakpoints - run.start
        self._stall_mark, self._has_reached_old_end = (0, 0.0), False
        self.first_chunk = 1 + _FIRST_CHUNK_VALUES // max(step.width, 1)
        if run.checkpoint is not None:
            stored.keep_anchors(step)

    def begin(self) -> None:
        step = self._step
        if self._delays:
            self._delays.carry(0.0, 0.0)
        if self.equation.has_mass:
            lagged = self._delays.first_lagged() if self._delays else np.zeros(0)
            allowed = 10 * (step.atol + step.rtol * np.abs(step.state))
            self.equation.check_start(np.nextafter(step.t0, np.inf), lagged, allowed)
        if self._events:
            self._events.begin()
        step.wanted = step.fresh_length = _FIRST_SHARE * step.span
        if step.next_output < len(step.output_times):
            step.wanted = min(step.wanted, 1e-3 * step.output_times[step.next_output])
        self._start_afresh()

    def _start_afresh(self) -> None:
        """At a time where the solution may be singular."""
        step = self._step
        step.wanted = min(step.wanted, step.fresh_length, _FRESH_SHARE * step.span)
        step.is_fresh, step.needs_jacobian, step.series_start, step.series_length = True, True, 0.0, 0.0
        self._set_stop()

    def _set_stop(self) -> None:
        step, breakpoints, absolute = self._step, self._control.breakpoints, self._run.end
        if len(breakpoints):
            number = self._local_breakpoints.searchsorted(step.t + step.shortest, "right")
            absolute = breakpoints[number] if number < len(breakpoints) else absolute
        step.stop, step.absolute_stop = absolute - step.t0, absolute
        kink = self._delays.next_kink(step.t + step.shortest) if self._delays else np.inf
        if kink * (1 + 64 * EPSILON) < step.stop:
            step.stop, step.absolute_stop = kink, step.t0 + kink

    def _is_at_breakpoint(self) -> bool:
        times, t = self._local_breakpoints, self._step.t
        return bool(times.searchsorted(t) < times.searchsorted(t, "right"))

    def _at_stop(self) -> None:
        step = self._step
        gap = self._events.act() if self._events else None
        if gap is not None:
            step.wanted = min(step.wanted, 1e-3 * gap)
            step.signs[:] = np.nan
        if self._delays and (gap is not None or self._is_at_breakpoint()):
            self._delays.carry(step.t, 0.0)
        if step.t < step.span:
            self._start_afresh()

    def _fail(self, outcome: int) -> None:
        step = self._step
        self.equation.require_repeatable(step.stages.times[-1], step.state)
        reason, remedy = _FAILURES[outcome]
        if abs(step.t0) > 1e3 * step.span:
            remedy += ". So far from 0, t itself is coarsely rounded; count time from the start instead"
        raise self.equation.fault_after(step.absolute) or StepError(step.absolute_end, reason, remedy)

    def _require_progress(self) -> None:
        """Noise, or a jump of f with the state, can hold the steps at a length that would never reach the end."""
        step, (tries, t) = self._step, self._stall_mark
        made = step.taken + step.rejected - tries
        if made >= _STALL_TRIES:
            self._stall_mark, gained = (tries + made, step.t), (step.t - t) * _STALL_TRIES / made
            self.equation.require_repeatable(step.stages.times[-1], step.state)
            if any(gained < min(ahead * (step.span - step.t), behind * step.t) for ahead, behind in _STALLS):
                self._fail(COLLAPSED)

    def advance(self, count: int) -> None:
        step = self._step
        step.budget = count
        try:
            while step.budget and not (step.is_interrupted or self.is_finished()):
                loop.advance(step)
                self._reports.collect()
                if self._delays:
                    self._delays.make_room()
                if step.outcome == STOPPED:
                    self._at_stop()
                elif step.outcome not in (GOING, FULL):
                    self._fail(step.outcome)
            self._require_progress()
        except StepError as error:
            self.failure = error
        except StepFault as fault:
            self.failure = StepError(step.absolute_end, fault.reason, fault.remedy)

    def interrupt(self) -> None:
        self._step.is_interrupted = True

    def running(self) -> contextlib.AbstractContextManager[Any]:
        step, workers, stack = self._step, self.equation.workers, contextlib.ExitStack()
        if workers > 1 and len(step.memory.rates):
            stack.enter_context(self._layout.threads_on(step.memory, workers))
        if self._events:  # set for only so long, as it makes a circle of references
            step.inspect = Hook(self._events.inspect)
            stack.callback(setattr, step, "inspect", None)
        return stack

    def is_finished(self) -> bool:
        return self._step.t >= self._step.span or bool(self._events and self._events.is_terminated)

    def position(self) -> tuple[int, float, Array]:
        step = self._step
        return step.taken, step.absolute, step.state

    def progress(self) -> tuple[int, int, str]:
        return int(_PROGRESS_UNITS * (self._step.t / self._step.span)), _PROGRESS_UNITS, "‰"

    def _warn_of_doubts(self) -> None:
        step, team = self._step, self.equation.team
        has_risen = step.peak > 1 or not step.atol.all() or (np.abs(self.equation.derivatives[0]) > step.atol).any()
        if not team.any(has_risen):
            warn(
                "the solution never rises above atol, so its error was not controlled. Give an atol far below its "
                "size; if a short pulse should have moved it, give the pulse's times as breakpoints",
                AccuracyWarning,
            )
        if not math.isnan(step.doubtful_output):
            warn(
                f"the output at t = {step.doubtful_output!r} may miss the tolerance: it follows a jump so closely that "
                "the rounding of t matters",
                AccuracyWarning,
            )
        if step.has_outgrown:
            warn(
                "the solution may be on a false branch: at this order, it grows in less time than doubles can resolve",
                AccuracyWarning,
            )

    def solution(self) -> Solution:
        step, equation = self._step, self.equation
        if self.failure is None:
            self._warn_of_doubts()
        evaluations, jacobians = equation.counts.tolist()
        stats = Stats(
            steps=step.taken,
            history="soe",
            exponentials=step.memory.most_stored,
            history_bytes=8 * step.memory.most_stored * self._layout.mode_columns,
            correction="none",
            exponents=(),
            form="derivative",
            evaluations=evaluations,
            jacobians=jacobians,
            rejected=step.rejected,
            factorisations=step.factorisations,
        )
        times, values = self._reports.values()
        t_events, y_events = self._events.found() if self._events else (None, None)
        return Solution(
            times, equation.shaped(values), stats, equation.positions, self._reports.dense(), t_events, y_events
        )

    def identity(self) -> dict[str, Any]:
        control = self._control
        return {
            "steps": None,
            "the start of t_span": self._run.start,
            "rtol": control.rtol,
            "atol": absolute_tolerances(control.atol, self.equation),
            "max_step": control.max_step,
            "t_eval": None if self._run.t_eval is None else "given",
            "dense_output": control.dense_output,
            "events": self._events.identity() if self._events else None,
            "delays": control.delays,
        }

    def probes(self) -> dict[str, Array]:
        probes = {"past": self._delays.samples()} if self._delays else {}
        return probes | ({"the reset of events": self._events.last_resets()} if self._events else {})

    def samples(self, t: float, state: Array) -> dict[str, Array]:
        samples, order = super().samples(t, state), self.equation.variable_order
        samples |= {"alpha": order.at(np.array([t]))} if order else {}
        return samples | ({"events": self._events.samples(t, state)} if self._events else {})

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = stored.snapshot(self._step) | {"breakpoints": self._control.breakpoints}
        for name, part in (("reports", self._reports), ("delays", self._delays), ("events", self._events)):
            arrays |= files.with_prefix(name, part.snapshot()) if part else {}
        return {"end": self._run.end}, arrays

    def conflicts(self, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> list[str]:
        end, breakpoints = float(fields["end"]), self._control.breakpoints
        if end > self._run.end:
            return [f"t_span (it ends at {end} in the file, and may end later now, but not earlier)"]
        if not np.array_equal(arrays["breakpoints"], breakpoints[breakpoints < end]):
            return ["breakpoints"]
        lost = self._reports.lost_times(files.under_prefix("reports", arrays), end)
        return (
            [f"t_eval (up to {end}, it can hold only times that the file has, and {lost[0]} is none)"] if lost else []
        )

    def restore(self, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        step, end = self._step, float(fields["end"])
        stored.restore(step, arrays)
        self._reports.restore(files.under_prefix("reports", arrays))
        for name, part in (("delays", self._delays), ("events", self._events)):
            if part:
                part.restore(files.under_prefix(name, arrays))
        self._stall_mark = step.taken + step.rejected, step.t
        self._has_reached_old_end = step.absolute >= end

    def resume(self) -> None:
        if self._has_reached_old_end:
            self._start_afresh()
        else:
            self._set_stop()
        if not self.is_finished():
            stored.factor_again(self._step)
