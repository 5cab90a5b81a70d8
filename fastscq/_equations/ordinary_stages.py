"""The stages of an ordinary equation: f at each in turn, its Jacobian and its mass."""

from typing import Any

import numpy as np

from .._linear.pencil import new_pencil
from .._linear.product import new_product
from .._linear.system import is_cheap
from .._support.adapter import Call
from .._support.callback import Callback, invoke
from .._support.checks import Array
from .._support.frame import Hook, run
from .._support.jit import kernel
from .._support.native import larger
from .jacobian import SLOPE, STATE, Jacobian, Linearisation
from .stages import Stages


class _OrdinaryStages(Stages):
    f: Call
    jacobian: Jacobian


@kernel(inline=True)
def _call(stages: _OrdinaryStages, t: float, k: int) -> None:
    """f at the states of stage k."""
    point, lagged, state = stages.f.point, stages.f.lagged, stages.states[k]
    for i in range(len(point)):
        point[i] = state[i]
    for i in range(len(lagged)):
        lagged[i] = stages.lagged[k, i]
    invoke(stages.f, t)


@kernel(compact=True)
def _evaluate(stages: _OrdinaryStages) -> None:
    value = stages.f.value
    for k in range(len(stages.times)):
        _call(stages, stages.times[k], k)
        slope = stages.slopes[k]
        for i in range(len(value)):
            slope[i] = value[i]
    stages.jacobian.counts[0] += len(stages.times)


@kernel(compact=True)
def _force(stages: _OrdinaryStages) -> None:
    _call(stages, stages.force_time, np.int64(0))
    stages.jacobian.counts[0] += 1


@kernel(compact=True)
def _linearise(stages: _OrdinaryStages) -> None:
    jacobian, middle, pencil = stages.jacobian, len(stages.times) // 2, stages.pencil
    jacobian.t, jacobian.reach = stages.times[middle], 0.0
    for i in range(len(pencil.kinds)):
        jacobian.work[STATE, i] = stages.states[middle, i]
        jacobian.work[SLOPE, i] = slope = stages.slopes[middle, i]
        shift = pencil.shifts[0, pencil.kinds[i]]
        jacobian.reach = larger(jacobian.reach, abs(slope) / (abs(shift.real) + abs(shift.imag)))
    for i in range(len(jacobian.call.lagged)):
        jacobian.call.lagged[i] = stages.lagged[middle, i]
    run(jacobian.form)


def ordinary_stages(
    f: Callback, linearisation: Linearisation, mass: Any, counts: Array, count: int, stride: int
) -> Stages:
    pattern, jacobian = linearisation.pattern, linearisation.frame(counts)
    masses = pattern.identity if mass is None else pattern.values(mass)
    stages = _OrdinaryStages(
        times=(count,),
        states=(count, stride),
        slopes=(count, stride),
        operated=(count, stride),
        evaluate=Hook(_evaluate),
        forcing=f.value,
        force=Hook(_force),
        linearise=Hook(_linearise),
        pencil=new_pencil(pattern, masses, jacobian.values, count // 2),
        contraction=1.0,
        is_cheap=is_cheap(pattern),
        f=f.frame,
        jacobian=jacobian,
    )
    if f.lags:
        stages.lagged = np.zeros((count, len(f.lagged)))
    if mass is not None:
        stages.inertia = abs(mass) @ np.ones(pattern.size)
        product = new_product(mass, stages.operated, stages.slopes)
        stages.subtract = Hook(product.subtract.work, product)
    return stages
