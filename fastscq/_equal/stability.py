"""Warn when a scheme amplifies a mode that the equation damps, or cannot follow one that grows."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._rules.rule import generating_function, interpolation_rule
from .._rules.scheme import Scheme
from .._rules.schemes import Trapezoidal
from .._rules.stability import stability_region
from .._rules.winding import Locus
from .._support.checks import Array
from .._support.errors import AccuracyWarning, StabilityWarning, warn
from .operator import derivative_terms
from .settings import Grid

_MARGIN = np.exp([1e-3j, -1e-3j])  # a mode this near to a boundary is not judged
_SHIFTS = np.arange(-20, 21) / 20


@dataclasses.dataclass(frozen=True)
class Discretisation:
    """A scheme on the operator sum of coefficient D^order over `pairs`."""

    scheme: Scheme
    pairs: Sequence[tuple[float, float]]
    form: str

    @property
    def is_a_stable(self) -> bool:
        orders = [order for order, _ in self.pairs if order]
        return all(
            stability_region(self.scheme, order, self.form).angle > math.pi * (1 - order / 2) - 1e-6 for order in orders
        )

    def amplified(self, rates: Array, h: float) -> Array:
        """For each rate lambda of `operator y = lambda y` (rows) and each side of the margin, whether y grows."""
        points = rates[:, None] * _MARGIN
        if len(self.pairs) == 1:
            ((order, coefficient),) = self.pairs
            return ~stability_region(self.scheme, order, self.form).contains(points * h**order / coefficient)
        terms = derivative_terms(self.scheme, self.pairs, range(1))
        locus = Locus(
            [(t.coefficient * h**t.rule.alpha, generating_function(t.rule)) for t in terms],
            generating_function(interpolation_rule(terms[0].rule)),
        )
        return locus.roots_inside(points.ravel()).reshape(points.shape) != 0

    def is_stable(self, rates: Array, h: float) -> bool:
        return not self.amplified(rates, h).all(axis=1).any()


def _better_steps(method: Discretisation, rates: Array, grid: Grid) -> list[str]:
    def works(steps: int) -> bool:
        return method.is_stable(rates, grid.h * grid.steps / steps)

    enough = next((grid.steps << k for k in range(1, 31) if works(grid.steps << k)), None)
    if enough is None:
        return []
    return [f"steps={next(n for n in (math.ceil(enough * eighths / 8) for eighths in range(5, 9)) if works(n))}"]


def _better_scheme(method: Discretisation, rates: Array, h: float) -> list[str]:
    scheme: Any = method.scheme
    for shift in (
        sorted(_SHIFTS.tolist(), key=lambda shift: abs(shift - scheme.shift)) if hasattr(scheme, "shift") else ()
    ):
        with contextlib.suppress(ValueError):
            if dataclasses.replace(method, scheme=dataclasses.replace(scheme, shift=shift)).is_stable(rates, h):
                return [f"shift={shift:g}"]
    return ["scheme=fs.BDF(2) with no shift"]


def warn_if_unstable(method: Discretisation, grid: Grid, find_rates: Callable[[], Array]) -> bool:
    """Whether it warned. The rates, the eigenvalues of the right-hand side, are found only if the scheme may fail."""
    if method.is_a_stable:
        return False
    rates = np.asarray(find_rates(), complex)
    rates = rates[np.isfinite(rates)]
    if len(method.pairs) == 1:
        rates = rates[np.abs(rates) * grid.h ** method.pairs[0][0] > 1e-10]
    # The trapezoidal rule is stable exactly where the equation is.
    damped = rates[~Discretisation(Trapezoidal(), method.pairs, "derivative").amplified(rates, grid.h).any(axis=1)]
    amplified = damped[method.amplified(damped, grid.h).all(axis=1)]
    if len(amplified):
        worst = amplified[np.argmax(np.abs(amplified))]
        remedies = _better_steps(method, damped, grid) + _better_scheme(method, damped, grid.h)
        warn(
            f"scheme={method.scheme!r} in the {method.form} form is unstable for this problem: "
            f"with steps={grid.steps} it amplifies "
            f"the decaying mode of rate {worst if worst.imag else worst.real:.4g}; "
            f"{' or '.join(remedies)} would be stable",
            StabilityWarning,
        )
    return bool(len(amplified))


def warn_of_growth(steps: int) -> None:
    warn(f"steps={steps} is too few: a mode grows more in one step than the scheme can follow", AccuracyWarning)
