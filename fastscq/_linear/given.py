"""A user's own products and solver. Each may communicate, so all ranks make the same calls."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.checks import Array
from .._support.errors import StepFault
from .._support.team import Team
from .krylov import norm
from .pattern import rough_vector

Solver: TypeAlias = Callable[[Any, Any], Callable[[Array], ArrayLike]]
Linear: TypeAlias = Callable[[Array], Array]

_PLAINLY_WRONG = 1e-2  # the share of the right-hand side that a solve may leave
_ROUNDING = 1e-13


def _by_parts(function: Linear) -> Linear:
    """A real linear function, extended to complex vectors."""
    return lambda x: function(x.real) + 1j * function(x.imag) if x.dtype.kind == "c" else function(x)


def _checked_result(name: str, result: Any, size: int, dtype: Any) -> Array:
    values = checks.numeric(f"the result of {name}", result)
    if values.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must return a vector of shape ({size},), like its argument, got shape {values.shape}")
    # A real problem that is solved in complex numbers, as by a transform, leaves rounding in the imaginary part.
    return np.array(values if np.dtype(dtype).kind == "c" else values.real, dtype).reshape(size)


def applied(name: str, matrix: Any, is_complex: bool, team: Team) -> Linear:
    """x -> matrix x. An operator gets a vector of its own, which is real unless it `is_complex`."""
    dtype, multiply = complex if is_complex else float, team.guarded(matrix.dot)

    def product(x: Array) -> Array:
        result = multiply(np.array(x, dtype))
        if not is_complex and np.iscomplexobj(result) and np.abs(result.imag).sum() > 1e-8 * np.abs(result).sum():
            raise TypeError(f"{name} has a real dtype, but its product is complex; give it dtype=complex")
        return _checked_result(f"a product with {name}", result, len(x), dtype)

    return product if is_complex else _by_parts(product)


class GivenSolver:
    """Solves of (a mass + b stiffness) x = r, each checked by its residual."""

    def __init__(self, mass: Any, stiffness: Any, solver: Solver, is_complex: bool, team: Team) -> None:
        self.mass = applied("mass", mass, is_complex, team)
        self.stiffness = applied("stiffness", stiffness, is_complex, team)
        self.is_complex, self._solver, self._team = is_complex, team.guarded(solver), team
        self._solves: dict[tuple[complex, float], Linear] = {}
        probe = rough_vector(mass.shape[0])
        length = norm(probe, team)
        self.mass_size = norm(self.mass(probe), team) / length
        self.stiffness_size = norm(self.stiffness(probe), team) / length

    def keep_only(self, matrices: Iterable[tuple[complex, float]]) -> None:
        """Free what the user's solver holds for any other (a, b)."""
        self._solves = {pair: self._solves[pair] for pair in matrices if pair in self._solves}

    def inverse(self, a: complex, b: float) -> Linear:
        """r -> x. The user's solve gets real vectors if the whole matrix is real."""
        if (a, b) not in self._solves:
            solve: Any = self._solver(a, b)
            if not callable(solve):
                raise TypeError(
                    "solver(a, b) must return a function that solves (a mass + b stiffness) x = r for x, "
                    f"got {checks.shown(solve)}"
                )
            self._solves[a, b] = self._team.guarded(solve)
        solve = self._solves[a, b]
        dtype = complex if self.is_complex or isinstance(a, complex) else float

        def checked(r: Array) -> Array:
            return self._checked_solve(solve, a, b, r.astype(dtype, copy=False))

        return checked if dtype is complex else _by_parts(checked)

    def _checked_solve(self, solve: Linear, a: complex, b: float, r: Array) -> Array:
        wanted = norm(r, self._team)
        if not 1e-290 < wanted < np.inf:
            return np.full_like(r, 0.0 if wanted < 1 else np.nan)
        # At a size of about 1, an absolute tolerance inside the solver cannot pass for a small change.
        scale = 2.0 ** np.floor(np.log2(wanted))
        unit = r / scale
        result = solve(unit.copy())
        if isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]):
            raise TypeError("the solve that solver returns must return x alone; of SciPy's (x, info), take [0]")
        x = _checked_result("the solve that solver returns", result, len(r), r.dtype)
        length, matrix = norm(x, self._team), f"for a = {a:.6g} and b = {b:.6g}"
        if not length < np.inf:
            raise StepFault(f"solver gave a NaN or an infinity {matrix}", "check that it suits this matrix")
        left = norm(unit - a * self.mass(x) - b * self.stiffness(x), self._team)
        rounding = _ROUNDING * length * (abs(a) * self.mass_size + abs(b) * self.stiffness_size)
        share = left * scale / wanted
        if not (share <= _PLAINLY_WRONG or (left <= rounding and share < 0.5)):
            kind = "complex numbers included, " if isinstance(a, complex) else ""
            raise StepFault(
                f"solver left a residual of {share:.2g} times the right-hand side {matrix}",
                f"check that it solves (a mass + b stiffness) x = r, {kind}and that it converges",
            )
        return x * scale
