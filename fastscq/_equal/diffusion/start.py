"""The first steps of a diffusion problem. The unknowns are the deviations from the initial data's Taylor polynomial."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..._equations.diffusion_terms import Terms
from ..._operators.corrections import fitted_polynomial
from ..._rules.rule import finite_order, interpolation_rule
from ..._run.integrator import StepError
from ..._spaces.sources import tabulated
from ..._support.checks import Array, as_floats
from .. import corrections
from ..corrections import Plan, Start
from .loop import ITERATING, NOT_FINITE, SOLVED, judge
from .setting import Setting
from .system import sparse_solver

# (a, b, loads) -> the v with mass (operator v + a) + stiffness (interpolation v + b) = loads; rows are steps.
BlockSolver = Callable[[Array, Array, Array], Array]


def _nonlinear_rows(terms: Terms, states: Array) -> Array:
    return np.array([terms.nonlinear(state) for state in states]) if terms.nonlinear else np.zeros_like(states)


def failure(setting: Setting, outcome: int, step: int) -> StepError:
    if outcome == NOT_FINITE:
        return StepError(
            setting.grid.time(step),
            "the solution is not finite",
            "check that the source, the boundary data and the nonlinear term are finite there, and that the scheme "
            "is stable",
        )
    limit = abs(setting.operator.lead[0] / setting.interpolation.weights[0])
    return StepError(
        setting.grid.time(step),
        "the iteration for the nonlinear term does not converge",
        f"it needs |d nonlinear / du| well below {limit:.3g}, a bound that grows like steps^alpha, so take more "
        "steps; if the solution blows up there, shorten t_span",
    )


def _step_by_step(setting: Setting, operator: Array, interpolation: Array) -> BlockSolver:
    def solve(a: Array, b: Array, loads: Array) -> Array:
        deviations = np.zeros_like(loads)
        for n, load in enumerate(loads):
            deviations[n] = setting.system.solve(
                a[n] + operator[n] @ deviations, b[n] + interpolation[n] @ deviations, load
            )
        return deviations

    return solve


def _all_together(setting: Setting, operator: Array, interpolation: Array) -> BlockSolver:
    terms, kron = setting.terms, scipy.sparse.kron
    corrections.require_solvable(operator, setting.operator.rule.shift)
    solver = sparse_solver(
        kron(terms.mass, operator, "csr")
        + kron(terms.stiffness, interpolation, "csr")
        + kron(terms.fixed_rows, np.eye(len(operator)), "csr")
    )
    return lambda a, b, loads: (
        solver((loads.T - terms.mass @ a.T - terms.stiffness @ b.T).ravel()).reshape(loads.T.shape).T
    )


def _corrected_loads(setting: Setting, shifted: Array, taylor: Array) -> Array:
    """The loads with the first-steps correction, which reads the forcing's first derivatives from its first samples."""
    terms, rule, grid = setting.terms, setting.operator.rule, setting.grid
    n = np.arange(finite_order(rule) - 1)
    loads = terms.loads.at(grid.time(n), terms.dtype)
    if not np.isfinite(loads).all():
        raise ValueError(
            "the first-steps correction needs a source and boundary data that are finite at t0; "
            "for singular ones, give the exponents of the solution as correction"
        )
    free = corrections.powers(n, taylor)
    forcing = loads - (terms.stiffness @ free.T - terms.plain_mass @ _nonlinear_rows(terms, free).T).T
    corrected = corrections.powers(shifted, fitted_polynomial(loads))  # stands for times before t0
    corrected[shifted >= 0] = terms.loads.at(grid.time(shifted[shifted >= 0]), terms.dtype)
    return corrected + corrections.first_steps(finite_order(rule), rule.shift, fitted_polynomial(forcing), len(shifted))


def solved_start(setting: Setting, plan: Plan) -> Start:
    terms, rule, grid = setting.terms, setting.operator.rule, setting.grid
    steps, taylor = setting.operator.start_length(plan), setting.operator.taylor.view(terms.dtype)
    n = np.arange(steps + 1)
    shifted, free = n[1:] - rule.shift, corrections.powers(n, taylor)
    prescribed = tabulated(terms.fixed_signals, grid.time(n), terms.dtype).T
    targets = prescribed - free[:, terms.fixed]
    if plan.name == corrections.FIRST_STEPS:
        loads = _corrected_loads(setting, shifted, taylor)
        targets[1:] += corrections.first_steps(
            finite_order(rule), 0.0, fitted_polynomial(targets[: finite_order(rule) - 1]), steps
        )
    else:
        loads = terms.loads.at(grid.time(np.maximum(shifted, 0)), terms.dtype)
    loads[:, terms.fixed] = targets[1:]

    matrices, known = setting.operator.start_system(plan, steps)
    operator = matrices[range(len(setting.operator.lead))][:, 1:]
    interpolation = corrections.start_matrix(interpolation_rule(rule), plan.interpolation, steps)[:, 1:]
    solve = (_all_together if plan.name == corrections.STARTING_WEIGHTS else _step_by_step)(
        setting, operator, interpolation
    )
    known, mean, deviations = known.view(terms.dtype), corrections.powers(shifted, taylor), np.zeros_like(free)
    outcome, least, iteration = ITERATING, np.inf, 0
    while outcome == ITERATING:
        previous, argument = deviations.copy(), mean + interpolation @ deviations[1:]
        deviations[1:] = solve(known, mean, loads + (terms.plain_mass @ _nonlinear_rows(terms, argument).T).T)
        if terms.nonlinear:
            outcome, least = judge(
                *(as_floats(rows).ravel() for rows in (deviations[1:], previous[1:], argument)),
                least,
                iteration,
                setting.tol,
            )
        else:
            outcome = SOLVED if np.isfinite(deviations).all() else NOT_FINITE
        iteration += 1
    if outcome != SOLVED:
        raise failure(setting, outcome, 1)
    states = free + deviations
    states[:, terms.fixed] = prescribed
    return Start(plan, as_floats(deviations), as_floats(free + deviations), as_floats(states))
