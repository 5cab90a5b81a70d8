"""The `h` of `integral` and `derivative`: a spacing, or the times of the samples."""

from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.checks import Array

_ROUNDINGS = 4
_COARSEST_ROUNDING = 0.05  # of the spacing; times that are told apart no better than this are taken as they are


def _is_even(times: Array, steps: Array, spacing: float, rounding: float) -> bool:
    if max(steps.max() - spacing, spacing - steps.min()) > min(rounding, _COARSEST_ROUNDING * spacing):
        return False
    # Times that were summed step by step drift from the line, but only by the rounding of each sum.
    drift = np.abs(times - times[0] - spacing * np.arange(len(times))).max()
    return bool(drift <= rounding + np.finfo(float).eps * len(steps) ** 2 * spacing)


def spacing_or_times(h: ArrayLike, count: int) -> float | Array:
    """The spacing, if it is one up to rounding; otherwise the times."""
    if not isinstance(h, Sized) or getattr(h, "ndim", None) == 0:
        return checks.positive("h", h)
    times = checks.array("h", h)
    if times.dtype.kind == "c":
        raise TypeError(f"h must be real, got {checks.shown(h)}")
    if times.shape != (count,):
        raise ValueError(
            f"h must be the spacing, or one time for each of the {count} samples along the axis, "
            f"got shape {times.shape}"
        )
    if count < 2:
        return 1.0
    given = np.asarray(h)
    if given.dtype.kind in "iu":  # such as nanoseconds since 1970, which have more digits than a float
        whole = given.astype(np.uint64)
        times = np.where(given >= given[0], (whole - whole[0]).astype(float), -1.0)
    with np.errstate(over="ignore"):
        steps, span = np.diff(times), times[-1] - times[0]
    if steps.min() <= 0:
        index = int(np.argmax(steps <= 0)) + 1
        raise ValueError(
            f"the times in h must increase, but {given[index]} at index {index} follows {given[index - 1]}; "
            "sort the samples by time, and merge those of the same time"
        )
    if span == np.inf:
        raise ValueError("the times in h span more than a float can hold; rescale them")
    precision = np.finfo(given.dtype if given.dtype in (np.float16, np.float32) else float).eps
    rounding = _ROUNDINGS * float(precision) * max(abs(times[0]), abs(times[-1]))
    spacing = float(span) / (count - 1)
    return spacing if _is_even(times, steps, spacing, rounding) else times
