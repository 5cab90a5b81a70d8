"""The gradient of a weighted sum of a run's outputs."""

import functools
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._adaptive.layout import Layout
from .._adaptive.memory import Memory
from .._adaptive.settings import Control, absolute_tolerances
from .._adaptive.tableau import radau, stage_count
from .._equations.ordinary.equation import OrdinaryEquation
from .._jit.frame import Hook
from .._linear.krylov import gmres
from .._linear.product import new_product
from .._memory.blocks import Block
from .._run.options import RunOptions
from .._support.checks import Array
from .._support.errors import AccuracyWarning, SolverError, warn
from .._support.team import SOLO
from . import mesh
from .doubts import first_switch, is_too_noisy_for_differences
from .jacobians import Pullback
from .orders import differentiated
from .record import TakenStep, slopes_along, stage_shares
from .sweep import Sweep, new_sweep, new_transposed

_SHARE_OF_RTOL, _FINEST = 1e-2, 1e-13  # the tolerance of each step's linear system
_STALLED = 1e3  # times that: rounding may stop its solution there
_SAME = 1e-11  # relative: f must be unchanged since the run
_NOISE = 8  # roundings of f: neither can be held more closely
_RESTARTS = 3


class Sweepings(NamedTuple):
    """As floats. The last three have a row for each stage of each step."""

    by_values: Array  # by y0 and each of its derivatives
    by_orders: Array | None  # of each column
    times: Array
    states: Array
    by_f: Array


def _by_gmres(sweep: Sweep, t: float) -> None:
    """Where the stages' Jacobians differ too much for one to serve in a plain iteration."""
    width = len(sweep.scales)
    by_f, changes = sweep.by_f[:, :width], sweep.changes[:, :width]

    def update_of(scaled: Array) -> Array:
        by_f[:] = scaled / sweep.scales
        sweep.run("correct")
        return changes * sweep.scales

    first = update_of(np.zeros_like(by_f))
    size, found, left = np.abs(first).max(), np.zeros_like(by_f), first
    for _ in range(_RESTARTS):
        found = found + gmres(lambda x: (first - update_of(size * x)) / size, left, sweep.tolerance, SOLO)[0]
        left = update_of(found)
        if np.abs(left).max() <= _STALLED * sweep.tolerance * np.abs(found).max():
            return
    raise SolverError(
        f"the gradient is not finite, or cannot be found, in the step to t = {t:.10g}; check that f has a derivative "
        "by y along the solution"
    )


