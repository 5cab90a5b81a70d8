"""Eigenvalues of a Jacobian: all of a small or dense one, and estimates of those that matter in a large sparse one."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..._linear.pattern import Pattern, rough_vector
from ..._linear.sparse import factorised
from ..._support.checks import Array
from ..._support.errors import TooLargeError

_LARGEST_EXACT = 64
_KRYLOV_VECTORS = 40
_BALANCING_SWEEPS = 8


def _ritz_values(apply: Callable[[Array], Array], first: Array) -> Array:
    """By Arnoldi's method. Those whose residual is as large as they are mean nothing, and are left out."""
    basis, hessenberg = np.empty((_KRYLOV_VECTORS + 1, len(first))), np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS))
    basis[0], count = first / np.linalg.norm(first), 0
    while count < _KRYLOV_VECTORS:
        vector = apply(basis[count])
        count += 1
        for _ in range(2):
            shares = basis[:count] @ vector
            vector -= shares @ basis[:count]
            hessenberg[:count, count - 1] += shares
        hessenberg[count, count - 1] = length = np.linalg.norm(vector)
        if not length > 1e-12 * np.abs(hessenberg).max():
            break
        basis[count] = vector / length
    if not np.isfinite(hessenberg).all():
        return np.zeros(0)
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    return values[length * np.abs(vectors[-1]) < 0.3 * np.abs(values)]


def _balanced(matrix: Any) -> tuple[Any, Array]:
    """With rows and columns of like size, since Ritz values depend on the units. Also returns the new units."""
    sizes, units = abs(matrix - scipy.sparse.diags_array(matrix.diagonal())), np.ones(matrix.shape[0])
    for _ in range(_BALANCING_SWEEPS):
        rows, columns = sizes @ units / units, sizes.T @ (1 / units) * units
        units *= np.where(rows * columns > 0, rows / columns, 1.0) ** 0.25
    return scipy.sparse.diags_array(1 / units) @ matrix @ scipy.sparse.diags_array(units), units


def _estimated(matrix: Any, gain: float, hint: Array) -> Array:
    """The outermost eigenvalues, and those that are about 1 / gain in size, where most schemes are least stable."""
    matrix, units = _balanced(matrix)
    first, hint = rough_vector(len(units)), hint / units
    if 0 < np.abs(hint).max() < np.inf:
        first = first / np.linalg.norm(first) + hint / np.abs(hint).max()
    outer = _ritz_values(matrix.dot, first)
    factors = None
    if gain:
        with contextlib.suppress(TooLargeError):  # the run itself may use a band solver, which has no such limit
            factors = factorised(scipy.sparse.eye_array(len(units)) - gain * matrix)
    if factors is None:
        return outer
    return np.concatenate([outer, (1 - 1 / _ritz_values(factors.solve, first)) / gain])


def eigenvalues(pattern: Pattern, values: Array, part: Array, gain: float = 0.0, hint: Array | None = None) -> Array:
    """Of the rows and columns in `part`. A `hint` is a vector in which the modes of interest may be strong."""
    if pattern.is_dense:
        matrix = values.reshape(pattern.size, pattern.size)
        return np.linalg.eigvals(matrix if len(part) == pattern.size else matrix[np.ix_(part, part)])
    block = scipy.sparse.csr_array(pattern.matrix(values))[part][:, part]
    if len(part) <= _LARGEST_EXACT:
        return np.linalg.eigvals(block.toarray())
    return _estimated(block, gain, np.zeros(len(part)) if hint is None else hint[part])


def is_symmetric(pattern: Pattern, values: Array) -> bool:
    """Up to the error of differences."""
    matrix = pattern.matrix(values)
    skew = abs(matrix - matrix.T).sum(axis=0)
    return bool((skew <= 1e-3 * abs(matrix).sum(axis=0)).all())
