"""A run's state on disk, and the check that it belongs to the problem in hand."""

import os
import time
from collections.abc import Container
from typing import Any

import numpy as np

from .._support import checks, files
from .._support.checks import Array
from .integrator import Integrator
from .options import RunOptions

_KIND = "checkpoint"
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


class Checkpoint:
    def __init__(self, options: RunOptions, integrator: Integrator) -> None:
        self._path, self._seconds = str(options.checkpoint), options.checkpoint_seconds
        self._integrator, self._equation, self._identity = integrator, integrator.equation, _identity(integrator)
        self._probes: dict[str, Array] | None = None
        self._saved_step = -1
        self._due = time.monotonic() + self._seconds

    def _require_same(self, stored: dict[str, Any], current: dict[str, Any], computed: Container[str]) -> None:
        differences = []
        for name in dict.fromkeys([*current, *stored]):
            there, here = stored.get(name), current.get(name)
            if not _same(there, here, _SAME if name in computed else 0.0):
                both_text = isinstance(there, str) and isinstance(here, str)
                differences.append(f"{name} ({there} in the file, {here} now)" if both_text else name)
        if differences:
            raise ValueError(
                f"checkpoint={self._path!r} belongs to a different problem, and is left as it is. What differs: "
                f"{', '.join(differences)}. Give another path, or delete the file to start afresh"
            )

    def _probed(self) -> dict[str, Array]:
        if self._probes is None:
            self._probes = self._integrator.probes()
        return self._probes

    def resume(self) -> bool:
        """Continue from the file, if there is one."""
        files.remove_partial_files(self._path)
        if not os.path.exists(self._path):
            return False
        fields, arrays = files.read(self._path, _KIND)
        with files.interpreting(self._path, _KIND):
            stored = fields["problem"] | files.under_prefix("problem", arrays)
        self._require_same(stored, self._identity, self._equation.computed)
        with files.interpreting(self._path, _KIND):
            self._integrator.restore(fields, arrays)
            files.restore_into(self._equation.counts, arrays["counts"])
        probes = self._probed()
        self._require_same(files.under_prefix("probe", arrays), probes, probes)
        self._saved_step = self._integrator.position()[0]
        return True

    def save(self, only_if_due: bool = False) -> None:
        step = self._integrator.position()[0]
        if step == self._saved_step or (only_if_due and time.monotonic() < self._due):
            return
        fields, arrays = self._integrator.snapshot()
        fields["problem"] = {name: value for name, value in self._identity.items() if isinstance(value, str)}
        numbers = {name: checks.clean(value) for name, value in self._identity.items() if name not in fields["problem"]}
        arrays |= files.with_prefix("problem", numbers) | files.with_prefix("probe", self._probed())
        files.write(self._path, _KIND, fields, arrays | {"counts": self._equation.counts})
        self._saved_step, self._due = step, time.monotonic() + self._seconds
