"""Everything in a diffusion problem that is given as a function of time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.checks import Array
from .space import Space, require_real


class Separable:
    """The source sum_k space_part_k(x) time_part_k(t). Its loads are integrated once, not at every step.

    Parameters
    ----------
    *terms : (space_part, time_part)
        A space part is a function of an array x, a number or a vector of values at `space.x`; with `Matrices`, a load
        vector. A time part is a function of one time t, or a number.

    Examples
    --------
    >>> source = fs.Separable((lambda x: 8.0, lambda t: 1.0))
    >>> fs.solve_diffusion(fs.FEM1D([0, 0.5, 1]), 1, (0, 10), 0.0, source=source, steps=100).y[-1].round(6)
    array([0., 1., 0.])
    """

    def __init__(self, *terms: tuple[Any, Any]) -> None:
        if not terms or not all(isinstance(term, tuple | list) and len(term) == 2 for term in terms):
            raise TypeError(
                "the terms of Separable are pairs, as in Separable((space_part, time_part), ...), got "
                f"{checks.shown(terms)}"
            )
        self._terms = [(space, time if callable(time) else checks.number("time_part", time)) for space, time in terms]

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(checks.shown, self._terms))})"


class Signal(NamedTuple):
    """A number or a function of t."""

    name: str
    data: Any

    def at(self, times: Array) -> Array:
        if not callable(self.data):
            return np.full(len(times), self.data)
        values = checks.numeric(f"the result of {self.name}", list(map(self.data, times)))
        if values.size != len(times):
            raise ValueError(f"{self.name} must return one number for each t, got shape {values.shape[1:]}")
        return values.ravel()


def tabulated(signals: Sequence[Signal], times: Array, dtype: Any) -> Array:
    """Shape (signals, times)."""
    table = np.empty((len(signals), len(times)), dtype)
    for row, signal in zip(table, signals, strict=True):
        values = signal.at(times)
        require_real(signal.name, values, dtype)
        row[:] = values
    return table


class Loads:
    """The right-hand side: a general source, and fixed vectors times signals."""

    def __init__(self, space: Space, source: Any, counts: Array) -> None:
        self._space, self._counts, size = space, counts, space.mass.shape[0]
        self.general: Callable[..., Any] | None = None
        self.signals = [Signal(name, data) for name, _, data in space._fluxes]
        vectors = [np.eye(1, size, unknown)[0] for _, unknown, _ in space._fluxes]
        if isinstance(source, Separable):
            self.signals += [Signal("a time part of source", time) for _, time in source._terms]
            vectors += [space._load("a space part of source", part) for part, _ in source._terms]
        elif source is not None:
            self.general = checks.function("source", source, f"{space._source_call} or a fs.Separable")
        self.vectors = np.array(vectors).reshape(len(vectors), size)

    def samples(self, t: float) -> dict[str, Array]:
        """By argument name, the values at one time."""
        values = {"source": self._space._source_values(self.general, t)} if self.general else {}
        for signal in self.signals:
            values[signal.name] = np.r_[values.get(signal.name, []), signal.at(np.array([t]))]
        return values

    def writer(self, load: Array) -> Callable[[float], None]:
        assert self.general is not None
        return self._space._source_writer(self.general, load)

    def at(self, times: Array, dtype: Any) -> Array:
        """A whole load for each time."""
        loads = np.zeros((len(times), self.vectors.shape[1]), dtype)
        for t, load in zip(times, loads, strict=True) if self.general else ():
            self._counts[0] += 1
            self.writer(load)(t)
        return loads + tabulated(self.signals, times, dtype).T @ self.vectors
