"""The error of a step, and the length of the next.

The estimate is the top Legendre coefficient of the step's polynomial. No step can follow a power such as t^0.02, but
its error fades as the kernel does, so it is judged by what is left of it at the next output.
"""

import math

from .._jit.frame import is_set, run
from .._jit.kernel import kernel
from .._jit.native import larger, smaller
from .._linear.interface import size_of
from .forcing import seen_at
from .step import CAUTION, EPSILON, GOING, JITTER, OUTGROWN, WRONG_ROOT, Step, agreed
from .tableau import combine

_SAFETY = 0.9
_MOST_GROWTH = 16.5
_NOTABLE_GROWTH = 1e-3  # within one step
_NOISY_ERROR = 0.01  # what noise may hide, which lets a step grow by about half
SINGULAR_SHARE = 1e-12  # of the span: the time that an error is given to fade where any time may be an output


@kernel(inner=True)
def choose_length(step: Step) -> None:
    """Steps come from a ladder. Then factors are reused, and a small change of a parameter seldom changes the steps."""
    t, tableau = step.t, step.tableau
    resolution = smaller(4 * EPSILON * abs(step.absolute), t / 16)
    step.least = larger(larger(4 * EPSILON * t, resolution), step.control.shortest)
    rung = math.ceil(
        step.control.rungs * math.log2(step.control.longest / larger(step.control.wanted, step.least)) - 1e-6
    )
    h = step.control.longest * 2.0 ** (-larger(rung, 0) / step.control.rungs)
    is_least = h <= 2 * step.least  # any shorter might round to the same step
    h = step.least if is_least else h
    if t + h * (1 + 1e-10) + step.control.shortest >= step.stop:
        step.end, step.absolute_end = step.stop, step.absolute_stop
    else:
        step.end = t + h
        step.absolute_end = smaller(step.t0 + step.end, step.absolute_stop)
    step.h = step.end - t
    if is_least:
        step.least = larger(step.least, step.h)
    for k in range(tableau.stages):
        step.stages.times[k] = seen_at(step, t + tableau.nodes[k] * step.h)


@kernel(inline=True)
def fading_time(step: Step) -> float:
    has_output = step.output.next < len(step.output.times)
    return smaller(step.control.horizon, (step.output.times[step.output.next] if has_output else step.span) - step.t)


@kernel(inner=True)
def _singular_error(step: Step, i: int) -> float:
    """A first step misses much of a forcing that starts from infinity, so all of its increment counts as error.

    That is held to the tolerance of the state before, since the step's own values may be far larger than later ones.
    """
    top = step.tops[i]
    tolerance = (step.atol[i] + step.rtol * abs(step.values[0, i])) * step.span ** -float(top)
    tolerance += step.rtol * abs(step.values[top, i]) + 1e-300
    return CAUTION * abs(step.memory.increments[(top + 1) * step.tableau.stages - 1, i]) / tolerance


@kernel(inline=True)
def is_growing(step: Step) -> bool:
    return agreed(step, step.stages.pencil.own_growth / size_of(step.memory.shifts[0, 0])) > _NOTABLE_GROWTH


@kernel(inner=True)
def _excuse_noise(step: Step, clean_error: float, noise: float) -> None:
    """The rounding of t makes a steep forcing noisy, and no shorter step would do better.

    That is so just after a point t1 where f goes like (t - t1)^0.3, and wherever t is large. A solution that is steep
    by itself has no such excuse.
    """
    if clean_error >= 0.5 * step.error:
        return
    run(step.look_for_drive)
    is_driven_by_its_past = len(step.lag.delays) > 0 and not is_growing(step)
    if step.probe.is_driven or is_driven_by_its_past:
        step.error, step.noise = larger(clean_error, _NOISY_ERROR), noise
        step.raw_error = larger(step.raw_error - JITTER * noise, step.error)


