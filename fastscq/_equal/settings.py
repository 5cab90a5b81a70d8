"""The arguments that every solver takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._history.methods import METHODS
from .._rules import starting
from .._rules.scheme import Scheme, checked_scheme
from .._support import checks, files
from .._support.checks import Array

ROUNDING = 4 * float(np.finfo(float).eps)
REFINEMENT = 16  # how much finer each auxiliary run is than the last
_SMALLEST_POWER = 1e-250


class Grid(NamedTuple):
    start: float
    end: float
    h: float
    steps: int

    def time(self, n: Any) -> Any:
        return np.where(n == self.steps, self.end, self.start + n * self.h)[()]

    def probe_times(self) -> Array:
        """A few times at which to recognise a user's function."""
        return self.time(np.unique(np.ceil(self.steps * np.array([1e-18, 0.137, 0.382, 0.708, 1.0]))))

    def finer(self, steps: int) -> "Grid":
        """The first `steps` steps of this grid, refined."""
        return Grid(self.start, float(self.time(steps)), self.h / REFINEMENT, steps * REFINEMENT)

    def can_scale(self, order: float) -> bool:
        """Whether h^order and its inverse stay far from overflow."""
        return self.h > 0 and abs(math.log(self.h)) * max(order, 1.0) < -math.log(_SMALLEST_POWER)


def _checked_grid(t_span: Any, steps: Any) -> Grid:
    span = checks.real_vector("t_span", t_span)
    if len(span) != 2:
        example = f"(0, {span[0]:g})" if len(span) == 1 else "(0, 1), with any output times in t_eval"
        raise ValueError(f"t_span must be a pair (t0, t1), got {checks.shown(t_span)}; write t_span={example}")
    start, end = span.tolist()
    if not start < end:
        raise ValueError(f"t_span must increase, since a fractional equation runs only forwards, got ({start}, {end})")
    count = checks.integer("steps", steps, 1)
    h = (end - start) / count
    if not ROUNDING * max(abs(start), abs(end)) < h < math.inf:
        raise ValueError(
            f"t_span=({start}, {end}) cannot be cut into steps={count} distinct times; "
            "start nearer to 0, or take fewer steps"
        )
    return Grid(start, end, h, count)


def _checked_times(t_eval: Any, grid: Grid) -> Array:
    times = checks.real_vector("t_eval", t_eval)
    slack = ROUNDING * max(abs(grid.start), abs(grid.end))
    outside = (times < grid.start - slack) | (times > grid.end + slack)
    if outside.any():
        raise ValueError(f"t_eval must lie within t_span=({grid.start}, {grid.end}), but holds {times[outside][0]}")
    if np.any(times[1:] < times[:-1]):
        raise ValueError("t_eval must not decrease; sort it with numpy.sort")
    return times


def _checked_correction(correction: Any) -> Any:
    if isinstance(correction, str):
        if correction not in ("auto", "first-steps"):
            raise ValueError(
                f"correction must be 'auto', 'first-steps', None or a sequence of exponents, got {correction!r}"
            )
        return correction
    exponents = () if correction is None else starting.checked_exponents("correction", correction)
    if any(exponent < 0 for exponent in exponents):
        raise ValueError(
            f"correction must hold the exponents of a bounded solution, so none below 0, got {list(exponents)}"
        )
    return exponents or None


@dataclass(frozen=True)
class Settings:
    grid: Grid
    scheme: Scheme
    correction: Any
    history: str
    tol: float
    t_eval: Array | None
    progress: bool
    checkpoint: str | None
    checkpoint_seconds: float

    @classmethod
    def checked(
        cls,
        t_span: Any,
        steps: Any,
        scheme: Any,
        correction: Any,
        history: Any,
        tol: Any,
        t_eval: Any,
        progress: Any,
        checkpoint: Any,
        checkpoint_seconds: Any,
    ) -> "Settings":
        grid = _checked_grid(t_span, steps)
        if not isinstance(progress, bool | np.bool_):
            raise TypeError(f"progress must be True or False, got {checks.shown(progress)}")
        never = isinstance(checkpoint_seconds, float) and checkpoint_seconds == math.inf
        seconds = math.inf if never else checks.real("checkpoint_seconds", checkpoint_seconds)
        if seconds < 0:
            raise ValueError(f"checkpoint_seconds must not be negative, got {seconds}")
        settings = cls(
            grid,
            checked_scheme(scheme),
            _checked_correction(correction),
            checks.choice("history", history, METHODS),
            checks.tolerance(tol),
            None if t_eval is None else _checked_times(t_eval, grid),
            bool(progress),
            None if checkpoint is None else checks.path("checkpoint", checkpoint),
            seconds,
        )
        if settings.checkpoint is not None:
            files.require_writable(settings.checkpoint)
        return settings


def checked_derivatives(
    initial_derivatives: Any, order: float, convert: Callable[[str, Any], Array], example: str
) -> list[Array]:
    """The ceil(order) - 1 initial derivatives, each through `convert(name, value)`."""
    needed = math.ceil(order) - 1
    try:
        given = [] if initial_derivatives is None else list(initial_derivatives)
    except TypeError:
        raise TypeError(
            f"initial_derivatives must be a list such as [{example}], got {checks.shown(initial_derivatives)}"
        ) from None
    if len(given) != needed:
        call = f"initial_derivatives=[{', '.join([example] * needed)}]" if needed else "no initial_derivatives"
        raise ValueError(
            f"an equation of order {order} takes {needed} initial_derivatives, got {len(given)}; "
            f"for a start at rest, pass {call}"
        )
    return [convert(f"initial_derivatives[{index}]", value) for index, value in enumerate(given)]
