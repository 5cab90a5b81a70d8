"""What the stepper needs of a discretisation in space, and `Matrices`, the plainest one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._support import checks
from .._support.checks import Array

_LARGEST_RANK_TEST = 256


def require_real(name: str, values: Array, dtype: Any) -> None:
    if values.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        raise TypeError(f"{name} gave a complex value, but the state is real; give a complex u0")


class Space:
    mass: Any
    stiffness: Any
    # (argument name, unknown, number or function of t): values that are prescribed, and loads on single unknowns.
    _fixed: tuple[tuple[str, int, Any], ...] = ()
    _fluxes: tuple[tuple[str, int, Any], ...] = ()
    _source_call = "source(t)"

    @property
    def _positions(self) -> Array:
        return np.zeros(0)

    def _vector(self, name: str, value: Any, convert: Callable[[str, Any], Array] = checks.array) -> Array:
        values, size = convert(name, value), self.mass.shape[0]
        if values.ndim and (values.size != size or values.squeeze().ndim > 1):
            raise ValueError(f"{name} must hold one value for each of the {size} unknowns, got shape {values.shape}")
        return values.ravel() if values.ndim else np.full(size, values)

    def _coefficients(self, name: str, value: Any, fixed_values: Array | None) -> Array:
        """The state that stands for `value`, with these prescribed values if any are given."""
        if callable(value):
            raise TypeError(f"{name} must be a vector, since Matrices has no coordinates to evaluate a function at")
        return self._vector(name, value)

    def _load(self, name: str, value: Any) -> Array:
        return self._coefficients(name, value, None)

    def _source_values(self, source: Callable[..., Any], t: float) -> Array:
        return self._vector("the result of source", source(t), checks.numeric)

    def _source_writer(self, source: Callable[..., Any], load: Array) -> Callable[[float], None]:
        """A function of t that puts the source's load into `load`."""

        def write(t: float) -> None:
            values = self._source_values(source, t)
            require_real("source", values, load.dtype)
            load[:] = values

        return write


def _checked_matrix(name: str, value: Any) -> Any:
    if not scipy.sparse.issparse(value):
        value = checks.array(name, value)
    if len(value.shape) != 2 or value.shape[0] != value.shape[1] or not value.shape[0]:
        raise ValueError(f"{name} must be a square matrix, got shape {value.shape}")
    matrix = scipy.sparse.csr_array(value, dtype=complex if value.dtype.kind == "c" else float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        bad = np.argmin(np.isfinite(entries.data))
        raise ValueError(
            f"{name} must be finite, but holds {entries.data[bad]} at index ({entries.row[bad]}, {entries.col[bad]})"
        )
    return matrix


class Matrices(Space):
    """Your own discretisation: mass D^alpha u + stiffness u = load.

    A narrow band is solved by compiled kernels, and anything else by one sparse factorisation.

    Parameters
    ----------
    mass, stiffness : sparse or dense square matrices
        Real or complex, symmetric or not, with the boundary conditions applied. The mass must not be singular.

    Attributes
    ----------
    mass, stiffness : scipy.sparse.csr_array

    Examples
    --------
    >>> space = fs.Matrices([[1.0]], [[1.0]])
    >>> fs.solve_diffusion(space, 0.5, (0, 1), [1.0], steps=1000).y[-1].round(5)
    array([0.42758])
    """

    def __init__(self, mass: Any, stiffness: Any) -> None:
        self.mass, self.stiffness = _checked_matrix("mass", mass), _checked_matrix("stiffness", stiffness)
        if self.mass.shape != self.stiffness.shape:
            raise ValueError(
                f"mass and stiffness must have the same shape, got {self.mass.shape} and {self.stiffness.shape}"
            )
        sizes = abs(self.mass).sum(axis=1)
        if not (filled := (sizes > 0) & (abs(self.mass).sum(axis=0) > 0)).all():
            raise ValueError(
                f"mass is singular: its row or column {np.argmin(filled)} is zero; "
                "remove constrained unknowns from both matrices"
            )
        if len(sizes) <= _LARGEST_RANK_TEST and np.linalg.matrix_rank(self.mass.toarray() / sizes[:, None]) < len(
            sizes
        ):
            raise ValueError("mass is singular: its rows are linearly dependent")

    def __repr__(self) -> str:
        return f"<Matrices of {self.mass.shape[0]} unknowns>"
