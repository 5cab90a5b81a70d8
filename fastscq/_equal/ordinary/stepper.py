"""An ordinary equation on one grid: the choice of a start, and the state of the time loop."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._rules.rule import finite_order, interpolation_rule
from ..._run.integrator import StepError
from ..._support.checks import Array
from .. import corrections
from ..corrections import Forcing, Plan, Start
from ..interpolation import prime, starting_parts
from ..operator import Operator
from ..settings import Grid
from ..stability import warn_if_unstable, warn_of_growth
from ..stepper import Stepper
from . import exponents, newton
from .loop import Loop, scalar_steps, system_steps
from .problem import OdeProblem
from .refined import refined_start
from .start import solved_start

# The longest step for starting weights, as a share of the fastest time scale |df/dy|^(-1 / alpha).
_RESOLVED = 0.5
_WELL_RESOLVED = 0.05  # above this, their first values are reported from a finer run
_FAILURES = {
    newton.NOT_FINITE: (
        "f or the solution is not finite",
        "if the solution blows up there, shorten t_span; otherwise check f, or take more steps",
    ),
    newton.NOT_CONVERGED: (
        "Newton's method found no solution",
        "if the solution blows up there, shorten t_span; "
        "otherwise take more steps, and check that f is continuous and jac right",
    ),
    newton.WRONG_BRANCH: (
        "the solution grows too fast for this step to follow",
        "if it blows up there, shorten t_span; otherwise take more steps",
    ),
}


class OdeStepper(Stepper):
    def __init__(self, problem: OdeProblem, grid: Grid, history: str | None = None) -> None:
        self.equation, history = problem.equation, history or problem.settings.history
        self.problem, self.form, self.is_integral = problem, problem.form, problem.form == "integral"
        self.taylor = corrections.taylor_in_steps(problem.equation.derivatives, grid.h)
        tol = problem.settings.tol
        super().__init__(
            grid, Operator(problem.terms, self.taylor[:0] if self.is_integral else self.taylor, grid, history, tol)
        )
        newest, lead = self.interpolation.weights[0], self.operator.lead
        if self.is_integral and newest == 0:
            raise ValueError(
                f"with a shift of {self.rule.shift:g}, a step of the integral form does not hold the newest state; "
                "use another shift, or the derivative form"
            )
        self._weight: Array = np.full(self.width, 1 / newest) if self.is_integral else -1 / lead
        gain = lead / newest if self.is_integral else newest / lead
        self.newton = newton.Newton(problem.equation.f, problem.equation.jac, gain, tol, problem.equation.counts, True)
        if not problem.first_jacobian.size:
            problem.first_jacobian = self.newton.jacobian(grid.time(1), problem.equation.derivatives[0])
        self._trend = np.zeros((min(max(finite_order(self.rule), 2), 5) + 1, self.width))

    def free_terms(self, times: Array) -> Array:
        """The solution at steps 0, 1, ... if f were zero."""
        if self.equation.g:
            return np.array([self.equation.g(t) for t in times])
        return corrections.powers(np.arange(len(times)), self.taylor)

    def failure(self, outcome: int, step: int) -> StepError:
        return StepError(self.grid.time(step), *_FAILURES[outcome])

    def _resolves(self, jacobian: Array, limit: float = _RESOLVED) -> bool:
        """Whether a step is short beside the equation's own time scales."""
        leading, lower = np.zeros((2, self.width))
        for term, scale in zip(self.operator.terms, self.operator.scales, strict=True):
            (lower if leading[term.columns.start] else leading)[term.part] += abs(scale)
        rates = (leading if self.is_integral else 1 / leading)[:, None] * jacobian
        room = limit**self.equation.order - (lower / leading).max()
        if not np.isfinite(rates).all():
            return False
        return bool(np.abs(rates).sum(axis=1).max() <= room or np.abs(np.linalg.eigvals(rates)).max() <= room)

    @property
    def _is_classical(self) -> bool:
        return all(term.rule.alpha % 1 == 0 for term in self.operator.terms)

    def _automatic_start(self) -> Start:
        order, grid, jacobian = finite_order(self.rule), self.grid, self.newton.jacobian
        plan = exponents.automatic_plan(self.operator.terms, order, self.is_integral, self.is_shifted)
        fits = max(plan.last_sample, order - self._is_classical, len(self.taylor)) <= grid.steps
        # Whole orders have no memory of the initial layer, and one corrected step makes them the classical methods.
        always_holds = self._is_classical and plan.last_sample <= 1
        if (
            fits
            and self.rule.shift < 1
            and (always_holds or self._resolves(jacobian(grid.start, self.equation.derivatives[0])))
        ):
            with contextlib.suppress(StepError):
                start = solved_start(self, plan)
                if always_holds or self._resolves(jacobian(grid.time(len(start.states) - 1), start.states[-1])):
                    return start
        return refined_start(self)

    def early_steps(self) -> tuple[int, bool]:
        count, poor = super().early_steps()
        chosen = self.problem.settings.correction == "auto" and self.start.plan.name == corrections.STARTING_WEIGHTS
        return count, poor or (
            chosen and not self._is_classical and not self._resolves(self.problem.first_jacobian, _WELL_RESOLVED)
        )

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

    def _prime(self, start: Start) -> None:
        parts = starting_parts(
            interpolation_rule(self.rule), start.plan.interpolation, start.interpolated, self.grid.steps
        )
        self._forcing = Forcing(self.operator.prime(start) + [(sequence, -row) for sequence, row in parts], self.width)
        prime(self.interpolation, start.interpolated)
        for k, row in enumerate(self._trend[: len(start.states)]):
            row[:] = np.diff(start.states, k, axis=0)[-1]
        self._allow_lasting_growth()
        g = self.equation.g.address if self.equation.g else 0
        self._loop = Loop(
            self.grid,
            self.control,
            self.is_integral,
            g,
            self.taylor,
            self._weight,
            self._forcing.rows,
            self._trend,
            np.zeros(self.width),
            np.zeros(self.width),
        )

    def advance(self, slots: Array, kept: Array) -> None:
        steps = scalar_steps if self.width == 1 else system_steps
        outcome = steps(
            self._loop,
            self.operator.state,
            self.interpolation,
            self.newton.state,
            self._forcing.factors(self.step + 1, len(slots)),
            slots,
            kept,
        )
        if outcome != newton.SOLVED:
            raise self.failure(outcome, self.step + 1)

    def identity(self) -> dict[str, Any]:
        return {"form": self.form}

    def _running_state(self) -> Array:
        return self._trend[0]

    def _changing_arrays(self) -> dict[str, Array]:
        state = self.newton.state
        return super()._changing_arrays() | {
            "trend": self._trend,
            "factors": state.factors,
            "pivots": state.pivots,
            "newton": state.memory,
        }

    def restore(self, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        super().restore(fields, arrays)
        if not np.isin(self.newton.state.pivots, np.arange(self.width)).all():
            raise ValueError("its pivots are out of range")

    def _is_folded(self, jacobian: Array) -> bool:
        """Whether a mode grows so fast that a step's equation has turned over."""
        matrix = np.eye(self.width) - jacobian * self.newton.state.gain
        return bool(np.isfinite(matrix).all() and np.linalg.slogdet(matrix)[0] < 0)

    def _allow_lasting_growth(self) -> None:
        """A fold that appears on the way means blow-up, an error. One that is there all along may be meant."""
        if self._is_folded(self.problem.first_jacobian) and self._is_folded(self._current_jacobian()):
            self.newton.state = self.newton.state._replace(guards_branch=False)
            if self.newton.state.gain.min() > 0:
                warn_of_growth(self.problem.settings.grid.steps)

    def _current_jacobian(self) -> Array:
        """For checks, which are not counted, since a resumed run makes more of them."""
        step, counts = self.step, self.equation.counts.copy()
        jacobian = self.newton.jacobian(self.grid.time(max(step, 1)), self.state)
        self.equation.counts[:] = counts
        return jacobian

    def check_stability(self) -> None:
        problem = self.problem
        jacobian = self._current_jacobian() if self.step else problem.first_jacobian
        for method, part in problem.blocks if np.isfinite(jacobian).all() else ():
            rates = functools.partial(np.linalg.eigvals, jacobian[np.ix_(part, part)])
            problem.warned = problem.warned or warn_if_unstable(method, self.grid, rates)
