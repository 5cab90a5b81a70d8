"""LU factorisation with partial pivoting, in LAPACK's layout: matrix[j] is column j."""

import scipy.linalg

from ..._support.checks import Array
from ..._support.jit import kernel
from ..._support.native import fma

LAPACK_FROM = 64  # unknowns; below this, a call through Python costs more than it saves


def factorise_by_lapack(matrix: Array, pivots: Array) -> None:
    matrix.T[...], pivots[:], _ = scipy.linalg.lapack.dgetrf(matrix.T, overwrite_a=True)


@kernel(inline=True)
def _subtract(target: Array, factor: float, source: Array) -> None:
    for i in range(len(source)):
        target[i] = fma(-factor, source[i], target[i])


@kernel(inner=True)
def factorise(matrix: Array, pivots: Array) -> None:
    size = len(matrix)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[k, i]) > abs(matrix[k, pivot]):
                pivot = i
        pivots[k] = pivot
        for j in range(size):
            matrix[j, k], matrix[j, pivot] = matrix[j, pivot], matrix[j, k]
        for i in range(k + 1, size):
            matrix[k, i] /= matrix[k, k]
        for j in range(k + 1, size):
            _subtract(matrix[j, k + 1 :], matrix[j, k], matrix[k, k + 1 :])


@kernel(inline=True)
def invert_diagonal(matrix: Array, pivots: Array) -> bool:
    """Make the factors ready for `substitute`. Returns whether the determinant is negative."""
    negative = False
    for k in range(len(matrix)):
        negative ^= (matrix[k, k] < 0) != (pivots[k] != k)
        matrix[k, k] = 1 / matrix[k, k]
    return negative


@kernel(inner=True)
def substitute(matrix: Array, pivots: Array, values: Array) -> None:
    size = len(matrix)
    for k in range(size):
        values[k], values[pivots[k]] = values[pivots[k]], values[k]
    for k in range(size - 1):
        _subtract(values[k + 1 :], values[k], matrix[k, k + 1 :])
    for k in range(size - 1, -1, -1):
        values[k] *= matrix[k, k]
        _subtract(values, values[k], matrix[k, :k])
