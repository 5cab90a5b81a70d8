"""A diffusion problem, discrete in space."""

import os
from typing import Any

import numpy as np

from ..._linear.pattern import rough_vector
from ..._linear.pencil import Pencil
from ..._memory.blocks import KERNELS, Block, kernels_in
from ..._memory.multiterm import MultiTerm
from ..._memory.operator import TimeOperator
from ..._memory.orders import Orders
from ..._memory.varying import VariableOrder
from ..._spaces.fem1d import given_values
from ..._spaces.sources import tabulated
from ..._spaces.space import Space, state_in
from ..._support import checks
from ..._support.checks import Array
from ..._support.errors import StepFault
from ..equation import Equation, checked_derivatives
from ..poles import poles_passed
from ..stages import Stages
from .fronts import coarse_front
from .lifting import Lifting
from .nonlinear import ROUNDING, Nonlinear, largest
from .sector import angle_of_rates
from .stages import diffusion_stages
from .terms import Terms

_UNKNOWNS_PER_WORKER = 8192  # with fewer, handing work over costs more than a thread saves
_MOST_DEFAULT_WORKERS = 8  # the history is soon bound by memory
_MOST_WORKERS = 1024  # more are a mistake


def _checked_operator(alpha: Any) -> TimeOperator:
    if isinstance(alpha, TimeOperator):
        return alpha
    is_sum = isinstance(alpha, MultiTerm)
    operator = Orders.of(alpha if is_sum else checks.real("alpha", alpha))
    if not 0 < operator.order <= 2 or (operator.order == 2 and not is_sum):
        raise ValueError(f"alpha must lie strictly between 0 and 2 (a MultiTerm may reach 2), got {alpha}")
    return operator


