"""A whole run: steps in short chunks, between which progress is shown, Ctrl-C is heard and checkpoints are written."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._equal.outputs import Outputs, positions_of
from .._equal.settings import REFINEMENT, Grid
from .._equal.stepper import STOP, Problem, StepError, Stepper
from .._rules.rule import finite_order
from .._support.checks import Array, as_floats
from .._support.errors import SolverError
from .checkpoint import Checkpoint
from .solution import Solution, Stats

_CHUNK_SECONDS = 0.05
_FIRST_CHUNK_VALUES = 2**12
_LONGEST_CHUNK = 2**16


@contextlib.contextmanager
def _deferred_interrupt(stepper: Stepper) -> Iterator[None]:
    """Let the first Ctrl-C end the run after the current step, where the state is whole. A second acts at once."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def ask_to_stop(*_: Any) -> None:
        stepper.control[STOP] = 1
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, ask_to_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if stepper.control[STOP]:
        raise KeyboardInterrupt


def _advance_to_end(stepper: Stepper, outputs: Outputs, after_chunk: Callable[[], None]) -> None:
    chunk = min(32, 1 + _FIRST_CHUNK_VALUES // stepper.width)
    with stepper.running():
        while stepper.step < stepper.grid.steps and not stepper.control[STOP]:
            began = time.perf_counter()
            stepper.advance(
                outputs.slots(stepper.step + 1, min(chunk, stepper.grid.steps - stepper.step)), outputs.kept
            )
            growth = min(8.0, _CHUNK_SECONDS / (time.perf_counter() - began + 1e-9))
            chunk = max(1, min(int(chunk * growth), _LONGEST_CHUNK))
            after_chunk()


class _Run:
    """A stepper and its outputs."""

    def __init__(self, problem: Problem, grid: Grid, positions: Array | None) -> None:
        self.problem, self.stepper = problem, problem.stepper(grid)
        self.outputs = Outputs(positions, grid.steps, finite_order(self.stepper.rule), self.stepper.width)
        self.failure: StepError | None = None

    def begin(self) -> None:
        try:
            self.stepper.begin(self.stepper.find_start())
        except StepError as error:
            states = as_floats(self.problem.initial.reshape(1, -1)) if error.states is None else error.states
            self.stepper.abandon(states)
            self.failure = error
        self.outputs.take_start(self.stepper.start.states)

    def finish(self, after_chunk: Callable[[], None] = lambda: None) -> None:
        try:
            if self.failure is None:
                _advance_to_end(self.stepper, self.outputs, after_chunk)
        except StepError as error:
            self.failure = error

    def values(self) -> Array:
        """The outputs reached. Those too early for this grid come from a short run on a finer one."""
        values, grid = self.outputs.values(self.stepper.step), self.stepper.grid
        limit, hidden = self.stepper.early_steps()
        positions = np.arange(float(limit)) if self.outputs.positions is None else self.outputs.positions
        positions = positions[: len(values)]
        early = np.flatnonzero((positions > 0) & (positions < limit) & (hidden | (positions % 1 != 0)))
        finer = grid.finer(min(limit, grid.steps))
        if not len(early) or not finer.can_scale(self.problem.order):
            return values
        run = _Run(self.problem, finer, positions[early] * REFINEMENT)
        run.begin()
        run.finish()
        better = run.values()
        values[early[: len(better)]] = better
        if len(better) < len(early):
            self.failure = run.failure
            return values[: early[len(better)]]
        return values


def _finish_watched(run: _Run, checkpoint: Checkpoint | None, progress: bool) -> None:
    stepper = run.stepper
    with contextlib.ExitStack() as stack:
        bar = None
        if progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(
                tqdm(total=stepper.grid.steps, initial=stepper.step, unit="step", unit_scale=True)
            )
        if checkpoint:
            stack.enter_context(_deferred_interrupt(stepper))

        def after_chunk() -> None:
            if bar is not None:
                bar.update(stepper.step - bar.n)
            if checkpoint:
                checkpoint.save(stepper, run.outputs, only_if_due=True)

        run.finish(after_chunk)
        if checkpoint and run.failure is None:
            checkpoint.save(stepper, run.outputs)


def _stats(stepper: Stepper, problem: Problem) -> Stats:
    engines, plan = stepper.operator.engines, stepper.start.plan
    return Stats(
        stepper.step,
        max(engines, key=lambda engine: engine.nbytes).name,
        sum(engine.exponentials for engine in engines),
        sum(engine.nbytes for engine in engines),
        plan.name,
        tuple(sorted({sigma for term in plan.terms for sigma in term})),
        stepper.form,
        *problem.counts.tolist(),
    )


def solve(problem: Problem) -> Solution:
    settings, grid = problem.settings, problem.settings.grid
    if not grid.can_scale(problem.order):
        raise ValueError(
            f"t_span and steps give a step of {grid.h:g}, whose power {problem.order} is out of range; rescale time"
        )
    with np.errstate(all="ignore"):  # trial values may overflow; a result that does is reported
        run = _Run(problem, grid, None if settings.t_eval is None else positions_of(settings.t_eval, grid))
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, problem)
        run.stepper.check_stability()
        if not (checkpoint and checkpoint.resume(run.stepper, run.outputs)):
            run.begin()
        _finish_watched(run, checkpoint, settings.progress)
        run.stepper.check_stability()
        values = run.values()
    if settings.t_eval is None:
        times = np.linspace(grid.start, grid.time(len(values) - 1), len(values))
    else:
        times = settings.t_eval[: len(values)]
    y = values.view(problem.initial.dtype).reshape(len(values), *problem.initial.shape)
    solution = Solution(times, y, _stats(run.stepper, problem), problem.positions)
    if run.failure is not None:
        raise SolverError(f"{run.failure}. The output up to there is in this error's .solution", solution)
    return solution
