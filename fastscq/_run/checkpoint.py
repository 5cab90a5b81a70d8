"""A run's state on disk, and the check that it belongs to the problem in hand."""

import time
from collections.abc import Container
from typing import Any

import numpy as np

from .._support import checks, files
from .._support.checks import Array
from .integrator import Integrator
from .options import RunOptions
from .store import KIND, Store
from .trail import Trail

_SAME = 1e-12  # another machine's libraries may round what is computed from the arguments differently


def _identity(integrator: Integrator) -> dict[str, Any]:
    named = {"solver": integrator.equation.solver} | integrator.identity() | integrator.equation.identity()
    return {name: value if isinstance(value, np.ndarray) else repr(value) for name, value in named.items()}


def _same(stored: Any, current: Any, slack: float) -> bool:
    if isinstance(stored, np.ndarray) and isinstance(current, np.ndarray):
        size = np.abs(current[np.isfinite(current)]).max(initial=0)
        alike = stored.shape == current.shape and stored.dtype == current.dtype
        return alike and np.allclose(stored, current, rtol=0, atol=slack * size, equal_nan=True)
    return type(stored) is type(current) and stored == current


def _differences(stored: dict[str, Any], current: dict[str, Any], computed: Container[str]) -> list[str]:
    differences = []
    for name in dict.fromkeys([*current, *stored]):
        there, here = stored.get(name), current.get(name)
        if not _same(there, here, _SAME if name in computed else 0.0):
            both_text = isinstance(there, str) and isinstance(here, str)
            differences.append(f"{name} ({there} in the file, {here} now)" if both_text else name)
    return differences


class Checkpoint:
    def __init__(self, options: RunOptions, integrator: Integrator) -> None:
        self._integrator, self._equation, self._identity = integrator, integrator.equation, _identity(integrator)
        self._store, self._trail = Store(str(options.checkpoint), self._equation.team), Trail(integrator, options.start)
        self._seconds, self._saved_step = options.checkpoint_seconds, -1
        self._due = time.monotonic() + self._seconds

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"checkpoint={self._store.given!r} belongs to a different problem, and is left as it is. What differs: "
                f"{', '.join(dict.fromkeys(differences))}. Give another path, or delete the file to start afresh"
            )

    def resume(self) -> bool:
        """Continue from the file, if there is one."""
        content, integrator = self._store.read(), self._integrator
        if content is None:
            return False
        fields, arrays = content
        trail = files.under_prefix("trail", arrays)  # format 1 has none
        with files.interpreting(self._store.path, KIND):
            stored = fields["problem"] | files.under_prefix("problem", arrays)
            differences = _differences(stored, self._identity, self._equation.computed)
            differences = differences or integrator.conflicts(fields, arrays)
        self._refuse(differences)
        with files.interpreting(self._store.path, KIND):
            integrator.restore(fields, arrays)
            if trail:
                self._trail.restore(trail)
            else:
                self._trail.begin_here()
        probes = integrator.probes()
        differences = _differences(files.under_prefix("probe", arrays), probes, probes)
        self._refuse(differences + (self._trail.changed(trail) if trail else []))
        integrator.resume()
        with files.interpreting(self._store.path, KIND):
            files.restore_into(self._equation.counts, arrays["counts"])
        self._saved_step = integrator.position()[0]
        return True

    def _content(self) -> tuple[dict[str, Any], dict[str, Array]]:
        fields, arrays = self._integrator.snapshot()
        fields["problem"] = {name: value for name, value in self._identity.items() if isinstance(value, str)}
        numbers = {name: checks.clean(value) for name, value in self._identity.items() if name not in fields["problem"]}
        arrays |= files.with_prefix("problem", numbers) | files.with_prefix("probe", self._integrator.probes())
        return fields, arrays | files.with_prefix("trail", self._trail.snapshot()) | {"counts": self._equation.counts}

    def save(self, only_if_due: bool = False) -> None:
        step = self._integrator.position()[0]
        self._trail.extend()
        if step == self._saved_step or (only_if_due and not self._equation.team.any(time.monotonic() >= self._due)):
            return
        if self._store.write(*self._content()):
            self._saved_step = step
        self._due = time.monotonic() + self._seconds
