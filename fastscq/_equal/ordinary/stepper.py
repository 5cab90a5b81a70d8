"""An ordinary equation on one grid: the state of its time loop."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._rules.rule import finite_order, interpolation_rule
from ..._run.integrator import StepError
from ..._support.checks import Array
from .. import corrections
from ..corrections import Forcing, Start
from ..interpolation import prime, starting_parts
from ..operator import Operator
from ..settings import Grid
from ..stability import warn_if_unstable, warn_of_growth
from ..stepper import Stepper
from . import newton
from .loop import Loop, scalar_steps, system_steps
from .problem import OdeProblem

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
