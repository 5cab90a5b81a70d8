"""The length of the next step."""

import math

from .._jit.kernel import kernel
from .._jit.native import larger, smaller
from .forcing import seen_at
from .step import EPSILON, GOING, OUTGROWN, WRONG_ROOT, Step

_LEAST_ULPS = 4  # of t, in a step
_LEAST_SHARE = 1 / 16  # of the time since t0, which a step may have even if that is below an ulp of t0
_ON_A_RUNG, _AT_THE_STOP = 1e-6, 1e-10  # so much rounding is forgiven
# After a failure.
_AIM = 0.3  # of the tolerance
_ASSUMED_ORDER, _LEAST_ORDER = 0.6, 0.1  # the first in stages: near a singular point an error falls slowly
_LEAST_CUT, _MOST_CUT, _MOST_FRESH_CUT = 0.8, 0.1, 1e-6  # factors of the length, as are the next two
_UNSOLVED_CUT, _DRASTIC_CUT = 0.4, 1e-3  # the second where a length says nothing of the equation's own time scale
_SINGULAR_AGE = 1e-3  # a step so much shorter than the time since the last singular point has met another
# After a success.
_SAFETY = 0.9
_LEAST_ERROR = 1e-30
_MOST_GROWTH = 16.5  # a little more than the ladder's 16
_MOST_FRESH_GROWTH = 1e3  # from the first step after one stop to that after the next
_LEAST_TREND = 0.3


@kernel(inner=True)
def choose_length(step: Step) -> None:
    """Steps come from a ladder. Then factors are reused, and a small change of a parameter seldom changes the steps."""
    t, control = step.t, step.control
    resolution = smaller(_LEAST_ULPS * EPSILON * abs(step.absolute), _LEAST_SHARE * t)
    step.least = larger(larger(_LEAST_ULPS * EPSILON * t, resolution), control.shortest)
    halvings = math.log2(control.longest / larger(control.wanted, step.least))
    rung = larger(math.ceil(control.rungs * halvings - _ON_A_RUNG), 0)
    h = control.longest * 2.0 ** (-rung / control.rungs)
    is_least = h <= 2 * step.least  # any shorter might round to the same step
    if is_least:
        h = step.least
    if t + h * (1 + _AT_THE_STOP) + control.shortest >= step.stop:
        step.end, step.absolute_end = step.stop, step.absolute_stop
    else:
        step.end = t + h
        step.absolute_end = smaller(step.t0 + step.end, step.absolute_stop)
    step.h = step.end - t
    if is_least:
        step.least = larger(step.least, step.h)
    for k in range(step.tableau.stages):
        step.stages.times[k] = seen_at(step, t + step.tableau.nodes[k] * step.h)


@kernel(inline=True)
def _observed_order(step: Step) -> float:
    """With which the error falls, from the last two failures if there were two."""
    control = step.control
    if control.failed_error:
        order = math.log(control.failed_error / step.error) / math.log(control.failed_length / step.h)
        return smaller(larger(_LEAST_ORDER, order), step.tableau.stages)
    return 1.0 if control.is_fresh else _ASSUMED_ORDER * step.tableau.stages


@kernel(inner=True)
def after_failure(step: Step) -> None:
    control, factor, error = step.control, _UNSOLVED_CUT, 0.0
    if step.outcome == GOING:  # it was solved, and its error is too large
        most_cut = _MOST_FRESH_CUT if control.is_fresh else _MOST_CUT
        factor, error = larger((_AIM / step.error) ** (1 / _observed_order(step)), most_cut), step.error
    elif step.outcome == OUTGROWN or (control.is_fresh and step.outcome != WRONG_ROOT):
        factor = _DRASTIC_CUT
    control.wanted = step.h * smaller(factor, _LEAST_CUT)
    control.failed_error, control.failed_length = error, step.h
    control.failures += 1
    if step.h < _SINGULAR_AGE * (step.t - control.origin):
        control.origin = step.t


@kernel(inner=True)
def after_success(step: Step) -> None:
    """The ideal step is extrapolated, but to grow no faster than the time since the last singular point."""
    control, h, error = step.control, step.h, larger(step.error, _LEAST_ERROR)
    ideal, trend, most_growth = h * error ** (-1 / step.tableau.stages), 1.0, _MOST_GROWTH
    is_forced = step.error > 1
    if control.is_fresh:
        control.fresh_length = h * smaller(larger(_AIM / error, 1.0), _MOST_FRESH_GROWTH)
        control.origin, control.last_ideal = step.t, 0.0
    else:
        if control.last_ideal and not is_forced:
            age = step.t - control.origin
            trend = larger(smaller(ideal / control.last_ideal, 1 + h / (age + 0.5 * h)), _LEAST_TREND)
        if control.failures:
            most_growth = 1.0
        control.last_ideal = ideal
    control.wanted = smaller(_SAFETY * ideal * trend, h * most_growth)
    if control.is_fresh or is_forced or not step.stages.is_cheap:
        control.wanted = larger(control.wanted, h)
    if is_forced:
        control.forced += 1
    else:
        control.forced = 0
        control.wanted = larger(control.wanted, 3 * step.least)  # up to twice the least step counts as the least
    control.is_fresh, control.failures, control.failed_error = False, 0, 0.0
