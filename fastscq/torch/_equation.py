"""The equation of a field, forward and back."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._adjoint.jacobians import Pullback
from .._adjoint.record import TakenStep
from .._adjoint.sweep import Sweep
from .._equations.ordinary.equation import Functions, OrdinaryEquation
from .._equations.stages import Stages
from .._jit.frame import Hook
from .._linear.pencil import new_bare_pencil, new_transposed_pencil
from .._memory.blocks import Block
from .._support.checks import Array
from .._support.errors import StepFault
from ._field import Field, as_array

_NOT_STIFF = StepFault(
    "with no Jacobian, steps converge only if they are very short, as at a fast rate or a low order",
    "pass stiff=True, unless the solution blows up there",
)


class FieldEquation(OrdinaryEquation):
    """All the stages of a step go into one call. Unless it is stiff, Newton's method is a plain iteration."""

    def __init__(
        self, field: Field, times: Sequence[float], blocks: list[Block], data: list[Array], is_stiff: bool
    ) -> None:
        self.field, self.is_stiff, self.rounding = field, is_stiff, float(np.finfo(field.dtype).eps)
        if is_stiff:
            functions = Functions(field, field.jacobian, None, ())
        else:
            self.lack_of_jacobian = _NOT_STIFF
            functions = Functions(field, None, scipy.sparse.eye_array(data[0].size), ())
        super().__init__("fdeint", times, blocks, data, functions)
        self.has_differences = False

    def stages(self, count: int, stride: int) -> Stages:
        stages, field, width = super().stages(count, stride), self.field, self.initial.size
        times, states, slopes = stages.times, stages.states[:, :width], stages.slopes[:, :width]

        def evaluate() -> None:
            slopes[:] = field.at_stages(times, states)

        stages.evaluate = Hook(evaluate)
        if not self.is_stiff:
            stages.pencil, stages.linearise, stages.is_cheap = new_bare_pencil(width), None, True
        return stages


class FieldPullback(Pullback):
    """By automatic differentiation of one call a step. It adds up `by_params` on its way."""

    def __init__(self, equation: FieldEquation, stages: int) -> None:
        self._field, self._width, pattern = equation.field, equation.initial.size, equation.linearisation.pattern
        self._is_stiff = equation.is_stiff
        if self._is_stiff:
            self.pencil, _ = new_transposed_pencil(pattern, pattern.identity, stages // 2)
        else:
            self.pencil = new_bare_pencil(self._width)
        self.by_params = [torch.zeros_like(tensor) for tensor in self._field.params]

    def _pulled(self, by_f: Array, inputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        if not (inputs and self._slopes.requires_grad):
            return [None] * len(inputs)
        weights = self._field.tensor(by_f).to(self._slopes.dtype)
        return torch.autograd.grad(self._slopes, inputs, weights, retain_graph=True, allow_unused=True)

    def attach(self, sweep: Sweep) -> None:
        by_f, pulled = sweep.by_f[:, : self._width], sweep.pulled[:, : self._width]

        def pull() -> None:
            (by_states,) = self._pulled(by_f, [self._states])
            pulled[:] = 0 if by_states is None else as_array(by_states)

        sweep.pull = Hook(pull)

    def move_to(self, step: TakenStep) -> None:
        self._states, self._slopes = self._field.with_graph(step.times, step.states)
        if self._is_stiff:
            middle = len(step.times) // 2
            self.pencil.jacobian[:] = self._field.jacobian(step.times[middle], step.states[middle]).ravel()

    def leave(self, by_f: Array) -> None:
        for total, part in zip(self.by_params, self._pulled(by_f, self._field.params), strict=True):
            if part is not None:
                total += part
