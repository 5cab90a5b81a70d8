"""The one test of whether Newton's method has converged, for error control and for equal steps.

An iteration is judged by the size of its update and by its rate, which is that size over the one before. Each solver
chooses the norm, and what to do about an iteration that is unfinished.
"""

import math

from .._jit.kernel import kernel

# ROUNDED: the update is lost in the state's rounding. NOISY: the rounding of f keeps it from shrinking.
UNFINISHED, CONVERGED, ROUNDED, NOISY = range(4)

# At this rate, the error left is as large as the update. A Jacobian that fits does better, so it is the rate to assume
# for a new one. A Jacobian that is far too large makes any update small, but then cannot halve it.
HALVING = 0.5
UNKNOWN_RATE = math.nan  # of a first update with an old Jacobian, which proves nothing


@kernel(inline=True)
def error_left(size: float, rate: float) -> float:
    """The sum of all later updates, at a rate below 1."""
    return size * rate / (1 - rate)


@kernel(inline=True)
def judge(size: float, rate: float, tolerance: float, rounding: float, noise: float) -> int:
    """The verdict on an update. The last three are in the units of `size`.

    `noise` is the largest update that the rounding of f may explain. It must be 0 for as long as a poor Jacobian may
    explain a stall too.
    """
    if size <= rounding:
        return ROUNDED
    if rate < 1 and error_left(size, rate) <= tolerance:
        return CONVERGED
    if rate >= HALVING and size <= noise:
        return NOISY
    return UNFINISHED
