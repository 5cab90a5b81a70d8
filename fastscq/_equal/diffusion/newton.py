"""Newton's method for one step of a diffusion problem. With no nonlinear term, it is iterative refinement.

The step's unknown d makes the operator known + lead d, and the state mean + weight d. Most steps only iterate with the
matrix in hand. The others start again from the last state, and are damped so as to find the root that continues it.
"""

from typing import NamedTuple

import numpy as np

from ..._equations.nonlinear import Derivative, largest
from ..._linear.given import Linear
from ..._linear.krylov import gmres
from ..._support.checks import Array
from ..._support.errors import StepFault
from .system import System, not_finite

_ROUNDING = 1e-16
_BELOW_TOL = 1e-3  # what an iteration leaves adds up over the steps
_STALE_IF_CHEAP, _STALE, _SLOW, _STALLED = 0.01, 0.1, 0.3, 0.5  # rates of convergence
_NEGLIGIBLE = 0.02  # of the matrix: a part of the Jacobian that needs no GMRES
_KRYLOV_SHARE = 1e-4
_MOST_GROWTH = 0.9  # of the matrix: with a steeper slope, a root may be unstable
_NEAR_ZERO, _AT_ZERO = 1e-4, 1e-11
_BLOWN_UP = 1e30
_MOST_QUICK, _MOST_DAMPED, _MOST_HALVINGS = 40, 500, 60
_UNDERSHOOT, _FADING = 0.3, 0.8  # a scheme rings after a jump: by at most this share of it, which fades by the step
_LINGERING = 1.001
_RECENT_CHANGE, _IS_COUPLED, _HAS_SOLVED = range(3)


def no_solution() -> StepFault:
    return StepFault(
        "Newton's method found no stable solution",
        "if the solution blows up there, shorten t_span; otherwise check that nonlinear is continuous, and take more "
        "steps or leave steps out",
    )


class Step(NamedTuple):
    known: Array
    mean: Array
    load: Array


class Progress:
    """Judges an iteration by the sizes of its changes."""

    def __init__(self, tol: float, noise: float) -> None:
        self._tol, self._noise, self._last = tol, noise, np.inf
        self.rate = 0.0
        self.is_trusted = False  # the Jacobian is known to fit, so a stall is rounding

    def restart(self) -> None:
        """With a new Jacobian."""
        self._last, self.is_trusted = np.inf, True

    def is_done(self, change: float, scale: float) -> bool:
        is_first, self.rate, self._last = self._last == np.inf, change / self._last, change
        if change <= _ROUNDING * scale:
            return True
        if is_first:
            return False
        if self.rate >= _STALLED:
            return self.is_trusted and change <= self._noise * scale
        self.is_trusted |= self.rate < _STALE
        return change <= self._tol * scale and change * self.rate <= max(_BELOW_TOL * self._tol, _ROUNDING) * scale


