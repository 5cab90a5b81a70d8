"""A guard against the false root beyond a pole of f, such as saturating kinetics has just below zero.

Up to order 1, a solution can first cross zero only where f points across. So where f at zero holds it back, while f
beyond drives it on by more than its neighbours explain, the step has jumped over something. It is rejected, and the
component's atol is lowered, since f changes on a smaller scale.
"""

import numpy as np

from .._equations.equation import Equation
from .._jit.frame import Hook, run
from .._jit.kernel import kernel
from .._jit.loops import copy
from .._jit.native import larger, smaller
from .._linear.pencil import DIAGONAL
from .step import GOING, WRONG_ROOT, Step, agreed

_BELOW_THE_SCALE = 1e-3
_NEARLY_ZERO = 1e-30  # at zero itself, a compiled f such as sin(y) / y would raise


@kernel(compact=True)
def check_root(step: Step) -> None:
    stages, signs, last = step.stages, step.guard.signs, step.tableau.stages - 1
    state, at_zero, farthest = stages.states[last], stages.states[last - 1], 0.0
    for i in range(step.width):
        if signs[i] * state[i] < 0:
            farthest = larger(farthest, abs(state[i]))
    if farthest:
        for i in range(step.width):
            at_zero[i] = -_NEARLY_ZERO * state[i] if signs[i] * state[i] < 0 else state[i]
        stages.times[last - 1] = stages.times[last]
        if len(stages.lagged):
            copy(stages.lagged[last - 1], stages.lagged[last])
        run(stages.evaluate)
        for i in range(step.width):
            beyond, across = -signs[i] * stages.slopes[last, i], -signs[i] * stages.slopes[last - 1, i]
            coupling = stages.pencil.stiffness[i] - abs(stages.pencil.work[DIAGONAL, i])
            if signs[i] * state[i] < 0 and across <= 1e-6 * beyond and beyond > 10 * coupling * farthest:
                step.outcome, step.atol[i] = WRONG_ROOT, smaller(step.atol[i], _BELOW_THE_SCALE * abs(state[i]))
    for i in range(step.width if step.outcome == GOING else 0):
        if signs[i] == 0 and state[i] != 0:
            signs[i] = 1.0 if state[i] > 0 else -1.0
        elif signs[i] * state[i] * step.weights[0, i] < -10:
            signs[i] = np.nan


@kernel(compact=True)
def check_undershoots(step: Step) -> None:
    """The guard where a mass lets the solution cross zero. A column is looked at when it goes further than before."""
    state, is_new = step.stages.states[step.tableau.stages - 1], False
    for i in range(step.width):
        is_new |= -step.guard.sign * state[i] > step.guard.undershoots[i]
    if agreed(step, 1.0 if is_new else 0.0):
        run(step.find_poles)


def pole_finder(step: Step, equation: Equation) -> Hook:
    times, state, undershoots = step.stages.times, step.stages.states[-1, : step.width], step.guard.undershoots
    atol, outcome = step.atol, step.cell("outcome")

    def find_poles() -> None:
        beyond_zero = -equation.undershot_sign * state
        poles = equation.poles_passed(times[-1], state, beyond_zero > undershoots)
        if equation.team.any(poles.any()):
            outcome[0] = WRONG_ROOT
            np.minimum(atol, _BELOW_THE_SCALE * poles, out=atol, where=poles > 0)
        else:
            np.maximum(undershoots, beyond_zero, out=undershoots)

    return Hook(find_poles)
