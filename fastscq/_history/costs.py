"""What each method costs, in nanoseconds on the machine of docs/performance.md. Only the ratios matter."""

import math

from .._rules.exponentials import LONGEST_WINDOW, window_length
from .._rules.generating import GeneratingFunction
from .engine import panel_layout

DIRECT_REACH = 256  # the FFT history sums lags below this directly
_LEVEL_RATIO = 8

_MULTIPLY_ADD = 0.055
_FFT_LEVEL = 22.0
_FIT = 5e6


def fft_levels(capacity: int, limit: int) -> list[tuple[int, int]]:
    """(length of a part, number of parts) for each level that `capacity` values need.

    The layout depends on `limit` alone, so that an engine that has grown gives the digits of one that never had to.
    """
    levels, length = [], DIRECT_REACH
    while length <= capacity:
        # A last level that would serve only a few steps costs more than extra parts on the one below.
        is_last = limit <= 3 * _LEVEL_RATIO * length
        levels.append((length, capacity // length if is_last else min(capacity // length, _LEVEL_RATIO - 1)))
        if is_last:
            break
        length *= _LEVEL_RATIO
    return levels


def estimated_costs(function: GeneratingFunction, width: int, steps: int, tol: float) -> dict[str, float]:
    """The time of a whole run by each method, set-up included."""
    work = steps * math.prod(panel_layout(width))
    levels = fft_levels(steps, steps)
    window = window_length(function, tol)
    modes = len(function.branches) * (4 + 0.12 * -math.log(tol) * math.log(2 + steps / window))
    return {
        "direct": work * steps / 2 * _MULTIPLY_ADD,
        "fft": work * DIRECT_REACH * _MULTIPLY_ADD
        + sum((work + steps) * _FFT_LEVEL + 3e4 * parts for _, parts in levels),
        "soe": work * (2 * modes + 1.5 * window) * _MULTIPLY_ADD + _FIT if window <= LONGEST_WINDOW else math.inf,
    }
