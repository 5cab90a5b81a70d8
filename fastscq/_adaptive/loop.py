"""The compiled loop: guess, solve, judge, and keep or reject."""

import numpy as np

from .._jit.callback import invoke
from .._jit.frame import is_set, run
from .._jit.kernel import kernel
from .._jit.loops import copy
from .._jit.native import fma, larger, smaller
from . import control, doubts, forcing, newton, pulses
from .memory import absorb, has_drifted, prepare, realign, recall, settle
from .polynomial import expand, legendre_terms, read_record, write_record
from .step import COLLAPSED, FULL, GOING, KINKED, ROUGH, STOPPED, Step, agreed
from .tableau import combine

_SLOW_FALL = 0.04  # from the middle of a series to its end; that of a kink falls no faster
_MOST_FORCED = 100  # steps in a row that miss the tolerance at the least length; a jump needs a few


@kernel(inner=True)
def _useful_degree(step: Step) -> int:
    """Beyond its own step the series diverges, so it is cut at its smallest term."""
    sizes, terms = step.series_sizes, step.basis[0]
    if not step.series_start:
        return len(sizes) if step.series_length else 0
    legendre_terms(1 + step.h / step.series_length, terms)
    degree, least = 0, np.inf
    for m in range(len(sizes)):
        following = m + 1 if m + 1 < len(sizes) else m - 1
        term = larger(sizes[m] * terms[m], sizes[following] * terms[following])
        if term < least:
            degree, least = m + (m + 1 == len(sizes)), term
    return degree


@kernel(inner=True)
def _follow_series(step: Step, degree: int) -> None:
    """The increments of the step in hand, read from the last series."""
    tableau, increments, basis = step.tableau, step.memory.increments, step.basis
    stages, x = tableau.stages, basis[0]
    start, ratio = 2 * step.series_start - 1, 2 * step.h / step.series_length
    for k in range(stages):
        x[k] = basis[2, k] = fma(tableau.nodes[k], ratio, start)
        basis[1, k] = 1.0
    for m in range(1, degree):  # row 1 + m holds P_m
        keep, lower, upper, higher = m / (m + 1), basis[m], basis[m + 1], basis[m + 2]
        for k in range(stages):
            higher[k] = fma(1 + keep, x[k] * upper[k], -keep * lower[k])
    at_start = 1.0
    for m in range(degree):
        at_start *= start  # which is 1 or -1
        for k in range(stages):
            basis[2 + m, k] -= at_start
    for first in range(0, len(increments), stages):
        combine(tableau, increments[first:], basis[2 : 2 + degree], step.series[first:])


@kernel(inner=True)
def _guess(step: Step) -> None:
    """Each column's top level follows the last series, and the levels below are its integrals."""
    tableau, increments, integrals = step.tableau, step.memory.increments, step.newton.changes
    stages = tableau.stages
    _follow_series(step, _useful_degree(step))
    for level in range(len(step.weights) - 2, -1, -1):
        combine(tableau, integrals, tableau.integrate, increments[(level + 1) * stages :])
        for k in range(stages):
            for i in range(step.width):
                if level < step.tops[i]:
                    slope = fma(tableau.nodes[k], step.values[level + 1, i], integrals[k, i])
                    increments[level * stages + k, i] = step.h * slope


@kernel(inner=True)
def _open(step: Step) -> None:
    """All that the stages need and that does not depend on them."""
    memory, past = step.memory, step.memory.past.flat
    run(step.read_orders)
    prepare(memory, step.t, step.h)
    for entry in range(len(past)):
        past[entry] = 0.0
    if is_set(memory.recall):
        run(memory.recall)
    elif memory.count:
        recall(memory, np.int64(0), len(memory.panels), np.int64(0))
    for k in range(len(step.free)):
        invoke(step.g, step.stages.times[k])
        for i in range(step.width):
            step.free[k, i] = step.g.value[i] - step.values[len(step.weights), i]


@kernel(inner=True)
def _look_ahead(step: Step) -> None:
    """At the forcing of the step in hand, where its stages may not show all."""
    if step.control.is_fresh:
        if step.absolute and not step.control.failures:
            run(step.look_near_stop)
        run(step.look_at_start)
    elif is_set(step.scan):
        newton.set_states(step)  # a break must be there at these too
        run(step.scan)


@kernel(inner=True)
def _seek_a_break(step: Step) -> None:
    """Set `outcome` to what Python should look for in a step that has failed. A first step fails at its own start."""
    step.outcome = GOING
    if not step.control.is_fresh:
        if len(step.lag.delays):
            step.outcome = KINKED
        run(step.look_for_roughness)


