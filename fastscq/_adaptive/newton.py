"""Newton's method for the stages of a step, with one Jacobian for all of them."""

import numpy as np

from .._jit.frame import is_set, run
from .._jit.kernel import kernel
from .._jit.loops import copy
from .._jit.native import fma, larger, smaller
from .._linear.interface import size_of
from .memory import operate
from .step import EPSILON, GOING, NOT_CONVERGED, NOT_FINITE, OUTGROWN, Step, agreed
from .tableau import combine

_ENOUGH = 0.003  # of the tolerance; what an iteration leaves adds up over the steps
_NOISE = 0.3  # an iteration that stalls below this share of the tolerance has met the rounding of f
_SLOW_RATE = 0.25
_TINY = 1e-300
_HUGE = 1e300  # so large a change in tolerances calls for new weights


@kernel(inner=True)
def set_states(step: Step) -> None:
    states, increments, state = step.stages.states, step.memory.increments, step.values[0]
    for k in range(len(states)):
        row, increment = states[k], increments[k]
        for i in range(len(row)):
            row[i] = state[i] + increment[i]
    every_state, free = states.flat, step.free.flat
    for entry in range(len(free)):
        every_state[entry] += free[entry]


@kernel(inner=True)
def _set_weights(step: Step) -> None:
    """A derivative may err by what moves y by its tolerance over the span, or by what rounding leaves of a stiff y."""
    stages, pencil, old = step.tableau.stages, step.stages.pencil, step.values[0]
    new, weights = step.stages.states[stages - 1], step.weights[0]
    for i in range(step.width):
        other = i ^ step.partner
        size = larger(larger(abs(new[i]), abs(new[other])), 0.1 * larger(abs(old[i]), abs(old[other])))
        weights[i] = 1 / (step.atol[i] + step.rtol * size + _TINY)
    for level in range(1, len(step.weights)):
        over_span, over_step = step.span ** -float(level), (stages * stages / step.h) ** float(level)
        for i in range(step.width):
            value = step.values[level, i]
            size = larger(abs(value), abs(value + step.memory.increments[(level + 1) * stages - 1, i]))
            stiffness = pencil.stiffness[i] / size_of(step.memory.shifts[0, pencil.kinds[i]])
            noise = 8 * EPSILON * abs(new[i]) * smaller(stiffness, 1.0) * over_step
            is_controlled = level <= step.tops[i] and stiffness < np.inf
            step.weights[level, i] = is_controlled / (over_span / weights[i] + step.rtol * size + noise + _TINY)


@kernel(inner=True)
def set_operator(step: Step) -> None:
    operated, past, states = step.stages.operated.flat, step.memory.past.flat, step.stages.states.flat
    identity = step.memory.identity
    for entry in range(len(operated)):
        operated[entry] = fma(identity, states[entry], past[entry])
    operate(step.memory, step.stages.operated)


@kernel(inner=True)
def _drift(step: Step) -> float:
    """How far the factored shifts are from the step's own."""
    factored, needed, drift = step.stages.pencil.shifts.flat, step.memory.shifts.flat, 0.0
    for entry in range(len(needed)):
        drift = larger(drift, size_of(factored[entry] - needed[entry]) / size_of(needed[entry]))
    return drift


@kernel(inner=True)
def _factor(step: Step, with_jacobian: bool) -> None:
    stages, factored, needed = step.stages, step.stages.pencil.shifts.flat, step.memory.shifts.flat
    for entry in range(len(needed)):
        factored[entry] = needed[entry]
    if with_jacobian:
        run(stages.linearise)
        if len(step.newton.anchor_times):
            copy(step.newton.anchor.flat, stages.states.flat)
            copy(step.newton.anchor_times, stages.times)
            copy(step.newton.anchor_lagged.flat, stages.lagged.flat)
            for entry in range(len(needed)):
                step.newton.anchor_shifts.flat[entry] = needed[entry]
    run(stages.pencil.factor)
    step.newton.factorisations += 1


@kernel(inner=True)
def _evaluate(step: Step) -> None:
    set_states(step)
    set_operator(step)
    run(step.look_back)
    run(step.stages.evaluate)


@kernel(inner=True)
def _spread(step: Step) -> float:
    """From the changes of y to those on every level. Returns their size in tolerances."""
    tableau, changes, sizes = step.tableau, step.newton.changes, step.newton.sizes
    size, count = 0.0, tableau.stages
    for level in range(len(step.weights)):
        own = changes[level * count :]
        if level:
            combine(tableau, own, tableau.differentiate, changes[(level - 1) * count :])
            for k in range(count):
                for i in range(step.width):
                    own[k, i] = own[k, i] / step.h if level <= step.tops[i] else 0.0
        for k in range(count):
            row = own[k]
            for i in range(len(sizes)):
                sizes[i] = larger(abs(row[i]), sizes[i] if k else 0.0)
        for i in range(len(sizes)):
            scaled = sizes[i] * step.weights[level, i]
            size = larger(size, smaller(scaled, _HUGE) if sizes[i] < np.inf else np.inf)
    return size


@kernel(inner=True)
def _correct(step: Step) -> None:
    """Find the changes of y."""
    tableau, stages = step.tableau, step.stages
    if is_set(stages.subtract):
        run(stages.subtract)
    else:
        slopes, operated = stages.slopes.flat, stages.operated.flat
        for entry in range(len(slopes)):
            slopes[entry] -= operated[entry]
    combine(tableau, stages.pencil.vectors, tableau.to_eigenvectors, stages.slopes)
    run(stages.pencil.solve)
    combine(tableau, step.newton.changes, tableau.from_eigenvectors, stages.pencil.vectors)


