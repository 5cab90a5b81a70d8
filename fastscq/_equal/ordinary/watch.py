"""The stability of a run, judged on the Jacobian at its ends, at fixed steps between, and wherever a mode grows."""

import math

import numpy as np

from ..._equations.ordinary import jacobian as form
from ..._equations.ordinary.equation import OrdinaryEquation
from ..._support.checks import Array
from ..._support.errors import StabilityWarning, warn
from ..settings import Grid
from ..stability import Discretisation, instability, warn_of_growth
from .spectrum import eigenvalues, is_symmetric

_NOTABLE_CHANGE = 0.02
_FREE_ALARMS = 16


class Watch:
    """Its calls of f are not counted, since a resumed run makes more of them."""

    def __init__(self, equation: OrdinaryEquation, blocks: list[tuple[Discretisation, Array]], grid: Grid) -> None:
        self._equation, self.grid, self.pattern = equation, grid, equation.linearisation.pattern
        self.frame = equation.linearisation.frame(equation.counts)  # Newton's method needs it only for a moment
        # A block of one real unknown has a real rate.
        self._blocks = [
            (method, part)
            for method, part in blocks
            if not (method.is_a_stable or (len(part) == 1 and method.safe_angle > 0))
        ]
        self._judged = 0.0, np.zeros(0)
        self.warning, self._has_outgrown, self._growth_alarms = "", False, 0

    @property
    def is_needed(self) -> bool:
        return bool(self._blocks) and not self.warning

    def jacobian(self, t: float, state: Array, gain: Array) -> Array:
        """The values on the pattern."""
        jacobian, slope, counts = self.frame, self._equation.f(t, state), self._equation.counts.copy()
        jacobian.t, jacobian.reach = t, np.abs(gain * slope).max()
        jacobian.work[form.STATE], jacobian.work[form.SLOPE] = state, slope
        jacobian.run("form")
        self._equation.counts[:] = counts
        return jacobian.values.copy()

    def _is_news(self, values: Array, h: float) -> bool:
        """Whether the last judgement, if there was one, may not hold for this Jacobian and step."""
        judged_h, judged = self._judged
        sizes = np.bincount(self.pattern.rows, np.abs(values))
        if len(judged):
            if all(method.is_resolved(sizes[part].max(), h) for method, part in self._blocks):
                return False
            changes = np.bincount(self.pattern.rows, np.abs(values - judged))
            if h == judged_h and (changes <= _NOTABLE_CHANGE * sizes).all():
                return False
        self._judged = h, values
        return True

    def judge(self, values: Array, h: float, gain: Array, t: float, hint: Array | None = None) -> None:
        """Warn, once in a run, if the scheme with this step amplifies a mode that this Jacobian damps."""
        if not (self.is_needed and np.isfinite(values).all() and self._is_news(values, h)):
            return
        has_real_rates = not self.pattern.is_dense and is_symmetric(self.pattern, values)
        for method, part in self._blocks:
            if has_real_rates and method.safe_angle > 0.01:
                continue
            rates = eigenvalues(self.pattern, values, part, gain[part[0]], hint)
            self.warning = instability(method, self.grid, rates, h, f" at t = {t:.6g}")
            if self.warning:
                warn(self.warning, StabilityWarning)
                return

    def warn_of_growth(self, t: float, state: Array) -> None:
        if not self._has_outgrown:
            self._has_outgrown = True
            self._equation.require_repeatable(t, state)
            warn_of_growth(self.grid.steps)

    def judge_growth(self, t: float, state: Array, gain: Array) -> None:
        """Warn if modes grow so fast that a step damps them. After many false alarms, only a few more are heeded."""
        self._growth_alarms += 1
        is_heeded = self._growth_alarms <= _FREE_ALARMS or math.isqrt(self._growth_alarms) ** 2 == self._growth_alarms
        if self._has_outgrown or not is_heeded or gain.min() <= 0:
            return
        values = self.jacobian(t, state, gain) * gain[self.pattern.rows]
        if np.isfinite(values).all():
            rates = eigenvalues(self.pattern, values, np.arange(self.pattern.size), 1.0)
            # Below order 1, an oscillation may have a rate with a positive real part and still fade.
            is_growing = np.abs(np.angle(rates)) < math.pi / 2 * min(
                block.operator.order for block in self._equation.blocks
            )
            if (is_growing & (rates.real > 1)).any():
                self.warn_of_growth(t, state)