class Adjoint:
    """Of a finished run."""

    def __init__(
        self, equation: OrdinaryEquation, control: Control, run: RunOptions, taken: Sequence[TakenStep], times: Array
    ) -> None:
        self.equation, self._control, self._run, self.taken, self._times = equation, control, run, taken, times
        self.stages, self._noise = stage_count(control.rtol), _NOISE * equation.rounding
        self.scales = mesh.scales_of(taken, absolute_tolerances(control.atol, equation) / control.rtol)
        self._lock = threading.Lock()  # f has one frame
        with np.errstate(all="ignore"):
            self._slopes = slopes_along(equation, taken)

    def _require_same_f(self) -> None:
        changes = np.abs(slopes_along(self.equation, self.taken) - self._slopes)
        if (changes > max(_SAME, self._noise) * np.abs(self._slopes).max(axis=0)).any():
            raise ValueError(
                "f no longer gives the values that it gave in the solve, so its parameters have changed since; "
                "take the gradient before changing them, or give each solve its own copies"
            )

    @functools.cached_property
    def _outputs(self) -> Array:
        """Their times since t0, as the run saw them."""
        if self._run.t_eval is not None:
            return np.minimum(self._times, self._run.end) - self._run.start
        absolute, ends = np.array([(step.absolute_end, step.end) for step in self.taken]).T
        return np.r_[0, ends[absolute.searchsorted(self._times[1:], "right") - 1]]

    @functools.cached_property
    def _mesh(self) -> list[TakenStep]:
        control, run, other_ends = self._control, self._run, np.zeros(0)
        if mesh.is_near_rest(self.equation, self.taken, run.start, self.scales, self._slopes):
            other_ends = mesh.disturbed_ends(self.equation, control, run, self.scales, len(self.taken))
        return mesh.refined(self.taken, self._outputs, other_ends, radau(self.stages), control.rtol, run.start)

    @functools.cached_property
    def _doubt(self) -> str | None:
        equation = self.equation
        if equation.has_differences and is_too_noisy_for_differences(equation, self.taken):
            return "f is too noisy for a gradient by its differences, as in float32; compute it in float64, or give jac"
        switch = first_switch(equation, self.taken, self._control.rtol, self._slopes, self.scales)
        if switch is None:
            return None
        return (
            f"f jumps with the state at t = {switch:.6g}, and the gradient misses how that time moves; smooth the "
            "switch: for y < c, write 0.5 - 0.5 * tanh((y - c) / width)"
        )

    def _new_memory(self, blocks: list[Block], steps: Sequence[TakenStep]) -> tuple[Memory, Layout]:
        """Back in time, the shortest steps come after the longest memory."""
        depth = steps[-1].end / min(step.end - step.start for step in steps)
        layout = Layout(self.equation, radau(self.stages, is_transposed=True), self._control.rtol, blocks, depth)
        return layout.new_memory(1), layout

    def _new_sweep(self, pullback: Pullback, steps: Sequence[TakenStep]) -> Sweep:
        memory, layout = self._new_memory(self.equation.blocks, steps)
        pencil = pullback.pencil
        pencil.shifts, pencil.kinds, pencil.vectors = (
            np.zeros_like(memory.shifts),
            layout.kinds,
            np.zeros_like(memory.past),
        )
        sweep = new_sweep(memory, pencil, self.scales, max(_SHARE_OF_RTOL * self._control.rtol, _FINEST, self._noise))
        if self.equation.mass is not None:
            product = new_product(self.equation.mass.T, sweep.by_f, memory.increments[: self.stages])
            sweep.weigh = Hook(product.subtract.work, product)
        pullback.attach(sweep)
        return sweep

    def _outputs_in(self, steps: Sequence[TakenStep], weights: Array) -> Iterator[tuple[Array, Array]]:
        """From the last step back: the weights of its outputs, and the share of each stage's increment in them."""
        edges = np.array([0.0, *(step.end for step in steps)])
        bounds = self._outputs.searchsorted(edges, "right").tolist()
        numbers = np.clip(edges.searchsorted(self._outputs) - 1, 0, len(steps) - 1)
        shares = stage_shares(radau(self.stages), (self._outputs - edges[numbers]) / np.diff(edges)[numbers])
        for first, end in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
            yield weights[first:end], shares[first:end]

    def _by_orders(self, steps: Sequence[TakenStep], by_f: Array) -> Array:
        memory, _ = self._new_memory(differentiated(self.equation.blocks), steps)
        operator, width, mass = new_transposed(memory), by_f.shape[2], self.equation.mass
        weighed = memory.increments[: self.stages, :width]
        totals, products = (
            operator.totals.reshape(-1, *memory.past.shape)[..., :width],
            np.zeros_like(steps[0].increments),
        )
        for step, own in zip(steps[::-1], by_f[::-1], strict=True):
            operator.h, weighed[:] = step.end - step.start, own if mass is None else own @ mass
            operator.run("recall")
            operator.run("operate")
            operator.run("absorb")
            products -= totals * step.increments
        return products.sum(axis=(0, 1))

    def sweep(self, weights: Array, with_orders: bool, pullback: Pullback) -> Sweepings:
        """`weights` has a row of floats for each output."""
        with self._lock, np.errstate(all="ignore"):
            self._require_same_f()
            if self._doubt:
                warn(self._doubt, AccuracyWarning)
            steps, width = self._mesh, len(self.scales)
            sweep, by_f = self._new_sweep(pullback, steps), np.empty((len(steps), self.stages, width))
            by_values, by_outputs, found = (
                table[:, :width] for table in (sweep.by_values, sweep.by_outputs, sweep.by_f)
            )
            for step, own, (own_weights, shares) in zip(
                steps[::-1], by_f[::-1], self._outputs_in(steps, weights), strict=True
            ):
                pullback.move_to(step)
                sweep.operator.h, by_outputs[:] = step.end - step.start, shares.T @ own_weights if len(shares) else 0
                sweep.run("solve")
                if not (sweep.is_solved and np.isfinite(found).all()):
                    _by_gmres(sweep, step.absolute_end)
                sweep.run("finish")
                own[:] = found
                pullback.leave(own)
                if len(shares):
                    by_values[0] += own_weights.sum(axis=0)
            by_values[0] += weights[self._outputs <= 0].sum(axis=0)
            by_orders = self._by_orders(steps, by_f) if with_orders else None
        times, states = np.concatenate([step.times for step in steps]), np.concatenate([step.states for step in steps])
        return Sweepings(by_values.copy(), by_orders, times, states, by_f.reshape(-1, width))
