"""The linear system of a step, factored once by the fastest method that is accurate for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from .._support.checks import Array, as_floats
from .._support.jit import kernel, kernel_address
from .._support.native import call_kernel, call_python
from . import banded, tridiagonal

_WIDEST_BAND = 24
_BACKWARD_ERROR = 1e-13
_SIGNATURE = (*[types.float64[:, ::1]] * 3, *[types.float64[::1]] * 4)


class SystemState(NamedTuple):
    """matrix @ out = load - mass @ a - stiffness @ b, with every array viewed as floats."""

    entry: int  # a kernel that takes the arrays, or 0
    python: int
    mass: Array
    stiffness: Array
    factors: Array
    a: Array
    b: Array
    load: Array
    out: Array


@kernel(inline=True)
def solve(system: SystemState) -> None:
    if system.entry:
        call_kernel(
            system.entry, (system.mass, system.stiffness, system.factors, system.a, system.b, system.load, system.out)
        )
    else:
        call_python(system.python)


def _singular() -> ValueError:
    return ValueError(
        "the matrix of a step, a combination of mass and stiffness, is singular to working precision; "
        "check the space's matrices and boundary conditions, or take more steps"
    )


def rough_vector(size: int) -> Array:
    """A fixed vector with a share of every mode. Checkpoints store products with it, so it must never change."""
    return np.cos(np.arange(size) ** 2.0)


def _probe(matrix: Any) -> Array:
    return (1.5 + rough_vector(matrix.shape[0])).astype(matrix.dtype)


def sparse_solver(matrix: Any) -> Callable[[Array], Array]:
    import scipy.sparse.linalg

    sizes, probe = abs(matrix), _probe(matrix)
    # Pivots on a dominant diagonal keep a symmetric ordering, whose factors are far sparser.
    dominant = (sizes.diagonal() >= 0.1 * sizes.max(axis=0).toarray().ravel()).all()
    options = (
        {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        if dominant
        else {}
    )
    try:
        solver = scipy.sparse.linalg.splu(matrix.tocsc(), **options).solve
    except RuntimeError:
        raise _singular() from None
    if not np.abs(solver(matrix @ probe) - probe).max() < 0.01:
        raise _singular()
    return solver


class System:
    """Reads `a` and `b` and writes `out`, float arrays that the caller owns. `load` is its own."""

    def __init__(self, matrix: Any, mass: Any, stiffness: Any, a: Array, b: Array, out: Array) -> None:
        self._dtype, self._vectors = matrix.dtype, (a, b, np.zeros(len(out)), out)
        half = max(1, *(banded.half_bandwidth(part) for part in (matrix, mass, stiffness)))
        if half > _WIDEST_BAND or not self._try_bands(matrix, mass, stiffness, half):
            self._use_sparse(matrix, mass, stiffness)

    def _try_bands(self, matrix: Any, mass: Any, stiffness: Any, half: int) -> bool:
        """False if elimination without pivoting loses digits on this matrix."""
        method: Any = tridiagonal if half == 1 and matrix.shape[0] >= tridiagonal.SMALLEST_SIZE else banded
        try:
            factors = method.factorise(banded.diagonals(matrix, half))
        except ZeroDivisionError:  # a complex pivot; a real one gives infinities
            return False
        bands = [as_floats(banded.diagonals(part, half)) for part in (mass, stiffness)]
        arrays = (bands[0], bands[1], as_floats(factors), *self._vectors)
        compiled = method.solve if self._dtype.kind == "f" else method.solve_complex
        self.state = SystemState(kernel_address(compiled, *_SIGNATURE), 0, *arrays)
        self._solve: Callable[[], None] = functools.partial(compiled, *arrays)
        probe = _probe(matrix)
        found = self.solve(0.0, 0.0, matrix @ probe)
        small_residual = np.abs(matrix @ (found - probe)) <= _BACKWARD_ERROR * (abs(matrix) @ probe.real)
        return bool(small_residual.all() and np.abs(found - probe).max() < 0.01)

    def _use_sparse(self, matrix: Any, mass: Any, stiffness: Any) -> None:
        solver, (a, b, load, out) = sparse_solver(matrix), (vector.view(self._dtype) for vector in self._vectors)

        def solve_sparse() -> None:
            out[:] = solver(load - mass @ a - stiffness @ b)

        self._solve, nothing = solve_sparse, np.zeros((0, 0))
        self.state = SystemState(0, id(solve_sparse), nothing, nothing, nothing, *self._vectors)

    def solve(self, a: Any, b: Any, load: Any) -> Array:
        """One solve from Python, which leaves the arrays of the time loop as they were."""
        saved = [vector.copy() for vector in self._vectors]
        for vector, values in zip(self._vectors, (a, b, load), strict=False):
            vector.view(self._dtype)[:] = values
        self._solve()
        result = self.state.out.view(self._dtype).copy()
        for vector, values in zip(self._vectors, saved, strict=True):
            vector[:] = values
        return result
