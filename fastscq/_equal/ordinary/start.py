"""The first steps of an ordinary equation, solved together."""

import numpy as np

from ..._operators.corrections import fitted_polynomial
from ..._rules.rule import finite_order, interpolation_rule
from ..._support.callback import Callback
from ..._support.checks import Array
from .. import corrections
from ..corrections import Plan, Start
from .newton import NOT_FINITE, SOLVED, Newton, solve_afresh
from .stepper import OdeStepper

_START_TOL = 1e-14  # starting weights amplify what the iteration leaves


def _first_steps_terms(stepper: OdeStepper, times: Array, free: Array) -> Array:
    """What the first-steps correction adds to f at steps 1, 2, ..., or to its interpolation in the derivative form."""
    rule, steps = stepper.rule, len(times) - 1
    samples = np.array([stepper.equation.slope(times[n], free[n]) for n in range(finite_order(rule) - 1)]).reshape(
        -1, stepper.width
    )
    coefficients = fitted_polynomial(samples)
    if stepper.is_integral:
        return corrections.first_steps(finite_order(rule), 0.0, coefficients, steps)
    # The interpolation reaches back to step 0 and beyond, where the polynomial stands for f.
    missed = corrections.residual_rows(interpolation_rule(rule), range(len(samples)), steps) @ coefficients
    missed += corrections.start_matrix(interpolation_rule(rule), (), steps)[:, :1] * samples[:1].sum(axis=0)
    return missed + corrections.first_steps(finite_order(rule), rule.shift, coefficients, steps)


def _solve_together(stepper: OdeStepper, times: Array, base: Array, coupling: Array, guess: Array) -> Array:
    """The U with U[n, i] = sum_j coupling[i, n, j] f(times[j], base[j] + U[j])[i]."""
    size = base.size

    def coupled_slopes(_: float, states: Array) -> Array:
        slopes = [stepper.equation.slope(t, y) for t, y in zip(times, states.reshape(base.shape), strict=True)]
        return np.einsum("inj,ji->ni", coupling, slopes).ravel()

    def coupled_jacobian(_: float, states: Array) -> Array:
        blocks = [stepper.newton.jacobian(t, y) for t, y in zip(times, states.reshape(base.shape), strict=True)]
        return np.einsum("inj,jik->nijk", coupling, blocks).reshape(size, size)

    f, jac = (
        Callback("f", coupled_slopes, (), (size,), (size,), float),
        Callback("jac", coupled_jacobian, (), (size,), (size, size), float),
    )
    newton = Newton(f, jac, np.ones(size), _START_TOL, np.zeros(2, np.int64), False)
    newton.state.base[:] = base.ravel()
    outcome = solve_afresh(newton.state, 0.0, np.array(guess).ravel()) if np.isfinite(base).all() else NOT_FINITE
    if outcome != SOLVED:
        raise stepper.failure(outcome, 1)
    return newton.state.slope.reshape(base.shape)


def solved_start(stepper: OdeStepper, plan: Plan) -> Start:
    steps, problem = stepper.operator.start_length(plan), stepper.problem
    times = stepper.grid.time(np.arange(steps + 1))
    free = stepper.free_terms(times)
    slopes, hidden = np.zeros((2, steps + 1, stepper.width))
    if any(0 in exponents for exponents in (*plan.terms, plan.interpolation)):
        slopes[0] = problem.equation.slope(times[0], free[0])
    matrices, known = stepper.operator.start_system(plan, steps)
    interpolation = corrections.start_matrix(interpolation_rule(stepper.rule), plan.interpolation, steps)
    if plan.name == corrections.FIRST_STEPS and stepper.is_integral:
        hidden[1:] = _first_steps_terms(stepper, times, free)
    elif plan.name == corrections.FIRST_STEPS:
        known -= _first_steps_terms(stepper, times, free)

    deviations, coupling = np.zeros_like(slopes), np.empty((stepper.width, steps, steps))
    for columns, matrix in matrices.items():
        part = slice(columns.start, columns.stop)
        on_y, on_f = (interpolation, matrix) if stepper.is_integral else (matrix, interpolation)
        if plan.name == corrections.STARTING_WEIGHTS:
            corrections.require_solvable(on_y[:, 1:], stepper.rule.shift)
        coupling[part] = np.linalg.solve(on_y[:, 1:], on_f[:, 1:])
        deviations[1:, part] = np.linalg.solve(on_y[:, 1:], on_f @ (slopes + hidden)[:, part] - known[:, part])
    deviations[1:] += _solve_together(stepper, times[1:], (free + deviations)[1:], coupling, free[1:])
    states = free + deviations
    slopes[1:] = [problem.equation.slope(t, y) for t, y in zip(times[1:], states[1:], strict=True)]
    if stepper.is_integral:
        return Start(plan, slopes + hidden, deviations, states)
    return Start(plan, deviations, slopes, states)
