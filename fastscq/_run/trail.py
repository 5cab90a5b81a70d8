"""The path that a run has taken, along which a checkpoint tells whether the user's functions are still the same."""

from collections.abc import Mapping

import numpy as np

from .._linear.pattern import rough_vector
from .._support.checks import Array, as_floats
from .integrator import Integrator

_MOST_STATES, _MOST_VALUES = 64, 2**20
_FEWEST_TIMES, _MOST_TIMES = 128, 2048
_SUMS = 8
_SAME = 1e-11  # another machine's libraries may round a function differently


def _digest(values: Array) -> Array:
    """A few sums of the values, each beside the sum of their sizes."""
    floats = as_floats(np.array(values, np.result_type(values, float)).reshape(-1))
    weighted = floats * (2 + rough_vector(len(floats)))
    rows = np.pad(weighted, (0, -len(floats) % _SUMS)).reshape(-1, _SUMS)
    return np.array([rows.sum(axis=0), np.abs(rows).sum(axis=0)])


class Trail:
    """States at some of the times reached. Between them, a straight line stands for the solution."""

    def __init__(self, integrator: Integrator, start: float) -> None:
        self._integrator, equation = integrator, integrator.equation
        self._times, self._states = [start], [equation.derivatives[0]]
        self._room = int(np.clip(_MOST_VALUES // equation.team.max(len(self._states[0])), 2, _MOST_STATES))
        self._count = 0

    def begin_here(self) -> None:
        """For a run restored without its trail."""
        _, t, state = self._integrator.position()
        self._times, self._states = [t], [state.copy()]

    def extend(self) -> None:
        _, t, state = self._integrator.position()
        if t > self._times[-1]:
            self._times.append(t)
            self._states.append(state.copy())
        if len(self._times) > self._room:
            gaps = np.subtract(self._times[2:], self._times[:-2])
            elapsed = np.subtract(self._times[2:], self._times[0])
            crowded = 1 + int(np.argmin(gaps / np.sqrt(elapsed)))  # early times keep more than their share
            del self._times[crowded], self._states[crowded]

    def _digests(self) -> dict[str, Array]:
        """At the states themselves, and at equal distances that avoid round numbers."""
        times, start, end = np.array(self._times), self._times[0], self._times[-1]
        between = start + (end - start) * (np.arange(self._count) + 0.382) / self._count
        rows: dict[str, list[Array]] = {}
        for t in np.union1d(between[between > start], times[1:]):
            later = min(int(np.searchsorted(times, t)), len(times) - 1)
            share = (t - times[later - 1]) / (times[later] - times[later - 1])
            state = (1 - share) * self._states[later - 1] + share * self._states[later]
            for name, values in self._integrator.samples(np.nextafter(t, start), state).items():
                rows.setdefault(name, []).append(_digest(values))
        return {name: np.array(digests) for name, digests in rows.items()}

    def snapshot(self) -> dict[str, Array]:
        self._count = int(np.clip(self._integrator.position()[0] // 8, _FEWEST_TIMES, _MOST_TIMES))
        arrays = {"times": np.array(self._times), "states": np.array(self._states), "count": np.array([self._count])}
        return arrays | {f"of {name}": digests for name, digests in self._digests().items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        times, states, count = arrays["times"], arrays["states"], int(arrays["count"][0])
        if states.shape != (len(times), len(self._states[0])) or not 0 < count <= _MOST_TIMES:
            raise ValueError("its trail does not match the problem")
        self._times, self._states, self._count = times.tolist(), list(states), count

    def changed(self, arrays: Mapping[str, Array]) -> list[str]:
        """The functions that no longer give what the restored trail holds."""
        names = []
        for name, digests in self._digests().items():
            stored = arrays.get(f"of {name}", np.zeros(0))
            sizes = np.where(np.isfinite(digests[:, 1]), digests[:, 1], 0)
            allowed = _SAME * (sizes + np.median(sizes, axis=0) + 1e-3 * sizes.max(axis=0))[:, None]
            if stored.shape != digests.shape or not np.isclose(stored, digests, 0, allowed, equal_nan=True).all():
                names.append(name)
        return names
