"""Whether f and the solution follow the powers of t on which starting weights are exact.

Those powers, fitted to the first steps, give a solution at all times. Between the steps it must nearly satisfy the
equation, or every later step inherits the difference. And for many steps it must stay about as large as the true one,
since starting weights go on correcting for the powers when the solution has long since left them.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gamma, rgamma

from ..._rules import starting
from ..._rules.rule import finite_order
from ..._support.checks import Array
from ..corrections import Start
from ..operator import Operator, Term
from ..settings import Grid
from .samples import values_at
from .stepper import OdeStepper

# None of the limits is a round number, so that no round input lies on one.
_OVERSHOOT = 1.53
_DEFECT, _LARGEST_DEFECT = 4.7, 0.061  # the first times steps^(1 - order); both in steps, beside the size of f
_ROUNDING = 16 * float(np.finfo(float).eps)
_LENIENCE = 3.1
_LONGEST_WINDOW, _CHUNK = 64, 32


@functools.cache
def _probes(steps: int) -> tuple[Array, Array]:
    """Places between the first steps, and the share of a step for which each stands."""
    places = np.r_[0.11 / 1.45 ** np.arange(12, 0, -1), np.arange(0.11, steps, 1 / 16)]
    return places, np.gradient(places)


@functools.cache
def _marks(steps: int, window: int) -> Array:
    return np.array([*(2.0**k for k in range(10) if steps < 2**k < window), window])


def _integrated(exponents: Sequence[float], alpha: float, n: Array) -> Array:
    """I^alpha of each power (columns) at these steps (rows)."""
    powers = np.array(exponents, float)
    return n[:, None] ** (powers + alpha) * (gamma(powers + 1) * rgamma(powers + alpha + 1))


@functools.lru_cache(maxsize=256)
def _extension(exponents: tuple[float, ...], alpha: float, steps: int, window: int) -> Array:
    """From samples 0 to `steps` to I^alpha of the powers through them, at the probes and then at the marks."""
    n = np.concatenate([_probes(steps)[0], _marks(steps, window)])
    matrix = np.zeros((len(n), steps + 1))
    matrix[:, starting.sample_indices(exponents)] = _integrated(exponents, alpha, n) @ starting.amplitude_matrix(
        exponents
    )
    return matrix


class Trial:
    """Sizes are those of slopes. Where y has left its free term by d at step n, that is the constant f that gives d."""

    def __init__(self, stepper: OdeStepper, start: Start) -> None:
        self._stepper, self._start, self._steps = stepper, start, len(start.states) - 1
        self._window = max(min(stepper.grid.steps // 4, _LONGEST_WINDOW), self._steps)
        self._probes, self._shares = _probes(self._steps)
        self._marks = _marks(self._steps, self._window)
        count = len(self._probes) + len(self._marks)
        self._deviations, self._rounding, self._slopes = np.zeros((3, count, stepper.width))
        self._orders, self._gains = np.zeros((2, stepper.width))
        operator = stepper.operator
        leading: dict[range, tuple[float, ...]] = {}
        for term, scale, own in zip(operator.terms, operator.scales, start.plan.terms, strict=True):
            is_leading = term.columns not in leading
            self._add_term(term, scale, leading.setdefault(term.columns, own), is_leading)
        deviations = start.interpolated if stepper.is_integral else start.signal
        self._first = self._as_slopes(np.arange(1.0, self._steps + 1), deviations[1:])
        self.sizes = np.abs(self._first).max(axis=0)  # the largest seen

    def _add_term(self, term: Term, scale: float, exponents: tuple[float, ...], is_leading: bool) -> None:
        stepper, part, alpha = self._stepper, term.part, term.rule.alpha
        signal = self._start.signal[:, part]
        fit, operated = (_extension(exponents, order, self._steps, self._window) for order in (0.0, alpha))
        to_deviation, to_slope = (scale * operated, fit) if stepper.is_integral else (fit, scale * operated)
        self._slopes[:, part] += to_slope @ signal
        if is_leading:
            self._deviations[:, part] = to_deviation @ signal
            self._rounding[:, part] = _ROUNDING * np.abs(to_deviation) @ np.abs(signal)
            self._orders[part] = abs(alpha)
            self._gains[part] = abs(scale if stepper.is_integral else 1 / scale) / math.gamma(1 + abs(alpha))
        elif term.differences < len(stepper.taylor):
            powers = _integrated(range(len(stepper.taylor)), alpha, self._probes)
            self._slopes[: len(powers), part] += scale * powers @ stepper.operator.own_polynomial(term)

    def _as_slopes(self, n: Array, deviations: Array) -> Array:
        return deviations / (self._gains * n[:, None] ** self._orders)

    def _size_for_defect(self, lenience: float = 1.0) -> Array:
        """How large f must become for the defect between the first steps to do no harm."""
        stepper, count = self._stepper, len(self._probes)
        states = stepper.free_terms(self._probes) + self._deviations[:count]
        times = np.maximum(stepper.grid.time(self._probes), math.nextafter(stepper.grid.start, math.inf))
        slopes = values_at(stepper.equation.f, times, states)
        stepper.equation.counts[0] += count
        defect = self._shares @ np.abs(slopes - self._slopes[:count])
        defect -= _ROUNDING * self._steps * stepper.problem.sensitivity(states[-1])
        steps = float(stepper.grid.steps)
        allowed = max(_DEFECT * steps ** (1 - finite_order(stepper.rule)), 1e-13 * steps)
        return defect / min(allowed * lenience**2, _LARGEST_DEFECT * lenience)

    def _sizes_for_powers(self) -> Array:
        """How large the solution must have become by each mark, for the size and the swings of its powers."""
        count = len(self._probes)
        fitted = self._as_slopes(self._marks, self._deviations[count:])
        swings = np.cumsum(np.abs(fitted - np.concatenate([self._first[:1], fitted[:-1]])), axis=0)
        return (np.maximum(np.abs(fitted), swings) - self._as_slopes(self._marks, self._rounding[count:])) / _OVERSHOOT

    def _run_on(self, scratch: Operator, needs: Array, for_defect: Array) -> bool:
        """Whether the solution becomes as large as is needed at each mark, and for the defect."""
        stepper, grid = self._stepper, self._stepper.grid
        kept = np.empty((_CHUNK, stepper.width))
        with stepper.visiting(Grid(grid.start, float(grid.time(self._window)), grid.h, self._window), scratch):
            scratch.clear()
            stepper.begin(self._start)
            reached = []
            while stepper.step < self._window:
                n = np.arange(stepper.step + 1, min(stepper.step + _CHUNK, self._window) + 1)
                stepper.advance(np.arange(len(n)), kept)
                states = kept[: len(n)]
                deviations = np.abs(states - stepper.free_terms(n)) - _ROUNDING * np.abs(states)
                sizes = np.maximum(self.sizes, np.maximum.accumulate(self._as_slopes(n, deviations)))
                reached += [sizes[int(mark) - n[0]] for mark in self._marks if n[0] <= mark <= n[-1]]
                self.sizes = sizes[-1]
        return bool(reached) and bool((reached >= needs).all() and (self.sizes >= for_defect).all())

    def holds(self, new_scratch: Callable[[], Operator]) -> bool:
        needs = self._sizes_for_powers()
        is_fading = np.abs(self._first[-1]) < np.abs(self._first[0])  # then running on would seldom help
        if ((needs > self.sizes) & is_fading).any():
            return False
        for_defect = self._size_for_defect()
        if (needs <= self.sizes).all() and (for_defect <= self.sizes).all():
            return True
        if not np.isfinite(for_defect).all() or ((for_defect > self.sizes) & is_fading).any():
            return False
        return self._run_on(new_scratch(), needs, for_defect)

    def confirms(self, other: "Trial") -> bool:
        """Whether nothing shows between these first steps that a trial on another grid, which held, has missed."""
        return bool((self._size_for_defect(_LENIENCE) <= np.maximum(self.sizes, other.sizes)).all())