@kernel(inner=True)
def _apply(step: Step) -> None:
    increments, backup, changes = step.memory.increments.flat, step.newton.backup.flat, step.newton.changes.flat
    for entry in range(len(increments)):
        backup[entry] = increments[entry]
        increments[entry] += changes[entry]


@kernel(inner=True)
def _doubt(step: Step, has_earlier: bool) -> float:
    """Mark the columns in which a small change proves nothing, and return the largest such change.

    A Jacobian that is far too large, as after a valve has closed, makes any change look small. That is ruled out where
    the change has halved, or would be within the tolerance even with no Jacobian.
    """
    pencil, doubt = step.stages.pencil, 0.0
    for i in range(step.width if step.stages.contraction == 1 else 0):
        excess, own = pencil.stiffness[i] / size_of(step.memory.shifts[0, pencil.kinds[i]]), 0.0
        for k in range(step.tableau.stages if excess > 10 else 0):
            change, earlier = (
                abs(step.newton.changes[k, i]),
                abs(step.memory.increments[k, i] - step.newton.backup[k, i]),
            )
            if change * step.weights[0, i] * excess > _ENOUGH and not (has_earlier and 2 * change < earlier):
                own = larger(own, change * step.weights[0, i])
        step.newton.is_doubted[i], doubt = own > 0, larger(doubt, own)
    return agreed(step, doubt)


@kernel(inner=True)
def _answers(step: Step, disturbance: float) -> bool:
    """Whether an iteration answers so many tolerances, added to every value, in all the doubted columns."""
    count, changes, least = step.tableau.stages, step.newton.changes, np.inf
    for k in range(count):
        for i in range(step.width):
            changes[k, i] = (disturbance if step.values[0, i] >= 0 else -disturbance) / step.weights[0, i]
    _spread(step)
    _apply(step)
    _evaluate(step)
    _correct(step)
    for k in range(count):
        for i in range(step.width):
            least = smaller(least, abs(changes[k, i]) * step.weights[0, i]) if step.newton.is_doubted[i] else least
    copy(step.memory.increments.flat, step.newton.backup.flat)
    return -agreed(step, -least) > 0.1 * disturbance


@kernel(inner=True)
def _is_outgrown(step: Step, rate: float) -> bool:
    """Whether a mode may grow so fast that the step would damp it, and find a false root."""
    least = np.inf
    for kind in range(len(step.fading)):
        least = smaller(least, size_of(step.memory.shifts[0, kind]))
    return agreed(step, rate / least) > 0.5


@kernel(inner=True)
def solve(step: Step) -> None:
    """From a guess of the increments. Leaves `outcome` GOING if it has found them.

    A shorter step usually helps more than more iterations. But at a low order it hardly does, so after a few failures
    the Jacobian is renewed as often as it takes, and changes are halved until they help.
    """
    stages, increments, backup = step.stages, step.memory.increments.flat, step.newton.backup.flat
    is_nonlinear = is_set(stages.linearise)
    is_patient = step.control.failures > 1 or step.h <= step.least
    renewals, previous, was_renewed, drift = 40 if is_patient else 1, np.inf, False, _drift(step)
    needs_factors = drift > (1e-9 if stages.is_cheap else 0.02)
    step.newton.needs_jacobian |= step.newton.rate > (1e-3 if needs_factors else 0.05)
    step.outcome, step.newton.rate = NOT_CONVERGED, 0.0
    for iteration in range(200 if is_patient else 16):
        _evaluate(step)
        is_renewed = step.newton.needs_jacobian and is_nonlinear
        if is_renewed or needs_factors:
            _factor(step, is_renewed)
            step.newton.needs_jacobian, needs_factors, previous, drift = False, False, np.inf, 0.0
        if step.control.is_fresh and not iteration:
            if step.h > step.least and _is_outgrown(step, stages.pencil.most_growth):
                step.outcome = OUTGROWN
                return
            step.doubts.has_outgrown |= step.h <= step.least and _is_outgrown(step, stages.pencil.own_growth / 2)
        if previous == np.inf:
            _set_weights(step)
        _correct(step)
        size = agreed(step, _spread(step))
        rate, is_first, is_rounding = size / previous, previous == np.inf, size * step.rtol <= 8 * EPSILON
        can_renew = renewals > 0 and is_nonlinear
        left = size * (stages.contraction + drift) if is_first else size * rate / (1 - rate) if rate < 1 else size
        is_noise = rate >= 1 and size <= _NOISE and (was_renewed or not can_renew)
        is_proven = is_renewed or stages.contraction < 1 if is_first else rate < 1
        if is_rounding or is_noise or (left <= _ENOUGH and is_proven):
            doubt = _doubt(step, not is_first) if is_nonlinear else 0.0
            _apply(step)
            if not doubt or _answers(step, 30 * (doubt + smaller(left, size)) + 1e3 * EPSILON / step.rtol):
                step.outcome, step.newton.rate = GOING, 0.0 if is_rounding or is_noise else rate
                return
            if is_renewed or was_renewed or not can_renew:
                return
            step.newton.needs_jacobian, renewals = True, renewals - 1
        elif rate < 1:
            _apply(step)
            if rate > _SLOW_RATE and can_renew:
                step.newton.needs_jacobian, renewals = True, renewals - 1
            elif rate > 2 * _SLOW_RATE and size > _NOISE and not is_patient:
                return
            previous, was_renewed = size if size < _HUGE else np.inf, is_renewed
        else:
            step.outcome, can_renew = NOT_CONVERGED if size < np.inf else NOT_FINITE, can_renew and not was_renewed
            if is_first or not (can_renew or is_patient):
                return
            step.newton.needs_jacobian, renewals = can_renew, renewals - can_renew
            for entry in range(len(increments)):
                increments[entry] = backup[entry] if can_renew else 0.5 * (backup[entry] + increments[entry])