def _checked_workers(workers: Any, size: int, ranks: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if workers is None:  # ranks may well share these cores
        return max(1, min(cores // ranks, _MOST_DEFAULT_WORKERS, size // _UNKNOWNS_PER_WORKER))
    count = checks.integer("workers", workers, -1, _MOST_WORKERS)
    if not count:
        raise ValueError("workers must be None, a positive number of threads, or -1 for every core, got 0")
    return cores if count < 0 else count


class DiffusionEquation(Equation):
    """On a rank with no unknowns, integrators are given one that stays 0, and `shaped` drops it."""

    has_mass = True
    solver = "solve_diffusion"
    _data_size = 0.0  # the largest initial or boundary value
    computed = (
        KERNELS,
        "u0",
        "initial_derivatives",
        "space (its mass)",
        "space (its stiffness)",
        "space (its capacity)",
        "space (its nodes)",
        "source or boundary loads",
    )

    def __init__(
        self,
        start: float,
        first_time: float,
        space: Any,
        alpha: Any,
        u0: Any,
        source: Any,
        nonlinear: Any,
        initial_derivatives: Any,
        workers: Any,
        mobility: Any,
    ) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"space must be a fs.FEM1D or fs.Matrices, got {checks.shown(space)}")
        self.counts = np.zeros(2, np.int64)
        self.terms = terms = Terms(space, source, mobility, self.counts)
        self.team, self.positions = terms.team, terms.forms.positions
        self._take_order(alpha, first_time, max(terms.size, 1))
        self.workers = _checked_workers(workers, terms.size, self.team.size)
        self._faults: list[tuple[float, StepFault]] = []

        signals = terms.fixed_signals
        at_start = np.array(
            [checks.array(f"{signal.name} at t0", signal.at(np.array([start])))[0] for signal in signals]
        )
        data = [state_in(space, "u0", u0, at_start)]
        # A boundary at rest keeps a velocity of zero; a moving one takes the velocity that it is given.
        at_rest = None if terms.has_moving_boundary else np.zeros(len(signals))
        data += checked_derivatives(
            initial_derivatives, self.order, lambda name, value: state_in(space, name, value, at_rest), "0.0"
        )
        if nonlinear is not None:
            terms.nonlinear = Nonlinear(nonlinear, space, data[0], self.counts)
        self.is_linear, self.has_positive_rates = not (terms.nonlinear or terms.mobility), terms.forms.is_definite
        terms.dtype = self._state_type(data, np.float64(first_time))
        self._data = np.array(data, terms.dtype)
        self.initial = self._data[0]
        self.derivatives = self.floats(self._data)
        if terms.mobility and terms.parts == 2:
            raise TypeError("mobility needs a real problem, but u0, the space or one of the functions is complex")
        if terms.parts == 1 and (terms.mobility or terms.nonlinear):
            self._take_data(np.r_[given_values(space, "u0", u0), at_start])

    def _take_data(self, values: Array) -> None:
        """The initial and boundary values as they were given, before a projection has undershot them."""
        if self.terms.mobility:
            self.terms.mobility.check_start(values)
        highest, lowest = self.team.max([values.max(initial=0), -values.min(initial=0)])
        self._data_size = max(highest, lowest)
        if self.terms.nonlinear and self.order <= 1 and min(highest, lowest) <= ROUNDING * self._data_size:
            self.undershot_sign = sign = 1.0 if highest >= lowest else -1.0
            start = self.derivatives[0]
            with np.errstate(all="ignore"):
                is_beyond = self.poles_passed(0.0, start, sign * start < 0) > 0
            if is_beyond.any():  # the run would start on a false branch
                self.derivatives = self.derivatives.copy()
                self.derivatives[0, is_beyond] = 0

    def _take_order(self, alpha: Any, first_time: float, size: int) -> None:
        if callable(alpha):
            self.variable_order = VariableOrder(alpha, (), size, first_time)
            if self.variable_order.count != 1:
                raise ValueError(f"alpha(t) must return one order for all of space, got {self.variable_order.count}")
            self.blocks = self.variable_order.blocks()
        else:
            self.blocks = [Block(_checked_operator(alpha), range(size))]
        self.order = self.blocks[0].operator.order

    def _state_type(self, data: list[Array], first_time: float) -> np.dtype[Any]:
        """Complex if anything is, on any rank."""
        terms = self.terms
        samples = [
            checks.array(f"{name} at the first step", values) for name, values in self._forcing(first_time).items()
        ]
        is_complex = terms.forms.is_complex or any(map(np.iscomplexobj, [terms.loads.vectors, *data, *samples]))
        dtype = np.dtype(complex if self.team.any(is_complex) else float)
        if terms.nonlinear:
            with np.errstate(all="ignore"):
                values = terms.nonlinear.first_values(data[0].astype(dtype))
            if self.team.any(np.iscomplexobj(values)):
                return np.dtype(complex)
        return dtype

    def _forcing(self, t: float) -> dict[str, Array]:
        prescribed = {signal.name: signal.at(np.array([t])) for signal in self.terms.fixed_signals}
        return self.terms.loads.samples(t) | prescribed

    def lift_boundary(self) -> None:
        """For an integrator that would otherwise have to differentiate a moving prescribed value twice."""
        terms = self.terms
        if self.order > 1 and terms.has_moving_boundary:
            terms.lifting = Lifting(terms.mass + terms.fixed_rows, terms.fixed)
            self.derivatives = self.floats(self._data)

    def shaped(self, rows: Array) -> Array:
        states = self.terms.unknowns_in(rows)
        return self.terms.lifting.states(states) if self.terms.lifting else states

    def floats(self, states: Array) -> Array:
        if not self.terms.size:
            return np.zeros((len(states), self.terms.parts))
        return super().floats(self.terms.lifting.unknowns(states) if self.terms.lifting else states)

    def stages(self, count: int, stride: int) -> Stages:
        return diffusion_stages(self.terms, count, stride, self._faults)

    def angle_of_rates(self, pencil: Pencil, slack: float) -> float:
        return angle_of_rates(self.terms, pencil, slack)

    def poles_passed(self, t: float, state: Array, is_across: Array) -> Array:
        assert self.terms.nonlinear is not None
        poles, size = np.zeros(len(state)), self.terms.size
        poles[:size] = poles_passed(self.terms.nonlinear.counted, state[:size], is_across[:size], self.team)
        return poles

    def fault_after(self, t: float) -> StepFault | None:
        return next((fault for time, fault in self._faults if time >= t), None)

    def fault_at(self, t: float, state: Array) -> StepFault | None:
        terms = self.terms
        if not (terms.nonlinear and self.undershot_sign):
            return None
        times = np.array([t])
        forcing = np.r_[terms.loads.at(times, float)[0], tabulated(terms.fixed_signals, times, float)[:, 0]]
        if self.team.any((self.undershot_sign * forcing < -ROUNDING * largest(forcing)).any()):
            return None
        return coarse_front(terms.nonlinear, self.shaped(state[None])[0], self.undershot_sign, self._data_size)

    def identity(self) -> dict[str, Any]:
        terms, forms = self.terms, self.terms.forms
        probe = rough_vector(terms.size).astype(terms.dtype)
        alpha = self.blocks[0].operator.described()
        stiffness = forms.stiffness @ probe * terms.is_free if terms.mobility else terms.times_stiffness(probe)
        identity = {
            "alpha": list(alpha) if isinstance(alpha, tuple) else alpha,  # as stored files have it
            "u0": self.initial,
            "initial_derivatives": self._data[1:],
            "space (its mass)": terms.times_mass(probe),
            "space (its stiffness)": stiffness,
            "space (its nodes)": self.positions,
            "source or boundary loads": terms.loads.vectors,
            **kernels_in(self.blocks),
        }
        if forms.plain_mass is not forms.mass:
            identity["space (its capacity)"] = terms.times_plain_mass(probe)
        return identity

    def samples(self, t: float, state: Array) -> dict[str, Array]:
        terms, (unknowns,) = self.terms, self.shaped(state[None])
        samples = self._forcing(t)
        if terms.nonlinear:
            samples["nonlinear"] = terms.nonlinear.uncounted(unknowns)
        if terms.mobility:
            samples["mobility"] = terms.mobility.uncounted(unknowns)
        return {name: np.array(values, terms.dtype) for name, values in samples.items()}
