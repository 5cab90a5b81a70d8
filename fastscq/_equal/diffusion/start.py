"""The first steps of a diffusion problem. The unknowns are the deviations from the initial data's Taylor polynomial."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..._equations.diffusion_terms import Terms
from ..._operators.corrections import fitted_polynomial
from ..._rules.rule import finite_order, interpolation_rule
from ..._spaces.sources import tabulated
from ..._support.checks import Array, as_floats
from .. import corrections
from ..corrections import Plan, Start
from .loop import ITERATING, NOT_FINITE, SOLVED, judge
from .system import sparse_solver

if TYPE_CHECKING:
    from .stepper import PdeStepper

# (a, b, loads) -> the v with mass (operator v + a) + stiffness (interpolation v + b) = loads; rows are steps.
BlockSolver = Callable[[Array, Array, Array], Array]


def _nonlinear_rows(terms: Terms, states: Array) -> Array:
    return np.array([terms.nonlinear(state) for state in states]) if terms.nonlinear else np.zeros_like(states)


def _step_by_step(stepper: "PdeStepper", operator: Array, interpolation: Array) -> BlockSolver:
    def solve(a: Array, b: Array, loads: Array) -> Array:
        deviations = np.zeros_like(loads)
        for n, load in enumerate(loads):
            deviations[n] = stepper.system.solve(
                a[n] + operator[n] @ deviations, b[n] + interpolation[n] @ deviations, load
            )
        return deviations

    return solve


def _all_together(stepper: "PdeStepper", operator: Array, interpolation: Array) -> BlockSolver:
    problem, kron = stepper.problem, scipy.sparse.kron
    corrections.require_solvable(operator, stepper.rule.shift)
    solver = sparse_solver(
        kron(problem.terms.mass, operator, "csr")
        + kron(problem.terms.stiffness, interpolation, "csr")
        + kron(problem.terms.fixed_rows, np.eye(len(operator)), "csr")
    )
    return lambda a, b, loads: (
        solver((loads.T - problem.terms.mass @ a.T - problem.terms.stiffness @ b.T).ravel()).reshape(loads.T.shape).T
    )


def _corrected_loads(stepper: "PdeStepper", shifted: Array, taylor: Array) -> Array:
    """The loads with the first-steps correction, which reads the forcing's first derivatives from its first samples."""
    problem, rule, grid = stepper.problem, stepper.rule, stepper.grid
    n = np.arange(finite_order(rule) - 1)
    loads = problem.terms.loads.at(grid.time(n), problem.terms.dtype)
    if not np.isfinite(loads).all():
        raise ValueError(
            "the first-steps correction needs a source and boundary data that are finite at t0; "
            "for singular ones, give the exponents of the solution as correction"
        )
    free = corrections.powers(n, taylor)
    forcing = (
        loads - (problem.terms.stiffness @ free.T - problem.terms.plain_mass @ _nonlinear_rows(problem.terms, free).T).T
    )
    corrected = corrections.powers(shifted, fitted_polynomial(loads))  # stands for times before t0
    corrected[shifted >= 0] = problem.terms.loads.at(grid.time(shifted[shifted >= 0]), problem.terms.dtype)
    return corrected + corrections.first_steps(finite_order(rule), rule.shift, fitted_polynomial(forcing), len(shifted))


def solved_start(stepper: "PdeStepper", plan: Plan) -> Start:
    problem, rule, grid = stepper.problem, stepper.rule, stepper.grid
    steps, taylor = stepper.operator.start_length(plan), stepper.operator.taylor.view(problem.terms.dtype)
    n = np.arange(steps + 1)
    shifted, free = n[1:] - rule.shift, corrections.powers(n, taylor)
    prescribed = tabulated(problem.terms.fixed_signals, grid.time(n), problem.terms.dtype).T
    targets = prescribed - free[:, problem.terms.fixed]
    if plan.name == corrections.FIRST_STEPS:
        loads = _corrected_loads(stepper, shifted, taylor)
        targets[1:] += corrections.first_steps(
            finite_order(rule), 0.0, fitted_polynomial(targets[: finite_order(rule) - 1]), steps
        )
    else:
        loads = problem.terms.loads.at(grid.time(np.maximum(shifted, 0)), problem.terms.dtype)
    loads[:, problem.terms.fixed] = targets[1:]

    matrices, known = stepper.operator.start_system(plan, steps)
    operator = matrices[range(stepper.width)][:, 1:]
    interpolation = corrections.start_matrix(interpolation_rule(rule), plan.interpolation, steps)[:, 1:]
    solve = (_all_together if plan.name == corrections.STARTING_WEIGHTS else _step_by_step)(
        stepper, operator, interpolation
    )
    known, mean, deviations = known.view(problem.terms.dtype), corrections.powers(shifted, taylor), np.zeros_like(free)
    outcome, least, iteration = ITERATING, np.inf, 0
    while outcome == ITERATING:
        previous, argument = deviations.copy(), mean + interpolation @ deviations[1:]
        deviations[1:] = solve(
            known, mean, loads + (problem.terms.plain_mass @ _nonlinear_rows(problem.terms, argument).T).T
        )
        if problem.terms.nonlinear:
            outcome, least = judge(
                *(as_floats(rows).ravel() for rows in (deviations[1:], previous[1:], argument)),
                least,
                iteration,
                stepper.settings.tol,
            )
        else:
            outcome = SOLVED if np.isfinite(deviations).all() else NOT_FINITE
        iteration += 1
    if outcome != SOLVED:
        raise stepper.failure(outcome, 1)
    states = free + deviations
    states[:, problem.terms.fixed] = prescribed
    return Start(plan, as_floats(deviations), as_floats(free + deviations), as_floats(states))
