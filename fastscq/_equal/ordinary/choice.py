"""The choice of a start for an ordinary equation."""

import contextlib
import math

import numpy as np

from ..._rules.rule import finite_order
from ..._run.integrator import StepError
from .. import corrections
from ..corrections import Plan, Start
from ..operator import Operator
from ..settings import Grid
from . import exponents
from .refined import refined_start
from .spectrum import eigenvalues
from .start import slope_at_start, solved_start, tried_start
from .stepper import OdeStepper
from .trial import Trial

_TRIAL_STEPS = 128
# The longest step at which starting weights are tried, as a share of the fastest time scale |df/dy|^(-1 / alpha).
# Neither limit is a round number, so that no round input lies on one.
_RESOLVED = 0.517
_WELL_RESOLVED = 0.0517  # on the trial's grid; on a coarser one, their first values are reported from a finer run


def _trial_grid(grid: Grid) -> Grid:
    """The same for all numbers of steps that differ by powers of 2, so that doubling them never changes the choice."""
    halvings = _TRIAL_STEPS.bit_length() - grid.steps.bit_length()
    return grid._replace(h=math.ldexp(grid.h, -halvings), steps=int(math.ldexp(grid.steps, halvings)))


class StartingStepper(OdeStepper):
    """A stepper that finds its own start."""

    _scratch: Operator | None = None

    def _scratch_operator(self) -> Operator:
        """For the runs that a start makes. Theirs are few steps, so the direct history serves."""
        if self._scratch is None:
            is_direct = all(engine.name == "direct" for engine in self.operator.engines)
            self._scratch = (
                self.operator
                if is_direct
                else self.problem.new_operator(self.grid._replace(steps=_TRIAL_STEPS), "direct")
            )
        return self._scratch

    def _resolves(self, limit: float) -> bool:
        """Whether a step is short beside the equation's own time scales at the start."""
        gains, lower = np.zeros((2, self.width))  # each beside what the limit allows
        leading: dict[range, tuple[float, float]] = {}
        for term, scale in zip(self.operator.terms, self.operator.scales, strict=True):
            order = abs(term.rule.alpha)
            if term.columns in leading:
                top_order, top_scale = leading[term.columns]
                lower[term.part] += abs(scale / top_scale) / limit ** (top_order - order)
            else:
                leading[term.columns] = order, scale
                gains[term.part] = abs(scale if self.is_integral else 1 / scale) / limit**order
        pattern = self.problem.watch.pattern
        rates = gains[pattern.rows] * self.problem.first_jacobian
        room = 1 - lower.max()
        if np.bincount(pattern.rows, np.abs(rates)).max() <= room:
            return True
        if not (np.abs(rates[pattern.diagonal]).max() <= room and np.isfinite(rates).all()):
            return False
        return bool(np.abs(eigenvalues(pattern, rates, np.arange(self.width))).max(initial=0) <= room)

    def _tried_weights(self, plan: Plan) -> Start | None:
        """The start by these starting weights, if they hold."""
        grid, trial_grid = self.grid, _trial_grid(self.grid)
        is_same = trial_grid.h == grid.h
        if not trial_grid.can_scale(self.equation.order) or not (is_same or self._resolves(_RESOLVED)):
            return None
        with contextlib.nullcontext() if is_same else self.visiting(trial_grid, self.operator):
            if not self._resolves(_WELL_RESOLVED):
                return None
            start = tried_start(self, plan)
            trial = start and Trial(self, start)
            if not (trial and trial.holds(self._scratch_operator)):
                return None
        if is_same:
            return start
        start = tried_start(self, plan)
        return start if start and Trial(self, start).confirms(trial) else None

    def _automatic_start(self) -> Start:
        order, terms = finite_order(self.rule), self.operator.terms
        plan = exponents.automatic_plan(terms, order, self.is_integral, self.is_shifted)
        needed = max(plan.last_sample, order - exponents.is_classical(terms), len(self.taylor))
        if needed <= self.grid.steps and self.rule.shift < 1:
            # A trial may leave the domain of f. If the solution itself does, the refined start meets the same error.
            with contextlib.suppress(StepError, ArithmeticError, ValueError):
                if start := self._tried_weights(plan):
                    return start
        return refined_start(self, self._scratch_operator())

    def early_steps(self) -> tuple[int, bool]:
        count, is_poor = super().early_steps()
        is_automatic = self.problem.settings.correction == "auto"
        has_weights = self.start.plan.name == corrections.STARTING_WEIGHTS
        if is_automatic and has_weights and not exponents.is_classical(self.operator.terms):
            is_poor = not self._resolves(_WELL_RESOLVED)
        return count, is_poor

    def _named_plan(self) -> Plan:
        correction, terms = self.problem.settings.correction, self.operator.terms
        if correction == "first-steps":
            return Plan(corrections.FIRST_STEPS, [()] * len(terms))
        needs_f = self.is_shifted or (self.is_integral and correction is not None)
        exists = not needs_f or bool(np.isfinite(slope_at_start(self)).all())
        if correction is None:
            holds_f = self.is_shifted and not self.is_integral and exists
            return Plan(corrections.NONE, [()] * len(terms), (0.0,) if holds_f else ())
        is_volterra = self.equation.is_volterra
        return exponents.requested_plan(correction, terms, self.is_integral, self.is_shifted, is_volterra, exists)

    def find_start(self) -> Start:
        if self.problem.settings.correction != "auto":
            return solved_start(self, self._named_plan())
        try:
            return self._automatic_start()
        finally:
            if self._scratch is self.operator:
                self.operator.clear()
            self._scratch = None
