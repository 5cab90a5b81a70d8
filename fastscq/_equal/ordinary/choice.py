"""The choice of a start for an ordinary equation."""

import contextlib

import numpy as np

from ..._rules.rule import finite_order
from ..._run.integrator import StepError
from ..._support.checks import Array
from .. import corrections
from ..corrections import Plan, Start
from . import exponents
from .refined import refined_start
from .start import solved_start
from .stepper import OdeStepper

# The longest step for starting weights, as a share of the fastest time scale |df/dy|^(-1 / alpha).
_RESOLVED = 0.5
_WELL_RESOLVED = 0.05  # above this, their first values are reported from a finer run


class StartingStepper(OdeStepper):
    """A stepper that finds its own start."""

    def _resolves(self, jacobian: Array, limit: float = _RESOLVED) -> bool:
        """Whether a step is short beside the equation's own time scales."""
        leading, lower = np.zeros((2, self.width))
        for term, scale in zip(self.operator.terms, self.operator.scales, strict=True):
            is_lower = leading[term.columns.start] != 0
            (lower if is_lower else leading)[term.part] += abs(scale)
        gains = leading if self.is_integral else 1 / leading
        rates = gains[:, None] * jacobian
        if not np.isfinite(rates).all():
            return False
        room = limit**self.equation.order - (lower / leading).max()
        largest_row = np.abs(rates).sum(axis=1).max()
        return bool(largest_row <= room or np.abs(np.linalg.eigvals(rates)).max() <= room)

    @property
    def _is_classical(self) -> bool:
        return all(term.rule.alpha % 1 == 0 for term in self.operator.terms)

    def _automatic_start(self) -> Start:
        order, grid, jacobian = finite_order(self.rule), self.grid, self.newton.jacobian
        plan = exponents.automatic_plan(self.operator.terms, order, self.is_integral, self.is_shifted)
        needed = max(plan.last_sample, order - self._is_classical, len(self.taylor))
        if needed > grid.steps or self.rule.shift >= 1:
            return refined_start(self)
        # Whole orders have no memory of the initial layer, and one corrected step makes them the classical methods.
        always_holds = self._is_classical and plan.last_sample <= 1
        if always_holds or self._resolves(jacobian(grid.start, self.equation.derivatives[0])):
            with contextlib.suppress(StepError):
                start = solved_start(self, plan)
                last_time = grid.time(len(start.states) - 1)
                if always_holds or self._resolves(jacobian(last_time, start.states[-1])):
                    return start
        return refined_start(self)

    def early_steps(self) -> tuple[int, bool]:
        count, is_poor = super().early_steps()
        is_automatic = self.problem.settings.correction == "auto"
        has_weights = self.start.plan.name == corrections.STARTING_WEIGHTS
        if is_automatic and has_weights and not self._is_classical:
            is_poor = not self._resolves(self.problem.first_jacobian, _WELL_RESOLVED)
        return count, is_poor

    def find_start(self) -> Start:
        correction, terms = self.problem.settings.correction, self.operator.terms
        if correction == "auto":
            return self._automatic_start()
        if correction is None:
            plan = Plan(corrections.NONE, [()] * len(terms), (0.0,) if self.is_shifted and not self.is_integral else ())
        elif correction == "first-steps":
            plan = Plan(corrections.FIRST_STEPS, [()] * len(terms))
        else:
            plan = exponents.requested_plan(
                correction, terms, self.is_integral, self.is_shifted, self.equation.is_volterra
            )
        return solved_start(self, plan)
