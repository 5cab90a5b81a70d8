"""A run's state on disk, and the check that it belongs to the problem in hand."""

import os
import time
from collections.abc import Container
from typing import Any

import numpy as np

from .._equal.outputs import Outputs
from .._equal.stepper import Problem, Stepper
from .._support import checks, files
from .._support.checks import Array

_KIND = "checkpoint"
_SAME = 1e-12  # another machine's libraries may round what is computed from the arguments differently


def _identity(problem: Problem) -> dict[str, Any]:
    settings = problem.settings
    shared = {
        "solver": problem.solver, "t_span": settings.grid[:2], "steps": settings.grid.steps, "scheme": settings.scheme,
        "correction": settings.correction, "history": settings.history, "tol": settings.tol, "t_eval": settings.t_eval,
    }  # fmt: skip
    return {
        name: value if isinstance(value, np.ndarray) else repr(value)
        for name, value in (shared | problem.identity()).items()
    }


def _same(stored: Any, current: Any, slack: float) -> bool:
    if isinstance(stored, np.ndarray) and isinstance(current, np.ndarray):
        size = np.abs(current[np.isfinite(current)]).max(initial=0)
        alike = stored.shape == current.shape and stored.dtype == current.dtype
        return alike and np.allclose(stored, current, rtol=0, atol=slack * size, equal_nan=True)
    return type(stored) is type(current) and stored == current


class Checkpoint:
    def __init__(self, path: str, problem: Problem) -> None:
        self._path, self._problem, self._identity = path, problem, _identity(problem)
        self._probes: dict[str, Array] | None = None
        self._saved_step = -1
        self._due = time.monotonic() + problem.settings.checkpoint_seconds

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

    def _probed(self, stepper: Stepper) -> dict[str, Array]:
        if self._probes is None:
            counts = self._problem.counts.copy()
            self._probes = self._problem.probes(stepper.start.states[-1])
            self._problem.counts[:] = counts
        return self._probes

    def resume(self, stepper: Stepper, outputs: Outputs) -> bool:
        """Continue from the file, if there is one."""
        files.remove_partial_files(self._path)
        if not os.path.exists(self._path):
            return False
        fields, arrays = files.read(self._path, _KIND)
        with files.interpreting(self._path, _KIND):
            stored = fields["problem"] | files.under_prefix("problem", arrays)
        self._require_same(stored, self._identity, self._problem.computed)
        with files.interpreting(self._path, _KIND):
            stepper.restore(fields, arrays)
            files.restore_into(outputs.kept[: outputs.rows_through(stepper.step)], arrays["kept"])
            files.restore_into(self._problem.counts, arrays["counts"])
        probes = self._probed(stepper)
        self._require_same(files.under_prefix("probe", arrays), probes, probes)
        self._saved_step = stepper.step
        return True

    def save(self, stepper: Stepper, outputs: Outputs, only_if_due: bool = False) -> None:
        if stepper.step == self._saved_step or (only_if_due and time.monotonic() < self._due):
            return
        fields, arrays = stepper.snapshot()
        fields["problem"] = {name: value for name, value in self._identity.items() if isinstance(value, str)}
        numbers = {name: checks.clean(value) for name, value in self._identity.items() if name not in fields["problem"]}
        arrays |= files.with_prefix("problem", numbers) | files.with_prefix("probe", self._probed(stepper))
        arrays |= {"kept": outputs.kept[: outputs.rows_through(stepper.step)], "counts": self._problem.counts}
        files.write(self._path, _KIND, fields, arrays)
        self._saved_step, self._due = stepper.step, time.monotonic() + self._problem.settings.checkpoint_seconds