@kernel(inner=True)
def estimate(step: Step) -> None:
    """Set `error` and `raw_error`, in tolerances, from the series."""
    tableau, kinds, levels = step.tableau, step.stages.pencil.kinds, len(step.weights)
    stages, operated, at_start, tau = tableau.stages, step.stages.operated, step.newton.changes, fading_time(step)
    combine(tableau, at_start, tableau.to_start, operated)
    # Fading excuses only so much. Beyond that, an error could change what the equation does next.
    slack = math.sqrt(step.rtol)
    harmless = 30 * step.rtol + 1e4 * EPSILON  # a relative jump of f; a stiff decay leaves its operator no smoother
    # The misfit of g itself is gone with the step. What it does to f shows in the increments.
    free_fade = smaller(step.h / tau, 1.0)
    if not step.control.is_fresh:
        free_fade = larger(free_fade, slack)
    ulp = EPSILON * abs(step.absolute) / step.h  # of t, in steps
    error, raw, clean, most_noise, roughest = 0.0, 0.0, 0.0, 0.0, 0
    kind, fade, full_fade, gain = -1, 1.0, 1.0, 0.0
    for i in range(step.width):
        top = step.tops[i]
        if kinds[i] != kind:
            kind = kinds[i]
            full_fade = smaller(step.h / tau, 1.0) ** step.fading[kind]
            lasting = (
                smaller(step.h / (SINGULAR_SHARE * step.span), 1.0) ** step.fading[kind]
                if step.control.is_fresh
                else 1.0
            )
            fade = larger(full_fade, slack * lasting)
            gain = (size_of(tableau.eigenvalues[0]) / step.h) ** float(top) / size_of(step.memory.shifts[0, kind])
        own = CAUTION * abs(step.series[(top + 1) * stages - 1, i])
        if not step.control.is_fresh:  # a jump before the first stage shows only against the last step
            last = step.last_operated[i]
            own = larger(own, gain * (abs(at_start[0, i] - last) - harmless * abs(last)))
        change = larger(abs(step.series[top * stages, i]), gain * abs(operated[stages - 1, i] - operated[0, i]))
        own, noise = own * step.weights[top, i], ulp * change * step.weights[top, i]
        error, clean = larger(error, fade * own), larger(clean, fade * (own - JITTER * noise))
        for level in range(top):
            clean = larger(clean, CAUTION * abs(step.series[(level + 1) * stages - 1, i]) * step.weights[level, i])
        if step.control.is_fresh and step.probe.is_singular[i]:
            clean = larger(clean, full_fade * _singular_error(step, i))
        if len(step.free):
            whole = CAUTION * abs(step.series[(levels + 1) * stages - 1, i]) * step.weights[0, i]
            noise = ulp * abs(step.series[levels * stages, i]) * step.weights[0, i]
            error, clean = larger(error, free_fade * whole), larger(clean, free_fade * (whole - JITTER * noise))
            own = larger(own, whole)
        most_noise = larger(most_noise, noise)
        if own > raw:
            roughest, raw = i, own
    for m in range(stages if step.width else 0):
        step.series_sizes[m] = abs(step.series[step.tops[roughest] * stages + m, roughest])
    step.error, step.raw_error = agreed(step, smaller(larger(error, clean), 1e300)), agreed(step, smaller(raw, 1e300))
    step.noise = 0.0
    if step.error > _NOISY_ERROR and is_set(step.look_for_drive):
        _excuse_noise(step, agreed(step, clean), agreed(step, most_noise))


@kernel(inner=True)
def after_failure(step: Step) -> None:
    h, factor = step.h, 0.4
    if step.outcome == GOING:
        # Near a singular point the error falls far more slowly than h^stages.
        slope = 1.0 if step.control.is_fresh else 0.6 * step.tableau.stages
        if step.control.failed_error:
            slope = math.log(step.control.failed_error / step.error) / math.log(step.control.failed_length / h)
            slope = smaller(larger(0.1, slope), step.tableau.stages)
        factor = larger((0.3 / step.error) ** (1 / slope), 1e-6 if step.control.is_fresh else 0.1)
    elif step.outcome == OUTGROWN or (step.control.is_fresh and step.outcome != WRONG_ROOT):
        factor = 1e-3
    step.control.failed_error, step.control.failed_length = step.error if step.outcome == GOING else 0.0, h
    step.control.wanted, step.control.failures, step.rejected = (
        h * smaller(factor, 0.8),
        step.control.failures + 1,
        step.rejected + 1,
    )
    if h < 1e-3 * (step.t - step.control.origin):
        step.control.origin = step.t


@kernel(inner=True)
def after_success(step: Step) -> None:
    """The ideal step is extrapolated, but to grow no faster than the time since the last singular point."""
    h, error = step.h, larger(step.error, 1e-30)
    ideal, trend = h * error ** (-1 / step.tableau.stages), 1.0
    if step.control.is_fresh:
        step.control.fresh_length, step.control.origin = h * smaller(larger(0.3 / error, 1.0), 1e3), step.t
    elif step.control.last_ideal and step.error <= 1:
        age = step.t - step.control.origin
        trend = larger(smaller(ideal / step.control.last_ideal, 1 + h / (age + 0.5 * h)), 0.3)
    wanted = smaller(
        _SAFETY * ideal * trend, h * (1.0 if step.control.failures and not step.control.is_fresh else _MOST_GROWTH)
    )
    if step.control.is_fresh or step.error > 1 or not step.stages.is_cheap:
        wanted = larger(wanted, h)
    if step.error <= 1:
        wanted = larger(wanted, 3 * step.least)  # up to twice the least step counts as the least
    step.control.wanted, step.control.last_ideal = wanted, 0.0 if step.control.is_fresh else ideal
    step.control.forced = step.control.forced + 1 if step.error > 1 else 0
    step.control.is_fresh, step.control.failures, step.control.failed_error = False, 0, 0.0