@kernel(inner=True)
def _may_hide_a_break(step: Step) -> bool:
    """Whether a step that would pass is first searched.

    Its estimate is too low if it holds a kink, and a pulse in it may be the first of many. Both make its series fall
    slowly.
    """
    if step.control.is_fresh or not is_set(step.look_for_roughness):
        return False
    sizes, last = step.series_sizes, step.tableau.stages - 1
    tail, middle = sizes[last - 1] + sizes[last], sizes[last // 2] + sizes[last // 2 + 1]
    tail_error = step.raw_error * tail / sizes[last]  # the last term alone vanishes for a kink at certain places
    is_suspect = tail > _SLOW_FALL * middle and tail_error > forcing.NOTABLE
    return agreed(step, 1.0 if is_suspect else 0.0) > 0


@kernel(inner=True)
def _cut_short(step: Step) -> None:
    """End the step after the length `cut`, on its own polynomial.

    The memory needs only that length, so it is kept to all its digits, however few of them the time can hold.
    """
    step.h = larger(step.cut, step.control.shortest)
    step.end = smaller(step.t + step.h, step.end)
    step.absolute_end = step.t0 + step.end
    _follow_series(step, step.tableau.stages)
    prepare(step.memory, step.t, step.h)
    newton.set_states(step)
    expand(step)


@kernel(inner=True)
def _report(step: Step) -> None:
    first, times = step.output.next, step.output.times
    while step.output.next < len(times) and times[step.output.next] <= step.end:
        if step.output.next == first:
            write_record(step, step.pending)
        read_record(step, step.pending, times[step.output.next], step.output.states[step.output.next])
        if times[step.output.next] < step.doubts.doubtful_until:
            doubts.note_output(step)
        step.output.next += 1
    if len(step.output.log):
        write_record(step, step.output.log[step.output.logged])
        step.output.logged += 1
        if step.output.logged == len(step.output.log):
            step.outcome = FULL
    run(step.remember)


@kernel(inner=True)
def _keep_free_term(step: Step) -> None:
    last, y, g = step.tableau.stages - 1, step.values[0], step.values[len(step.weights)]
    for i in range(step.width):
        g[i] += step.free[last, i]
        step.origins[0, i] = g[i]
        step.integral[i] += step.memory.increments[last, i]
        if has_drifted(y[i], g[i], step.integral[i]):
            y[i] = g[i] + step.integral[i]


@kernel(inner=True)
def _keep(step: Step) -> None:
    memory, stages, levels = step.memory, step.tableau.stages, len(step.weights)
    if is_set(memory.absorb):
        run(memory.absorb)
    elif memory.count:
        absorb(memory, np.int64(0), len(memory.panels), np.int64(0))
    settle(memory)
    copy(step.values[0], step.stages.states[stages - 1])
    copy(step.last_operated, step.stages.operated[stages - 1])
    for level in range(1, levels):
        values, increment = step.values[level], memory.increments[(level + 1) * stages - 1]
        for i in range(step.width):
            values[i] += increment[i]
    if len(step.free):
        _keep_free_term(step)
    if memory.count:
        realign(memory, step.values, step.origins)
    for i in range(step.width if step.doubts.peak <= 1 else 0):
        step.doubts.peak = larger(step.doubts.peak, abs(step.values[0, i]) / step.atol[i])
    step.t, step.absolute, step.taken = step.end, step.absolute_end, step.taken + 1
    step.series_start, step.series_length = 1.0, step.h
    if step.h >= step.pace.widest:
        step.pace.widest, step.pace.widest_time, step.pace.widest_error = (
            step.h,
            step.stages.times[stages - 1],
            step.error,
        )
        copy(step.pace.widest_state, step.values[0][: step.width])
        copy(step.pace.widest_sizes, step.series_sizes)


@kernel(compact=True)
def advance(step: Step) -> None:
    """Try up to `budget` steps, or until `outcome` calls for Python."""
    step.outcome = GOING
    while step.budget > 0 and step.outcome == GOING and not step.is_interrupted:
        step.budget -= 1
        control.choose_length(step)
        _open(step)
        was_guessed = step.series_length > 0
        is_repeated = was_guessed and not step.series_start and step.h == step.series_length
        _guess(step)
        _look_ahead(step)
        if step.outcome == ROUGH:
            return
        newton.solve(step)
        is_least = step.h <= step.least
        if step.outcome == GOING:
            newton.set_states(step)
            newton.set_operator(step)
            expand(step)
            control.estimate(step)
            step.series_start, step.series_length = 0.0, step.h
            if step.error <= 1 or is_least:
                run(step.check_root)
        if step.outcome != GOING:
            step.series_start, step.series_length, step.newton.needs_jacobian = 0.0, 0.0, True
            step.pace.unsolved += 1
            if is_least and not was_guessed:
                return
        if step.outcome != GOING or (step.error > 1 and not is_least):
            control.after_failure(step)
            _seek_a_break(step)
            continue
        if not is_repeated and _may_hide_a_break(step):
            run(step.look_for_roughness)
        if step.outcome == ROUGH:
            step.rejected += 1
            return
        if step.control.forced >= _MOST_FORCED:
            step.outcome = COLLAPSED
            return
        doubts.note_trust(step)
        if step.error > 1:
            run(step.note_outrun_step)
        control.after_success(step)
        step.cut = np.inf
        if is_set(step.inspect):
            write_record(step, step.pending)
            run(step.inspect)
            if step.cut < step.h:
                _cut_short(step)
        _report(step)
        pulses.note_coverage(step)
        _keep(step)
        if step.t >= step.stop or step.cut < np.inf:
            step.outcome = STOPPED
