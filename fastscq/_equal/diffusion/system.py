"""The linear system of a step: matrix out = load - mass a - stiffness b."""

from typing import Any

import numpy as np

from ..._history.block import copy
from ..._linear.pattern import Pattern, rough_vector
from ..._linear.product import Product, new_product
from ..._linear.sparse import factorised
from ..._linear.system import DIRECT_GROWTH, new_system
from ..._support.checks import Array, as_floats
from ..._support.frame import Frame, Hook, run
from ..._support.jit import kernel
from ..._support.views import Floats


class SystemState(Frame):
    a: Floats
    b: Floats
    load: Floats
    extra: Floats
    out: Floats
    vector: Floats
    mass: Product
    stiffness: Product
    substitute: Hook


@kernel()
def solve(system: SystemState) -> None:
    for i in range(len(system.load)):
        system.vector[i] = system.load[i] + system.extra[i]
    run(system.mass.subtract)
    run(system.stiffness.subtract)
    run(system.substitute)
    copy(system.out, system.vector, len(system.load))


def _require_regular(matrix: Any, solver: Any) -> None:
    probe = (1.5 + rough_vector(matrix.shape[0])).astype(matrix.dtype)
    if solver is None or not np.abs(solver(matrix @ probe) - probe).max() < 0.01:
        raise ValueError(
            "the matrix of a step, a combination of mass and stiffness, is singular to working precision; "
            "check the space's matrices and boundary conditions, or take more steps"
        )


def sparse_solver(matrix: Any) -> Any:
    factors = factorised(matrix)
    _require_regular(matrix, factors and factors.solve)
    return factors.solve


class System:
    """Reads `a` and `b` and writes `out`, float arrays that the caller owns. `load` is its own."""

    def __init__(self, matrix: Any, mass: Any, stiffness: Any, a: Array, b: Array, out: Array) -> None:
        self._dtype, self._vectors, pattern = matrix.dtype, (a, b, *np.zeros((2, len(out))), out), Pattern.of(matrix)
        factors = new_system(pattern, self._dtype, 1, DIRECT_GROWTH)
        factors.values[:] = pattern.values(matrix)
        factors.run("factor")
        vector, parts = as_floats(factors.vector), len(out) // pattern.size
        self.state = SystemState(
            a=a,
            b=b,
            load=self._vectors[2],
            extra=self._vectors[3],
            out=out,
            vector=vector,
            mass=new_product(mass, a[None], vector[None], parts),
            stiffness=new_product(stiffness, b[None], vector[None], parts),
            substitute=Hook(factors.solve.work, factors),
        )
        _require_regular(matrix, lambda load: self.solve(0.0, 0.0, load))

    def solve(self, a: Any, b: Any, load: Any) -> Array:
        """One solve from Python, which leaves the arrays of the time loop as they were."""
        saved = [vector.copy() for vector in self._vectors]
        for vector, values in zip(self._vectors, (a, b, load, 0.0), strict=False):
            vector.view(self._dtype)[:] = values
        solve(self.state)
        result = self.state.out.view(self._dtype).copy()
        for vector, values in zip(self._vectors, saved, strict=True):
            vector[:] = values
        return result