class Newton:
    """All that it carries from step to step is in `slopes`, `last_state` and `memory`."""

    def __init__(self, system: System, tol: float) -> None:
        self.system, self.tol = system, tol
        self._terms = terms = system.terms
        self._team, self._term = terms.team, terms.nonlinear
        self.slopes, self.last_state = np.zeros((2, terms.size), terms.dtype)
        self.memory = np.zeros(3)
        # How far a unit of the nonlinear term moves each unknown, if nothing diffuses.
        self._gains = np.full(terms.size, system.weight / system.lead)
        if terms.plain_mass is not terms.mass:
            self._gains *= (terms.forms.plain_mass.diagonal() / terms.forms.mass.diagonal()).real
        self._gains[terms.fixed] = 0
        self._gain = float(self._team.max(largest(self._gains)))
        self._left_out: Linear | None = None  # the Jacobian less its part in the matrix

    def resume(self) -> None:
        self.system.include(self.slopes)

    def _size(self, values: Array) -> float:
        size = float(self._team.max(largest(values)))
        return size if size == size else np.inf

    def _state(self, step: Step, unknown: Array) -> Array:
        return step.mean + self.system.weight * unknown

    def _whole(self, change: Array) -> Array:
        """From the solution with the matrix to that with the whole Jacobian."""
        left_out, system = self._left_out, self.system
        if left_out is None:
            return change

        def apply(x: Array) -> Array:
            return x - system(0.0, 0.0, self._terms.times_plain_mass(left_out(system.weight * x)))

        return gmres(apply, change, _KRYLOV_SHARE, self._team)[0]

    def _change(self, step: Step, unknown: Array, state: Array, values: Array | None) -> Array:
        load = step.load if values is None else step.load + self._terms.times_plain_mass(values)
        return self._whole(self.system(step.known + self.system.lead * unknown, state, load))

    def _drift(self, slopes: Array) -> float:
        """How far the matrix is from one with these slopes."""
        return self._size(self._gains * (slopes - self.slopes) / (1 + np.abs(self._gains * slopes)))

    def _adopt(self, derivative: Derivative, damping: Array) -> None:
        """The Jacobian becomes the derivative less `damping`."""
        wanted, allowed = derivative.diagonal - damping, (_STALE_IF_CHEAP if self.system.is_cheap else _STALE) / 4
        is_delicate = self._team.any((self._gains * wanted.real > _STALLED).any())
        if is_delicate or self._drift(wanted) > allowed:
            self.slopes[:] = self.system.include(wanted)
        taken = self.slopes + damping
        not_analytic = derivative.own[0] - derivative.diagonal
        missing = self._size(derivative.own[0] - damping if self._terms.given else not_analytic)
        is_coupled = (derivative.coupling + missing) * self._gain > _NEGLIGIBLE
        self._left_out = (lambda x: derivative(x) - taken * x) if is_coupled else None
        self.memory[_IS_COUPLED] = is_coupled

    def _linearise(self, state: Array, values: Array) -> tuple[Derivative, bool]:
        """Also returns whether growth had to be held back.

        A root is stable if a positive load raises it everywhere. Where the true Jacobian fails that test, it would lead
        to a false root, such as a negative population. A matrix with less growth leads away from those.
        """
        assert self._term is not None
        derivative = self._term.linearised(state, values, 1 / (self._gain or 1.0))
        excess = np.maximum(self._gains * derivative.diagonal.real - _MOST_GROWTH, 0) * (self._gains > 0)
        self._adopt(derivative, np.zeros(len(state)))
        if not self._team.any(excess.any()):
            return derivative, False
        response = self._whole(self.system(-self.system.lead, 0.0, 0.0))
        if not self._team.any(not (response.real[excess > 0] > 0).all()):
            return derivative, False
        self._adopt(derivative, np.divide(excess, self._gains, out=excess, where=excess > 0))
        return derivative, True

    def _bends_at_zero(self, state: Array, values: Array, other: Array, slopes: Linear, scale: float) -> Array:
        """The unknowns that are 0 on the way from `state` to `other`, with a value there that `slopes` do not foresee.

        Kinetics such as u / (k + u) have a second root beyond zero, where their slope looks no different.
        """
        assert self._term is not None
        if state.dtype.kind == "c":
            return np.zeros(len(state), bool)
        crosses = (np.sign(state) * other < 0) & (self._gains != 0)
        if not self._team.any((crosses & (np.abs(other - state) > _AT_ZERO * scale)).any()):
            return np.zeros(len(state), bool)
        to_zero = np.where(crosses, -state, 0.0)
        surprise = self._term(state + to_zero) - values - slopes(to_zero)
        return crosses & ~(np.abs(self._gains * surprise) <= _SLOW * np.abs(other - state) + _AT_ZERO * scale)

    def _quick(self, step: Step, unknown: Array, old: Array) -> Array | None:
        """None unless it converges well."""
        progress, term, team = Progress(self.tol, self.system.noise), self._term, self._team
        wants_slopes = term is not None and bool(self.memory[_IS_COUPLED] or not self.memory[_HAS_SOLVED])
        is_renewed, stale = False, _STALE_IF_CHEAP if self.system.is_cheap else _STALE
        slopes: Linear = self.slopes.__mul__
        for iteration in range(_MOST_QUICK):
            state = self._state(step, unknown)
            values = term(state) if term else None
            if values is not None and team.any(not np.isfinite(values.sum())):
                return None
            if values is not None and wants_slopes:
                before = self.slopes.copy()
                slopes, is_held_back = self._linearise(state, values)
                if is_held_back or (iteration and self._drift(before) > _STALLED):
                    return None
                is_renewed = True
                progress.restart()
            change = self._change(step, unknown, state, values)
            unknown = unknown + change
            size, scale = self._size(change), self._size(state)
            if not size < np.inf:
                return None
            if progress.is_done(size, scale):
                bends = values is not None and team.any(self._bends_at_zero(state, values, old, slopes, scale).any())
                return None if bends else unknown
            if term and (size > scale > 0 or (progress.rate > _SLOW and size > self.system.noise * scale)):
                return None
            wants_slopes = term is not None and progress.rate > stale and not is_renewed
            progress.is_trusted |= term is None
        return None

    def _limited(self, change: Array, state: Array, values: Array, derivative: Derivative, scale: float) -> Array:
        """Growth at most doubles the size, and an unknown stops short of a bend at zero to learn the slope there."""
        weight = self.system.weight
        if scale and self._team.any((self._gains * derivative.diagonal.real > _STALLED).any()):
            change = change / np.maximum(1, np.abs(weight * change) / scale)
        stops = self._bends_at_zero(state, values, state + weight * change, derivative, scale)
        return np.where(stops, (_NEAR_ZERO - 1) * state / (weight or 1.0), change)

    def _jumped(self, derivative: Derivative, moves: Array, rises: Array) -> Array:
        """The unknowns that a steep slope held back, and whose value yet went the other way, as beyond a pole."""
        if derivative.coupling or moves.dtype.kind == "c":
            return np.zeros(len(moves), bool)
        return (self._gains * derivative.diagonal < -_STALE) & (moves * rises > 0)

    def _damped(self, step: Step, unknown: Array) -> Array:
        term, team, progress = self._term, self._team, Progress(self.tol, self.system.noise)
        assert term is not None
        state = self._state(step, unknown)
        values = term(state)
        fault, limit = term.fault(state, values), 0.0
        for _ in range(0 if fault else _MOST_DAMPED):
            derivative, is_held_back = self._linearise(state, values)
            full = self._change(step, unknown, state, values)
            size, scale = self._size(full), self._size(state)
            limit = limit or _BLOWN_UP * max(size, scale)
            if not (size < np.inf and scale <= limit):
                raise not_finite() if team.any(not np.isfinite(step.load).all()) else no_solution()
            progress.is_trusted = not is_held_back
            if progress.is_done(size, max(scale, self._size(unknown))):
                return unknown + full
            change, direction = self._limited(full, state, values, derivative, scale), full / size
            is_noise, ahead = size <= self.system.noise * scale, team.sum(np.sum(np.abs(direction) ** 2))
            for _ in range(_MOST_HALVINGS):
                trial = self._state(step, unknown + change)
                trial_values = term(trial)
                found, jumped = (
                    term.fault(trial, trial_values),
                    self._jumped(derivative, trial - state, trial_values - values),
                )
                if found:
                    fault, change = found, change / 2
                elif is_noise:
                    break
                elif team.any(jumped.any()):
                    change = np.where(jumped, change / 2, change)
                else:  # the next change must not simply lead back
                    following = self._change(step, unknown + change, trial, trial_values) / size
                    if team.sum(np.sum(direction.conj() * following).real) >= -_STALLED * ahead:
                        break
                    change = change / 2
            else:
                break
            if fault and self._size(change) <= _AT_ZERO * size:  # it is held at the edge of the function's domain
                break
            unknown, state, values = unknown + change, trial, trial_values
        raise fault or no_solution()

    def solve(self, step: Step, guess: Array | None = None) -> Array:
        """The step's unknown. In prescribed rows, the load is the unknown itself."""
        fixed, weight, self._left_out = self._terms.fixed, self.system.weight, None
        resting = np.zeros_like(step.load) if guess is None else guess.copy()
        if self.memory[_HAS_SOLVED] and weight:
            resting = (self.last_state - step.mean) / weight
        guess, load = (resting if guess is None else guess).copy(), step.load.copy()
        resting[fixed] = guess[fixed] = load[fixed]
        load[fixed] = 0
        step, old = step._replace(load=load), self._state(step, resting)
        if self._term:
            lowest = float(self._team.max(-self.last_state.real.min(initial=0)))  # what was excused may linger
            self._term.ringing = max(_UNDERSHOOT * self.memory[_RECENT_CHANGE], _LINGERING * lowest)
        unknown = self._quick(step, guess, old)
        if unknown is None and self._term:
            unknown = self._damped(step, resting)
        if unknown is None:
            if self._team.any(not all(np.isfinite(vector).all() for vector in step)):
                raise not_finite()
            raise StepFault("rounding spoils the solution of the step's matrix", "take more steps or larger elements")
        if self._term:
            self.last_state[:], self.memory[_HAS_SOLVED] = self._state(step, unknown), True
            change = self._size(unknown - resting)
            self.memory[_RECENT_CHANGE] = max(change, _FADING * self.memory[_RECENT_CHANGE])
        return unknown
