"""A diffusion problem, discrete in space."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from .._linear.pattern import rough_vector
from .._spaces.sources import Loads, Signal
from .._spaces.space import Space, require_real
from .._support import checks
from .._support.checks import Array
from .equation import Equation, checked_derivatives
from .multiterm import MultiTerm, terms_of
from .orders import Block

_UNKNOWNS_PER_WORKER = 8192  # with fewer, handing work over costs more than a thread saves
_MOST_DEFAULT_WORKERS = 8


def _checked_pairs(alpha: Any) -> list[tuple[float, float]]:
    pairs = terms_of(alpha) if isinstance(alpha, MultiTerm) else [(checks.real("alpha", alpha), 1.0)]
    if not 0 < pairs[0][0] <= 2 or (pairs[0][0] == 2 and not isinstance(alpha, MultiTerm)):
        raise ValueError(f"alpha must lie strictly between 0 and 2 (a MultiTerm may reach 2), got {alpha}")
    return pairs


def _checked_workers(workers: Any, size: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if workers is None:
        return max(1, min(cores, _MOST_DEFAULT_WORKERS, size // _UNKNOWNS_PER_WORKER))
    count = checks.integer("workers", workers, -1, 1024)
    if not count:
        raise ValueError("workers must be None, a positive number of threads, or -1 for every core, got 0")
    return cores if count < 0 else count


class DiffusionEquation(Equation):
    """`mass` and `stiffness` are zero in the rows of prescribed unknowns, where `fixed_rows` is the identity."""

    solver = "solve_diffusion"
    computed = (
        "u0",
        "initial_derivatives",
        "space (its mass)",
        "space (its stiffness)",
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
    ) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"space must be a fs.FEM1D or fs.Matrices, got {checks.shown(space)}")
        self._space, self.pairs, size = space, _checked_pairs(alpha), space.mass.shape[0]
        self.order, self.positions, self.counts = self.pairs[0][0], space._positions, np.zeros(2, np.int64)
        self.workers, self.loads = _checked_workers(workers, size), Loads(space, source, self.counts)
        self.nonlinear = None if nonlinear is None else checks.function("nonlinear", nonlinear, "nonlinear(u)")
        self.fixed = np.array([unknown for _, unknown, _ in space._fixed], np.int64)
        self.fixed_signals = [Signal(name, data) for name, _, data in space._fixed]

        self.blocks = [Block(tuple(self.pairs), range(size))]
        at_start = np.array(
            [checks.array(f"{signal.name} at t0", signal.at(np.array([start])))[0] for signal in self.fixed_signals]
        )
        data = [space._coefficients("u0", u0, at_start)]
        # A boundary at rest keeps a velocity of zero; a moving one takes the velocity that it is given.
        at_rest = None if any(callable(signal.data) for signal in self.fixed_signals) else np.zeros(len(self.fixed))
        data += checked_derivatives(
            initial_derivatives, self.order, lambda name, value: space._coefficients(name, value, at_rest), "0.0"
        )
        samples = [
            checks.array(f"{name} at the first step", values)
            for name, values in self._samples(np.float64(first_time), data[0]).items()
        ]
        self.dtype = np.result_type(space.mass.dtype, space.stiffness.dtype, self.loads.vectors, *data, *samples)
        self._data = np.array(data, self.dtype)
        self.initial, self.derivatives = self._data[0], checks.as_floats(self._data)

        is_fixed = np.isin(np.arange(size), self.fixed)
        self.fixed_rows, free_rows = (
            scipy.sparse.diags_array(flags.astype(self.dtype), format="csr") for flags in (is_fixed, ~is_fixed)
        )
        self.mass, self.stiffness = free_rows @ space.mass, free_rows @ space.stiffness

    def _nonlinear_values(self, state: Array) -> Array:
        assert self.nonlinear is not None
        values = self.nonlinear(state.copy())
        if type(values) is np.ndarray and values.shape == state.shape and values.dtype == state.dtype:
            return values
        return self._space._vector("the result of nonlinear", values, checks.numeric)

    def _samples(self, t: float, state: Array) -> dict[str, Array]:
        values = self.loads.samples(t) | {signal.name: signal.at(np.array([t])) for signal in self.fixed_signals}
        return values | ({"nonlinear": self._nonlinear_values(state)} if self.nonlinear else {})

    def nonlinear_term(self, state: Array) -> Array:
        self.counts[0] += 1
        values = self._nonlinear_values(state)
        require_real("nonlinear", values, self.dtype)
        return values

    def nonlinear_rows(self, states: Array) -> Array:
        terms = np.zeros_like(states)
        for term, state in zip(terms, states, strict=True) if self.nonlinear else ():
            term[:] = self.nonlinear_term(state)
        return terms

    def identity(self) -> dict[str, Any]:
        probe = rough_vector(len(self.initial))
        return {
            "alpha": self.order if self.pairs == [(self.order, 1.0)] else self.pairs,
            "u0": self.initial,
            "initial_derivatives": self._data[1:],
            "space (its mass)": self.mass @ probe,
            "space (its stiffness)": self.stiffness @ probe,
            "space (its nodes)": self.positions,
            "source or boundary loads": self.loads.vectors,
        }

    def samples(self, t: float, state: Array) -> dict[str, Array]:
        samples = self._samples(t, state.view(self.dtype))
        return {name: np.array(values, self.dtype) for name, values in samples.items()}
