"""The state of an error-controlled run in a checkpoint. The factors are not stored, but formed again exactly."""

from collections.abc import Mapping

import numpy as np

from .._support import files
from .._support.checks import Array
from .step import Step

_OF_STEP = (
    *("t", "absolute", "peak", "taken", "rejected", "factorisations", "wanted", "is_fresh", "fresh_length", "origin"),
    *("last_ideal", "failures", "forced", "failed_error", "failed_length", "trusted_from", "doubtful_until"),
    *("doubtful_output", "has_outgrown", "series_start", "series_length", "needs_jacobian", "rate", "noisy_until"),
)
_OF_MEMORY = ("unit", "stored", "last_step", "most_stored")


def keep_anchors(step: Step) -> None:
    """Have the run note where it forms each Jacobian."""
    stages = step.stages
    step.anchor, step.anchor_times = np.zeros_like(stages.states), np.zeros_like(stages.times)
    step.anchor_lagged = np.zeros_like(stages.lagged)
    step.anchor_shifts = np.zeros_like(stages.pencil.shifts)


def _arrays(step: Step) -> dict[str, Array]:
    memory, width = step.memory, step.width
    modes = memory.modes.reshape(len(memory.panels), len(memory.rates), memory.modes.shape[1])
    return {
        "values": step.values[:, :width],
        "operated": step.last_operated[:width],
        "atol": step.atol,
        "signs": step.signs,
        "series": step.series[:, :width],
        "series_sizes": step.series_sizes,
        "modes": modes[:, : memory.stored],
        "shifts": step.stages.pencil.shifts,
        "anchor": step.anchor[:, :width],
        "anchor_times": step.anchor_times,
        "anchor_lagged": step.anchor_lagged,
        "anchor_shifts": step.anchor_shifts,
    }


def snapshot(step: Step) -> dict[str, Array]:
    numbers = [getattr(step, name) for name in _OF_STEP] + [getattr(step.memory, name) for name in _OF_MEMORY]
    return _arrays(step) | {"numbers": np.array(numbers, float)}


def restore(step: Step, arrays: Mapping[str, Array]) -> None:
    owners = [(step, name) for name in _OF_STEP] + [(step.memory, name) for name in _OF_MEMORY]
    for (frame, name), value in zip(owners, arrays["numbers"].tolist(), strict=True):
        setattr(frame, name, value)
    memory = step.memory
    has_modes = len(memory.rates) and step.t > 0
    if not (0 <= step.t < np.inf and 0 <= memory.stored <= len(memory.rates)) or (
        has_modes and not (memory.stored >= 12 and 0 < memory.unit * memory.last_step < 1)
    ):
        raise ValueError("its modes do not match its time")
    for name, target in _arrays(step).items():
        files.restore_into(target, arrays[name])


def factor_again(step: Step) -> None:
    stages, pencil = step.stages, step.stages.pencil
    if step.anchor_shifts.any():
        factored = pencil.shifts.copy()
        stages.states[:], stages.times[:], stages.lagged[:] = step.anchor, step.anchor_times, step.anchor_lagged
        pencil.shifts[:] = step.anchor_shifts
        stages.run("evaluate")
        stages.run("linearise")
        pencil.shifts[:] = factored
    if pencil.shifts.any():
        pencil.run("factor")
